"""What keeps the paths of a group apart, although they share a pool: each sees the units in an order of its own.

A pool is independent of the past, and a uniform candidate in any order is a uniform candidate, so every order gives a
path the exact law. The orders only have to be many and unrelated. They are the rotations of a few shuffles, so that
a million units need one shuffle and no more.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from srsb_jax.computing.arrays import Tensor
from srsb_jax.samplers.seeds import generator
from srsb_jax.samplers.tiling import power_of_two

_LARGEST_GROUP = 1024
# Two paths of a group meet the same order with one over this chance, which adds 0.016 to the design effect.
_ORDERS = 2**16
# Paths that share a pool also share the splits that it happens to lack, so a group is far fewer than the splits.
_SPLITS_FOR_A_PATH = 16


def group_size(units: int) -> int:
    """How many paths may share a pool of halves of this many units."""
    units = min(units, 32)
    return group_for(math.comb(units, units // 2) // 2)


def group_for(splits: int) -> int:
    """How many paths may share a pool that has this many different splits: a power of two."""
    return min(_LARGEST_GROUP, power_of_two(splits // _SPLITS_FOR_A_PATH))


class Orders(NamedTuple):
    """The natural order, then the shuffles.

    Attributes:
        units: the unit in each place, twice in a row, so that a rotation is a slice.
        places: the place of each unit.
    """

    units: Int[Tensor, "shuffles 2*units"]
    places: Int[Tensor, "shuffles units"]

    def pick(
        self, random: UInt32[Array, " paths"], natural: Bool[Array, " paths"]
    ) -> tuple[Int[Array, "paths units"], Int[Array, "paths units"]]:
        """For each path, the unit in each place and the place of each unit. `natural` paths keep the units' order."""
        shuffles, count = self.places.shape
        shuffle = jnp.where(natural, 0, 1 + random // count % (shuffles - 1)).astype(jnp.int32)
        rotation = jnp.where(natural, 0, random % count).astype(jnp.int32)

        def rotated(*start: Array) -> Array:
            return lax.dynamic_slice(self.units, start, (1, count), allow_negative_indices=False)[0]

        units = jax.vmap(rotated)(shuffle, rotation)
        places = jnp.asarray(self.places).at[shuffle].get(mode="promise_in_bounds") - rotation[:, None]
        return units, jnp.where(places < 0, places + count, places)


@lru_cache(maxsize=4)
def orders(units: int) -> Orders:
    """The same under every seed, which only decides who meets which."""
    natural = np.arange(units, dtype=np.int32)
    table = np.tile(natural, (1 + math.ceil(_ORDERS / units), 1))
    generator(0).permuted(table[1:], axis=1, out=table[1:])
    places = np.empty_like(table)
    np.put_along_axis(places, table, natural, 1)
    return Orders(np.tile(table, 2), places)
