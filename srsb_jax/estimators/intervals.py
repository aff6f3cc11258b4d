"""Intervals beyond the plain one: for any number of looks, for a quotient, and for several at once."""

import numpy as np

from srsb_jax.estimators.estimands import average
from srsb_jax.estimators.variance import Spread, Variance

_USUAL_TERMS = 28  # what the sequence is tuned for without a planned end
_WIDEST_AT_THE_END = 1.69


def sequential_multiplier(freedom: np.ndarray, terms: int, planned: int | None, level: float) -> np.ndarray:
    """Standard errors in half of the t confidence sequence of Lindon et al., tuned to a tenth of the planned terms.

    The sequence keeps error in reserve for looks without end. With few degrees of freedom that reserve is large, and
    the one look at the planned end spends some of it.
    """
    tuning = (planned or _USUAL_TERMS) / 10
    r = tuning / (tuning + terms)
    q = (r * (1 - level) ** 2) ** (1 / (freedom + 1))
    multiplier = np.where(q > r, np.sqrt(freedom * (1 - q) / np.maximum(q - r, 1e-300)), np.inf)
    cap = _WIDEST_AT_THE_END * Spread(np.ones_like(multiplier), freedom).half_width(level)
    if terms == planned:
        return np.minimum(multiplier, cap)
    return multiplier


def sequential_half_width(terms: np.ndarray, dependent: bool, planned: int | None, level: float) -> np.ndarray:
    """For each path of `terms[path, term]`."""
    error, freedom = Variance()(terms, dependent, None)
    multiplier = sequential_multiplier(freedom, terms.shape[1], planned, level)
    return np.where(np.isfinite(multiplier + error), np.nan_to_num(multiplier, posinf=0) * error, np.inf)


def quotient_interval(above: np.ndarray, below: np.ndarray, dependent: bool, multiplier: float) -> tuple[float, float]:
    """Fieller's interval for the mean of one series over that of another; unbounded if the second may be zero."""
    a = float(average(above))
    b = float(average(below))
    if not b or not np.isfinite(a + b + multiplier):
        return -np.inf, np.inf
    residual = (above - a / b * below) / b
    below = below / b
    own, plus, minus, other = np.square(
        Variance()(np.stack([residual, residual + below, residual - below, below]), dependent, None).std_error
    )
    # The quotients a / b + x with x**2 <= multiplier**2 Var(residual - x below).
    room = 1 - multiplier**2 * other
    tilt = multiplier**2 * (plus - minus) / 4
    if not room > 0:
        return -np.inf, np.inf
    reach = np.sqrt(tilt**2 + room * multiplier**2 * own)
    return float(a / b + (-tilt - reach) / room), float(a / b + (reach - tilt) / room)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted for their number, whatever their dependence."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted
