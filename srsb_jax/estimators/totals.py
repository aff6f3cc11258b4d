"""The device's part of every estimate: sums and counts by exposure, arm and stratum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.computing.arrays import Tensor, by_arm, push
from srsb_jax.computing.tracing import is_ours
from srsb_jax.data.units import Strata
from srsb_jax.design.rhythm import Rhythm
from srsb_jax.estimators.adjustment import Fit, Forecaster, Prior, adjust, less_forecast, start_fit
from srsb_jax.estimators.estimand import Exposure
from srsb_jax.estimators.recording import Outset, Period, Recorder, Shuffle, Sizes
from srsb_jax.samplers.tiling import MANY_UNITS

_FEW_STRATA = 32


class Totals(NamedTuple):
    """One period's, or with a further axis `periods` after `paths` the whole record.

    Attributes:
        sums: of the outcomes less any prediction, and then of the second series if there is one.
        counts: of the units in each group.
        predicted: with adjustment, the mean prediction, which turns a mean of residuals into a level again.
        direct: under spillover, the sums without what the neighbours' treatment adds.
    """

    sums: Float[Tensor, "paths series exposures arms strata"]
    counts: Int[Tensor, "paths exposures arms strata"]
    predicted: Float[Tensor, "paths strata"] | None
    direct: Float[Tensor, "paths series exposures arms strata"] | None = None


class Tables(NamedTuple):
    """The recorder's data. With very many units, a few strata are added up faster by their `codes`."""

    strata: Float[Tensor, "units strata"] | None
    second: Float[Tensor, "periods arms units"] | None  # another series to add up, such as a ratio's denominator
    prior: Prior | None
    forecaster: Forecaster | None = None
    codes: Int[Tensor, " units"] | None = None

    @classmethod
    def of(
        cls, strata: Strata | None, second: np.ndarray | None, prior: Prior | None, forecaster: Forecaster | None
    ) -> "Tables":
        if strata is None:
            return cls(None, second, prior, forecaster)
        goes_by_codes = len(strata.codes) >= MANY_UNITS and len(strata.names) <= _FEW_STRATA
        return cls(strata.members, second, prior, forecaster, strata.codes.astype(np.int8) if goes_by_codes else None)


class _Memory(NamedTuple):
    earlier: Int[Tensor, "memory paths units"]  # the holds before the current one, oldest first
    weights: Float[Tensor, "memory paths units"] | None  # of those holds
    fit: Fit | None
    queue: Float[Tensor, "paths queue units"] | None  # of the outcomes that a forecast reads
    at_the_draw: tuple[Fit | None, Tensor | None] | None  # those two as they were, under crossovers


