"""Power and the minimum detectable effect of one design at one duration."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.data.metric import DecisionRule, Metric
from srsb_jax.data.panel import Panel
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Replications
from srsb_jax.estimators.estimand import TruthWeights
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.planning.deciding import Hurdles, guardrail_reaches, hardest_arm, reach
from srsb_jax.populations.effects import Decay
from srsb_jax.populations.population import Population
from srsb_jax.simulation import monte_carlo
from srsb_jax.simulation.monte_carlo import Figure
from srsb_jax.simulation.shared_programs import SharedProgram
from srsb_jax.simulation.simulate import simulate_all
from srsb_jax.simulation.trial import Trial

_FIRST_STREAM = 100
_MOST_ROUNDS = 12


class Replays(NamedTuple):
    """All windows' replications at one effect."""

    errors: np.ndarray
    thresholds: np.ndarray  # what an estimate must exceed
    gains: np.ndarray  # the true effect for an `effect` of 1: the window's mean outcome, if effects are relative
    fallback_rate: float
    fallback_rate_mc_error: float
    means: np.ndarray  # of the window's outcome

    @property
    def mean_square(self) -> float:
        """Of the errors, in the units that the effect is stated in."""
        return float(np.nanmean(np.square(self.errors / self.gains)))

    def rejections(self, effect: float) -> np.ndarray:
        """At `effect`, if the errors stayed as they are."""
        return np.abs(effect * self.gains + self.errors) > self.thresholds

    def detectable(self, power: float, sign: float) -> float:
        """The size at which that share of verdicts finds an effect of the right sign."""
        sizes = (self.thresholds - sign * self.errors) / self.gains
        sizes[np.isnan(sizes)] = np.inf  # a replication without an estimate detects nothing
        return max(0.0, float(np.quantile(sizes, np.clip(power, 0, 1), method="inverted_cdf")))


class Goal(NamedTuple):
    """What is asked of every design and duration."""

    effect: float
    relative: bool
    power: float
    estimation: Estimation
    replications: Replications  # shared among the windows
    decay: Decay | None = None
    margin: float = 0.0  # power is stated for noise that is larger by this share
    rule: DecisionRule = DecisionRule()  # if it is stated, the power is wanted for "ship"

    def population(self, window: Panel, effect: float) -> Population:
        size = f"{100 * effect}%" if self.relative else effect
        return Population.from_panel(window, effect=size, carryover=self.estimation.carryover, decay=self.decay)


