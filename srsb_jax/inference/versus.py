"""One arm against another."""

from dataclasses import dataclass

import numpy as np

from srsb_jax.errors import InputError, printable, some
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.estimators.variance import average
from srsb_jax.inference.findings import Findings
from srsb_jax.output.figures import Interval, amounts, p_value_text, percentages
from srsb_jax.output.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Versus(Result):
    """The effect of putting every unit into `arm`, and not into `other`.

    Attributes:
        interval, relative_interval, p_value: by the t distribution, for all pairs of arms together. So the pair may be
            chosen after a look at the results. At an early look they are sequential.
        relative_effect: as a share of the mean in the `other` arm.
        caveats: those of the analysis, if they put its intervals in doubt.
    """

    arm: str
    other: str
    outcome: str
    estimate: float
    std_error: float
    interval: Interval
    relative_effect: float
    relative_interval: Interval
    p_value: float
    significant: bool
    level: float
    caveats: tuple[str, ...]

    def table(self) -> list[dict[str, str]]:
        size, lower, upper = amounts(self.estimate, self.std_error, self.interval)
        row = {"arm": self.arm, "against": self.other, "estimate": size}
        row["relative"] = percentages(self.relative_effect, self.relative_interval)[0]
        return [row | {"for all pairs": f"{lower} to {upper}", "adjusted p-value": p_value_text(self.p_value)}]

    def summary(self) -> str:
        size, lower, upper = amounts(self.estimate, self.std_error, self.interval)
        if np.isfinite([self.relative_effect, *self.relative_interval]).all():
            size, lower, upper = percentages(self.relative_effect, self.relative_interval)
        found = "changed" if self.significant else "did not clearly change"
        doubt = " The caveats of the analysis put this interval in doubt." if self.caveats else ""
        return (
            f"Against arm {some([self.other])}, arm {some([self.arm])} {found} {printable(self.outcome)}: the estimate "
            f"is {size} ({100 * self.level:g}% simultaneous interval {lower} to {upper}).{doubt}"
        )


def versus(result: Findings, arm: object, other: object) -> Versus:
    """Either may be control. The two arms share their draws, so they are compared draw by draw."""
    names = result.design.arm_names
    pair = str(arm), str(other)
    if pair[0] == pair[1] or not set(pair) <= set(names):
        raise InputError(f"Cannot compare {some(pair)}. Give two different arms of {some(names, 8)}.")
    if not result.arms:
        raise InputError("This is the result of one arm. Call versus on the whole analysis.")
    arms = {name: result.arms[name] for name in pair if name != names[0]}
    series = {name: own.shared_series.get(pair[name == pair[0]], own.series) for name, own in arms.items()}
    has_estimate = np.asarray(np.isfinite([each.estimates for each in series.values()]).any(0))
    first, second = (_spread(series[name].estimates, has_estimate) if name in series else 0.0 for name in pair)
    whole = series.get(pair[1]) or series[pair[0]]
    effect = whole.with_estimates(np.subtract(first, second))
    effect = effect._replace(control=_spread(whole.control, has_estimate) + second)

    pairs = len(names) * (len(names) - 1) // 2
    hypothesis = Hypothesis(level=result.level).shared_among(pairs)
    interval = effect.interval(hypothesis)
    return Versus(
        arm=pair[0],
        other=pair[1],
        outcome=result.outcome,
        estimate=effect.value,
        std_error=effect.std_error,
        interval=interval,
        relative_effect=effect.relative_value,
        relative_interval=effect.relative_interval(hypothesis),
        p_value=float(np.minimum(1, pairs * effect.p_value(hypothesis))),
        significant=hypothesis.is_outside(interval),
        level=result.level,
        caveats=result.caveats if result.may_be_biased else (),
    )


def _spread(estimates: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Over all those `draws`, with the same mean and error, where some of them left one of the arm's groups empty."""
    mean = average(estimates)
    deviations = np.nan_to_num(estimates - mean) * draws.sum() / np.isfinite(estimates).sum()
    return np.where(draws, mean + deviations, np.nan)
