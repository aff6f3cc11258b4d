"""The effect by lag, and the test for carryover beyond what an analysis assumed.

Each draw's arms are compared on the outcomes of later periods. Later draws favour no unit whatever this one was, so
once the effect is over these contrasts have mean zero.
"""

from typing import NamedTuple

import numpy as np

from srsb_jax.estimators.estimands import average
from srsb_jax.estimators.variance import Spread, Variance
from srsb_jax.inference.imputing import skipped_periods
from srsb_jax.inference.observed import Observed

# The test's error is spent on the first two lags that should be quiet; mostly on the first, where an effect is largest.
_SPENT = np.array([0.85, 0.15])
_SHOWN = 4


class ByLag(NamedTuple):
    """By the periods since a draw."""

    estimates: np.ndarray
    spread: Spread
    p_value: float  # NaN if there are too few draws to tell


def effect_by_lag(observed: Observed, arm: int) -> ByLag:
    panel = observed.panel
    hold = observed.design.hold
    estimand = observed.estimation.estimand
    assert panel.assignments is not None
    periods = len(panel.periods)
    skipped = skipped_periods(panel)
    quiet = hold + estimand.carryover
    starts = np.arange(0, periods, hold)
    starts = starts[np.add.reduceat(skipped, starts) == 0]
    series = _deviations(observed)
    arms = panel.assignments.T
    # The last outcome before the draw takes out much of the noise, and the draw cannot have changed it.
    before = series[starts]
    later = series[1:] / estimand.divisor
    if panel.counted is None:
        counted = np.ones(later.shape, bool)
    else:
        counted = panel.counted.T
    terms = np.full((min(quiet + _SHOWN, periods), len(starts)), np.nan)
    for lag, row in enumerate(terms):
        kept = starts[starts + lag < periods]
        outcomes = later[kept + lag]
        earlier = before[: len(kept)]
        outcomes = outcomes - earlier * (earlier * outcomes).sum() / (np.square(earlier).sum() or 1)
        control, treated = (
            average(np.where((arms[kept] == each) & counted[kept + lag], outcomes, np.nan)) for each in (0, arm + 1)
        )
        row[: len(kept)] = treated - control
    estimates = average(terms)
    spread = Variance()(terms, False, None)
    # Differences at the level of rounding, as in data without noise, are no evidence.
    tested = spread._replace(std_error=np.maximum(spread.std_error, 1e-9 * np.abs(later).max())).p_value(estimates)
    p_values = tested[quiet : quiet + 2] / _SPENT[: len(tested[quiet : quiet + 2])]
    return ByLag(estimates, spread, min(1.0, float(np.nanmin(p_values))) if np.isfinite(p_values).any() else np.nan)


def _deviations(observed: Observed) -> np.ndarray:
    """`(1 + periods, units)` from each period's and stratum's mean; for a ratio, of its residuals."""
    panel = observed.panel.as_totals()
    values = panel.series[:, -1 - len(panel.periods) :]
    if panel.denominators is not None and not observed.estimation.estimand.of_numerator:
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
