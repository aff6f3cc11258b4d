"""A live experiment's forecast. The start stores its coefficients, and the history of that time gives the rest."""

import numpy as np

from srsb_jax.design.forecast import Fitted
from srsb_jax.design.forecast_fit import Model
from srsb_jax.design.standardizing import fill_unreported
from srsb_jax.live.store import database
from srsb_jax.live.store.record import AFTER_THE_START, Record


def fitted_at_start(record: Record) -> Fitted | None:
    """For every period of the calendar as it stands. Later corrections of the history do not change it."""
    forecast = record.design.forecast
    if forecast is None:
        return None
    settings = record.settings

    def history_of(name: str) -> np.ndarray:
        return record.values(name, -len(settings.history), 0, AFTER_THE_START)

    history = history_of(settings.outcome)
    if settings.denominator:
        below = history_of(settings.denominator)
        history = (history * below if settings.means else history) - settings.reference * below
    try:
        model = Model(forecast, history, [*settings.history, *settings.periods], len(settings.periods))
        return model.fitted(np.array(settings.forecast, float))
    except (ValueError, IndexError, AssertionError):
        raise database.damaged(record.path, "its forecast cannot be read") from None


def forecast_of(record: Record, period: int, retired: list[int]) -> Fitted | None:
    """Tables of that one period, in which the `retired` units weigh on neither arm."""
    fitted = record.cached(fitted_at_start)
    if fitted is None:
        return None
    base, weights, usual = (np.array(row)[None] for row in fitted.at(period))
    for table in (base, usual):
        table[:, retired] = np.nan
    return Fitted(fill_unreported(base), weights, fill_unreported(usual))
