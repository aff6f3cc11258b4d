"""The base design for several arms and for strata: groups of given sizes within each cell, uniformly at random.

The places are dealt one by one, each to a group in proportion to what that group still lacks in the cell. A candidate
has a plane of bits for each group but the last, which says whether a place's group comes after it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.sampling.arrays import Tensor
from srsb_jax.sampling.bits import BITS, random_words, unpack, word_count


class Patterns(NamedTuple):
    """A pool. The places of a cell are consecutive, and those that are padding come last."""

    opening: Int[Tensor, "*stages places planes"]  # at a cell's first place, the running total of its groups' sizes
    left: Int[Tensor, "*stages places"]  # places from this one to the end of its cell
    steps: Float[Tensor, "*stages places planes contrasts"]  # what a set bit adds to each contrast

    @property
    def units(self) -> int:
        return self.left.shape[-1]

    @property
    def planes(self) -> int:
        return self.opening.shape[-1]

    @property
    def separable(self) -> bool:
        return False

    def __call__(
        self, keys: UInt32[Array, "count 2"], numbers: UInt32[Array, " count"], sizes: Int[Array, " count"]
    ) -> tuple[UInt32[Array, "count words"], Bool[Array, " count"]]:
        def deal(state: tuple[Array, Array], place: tuple[Tensor, ...]) -> tuple[tuple[Array, Array], Array]:
            (bounds, complete) = state
            (opening, left, first, second) = place
            each = np.uint32(2**32 - 1) // left
            pick = (jnp.where(first < each * left, first, second) // each).astype(jnp.int32)
            bounds += opening[:, None]
            return (bounds - (pick < bounds), complete & (pick < left.astype(jnp.int32))), pick >= bounds

        random = lax.optimization_barrier(random_words(keys, numbers, lax.iota(np.uint32, self.units)[:, None]))
        start = jnp.zeros((self.planes, len(numbers)), jnp.int32), jnp.ones(len(numbers), bool)
        places = self.opening, jnp.maximum(self.left, 1).astype(jnp.uint32), *random
        (_, complete), bits = lax.scan(deal, start, places)  # type: ignore[arg-type]
        bits = jnp.pad(bits, ((0, -self.units % 32), (0, 0), (0, 0))).reshape(-1, 32, *bits.shape[1:])
        words = (bits.astype(jnp.uint32) << BITS[:, None, None]).sum(1, dtype=jnp.uint32)
        return words.transpose(2, 1, 0).reshape(len(numbers), -1), complete

    def contrasts(self, bits: Float[Array, "lanes bits batch"], units: int) -> Float[Array, "lanes units columns"]:
        lanes, _, batch = bits.shape
        planes = jnp.unstack(bits.reshape(lanes, self.planes, -1, 1, batch)[:, :, :units], axis=1)
        terms = [plane * self.steps[:, index, :, None] for index, plane in enumerate(planes)]
        return sum(terms[1:], terms[0]).reshape(lanes, units, -1)

    def groups(self, words: UInt32[Array, "paths words"]) -> Int[Array, "paths places"]:
        planes = unpack(words.reshape(len(words), self.planes, word_count(self.units)), self.units)
        return planes.sum(1, dtype=jnp.int32)
