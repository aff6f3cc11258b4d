"""The effect by lag, and the test for carryover beyond what an analysis assumed.

Each draw's arms are compared on the outcomes of later periods. Later draws favour no unit whatever this one was, so
once the effect is over these contrasts have mean zero.
"""

from typing import NamedTuple

import numpy as np

from srsb_jax.estimators.variance import average, cosine_error
from srsb_jax.inference.imputing import skipped_periods
from srsb_jax.inference.observed import Observed

# The test's error is spent on the first two lags that should be quiet; mostly on the first, where an effect is largest.
_SPENT = np.array([0.85, 0.15])
_SHOWN = 4


class ByLag(NamedTuple):
    """By the periods since a draw."""

    estimates: np.ndarray
    std_errors: np.ndarray
    p_value: float  # of no effect beyond the carryover; NaN if there are too few draws to tell


def effect_by_lag(observed: Observed, arm: int) -> ByLag:
    """`arm` counts from 0 for the first after control."""
    first_quiet = observed.design.hold + observed.estimand.carryover
    deviations = _deviations(observed) / observed.estimator.divisor
    contrasts = _contrasts(observed, arm, deviations, min(first_quiet + _SHOWN, len(observed.panel.periods)))
    estimates = average(contrasts)
    error = cosine_error(contrasts, dependent=False)
    # Differences at the level of rounding, as in data without noise, are no evidence.
    floored = error._replace(value=np.maximum(error.value, 1e-9 * np.abs(deviations[1:]).max()))
    tested = floored.p_value(estimates)[first_quiet : first_quiet + len(_SPENT)]
    p_values = tested / _SPENT[: len(tested)]
    p_value = min(1.0, float(np.nanmin(p_values))) if np.isfinite(p_values).any() else np.nan
    return ByLag(estimates, error.value, p_value)


def _contrasts(observed: Observed, arm: int, deviations: np.ndarray, lags: int) -> np.ndarray:
    """`(lags, draws)`: each draw's arm against control, so many periods after it."""
    panel = observed.panel
    assert panel.assignments is not None
    periods = len(panel.periods)
    starts = np.arange(0, periods, observed.design.hold)
    starts = starts[np.add.reduceat(skipped_periods(panel), starts) == 0]
    arms = panel.assignments.T
    counted = np.ones(arms.shape, bool) if panel.counted is None else panel.counted.T
    contrasts = np.full((lags, len(starts)), np.nan)
    for lag, row in enumerate(contrasts):
        draws = starts[starts + lag < periods]
        outcomes = deviations[1 + draws + lag]
        # The last outcome before the draw takes out much of the noise, and the draw cannot have changed it.
        before = deviations[draws]
        residuals = outcomes - before * (before * outcomes).sum() / (np.square(before).sum() or 1)
        control, treated = (
            average(np.where((arms[draws] == each) & counted[draws + lag], residuals, np.nan)) for each in (0, arm + 1)
        )
        row[: len(draws)] = treated - control
    return contrasts


def _deviations(observed: Observed) -> np.ndarray:
    """`(1 + periods, units)` from each period's and stratum's mean; for a ratio, of its residuals."""
    panel = observed.panel.as_totals()
    values = panel.series[:, -1 - len(panel.periods) :]
    if panel.denominators is not None and not observed.estimator.method.of_numerator:
        if panel.denominator_history is None:
            earlier = np.zeros((len(values), 1))
        else:
            earlier = panel.denominator_history
        below = np.hstack([earlier, panel.denominators])[:, -values.shape[1] :]
        values = values - below * panel.outcomes.sum() / panel.denominators.sum()
    values = np.pad(values, ((0, 0), (1 + len(panel.periods) - values.shape[1], 0)))
    codes = np.unique(np.array(panel.strata or [0] * len(values), str), return_inverse=True)[1]
    for code in range(codes.max() + 1):
        values[codes == code] -= values[codes == code].mean(0)
    return np.ascontiguousarray(values.T)
