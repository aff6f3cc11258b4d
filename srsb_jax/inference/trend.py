"""Whether the effect fades or grows while the experiment runs.

The period estimates are regressed on two shapes in turn: a straight line, and a novelty that wears off. As between
subgroups, the effect must change both as an amount and as a share, since the outcome itself may grow.
"""

import numpy as np

from srsb_jax.estimators.intervals import Effect
from srsb_jax.estimators.variance import StandardError, cosine_error
from srsb_jax.inference.findings import Subgroup, Trend
from srsb_jax.inference.observed import Observed
from srsb_jax.inference.subgroups import within

_LEAST_DRAWS = 6
_WEARING_OFF = 4  # the novelty falls by a factor of e in a quarter of the experiment


def trend_of(observed: Observed, arm: int, effect: Effect, alarm: float) -> Trend | None:
    """`None` if it cannot be tested. It gets a direction if its p-value is at most `alarm`."""
    draws = np.flatnonzero(np.isfinite(effect.estimates))
    if len(draws) < _LEAST_DRAWS or not effect.has_t_interval:
        return None
    estimator = observed.estimator
    series = [effect.estimates[draws]]
    if effect.control_mean > 0:
        series.append((effect.estimates - effect.relative_value * effect.control)[draws])
    time = (draws - draws[0]) / (draws[-1] - draws[0])
    shapes = time, np.exp(-_WEARING_OFF * time)
    p_values = [_p_value(np.stack(series), shape, effect.dependent, estimator.tolerance) for shape in shapes]
    p_value = min(1.0, min(p_values) * len(shapes) * (estimator.data.arms - 1))

    periods = np.arange(len(observed.panel.periods))
    starts = observed.estimand.places(len(periods))[draws]
    third = max(3, round(len(draws) / 3))
    first, latest = (
        within(observed, kept, name).subgroup(effect, arm, estimator.hypothesis_of_each_arm)
        for name, kept in (("first", periods < starts[third]), ("latest", periods >= starts[-third]))
    )
    return Trend(
        p_value=p_value,
        direction=_direction(first, latest) if p_value <= alarm else None,
        first=first,
        latest=latest,
        latest_since=observed.panel.periods[starts[-third]],
    )


def _p_value(series: np.ndarray, shape: np.ndarray, dependent: bool, least_error: float) -> float:
    """The larger of those for the slopes of `series[row, draw]` on the `shape`; 1 if their signs differ.

    The standard error is the usual one or the one that allows for unequal variances (HC3), whichever is larger. The
    second is for a first period that had no history to balance; the first keeps it from being small by chance.
    """
    count = len(shape)
    scores = (shape - shape.mean()) / shape.std()
    slopes = series @ scores / count
    if not (np.sign(slopes) == np.sign(slopes[0])).all():
        return 1.0
    residuals = series - series.mean(1, keepdims=True) - slopes[:, None] * scores
    leverages = (1 + np.square(scores)) / count
    usual = cosine_error(residuals, dependent)
    robust = cosine_error(residuals * scores / (1 - leverages), dependent)
    freedom = usual.degrees_of_freedom - 1
    error = np.maximum(usual.value * np.sqrt(1 + 1 / freedom), robust.value)
    return float(StandardError(np.maximum(error, least_error), freedom).p_value(slopes).max())


def _direction(first: Subgroup, latest: Subgroup) -> str:
    are_clear = all(min(each.interval) > 0 or max(each.interval) < 0 for each in (first, latest))
    if are_clear and first.estimate * latest.estimate < 0:
        return "reverses"
    return "fades" if abs(latest.estimate) < abs(first.estimate) else "grows"
