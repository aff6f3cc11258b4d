"""What a replication's estimates are meant to hit: at each look, and over the whole experiment."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from srsb_jax.computing.arrays import Tensor, namespace
from srsb_jax.computing.tracing import is_ours
from srsb_jax.estimators.estimand import Estimand, TruthWeights
from srsb_jax.estimators.estimator import Estimator
from srsb_jax.populations.population import Population
from srsb_jax.populations.source import steady_cells

Effects = Any  # `(paths, periods, arms - 1)`, or `None` for a fixed population
WHOLE = -1  # in place of the number of a look


class Truths(Protocol):
    @property
    def needs_host(self) -> bool: ...

    def at(self, look: Tensor | int, effects: Effects) -> np.ndarray:
        """`(arms - 1, paths or 1)`. The `effects` are each path's own, if the population is sampled."""


def truths_of(population: Population, estimator: Estimator, ends: list[int]) -> Truths:
    """For looks after these numbers of periods."""
    estimand = estimator.estimand
    stops = [*ends, None]
    if not population.is_sampled:
        return _Fixed(fixed_truths(population, estimator, stops))
    if not is_ours(estimand):
        return _ByUsersEstimand(estimand, population.unsettled, population.arrivals, stops)
    weights = TruthWeights.by_arm(estimand, population.periods, population.arrivals)
    return _MeanEffects(weights, np.array([*ends, population.periods]))


def fixed_truths(population: Population, estimator: Estimator, stops: list[int | None]) -> np.ndarray:
    """`(stops, arms - 1)`, over the first so many periods, or over all."""
    estimand = estimator.estimand
    if population.denominators is not None:
        by_arm = [
            _effects_on_ratio(population, each.until()) for each in TruthWeights.by_arm(estimand, population.periods)
        ]
        effects = by_arm[0] if len(by_arm) == 1 else np.stack([own[arm % len(own)] for arm, own in enumerate(by_arm)])
        population = replace(population, arm_effects=effects)
    return np.stack([np.broadcast_to(estimand.truth(population, stop), estimator.data.arms - 1) for stop in stops])


def _effects_on_ratio(population: Population, weights: np.ndarray) -> np.ndarray:
    """`(arms - 1, periods)`, with the denominators taken over the measured periods and not over a whole launch."""
    below = np.asarray(population.denominators).mean(0)
    measured = weights @ below
    if below.shape[1] == 1 or population.outcomes is None:
        return population.arm_effects * below[population.unsettled :].mean() / measured
    cells = population.outcomes.mean(0).reshape(population.periods, -1)
    ratios = cells[:, steady_cells(cells.shape[1], below.shape[1])] / measured
    return (ratios[:, 1:] - ratios[:, :1]).T


class _Fixed(NamedTuple):
    """The same for every replication."""

    by_look: Float[np.ndarray, "looks arms-1"]

    @property
    def needs_host(self) -> bool:
        return False

    def at(self, look: Tensor | int, effects: Effects) -> np.ndarray:
        return self.by_look[look][:, None]


class _MeanEffects(NamedTuple):
    """The package's own estimands take the mean of each path's effects, over the measured periods up to the look."""

    weights: list[TruthWeights]
    stops: Int[np.ndarray, " looks"]

    @property
    def needs_host(self) -> bool:
        return False

    def at(self, look: Tensor | int, effects: Effects) -> np.ndarray:
        xp = namespace(effects)
        weights = xp.stack([each.until(self.stops[look]) for each in self.weights])[:, None]
        by_arm = effects.transpose(2, 0, 1).astype(np.float64)
        with np.errstate(invalid="ignore"):
            return _finite((xp.where(weights > 0, by_arm, 0) * weights).sum(-1))


class _OwnEffects(NamedTuple):
    """`KnownEffects` of a replication that has a population of its own."""

    arm_effects: np.ndarray
    unsettled: int
    arrivals: np.ndarray
    outcomes: None = None


class _ByUsersEstimand(NamedTuple):
    """It is asked about one path at a time."""

    estimand: Estimand
    unsettled: int
    arrivals: np.ndarray
    stops: list[int | None]

    @property
    def needs_host(self) -> bool:
        return True

    def at(self, look: Tensor | int, effects: Effects) -> np.ndarray:
        by_path = np.asarray(effects, np.float64).swapaxes(1, 2)
        with np.errstate(invalid="ignore"):
            populations = (_OwnEffects(own, self.unsettled, self.arrivals) for own in by_path)
            truths = [self.estimand.truth(population, self.stops[int(look)]) for population in populations]
        return _finite(np.broadcast_to(truths, by_path.shape[:2]).T)


def _finite(truths: np.ndarray) -> np.ndarray:
    xp = namespace(truths)
    return xp.where(xp.isfinite(truths), truths, np.nan)