@dataclass(frozen=True)
class GroupTotals(Recorder):
    """Records `Totals`.

    Attributes:
        exposures, memory, lags, rhythm: the estimand's.
        of_residuals: sum the outcomes less their arm's level, which the host adds back.
        arms, strata: how many there are.
        age: how old the regression's inputs are; 0 without one.
        is_papers: the paper's estimands fit the regression within each pair of a previous and a current arm, and
            their level is the control group's own mean. With more arms or strata such cells would be too small.
        queue: how many periods of outcomes a forecast keeps.
        is_weighted: whether the units' chances differ. A group's mean is then that of Horvitz and Thompson: each
            unit's deviation counts one over its chance of being in the group.
    """

    exposures: Callable[[Sequence[Array]], list[Exposure]]
    memory: int
    lags: int
    rhythm: Rhythm
    of_residuals: bool
    arms: int
    strata: int
    age: int
    is_papers: bool
    queue: int = 0
    is_weighted: bool = False

    def start(self, data: Tables, outset: Outset) -> _Memory:
        fit = None if data.prior is None else start_fit(data.prior, outset)
        queue = None if data.forecaster is None else data.forecaster.start(outset.paths)
        shape = self.memory, outset.paths, outset.sizes.units
        weights = jnp.ones(shape) if self.is_weighted else None
        return _Memory(
            jnp.zeros(shape, jnp.int8), weights, fit, queue, (fit, queue) if self.rhythm.crossovers else None
        )

    def update(self, data: Tables, state: _Memory, period: Period) -> tuple[_Memory, Totals]:
        earlier, earlier_weights, fit, queue, at_the_draw = state
        is_new_hold = period.number % self.rhythm.hold == 0
        if at_the_draw is not None:
            at_the_draw = jax.tree.map(partial(jnp.where, self.rhythm.draws(period.number)), (fit, queue), at_the_draw)
        known_fit, known_queue = at_the_draw or (fit, queue)
        if self.memory:
            earlier = jnp.where(is_new_hold, push(earlier, period.previous), earlier)
        weights = period.weights
        if self.memory and weights is not None:
            assert earlier_weights is not None and period.previous_weights is not None
            earlier_weights = jnp.where(is_new_hold, push(earlier_weights, period.previous_weights), earlier_weights)
            weights = earlier_weights.prod(0) * weights
        present = jnp.ones(period.outcomes.shape[1], bool) if period.counted is None else period.counted
        draws = [each.astype(jnp.int32) for each in (period.assignment, *earlier[::-1])]
        groups = jax.vmap(self._groups, (0, None))(draws, present)

        outcomes = period.residuals if self.of_residuals else period.outcomes
        predicted = None
        if self.age:
            cells = self._cells(period, present)
            residuals = outcomes
            if data.forecaster is not None and queue is not None and known_queue is not None:
                forecast = data.forecaster.predict(known_queue, period.number)
                residuals, untreated = less_forecast(forecast, residuals, cells, data.strata)
                queue = push(queue, untreated, axis=1)
            if data.prior is not None and fit is not None and known_fit is not None:
                fit, residuals = adjust(fit, known_fit, data.prior, period, residuals, cells)
            reference = groups[0][0] if self.is_papers else jnp.broadcast_to(present, outcomes.shape)
            size = jnp.maximum(_by_stratum(data, reference), 1)
            predicted = _by_stratum(data, jnp.where(reference, outcomes - residuals, 0)) / size
            outcomes = residuals
        series = [outcomes]
        if data.second is not None:
            series.append(by_arm(jnp.asarray(data.second)[period.number], period.received))

        def by_group(total: Callable[[Array], Array]) -> Array:
            return jnp.stack([jnp.stack([total(group) for group in exposure], 1) for exposure in groups], 1)

        def sums_of(values: Array) -> Array:
            return by_group(lambda group: _by_stratum(data, jnp.where(group, values, 0)))

        if weights is None:
            sums = jnp.stack([sums_of(values) for values in series], 1)
            counts = by_group(lambda group: _by_stratum(data, group))
        else:  # each group stands for all the units
            everyone = jnp.broadcast_to(present, weights.shape)
            counts = by_group(lambda _: _by_stratum(data, everyone))
            parts = [_level_and_deviations(data, values, everyone) for values in series]
            sums = jnp.stack([counts * level[:, None, None] + sums_of(weights * own) for level, own in parts], 1)
        return _Memory(earlier, earlier_weights, fit, queue, at_the_draw), Totals(sums, counts, predicted)

    def _groups(self, draws: list[Int[Array, " units"]], present: Bool[Array, " units"]) -> list[list[Array]]:
        """One path's masks, by exposure and arm."""
        return [
            [(arm == own_arm) & jnp.asarray(compared, bool) & present for arm in range(self.arms)]
            for own_arm, compared in self.exposures(draws)
        ]

    def _cells(self, period: Period, present: Bool[Array, " units"]) -> list[Bool[Array, "paths units"]]:
        """The units that the regression takes to have the same effect."""
        cells = [(period.assignment == arm) & present for arm in range(self.arms)]
        if self.is_papers and self.memory:
            return [(period.previous == arm) & cell for arm in range(self.arms) for cell in cells]
        return cells

    def allows_shuffling(self, data: Tables) -> bool:
        return not self.calls_users_code

    def shuffled(self, data: Tables, places: np.ndarray, mixed: Shuffle) -> Tables:
        strata, second, prior, forecaster, codes = data
        if prior is not None:
            fixed = prior.fixed and prior.fixed._replace(means=mixed(prior.fixed.means))
            prior = prior._replace(history=mixed(prior.history), fixed=fixed)
        if forecaster is not None:
            forecaster = Forecaster(forecaster.fitted.by_unit(mixed), mixed(forecaster.history))
        second, codes = (None if each is None else mixed(each) for each in (second, codes))
        return Tables(None if strata is None else mixed(strata.T).T, second, prior, forecaster, codes)

    def floats(self, sizes: Sizes) -> int:
        groups = self.arms * (1 + self.lags)
        masks = 3 * groups if self.strata > 1 else self.memory
        regression = 8 * (1 + self.age) * (1 + sizes.covariates) if self.age else 0
        copies = 2 if self.rhythm.crossovers else 1
        return (
            16 * sizes.periods * groups * self.strata
            + (masks + 2 * self.memory * self.is_weighted + copies * (regression + 4 * self.queue)) * sizes.units
        )

    @property
    def calls_users_code(self) -> bool:
        return not is_ours(self.exposures)


def _level_and_deviations(data: Tables, values: Array, present: Bool[Array, "paths units"]) -> tuple[Array, Array]:
    """The means `(paths, strata)`, and each unit's deviation from the mean of the others in its stratum.

    Its own arm cannot move that mean, so weighing the deviations adds no bias. Weighted means would have one.
    """
    size = _by_stratum(data, present).astype(values.dtype)
    means = _by_stratum(data, jnp.where(present, values, 0)) / jnp.maximum(size, 1)

    def by_unit(of_strata: Array) -> Array:
        return of_strata if data.strata is None else jnp.matmul(of_strata, data.strata.T, precision="highest")

    return means, (values - by_unit(means)) * by_unit(size / jnp.maximum(size - 1, 1))


def _by_stratum(data: Tables, values: Array) -> Array:
    """`(paths, strata)` sums of `values[path, unit]`. Those of flags are counts."""
    dtype = jnp.int32 if values.dtype == bool else None
    if data.strata is None:
        sums = values.sum(-1, keepdims=True, dtype=dtype)
        # Fused with the writing of the period's row, a long sum would not be vectorized.
        return lax.optimization_barrier(sums) if values.shape[-1] >= MANY_UNITS else sums
    if data.codes is not None:
        is_member = data.codes == np.arange(data.strata.shape[1], dtype=np.int8)[:, None]
        by_stratum = jnp.where(is_member, lax.optimization_barrier(values)[:, None], values.dtype.type(0))
        return lax.optimization_barrier(by_stratum.sum(-1, dtype=dtype))
    return jnp.matmul(values.astype(data.strata.dtype), data.strata, precision="highest")
