"""What a replication's estimates are meant to hit: at each look, and over the whole experiment."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from srsb_jax.arrays import Tensor, namespace
from srsb_jax.estimators.estimand import Estimand, span_of_truth
from srsb_jax.estimators.estimator import Estimator
from srsb_jax.populations.population import Population
from srsb_jax.tracing import is_ours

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
        return _Fixed(np.stack([fixed_truths(population, estimator, stop) for stop in stops]))
    if not is_ours(estimand):
        return _ByUsersEstimand(estimand, population.unsettled, stops)
    spans = [range(population.periods)[span_of_truth(estimand, population.unsettled, stop)] for stop in stops]
    return _MeanEffects(np.arange(population.periods) >= spans[0].start, np.array([span.stop for span in spans]))


def fixed_truths(population: Population, estimator: Estimator, periods: int | None = None) -> np.ndarray:
    """`(arms - 1,)`, over all or the first `periods`."""
    return np.broadcast_to(estimator.estimand.truth(population, periods), estimator.data.arms - 1)


class _Fixed(NamedTuple):
    """The same for every replication."""

    by_look: Float[np.ndarray, "looks arms-1"]

    @property
    def needs_host(self) -> bool:
        return False

    def at(self, look: Tensor | int, effects: Effects) -> np.ndarray:
        return self.by_look[look][:, None]


class _MeanEffects(NamedTuple):
    """The package's own estimands take the mean of each path's effects, over the settled periods up to the look."""

    is_settled: Bool[np.ndarray, " periods"]
    stops: Int[np.ndarray, " looks"]

    @property
    def needs_host(self) -> bool:
        return False

    def at(self, look: Tensor | int, effects: Effects) -> np.ndarray:
        xp = namespace(effects)
        counts = self.is_settled & (xp.arange(len(self.is_settled)) < self.stops[look])
        by_arm = effects.transpose(2, 0, 1).astype(np.float64)
        with np.errstate(invalid="ignore"):
            return _finite(xp.where(counts, by_arm, 0).sum(-1) / counts.sum())


class _OwnEffects(NamedTuple):
    """`KnownEffects` of a replication that has a population of its own."""

    arm_effects: np.ndarray
    unsettled: int
    outcomes: None = None


class _ByUsersEstimand(NamedTuple):
    """It is asked about one path at a time."""

    estimand: Estimand
    unsettled: int
    stops: list[int | None]

    @property
    def needs_host(self) -> bool:
        return True

    def at(self, look: Tensor | int, effects: Effects) -> np.ndarray:
        by_path = np.asarray(effects, np.float64).swapaxes(1, 2)
        with np.errstate(invalid="ignore"):
            truths = [self.estimand.truth(_OwnEffects(own, self.unsettled), self.stops[int(look)]) for own in by_path]
        return _finite(np.broadcast_to(truths, by_path.shape[:2]).T)


def _finite(truths: np.ndarray) -> np.ndarray:
    xp = namespace(truths)
    return xp.where(xp.isfinite(truths), truths, np.nan)
