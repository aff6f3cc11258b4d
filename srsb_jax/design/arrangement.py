"""Where each unit stands among a path's candidates: in the path's own order, and at the front of its block."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from srsb_jax.sampling.bits import word_count
from srsb_jax.sampling.indexing import put, row_starts, running_count, take_in_rows


class Arrangement(NamedTuple):
    units: Int[Array, "blocks paths capacity"]
    places: Int[Array, "paths units"]  # each unit's bit, in the blocks' candidates laid end to end
    sizes: Int[Array, "blocks #paths"]


def block_capacity(units: int) -> int:
    """The most units that a block can hold. Two odd blocks can both give their extra unit to the same arm."""
    return (units + 1) // 2 + (units % 4 == 2)


def whole(order: Int[Array, "paths units"], places: Int[Array, "paths units"]) -> Arrangement:
    return Arrangement(order[None], places, jnp.full((1, 1), order.shape[1], jnp.int32))


def in_blocks(ordered: Arrangement, previous: Bool[Array, "paths units"], capacity: int) -> Arrangement:
    """The previous controls, then the previously treated, so that two blocks cost as much as one whole."""
    (paths, units) = previous.shape
    order = ordered.units[0]
    second = take_in_rows(previous, order)
    treated = lax.optimization_barrier(running_count(second))
    rank = jnp.where(second, treated - 1, lax.iota(np.int32, units) - treated)
    slots = row_starts(paths, capacity) + rank + second * np.int32(paths * capacity)
    # A path that is only padding has not been split in half, and must not spill into the next one's row.
    slots = lax.optimization_barrier(jnp.where(rank < capacity, slots, 2 * paths * capacity).ravel())
    return Arrangement(
        put(jnp.zeros(2 * paths * capacity, jnp.int32), slots, order.ravel()).reshape(2, paths, capacity),
        take_in_rows(rank + second * np.int32(32 * word_count(capacity)), ordered.places),
        jnp.stack([units - treated[:, -1], treated[:, -1]]),
    )
