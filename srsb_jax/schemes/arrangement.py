"""Where each unit stands among a path's candidates: in the path's own order, and at the front of its block."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from srsb_jax.samplers.bits.indexing import put, row_starts, running_count, take_in_rows
from srsb_jax.samplers.bits.packing import word_count
from srsb_jax.samplers.candidates.orders import Orders


class Arrangement(NamedTuple):
    """A map between units and the places of candidates.

    Attributes:
        units: the unit in each place of each block.
        places: each unit's bit, in the blocks' candidates laid end to end.
        sizes: of the blocks.
    """

    units: Int[Array, "blocks paths capacity"]
    places: Int[Array, "paths units"]
    sizes: Int[Array, "blocks #paths"]


def block_capacity(units: int) -> int:
    """The most units that a block can hold. Two odd blocks can both give their extra unit to the same arm."""
    return (units + 1) // 2 + (units % 4 == 2)


def in_own_order(
    orders: Orders | None, units: int, picks: UInt32[Array, " paths"], leads: Bool[Array, " paths"]
) -> Arrangement:
    """All the units as one block. Without `orders`, every path has the natural order."""
    if orders is None:
        order = places = lax.broadcasted_iota(np.int32, (len(leads), units), 1)
    else:
        order, places = orders.pick(picks, natural=leads)
    return Arrangement(order[None], places, jnp.full((1, 1), units, jnp.int32))


def in_blocks(ordered: Arrangement, previous: Bool[Array, "paths units"], capacity: int) -> Arrangement:
    """The previous controls, then the previously treated, so that two blocks cost as much as one whole."""
    paths, units = previous.shape
    order = ordered.units[0]
    is_second = take_in_rows(previous, order)
    seconds_so_far = lax.optimization_barrier(running_count(is_second))
    rank_in_block = jnp.where(is_second, seconds_so_far - 1, lax.iota(np.int32, units) - seconds_so_far)

    total = 2 * paths * capacity
    targets = row_starts(paths, capacity) + rank_in_block + is_second * np.int32(paths * capacity)
    # A path that is only padding has not been split in half, and must not spill into the next one's row.
    targets = lax.optimization_barrier(jnp.where(rank_in_block < capacity, targets, total).ravel())
    bits = rank_in_block + is_second * np.int32(32 * word_count(capacity))
    return Arrangement(
        units=put(jnp.zeros(total, jnp.int32), targets, order.ravel()).reshape(2, paths, capacity),
        places=take_in_rows(bits, ordered.places),
        sizes=jnp.stack([units - seconds_so_far[:, -1], seconds_so_far[:, -1]]),
    )
