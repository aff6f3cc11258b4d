"""The chance that an experiment ends in "ship", if the outcome gains the effect and no guardrail moves.

The guardrails are replayed under the design, which balances the outcome and not them. The metrics are taken to be
independent, so their chances multiply.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from srsb_jax.data.metric import DecisionRule, Metric
from srsb_jax.data.panel import Panel
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Replications
from srsb_jax.engine.runner import Request, run
from srsb_jax.errors import InputError, some
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.variance import average
from srsb_jax.simulation.imputing import imputed_job
from srsb_jax.simulation.monte_carlo import Figure

UNQUESTIONED = 0.94  # the share of sound experiments in which no check for carryover or a trend raises a false alarm
_WIDEST = 1e6  # of the factors by which errors might shrink or grow


class Hurdles(NamedTuple):
    """For each metric and replication: how far chance and the interval reach towards the margin, over the room to it.

    A metric passes where that is below 1.
    """

    reaches: Sequence[np.ndarray]

    def chance(self, shrinking: float = 1.0) -> Figure:
        """Of "ship", if all errors were smaller by that factor."""
        shares = np.array([np.mean(each < shrinking) for each in self.reaches])
        chance = UNQUESTIONED * shares.prod()
        counts = np.array([len(each) for each in self.reaches])
        relative_variance = ((1 - shares) / np.maximum(shares * counts, 1)).sum()
        return Figure(float(chance), float(chance * np.sqrt(relative_variance)))

    def shortfall(self, power: float) -> float:
        """The factor by which the errors must shrink, for "ship" to have this `power`."""

        def excess(logarithm: float) -> float:
            return self.chance(math.exp(logarithm)).value - power

        low, high = -math.log(_WIDEST), math.log(_WIDEST)
        if excess(high) < 0:
            return math.inf
        return 0.0 if excess(low) >= 0 else math.exp(optimize.bisect(excess, low, high, xtol=1e-3))


def reach(noise: np.ndarray, room: np.ndarray) -> np.ndarray:
    """A replication without an estimate or without room never passes."""
    return np.where((room > 0) & ~np.isnan(noise), noise / np.where(room > 0, room, 1), np.inf)


def hardest_arm(design: Design) -> int:
    """The smallest of those that run to the end, counted from 0 for the first after control."""
    shares = np.array(design.schedule[-1][1][1:])
    return int(np.where(shares > 0, shares, np.inf).argmin())


def checked_rule(panel: Panel, rule: DecisionRule, effect: float) -> DecisionRule:
    """With its columns spelled as in the `panel`, once it is clear that "ship" can be planned for."""
    rule = rule.for_history(panel.own_metric, panel.metric_columns)
    outcome = rule.outcome or panel.own_metric
    if rule.is_stated and not outcome.margin and outcome.sign * effect <= 0:
        raise InputError(
            f"{outcome.better.capitalize()} {some([outcome.name])} is better, so that effect would never ship. Give "
            f"an effect {'above' if outcome.sign > 0 else 'below'} zero, or give the outcome a margin."
        )
    for each in rule.guardrails:
        panel.with_metric(*each.columns)  # refuses an unknown column
        if not each.margin:
            raise InputError(f"The guardrail {some([each.name])} has no margin, so it must improve. Give it one.")
    return rule


def guardrail_reaches(
    guardrail: Metric, windows: Sequence[Panel], design: Design, estimation: Estimation, paths: Sequence[Replications]
) -> np.ndarray:
    """Over the replications of all `windows`, each of which has its own `paths`."""
    jobs = []
    for window in windows:
        panel = replace(window.with_metric(*guardrail.columns), assignments=np.zeros(window.outcomes.shape, np.int8))
        jobs.append(imputed_job(panel, design, estimation, np.zeros(2), paths[0].independent))
    smallest = hardest_arm(design)

    reaches = []
    for chunk in run([Request(job, own) for job, own in zip(jobs, paths, strict=True)], "guardrail"):
        job = jobs[chunk.request]
        series = job.series(chunk.trace)
        harm = -guardrail.sign * series.estimates[smallest]
        margin = guardrail.margin_size * (series.control[smallest] if guardrail.is_relative else np.ones(harm.shape))
        error = job.estimator.standard_error(harm - margin, chunk.trace)
        half_width = error.half_width(job.estimator.hypothesis_of_each_arm.two_sided_level)
        reaches.append(reach(average(harm) + half_width, average(margin)))
    return np.concatenate(reaches)
