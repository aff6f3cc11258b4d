"""From an arm's estimate and any exact test to its intervals, its p-values and its verdict."""

from typing import NamedTuple

import numpy as np

from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.estimators.intervals import Effect
from srsb_jax.inference.findings import Tests, Verdict
from srsb_jax.output.figures import Interval


class Exact(NamedTuple):
    """What the replays say of one arm. The `intervals`, absolute and relative, are there if the test was inverted."""

    p_value: float
    p_value_mc_error: float
    null_distribution: np.ndarray
    intervals: tuple[Interval, Interval] | None = None


def decide(effect: Effect, hypothesis: Hypothesis, arms: int, exact: Exact | None = None) -> Tests:
    """One of that many `arms` after control. What the `exact` test says takes the place of the t distribution's."""
    one_look = effect._replace(is_sequential=False)
    inverted = exact.intervals if exact else None
    interval, relative = inverted or (one_look.interval(hypothesis), one_look.relative_interval(hypothesis))
    p_value = exact.p_value if exact else one_look.p_value(hypothesis)

    of_each = hypothesis.shared_among(arms)
    for_all_arms = effect.interval(of_each), effect.relative_interval(of_each)
    verdict_p_value = p_value
    if effect.is_sequential:
        verdict = Verdict(hypothesis.is_outside(for_all_arms[0]), "sequential", *for_all_arms)
        verdict_p_value = effect.p_value(hypothesis)
        relative = effect.relative_interval(hypothesis)
    elif arms > 1:
        verdict = Verdict(p_value <= of_each.alpha, "simultaneous", *for_all_arms)
    else:
        verdict = Verdict(p_value <= of_each.alpha, "fixed", interval, relative)
    interval_method = "wald" if effect.has_t_interval else "none"
    return Tests(
        method="randomization" if exact else "wald",
        interval_method="randomization" if inverted else interval_method,
        interval=interval,
        relative_interval=relative,
        sequential_interval=effect._replace(is_sequential=True).interval(hypothesis),
        simultaneous_interval=verdict.interval,
        p_value=p_value if exact else verdict_p_value,
        p_value_mc_error=exact.p_value_mc_error if exact else None,
        fixed_p_value=p_value,
        verdict_p_value=verdict_p_value,
        adjusted_p_value=verdict_p_value,
        null_distribution=exact.null_distribution if exact else None,
        verdict=verdict,
    )
