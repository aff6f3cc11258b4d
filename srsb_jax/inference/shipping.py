"""Should it ship? Each metric is held against its margin, by the interval that its verdict goes by.

A metric *passes* if that interval lies wholly on the good side of the margin, and *fails* if it lies wholly on the bad
side. An arm ships if all its metrics pass. That needs no allowance for their number: one metric at its margin already
keeps a wrong "ship" as rare as that metric's own wrong pass.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TypeVar

import numpy as np

from srsb_jax.data.metric import DecisionRule, Metric
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.inference.findings import Findings, Obstacle, Standing
from srsb_jax.output.figures import Interval
from srsb_jax.output.result import Named

F = TypeVar("F", bound=Findings)


def with_decision(
    result: F, rule: DecisionRule, doubts: Sequence[str] = (), compliance: Mapping[str, float] = MappingProxyType({})
) -> F:
    """For each arm.

    Args:
        doubts: sentences on why nothing can be decided, whatever the metrics show.
        compliance: by arm, the share of unit-periods that ran as assigned.
    """
    guardrails = dict(result.guardrails.items())
    control = result.design.arm_names[0]
    arms = []
    for place, arm in enumerate(result.arms):
        # At least this share of the units were treated in the arm, and would not have been in control.
        dose = compliance.get(arm.arm, 1) + compliance.get(control, 1) - 1
        standings = [_standing(rule.outcome or Metric(), arm.outcome, arm, dose, rule.outcome is not None)]
        for metric in rule.guardrails:
            found = guardrails[metric.name].arms[place] if metric.name in guardrails else None
            standings.append(replace(_standing(metric, metric.name, found, dose), is_guardrail=True))
        decision = "undecided" if doubts else decision_of([each.status for each in standings])
        arms.append(replace(arm, decision=decision, standings=Named(standings), doubts=tuple(doubts)))
    first = arms[0]
    return replace(result, decision=first.decision, standings=first.standings, doubts=first.doubts, arms=Named(arms))


def decision_of(statuses: Sequence[str]) -> str:
    if "failed" in statuses:
        return "do not ship"
    return "undecided" if "open" in statuses else "ship"


def _standing(metric: Metric, name: str, found: Findings | None, dose: float, is_stated: bool = True) -> Standing:
    standing = Standing(name=name, better=metric.better, margin=metric.margin, is_stated=is_stated)
    if found is None:
        return replace(standing, obstacle=Obstacle.NO_DATA)
    status, obstacle = _status(metric, found, dose)
    if _is_outdated(status, metric, found):
        status, obstacle = "open", Obstacle.TREND
    return replace(
        standing,
        status=status,
        obstacle=obstacle,
        estimate=found.estimate,
        std_error=found.std_error,
        interval=found.verdict.interval,
        relative_effect=found.relative_effect,
        relative_interval=found.verdict.relative_interval,
    )


def _status(metric: Metric, found: Findings, dose: float) -> tuple[str, Obstacle | None]:
    """And why it is open, if not for the width of its interval."""
    if found.is_undermined:
        return "open", Obstacle.CAUTION
    if dose <= 0:
        return "open", Obstacle.COMPLIANCE
    if found.significant and metric.sign * found.estimate > 0:
        return "passed", None
    if not metric.margin:
        return "failed" if found.significant else "open", None

    # The exact test says nothing of a margin, so from here on the interval itself must hold.
    if found.may_be_biased:
        return "open", Obstacle.CAUTION
    if metric.is_relative and found.control_mean < 0:
        return "open", Obstacle.NO_LEVEL
    status = _side(metric, found.verdict.interval, found.verdict.relative_interval, found.control_mean)
    # Units that did not comply dilute the harm, so the margin must be diluted too.
    diluted = _side(metric, found.verdict.interval, found.verdict.relative_interval, found.control_mean, dose)
    if status == "passed" and diluted != "passed":
        return "open", Obstacle.COMPLIANCE
    return status, None


def _is_outdated(status: str, metric: Metric, found: Findings) -> bool:
    """Whether the effect clearly moves against this `status`, and its latest part no longer shows it."""
    if status == "open" or found.trend is None or found.trend.direction is None:
        return False
    latest = found.trend.latest
    improves = metric.sign * (latest.estimate - found.trend.first.estimate) > 0
    if improves == (status == "passed"):
        return False
    return _side(metric, latest.interval, latest.relative_interval, found.control_mean) != status


def _side(metric: Metric, interval: Interval, relative: Interval, control_mean: float, dose: float = 1.0) -> str:
    """Of the margin on which an interval lies. Any share of a control mean of zero is zero."""
    margin = dose * metric.margin_size
    if metric.is_relative and control_mean > 0:
        interval = relative
    elif metric.is_relative:
        margin = 0.0
    if np.isnan(interval).any():
        return "open"
    good, bad = ("greater", "less")[:: metric.sign]
    for status, alternative in (("passed", good), ("failed", bad)):
        hypothesis = Hypothesis(effect=-metric.sign * margin, alternative=alternative)
        if hypothesis.is_outside(hypothesis.opened(interval)):
            return status
    return "open"
