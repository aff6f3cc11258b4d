"""Power and the minimum detectable effect of one design at one duration."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.design.spec import Design
from srsb_jax.engine.replications import Replications
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.panel import Panel
from srsb_jax.populations.carryover import Decay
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

    def population(self, window: Panel, effect: float) -> Population:
        size = f"{100 * effect}%" if self.relative else effect
        return Population.from_panel(window, effect=size, carryover=self.estimation.carryover, decay=self.decay)


class Case(NamedTuple):
    """A design on windows of one length."""

    windows: list[Panel]
    design: Design
    goal: Goal
    shared: SharedProgram | None

    def replay(self, effect: float) -> Replays:
        """Every effect meets the same random numbers, so that the power curve is smooth."""
        _, relative, _, estimation, replications, _ = self.goal
        count = math.ceil(replications.number / len(self.windows))
        paths = replications._replace(number=count, compute=replace(replications.compute, progress=False))
        trials = [
            Trial(
                self.goal.population(window, effect),
                self.design,
                estimation,
                paths.on_stream(_FIRST_STREAM + index),
            )
            for index, window in enumerate(self.windows)
        ]
        smallest = int(np.argmin(self.design.arm_shares[1:]))  # its effect is the hardest to detect
        runs = [run.arms[smallest] for run in simulate_all(trials, self.shared)]
        gains = [
            _mean(window, trial.population.unsettled) if relative else 1.0
            for window, trial in zip(self.windows, trials, strict=True)
        ]
        return Replays(
            errors=np.concatenate([run.errors for run in runs]),
            thresholds=np.concatenate([run.thresholds for run in runs]),
            gains=np.repeat(gains, count),
            fallback_rate=float(np.mean([run.fallback_rate for run in runs])),
            fallback_rate_mc_error=float(np.linalg.norm([run.fallback_rate_mc_error for run in runs]) / len(runs)),
        )

    def assess(self) -> tuple[dict[str, float], dict[float, Replays]]:
        """The plan's figures, and the replays at each effect that was tried."""
        effect = self.goal.effect
        power = self.goal.power
        tried = {size: self.replay(size) for size in {0.0, effect}}
        null = tried[0.0]
        at_effect = tried[effect]
        figures = {
            **monte_carlo.root_mean_square(at_effect.errors).named("rmse"),
            **monte_carlo.mean(at_effect.rejections(effect)).named("power"),
            **Figure(*self._minimum_detectable(tried, power, -1.0 if effect < 0 else 1.0)).named("mde"),
            **monte_carlo.mean(null.rejections(0.0)).named("false_positive_rate"),
            **Figure(at_effect.fallback_rate, at_effect.fallback_rate_mc_error).named("fallback_rate"),
        }
        return figures, tried

    def _minimum_detectable(self, tried: dict[float, Replays], power: float, sign: float) -> tuple[float, float]:
        """The size that is detectable with its own errors, which a larger effect can widen: a secant search."""
        noise = np.sqrt(power * (1 - power) / len(tried[0.0].errors))
        low = 0.0
        high = np.inf
        before = 0.0
        size = needed_before = tried[0.0].detectable(power, sign)
        for _ in range(_MOST_ROUNDS):
            if not 0 < size < np.inf:
                if size == 0:
                    return (0.0, 0.0)
                return (np.inf, np.inf)
            replays = tried[sign * size] = self.replay(sign * size)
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


def _mean(window: Panel, first: int) -> float:
    totals = window.as_totals()
    return float(
        totals.outcomes[:, first:].mean()
        / (1 if totals.denominators is None else totals.denominators[:, first:].mean())
    )