@dataclass
class Case:
    """A design on windows of one length.

    Attributes:
        after_replay: called each time that the windows have been replayed.
        tried: the replays so far, by effect.
        guarded: windows that have the guardrails' columns.
    """

    windows: list[Panel]
    design: Design
    goal: Goal
    shared: SharedProgram | None
    after_replay: Callable[[], object] = lambda: None
    tried: dict[float, Replays] = field(default_factory=dict)
    guarded: Sequence[Panel] = ()

    def replay(self, effect: float) -> Replays:
        """Every effect meets the same random numbers, so that the power curve is smooth."""
        if effect not in self.tried:
            self.tried[effect] = self._replayed(effect)
            self.after_replay()
        return self.tried[effect]

    def _paths(self, windows: Sequence[Panel]) -> list[Replications]:
        """The replications, shared among the `windows`."""
        replications = self.goal.replications
        count = math.ceil(replications.number / len(windows))
        paths = replications._replace(number=count, compute=replace(replications.compute, progress=False))
        return [paths.on_stream(_FIRST_STREAM + index) for index in range(len(windows))]

    def _replayed(self, effect: float) -> Replays:
        estimation = self.goal.estimation
        paths = self._paths(self.windows)
        count = paths[0].number
        trials = [
            Trial(self.goal.population(window, effect), self.design, estimation, own)
            for window, own in zip(self.windows, paths, strict=True)
        ]
        smallest = hardest_arm(self.design)
        runs = [run.arms[smallest] for run in simulate_all(trials, self.shared)]
        population = trials[0].population
        estimand = estimation.estimand_under(self.design)
        weights = [
            TruthWeights.of(estimand, population.periods, each, smallest).until()
            for each in (population.arrivals, None)
        ]
        means = np.repeat([_mean(window, *weights) for window in self.windows], count)
        gains = means if self.goal.relative else np.ones(len(means))
        return Replays(
            errors=np.concatenate([run.errors for run in runs]),
            thresholds=np.concatenate([run.thresholds for run in runs]),
            means=means,
            gains=gains / (1 + self.goal.margin),  # more noise is as good as less effect
            fallback_rate=float(np.mean([run.fallback_rate for run in runs])),
            fallback_rate_mc_error=float(np.linalg.norm([run.fallback_rate_mc_error for run in runs]) / len(runs)),
        )

    @cached_property
    def hurdles(self) -> Hurdles:
        """The outcome's at the effect, and then each guardrail's."""
        goal = self.goal
        outcome = goal.rule.outcome or Metric()
        replays = self.replay(goal.effect)
        margin = outcome.margin_size * (replays.means if outcome.is_relative else 1) / (1 + goal.margin)
        room = outcome.sign * goal.effect * replays.gains + margin
        reaches = [reach(replays.thresholds - outcome.sign * replays.errors, room)]
        for each in goal.rule.guardrails:
            own = guardrail_reaches(each, self.guarded, self.design, goal.estimation, self._paths(self.guarded))
            reaches.append(own * (1 + goal.margin))
        return Hurdles(reaches)

    @property
    def reaches_power(self) -> bool:
        goal = self.goal
        if goal.rule.is_stated:
            return self.hurdles.chance().value >= goal.power
        return bool(self.replay(goal.effect).rejections(goal.effect).mean() >= goal.power)

    @property
    def shortfall(self) -> float:
        """The factor by which the errors must shrink to reach the power."""
        goal = self.goal
        if goal.rule.is_stated:
            return self.hurdles.shortfall(goal.power)
        return self.replay(goal.effect).detectable(goal.power, math.copysign(1, goal.effect)) / abs(goal.effect)

    def of_decision(self) -> Json:
        """The plan's figures on "ship", if a rule is stated."""
        rule = self.goal.rule
        if not rule.is_stated:
            return {}
        names = "outcome", *(each.name for each in rule.guardrails)
        passes = [float(np.mean(each < 1)) for each in self.hurdles.reaches]
        figures = {"passes": dict(zip(names, passes, strict=True)), "shortfall": self.shortfall}
        return self.hurdles.chance().named("decision_power") | figures

    def assess(self) -> dict[str, float]:
        """The plan's figures."""
        effect = self.goal.effect
        power = self.goal.power
        null = self.replay(0.0)
        at_effect = self.replay(effect)
        return {
            **monte_carlo.root_mean_square(at_effect.errors).named("rmse"),
            **monte_carlo.mean(at_effect.rejections(effect)).named("power"),
            **Figure(*self._minimum_detectable(power, -1.0 if effect < 0 else 1.0)).named("mde"),
            **monte_carlo.mean(null.rejections(0.0)).named("false_positive_rate"),
            **Figure(at_effect.fallback_rate, at_effect.fallback_rate_mc_error).named("fallback_rate"),
        }

    def _minimum_detectable(self, power: float, sign: float) -> tuple[float, float]:
        """The size that is detectable with its own errors, which a larger effect can widen: a secant search."""
        noise = np.sqrt(power * (1 - power) / len(self.replay(0.0).errors))
        low = 0.0
        high = np.inf
        before = 0.0
        size = needed_before = self.replay(0.0).detectable(power, sign)
        for _ in range(_MOST_ROUNDS):
            if not 0 < size < np.inf:
                if size == 0:
                    return (0.0, 0.0)
                return (np.inf, np.inf)
            replays = self.replay(sign * size)
            needed = replays.detectable(power, sign)
            low, high = (size, high) if needed > size else (low, size)
            # The share of a larger effect that wider errors do not take back.
            left = np.clip(1 - (needed - needed_before) / (size - before), 0.02, 1)
            error = (replays.detectable(power + noise, sign) - replays.detectable(power - noise, sign)) / (2 * left)
            solution = size + (needed - size) / left
            if high < 1.02 * low or (left > 0.5 and abs(solution - size) <= 2 * error + 0.01 * size):
                return float(np.clip(solution, low, high)), float(error)
            before = size
            needed_before = needed
            if low < solution < high:
                size = min(solution, 8 * size)
            else:
                size = (low + high) / 2
        if high < np.inf:
            return ((low + high) / 2, max(error, (high - low) / 2))
        return (np.inf, np.inf)


def power_curve(tried: dict[float, Replays], effects: np.ndarray) -> np.ndarray:
    """The power at each effect, by the errors of the nearest effects that were tried."""
    known = sorted(tried)
    return np.array([np.interp(x, known, [tried[each].rejections(x).mean() for each in known]) for x in effects])


def _mean(window: Panel, weights: np.ndarray, weights_below: np.ndarray) -> float:
    """Of the outcome or the ratio, with these weights on the periods."""
    totals = window.as_totals()
    below = 1 if totals.denominators is None else totals.denominators.mean(0) @ weights_below
    return float(totals.outcomes.mean(0) @ weights / below)
