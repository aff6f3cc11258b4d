"""A live experiment's forecast. The start stores its coefficients, and the history of that time gives the rest."""

import numpy as np

from srsb_jax.design.forecast import Fitted
from srsb_jax.design.forecast_fit import bases_of, side_by_side
from srsb_jax.design.standardizing import fill_unreported
from srsb_jax.live.newcomers import after_arrival, arrivals, with_pasts
from srsb_jax.live.store import database
from srsb_jax.live.store.record import AFTER_THE_START, Record


def fitted_at_start(record: Record, units: int) -> Fitted | None:
    """Of the first `units`, for the calendar as it stands. Later corrections of the history do not change it."""
    if record.design.forecast is None:
        return None
    settings = record.settings

    def history_of(name: str) -> np.ndarray:
        values = record.values(name, -len(settings.history), 0, AFTER_THE_START)
        for event, own in arrivals(record):
            values[:, own] = with_pasts(record, name, -len(settings.history), 0, after_arrival(event.entry))[:, own]
        return fill_unreported(values[:, :units])

    history = history_of(settings.outcome)
    if settings.denominator:
        below = history_of(settings.denominator)
        history = (history * below if settings.means else history) - settings.reference * below
    try:
        bases = bases_of(record.design, history, [*settings.history, *settings.periods])
        coefficients = np.split(np.array(settings.forecast, float), len(bases))
        models = (basis.model(len(settings.periods)) for basis in bases)
        return side_by_side(model.fitted(own) for model, own in zip(models, coefficients, strict=True))
    except (ValueError, IndexError, AssertionError):
        raise database.damaged(record.path, "its forecast cannot be read") from None


def forecast_of(record: Record, period: int, units: int, retired: list[int]) -> Fitted | None:
    """Tables of that one period, in which the `retired` units weigh on neither arm."""
    fitted = record.cached(fitted_at_start, units)
    if fitted is None:
        return None
    base, weights, usual = (np.array(row)[None] for row in fitted.at(period))
    for table in (base, usual):
        table[..., retired] = np.nan
    return Fitted(fill_unreported(base), weights, fill_unreported(usual))
