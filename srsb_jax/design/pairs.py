"""Matched pairs, a rival design. JAX is loaded only by a draw, because a `Design` holds a scheme."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srsb_jax.design.arms import arms_of_slots, slots_by_arm
from srsb_jax.design.scheme import Scheme

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int, UInt32


@dataclass(frozen=True)
class Pairs(Scheme):
    """Units that are alike form pairs, and a coin says which of the two is treated.

    One variable pairs the units in its order. With several, the units are halved again and again, each part along the
    standardized variable in which it is widest (a k-d tree). More arms or unequal `shares` take larger sets: five units
    for 0.8 and 0.2. Sets stay within the `strata`. The units that are left over are those nearest to their stratum's
    mean, since they move a difference of means the least.
    """

    shares: tuple[float, ...] = (0.5, 0.5)
    strata: tuple[int, ...] = ()

    name = "pairs"
    wording = "the units are matched on {balanced}, and the arms are dealt at random within each match"
    independent_draws = True

    def for_experiment(self, shares: tuple[float, ...], strata: np.ndarray) -> Pairs:
        return Pairs(shares, tuple(strata.tolist()))

    def assign(
        self, key: Array, state: None, period: Int[Array, ""], variables: Float[Array, "units d"]
    ) -> tuple[None, Int[Array, " units"]]:
        import jax
        import jax.numpy as jnp

        arms = arms_of_slots(self.shares)
        strata = np.array(self.strata or [0] * len(variables))
        levels = _parts_by_level(strata, len(arms))
        sets = levels[-1]
        with jax.threefry_partitionable(True):  # a stored experiment must draw the same under any setting
            for_ties, for_arms = jax.random.split(key)
            ties = jax.random.bits(for_ties, (len(variables),), np.uint32)
            tosses = jax.random.bits(for_arms, (sets[-1] + 1, len(arms)), np.uint32)

        units = _matched(_standardized(variables), strata, levels, ties)
        dealt = jnp.asarray(arms)[tosses.argsort(axis=1)]
        place_in_set = np.arange(len(sets)) - np.searchsorted(sets, sets)
        return None, jnp.zeros_like(units).at[units].set(dealt[sets, place_in_set].astype(units.dtype))

    def fault(self, assignments: np.ndarray) -> str | None:
        strata = np.array(self.strata or [0] * len(assignments))
        for stratum in np.unique(strata):
            own = assignments[strata == stratum]
            for arm, slots in enumerate(slots_by_arm(self.shares)):
                if (np.abs((own == arm).sum(0) - len(own) * self.shares[arm]) >= slots).any():
                    units = "each stratum" if strata.any() else "the units"
                    return f"the arms do not always have their shares of {units}"
        return None


def _parts_by_level(strata: np.ndarray, size: int) -> Int[np.ndarray, "levels places"]:
    """The part that each place lies in, as the strata are halved down to sets of this `size`.

    The places are in the order of the strata. Each begins with a part for the units that are left over.
    """
    counts = np.bincount(strata)
    lengths = np.column_stack([counts % size, counts - counts % size]).ravel()
    levels = []
    while True:
        lengths = lengths[lengths > 0]
        levels.append(np.repeat(np.arange(len(lengths)), lengths))
        if lengths.max() <= size:
            return np.array(levels, np.int32)
        first_halves = lengths // (2 * size) * size
        lengths = np.column_stack([first_halves, lengths - first_halves]).ravel()


def _standardized(variables: Float[Array, "units d"]) -> Float[Array, "units d"]:
    """By the mean absolute deviation, which float32 holds at any scale. Without variables, all units are alike."""
    import jax.numpy as jnp

    if not variables.shape[1]:
        return jnp.zeros((len(variables), 1))
    deviations = variables - variables.mean(0, keepdims=True)
    spreads = jnp.abs(deviations).mean(0, keepdims=True)
    return deviations / jnp.where(spreads > 0, spreads, 1)


def _matched(
    scores: Float[Array, "units d"],
    strata: np.ndarray,
    levels: Int[np.ndarray, "levels places"],
    ties: UInt32[Array, " units"],
) -> Int[Array, " places"]:
    """The unit in each place."""
    import jax
    import jax.numpy as jnp

    def sorted_within(parts: Array | np.ndarray, values: Array, units: Array) -> Array:
        return jax.lax.sort((jnp.asarray(parts, np.int32), values, ties[units], units), num_keys=3)[-1]

    def along_the_widest(units: Array, parts: Array) -> tuple[Array, None]:
        own = scores[units]
        widths = jax.ops.segment_max(own, parts, len(own)) - jax.ops.segment_min(own, parts, len(own))
        widest = widths.argmax(1)[parts]
        return sorted_within(parts, jnp.take_along_axis(own, widest[:, None], axis=1)[:, 0], units), None

    members = jnp.asarray(strata[:, None] == np.unique(strata), scores.dtype)
    means = jnp.matmul((members / members.sum(0, keepdims=True)).T, scores, precision="highest")
    distances = jnp.square(scores - means[strata]).sum(1)
    units = sorted_within(strata, distances, jnp.arange(len(scores), dtype=np.int32))
    # One sort along a single variable leaves every later half in order too.
    halved = levels[:1] if scores.shape[1] == 1 else levels[:-1]
    return jax.lax.scan(along_the_widest, units, jnp.asarray(halved))[0]
