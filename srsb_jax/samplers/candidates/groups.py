"""The base design for several arms and for strata: groups of given sizes within each cell, uniformly at random.

The places are dealt one by one, each to a group in proportion to what that group still lacks in the cell. A candidate
has a plane of bits for each group but the last, which says whether a place's group comes after it.

`verify` draws stored periods again, so the order in which words are used must not change.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.computing.arrays import Tensor
from srsb_jax.samplers.bits.packing import BITS, unpack, word_count
from srsb_jax.samplers.bits.threefry import candidate_words


class Groups(NamedTuple):
    """A `Pool`. The places of a cell are consecutive, and those that are padding come last.

    Attributes:
        opening: at a cell's first place, the running total of its groups' sizes; zero elsewhere.
        left: how many places there are from this one to the end of its cell.
        steps: what a set bit adds to each contrast.
    """

    opening: Int[Tensor, "*stages places planes"]
    left: Int[Tensor, "*stages places"]
    steps: Float[Tensor, "*stages places planes contrasts"]

    @property
    def units(self) -> int:
        return self.left.shape[-1]

    @property
    def planes(self) -> int:
        return self.opening.shape[-1]

    @property
    def distance(self) -> None:
        return None

    @property
    def separable(self) -> bool:
        return False

    def __call__(
        self, keys: UInt32[Array, "count 2"], numbers: UInt32[Array, " count"], sizes: Int[Array, " count"]
    ) -> tuple[UInt32[Array, "count words"], Bool[Array, " count"]]:
        count = len(numbers)
        random = candidate_words(keys, numbers, lax.iota(np.uint32, self.units))
        places = _Place(jnp.asarray(self.opening), jnp.maximum(self.left, 1).astype(jnp.uint32), *random)
        start = _Dealing(jnp.zeros((self.planes, count), jnp.int32), jnp.ones(count, bool))
        end, bits = lax.scan(_deal, start, places)

        padded = jnp.pad(bits, ((0, -self.units % 32), (0, 0), (0, 0)))
        by_word = padded.reshape(-1, 32, self.planes, count).astype(jnp.uint32)
        words = (by_word << BITS[:, None, None]).sum(1, dtype=jnp.uint32)
        return words.transpose(2, 1, 0).reshape(count, -1), end.complete

    def contrasts(self, bits: Float[Array, "lanes bits batch"], units: int) -> Float[Array, "lanes units columns"]:
        lanes, _, batch = bits.shape
        planes = jnp.unstack(bits.reshape(lanes, self.planes, -1, 1, batch)[:, :, :units], axis=1)
        terms = [plane * self.steps[:, index, :, None] for index, plane in enumerate(planes)]
        return sum(terms[1:], terms[0]).reshape(lanes, units, -1)

    def groups(self, words: UInt32[Array, "paths words"]) -> Int[Array, "paths places"]:
        """Each place's group: the number of its bits that are set."""
        planes = unpack(words.reshape(len(words), self.planes, word_count(self.units)), self.units)
        return planes.sum(1, dtype=jnp.int32)


class _Place(NamedTuple):
    opening: Int[Array, " planes"]
    left: UInt32[Array, ""]
    random: UInt32[Array, " count"]
    spare_random: UInt32[Array, " count"]  # used where the first word is a miss


class _Dealing(NamedTuple):
    lacking: Int[Array, "planes count"]  # the running total of what the cell's groups still lack
    complete: Bool[Array, " count"]


def _deal(state: _Dealing, place: _Place) -> tuple[_Dealing, Bool[Array, "planes count"]]:
    """Give the place one of the cell's remaining tickets, uniformly. The ticket's number says which group it is of."""
    words_for_a_ticket = np.uint32(2**32 - 1) // place.left
    word = jnp.where(place.random < words_for_a_ticket * place.left, place.random, place.spare_random)
    ticket = (word // words_for_a_ticket).astype(jnp.int32)
    lacking = state.lacking + place.opening[:, None]
    complete = state.complete & (ticket < place.left.astype(jnp.int32))
    return _Dealing(lacking - (ticket < lacking), complete), ticket >= lacking
