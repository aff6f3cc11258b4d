"""A live experiment's past, as it was known when a period was assigned."""

import numpy as np

from srsb_jax.kernels.state import State, Timeline
from srsb_jax.live.forecasts import forecast_of
from srsb_jax.live.gaps import LOOK_BACK, carried_forward, reported
from srsb_jax.live.newcomers import with_pasts
from srsb_jax.live.store.events import EVER
from srsb_jax.live.store.record import Record


def state_of(record: Record, period: int, before: int = EVER) -> State:
    """The kernel's state in `period`, from what was stored before a log entry. NaN is a value that is not balanced.

    It has only the units that had joined by then.
    """
    settings = record.settings
    units = int((record.joined <= period).sum())
    # Draws of format 1 filled nothing.
    fills = period >= record.assigned or "filled" in record.assignment(period).balance
    retired = [unit for unit, first in record.events.retired(before).items() if first <= period and unit < units]

    def column(name: str, start: int, stop: int, earliest: int) -> np.ndarray:
        first = max(earliest, start - LOOK_BACK) if fills else start
        if name in settings.covariates:
            values = record.values(name, first, stop, before)
        else:
            values = reported(record, name, first, stop, before)
        if name == settings.outcome and settings.means:
            values *= with_pasts(record, str(settings.denominator), first, stop, before)
        values = values[:, :units]
        if fills:
            values = carried_forward(values)
        values[:, retired] = np.nan
        return values[start - first :]

    def outcomes(start: int, stop: int) -> np.ndarray:
        """For a ratio, the residuals."""
        span = start, stop, -len(settings.history)
        values = column(settings.outcome, *span)
        if settings.denominator:
            values -= settings.reference * column(settings.denominator, *span)
        return values

    def covariates(start: int, stop: int) -> np.ndarray:
        values = np.zeros((stop - start, len(settings.covariates), units))
        for place, name in enumerate(settings.covariates):
            values[:, place] = column(name, start, stop, 0)
        return values

    def treatments(start: int, stop: int) -> np.ndarray:
        return record.arms(start, stop)[:, :units].astype(float)

    state = Timeline(len(settings.history), outcomes, covariates, treatments).state_at(record.window, period)
    return state._replace(forecast=forecast_of(record, period, units, retired))
