"""The question that an interval, a test and a verdict all answer."""

import math
from dataclasses import dataclass, replace

import numpy as np

from srsb_jax import validate
from srsb_jax.output.figures import Interval

_SIGNS = {"two-sided": 0, "greater": 1, "less": -1}


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    """A null value, a direction and a level. `Analysis.verdict_on` judges one.

    Args:
        effect: the null value, in the estimate's units. A margin of harm is a negative one, with `"greater"`.
        alternative: that the true effect is `"greater"`, that it is `"less"`, or either (`"two-sided"`).
        level: of the interval. The test rejects at 1 - level.

    Example:
        >>> population = srsb.populations.autoregressive(45, 20)
        >>> run = srsb.simulate(population, "srsb", replications=4, keep_paths=True)
        >>> result = srsb.analyze(population.panel(run.assignments[0]), "srsb")
        >>> result.verdict_on(srsb.Hypothesis(effect=-0.5, alternative="greater")).significant
        True
    """

    effect: float = 0.0
    alternative: str = "two-sided"
    level: float = 0.95

    def __post_init__(self) -> None:
        validate.one_of("alternative", self.alternative, _SIGNS)
        vars(self).update(
            effect=validate.number("effect", self.effect), level=validate.probability("level", self.level)
        )

    @property
    def alpha(self) -> float:
        """How often the test may reject a true null."""
        return 1 - self.level

    @property
    def two_sided_level(self) -> float:
        """That of the two-sided t interval which has the same end."""
        return 2 * self.level - 1 if _SIGNS[self.alternative] else self.level

    def replays_needed(self, replays: int) -> int:
        """How many of an exact test's `replays` must be as extreme as the estimate, for the null to stand."""
        return math.floor(self.alpha * (1 + replays) + 1e-9)

    def shared_among(self, count: int) -> "Hypothesis":
        """For each of `count` comparisons that are to hold together, by Bonferroni's rule."""
        return replace(self, level=1 - self.alpha / count)

    def extremity(self, estimates: np.ndarray | float) -> np.ndarray:
        """How far the `estimates` lie from the null, towards the alternative."""
        differences = np.subtract(estimates, self.effect)
        return _SIGNS[self.alternative] * differences if _SIGNS[self.alternative] else np.abs(differences)

    def p_value(self, estimate: float, two_sided: float) -> float:
        """That of an `estimate` whose distribution is symmetric, from its `two_sided` one."""
        if not _SIGNS[self.alternative]:
            return two_sided
        return two_sided / 2 if self.extremity(estimate) > 0 else 1 - two_sided / 2

    def opened(self, interval: Interval) -> Interval:
        """A two-sided `interval` without the end that the alternative does not ask about."""
        lower, upper = interval
        return -np.inf if self.alternative == "less" else lower, np.inf if self.alternative == "greater" else upper

    def is_outside(self, interval: Interval) -> bool:
        """Whether the null lies outside this `interval`."""
        return not interval[0] <= self.effect <= interval[1]
