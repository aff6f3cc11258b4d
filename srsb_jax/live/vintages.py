"""What a period's draw balances."""

import numpy as np

from srsb_jax.live.gaps import LOOK_BACK, carried_forward, reported
from srsb_jax.live.store.events import EVER
from srsb_jax.live.store.record import Record


def inputs(record: Record, period: int, before: int = EVER) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes `(lags, units)` and covariates `(lags, p, units)`, as known before a log entry.

    NaN is a value that is not balanced; periods before the record began are zero.
    """
    settings = record.settings
    window = record.window
    # Draws of format 1 filled nothing.
    fills = period >= record.assigned or "filled" in record.assignment(period).balance
    retired = [unit for unit, first in record.events.retired(before).items() if first <= period]

    def lags(name: str, stop: int, count: int, earliest: int) -> np.ndarray:
        start = min(stop, max(earliest, stop - count - LOOK_BACK * fills))
        if name in settings.covariates:
            grid = record.values(name, start, stop, before)
        else:
            grid = reported(record, name, start, stop, before)
        if name == settings.outcome and settings.means:
            grid *= record.values(str(settings.denominator), start, stop, before)
        grid = np.vstack([np.zeros((count, grid.shape[1])), carried_forward(grid) if fills else grid])[len(grid) :]
        grid[:, retired] = np.nan
        return grid

    span = period - window.delay, window.outcomes, -len(settings.history)
    outcomes = lags(settings.outcome, *span)
    if settings.denominator:
        outcomes -= settings.reference * lags(settings.denominator, *span)
    covariates = np.zeros((window.covariates, len(settings.covariates), len(settings.units)))
    for place, name in enumerate(settings.covariates):
        covariates[:, place] = lags(name, period + 1, window.covariates, 0)
    return outcomes, covariates
