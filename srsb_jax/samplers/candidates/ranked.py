"""The groups of `groups.py`, made 32 places at a time and with no loop over the units.

Every place gets a random binary fraction, and the lowest ones of a cell form its first group, the next its second, and
so on. Only a fraction's leading digits are drawn. A candidate is incomplete if they leave a tie at the edge of a group.
No step tells one place from another, so the complete ones are uniform.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.computing.arrays import Tensor
from srsb_jax.samplers.bits.packing import pack, word_count
from srsb_jax.samplers.bits.threefry import candidate_words
from srsb_jax.samplers.candidates.groups import Groups

MOST_CELLS = 16  # each costs a pass over all places
_SLICES = 16


class RankedGroups(NamedTuple):
    """A `Pool` with the same law and the same planes as its `groups`.

    Attributes:
        members: of each cell.
        edges: how many of a cell's places are in the groups up to each one.
    """

    groups: Groups
    members: UInt32[Array, "cells words"]
    edges: Int[Array, "planes cells"]

    @classmethod
    def of(cls, groups: Groups, cells: Float[Tensor, "places cells"]) -> "RankedGroups":
        is_member = jnp.asarray(cells).T > 0
        edges = jnp.where(is_member, jnp.asarray(groups.opening).T[:, None], 0).sum(-1, dtype=jnp.int32)
        return cls(groups, pack(is_member), edges)

    @property
    def units(self) -> int:
        return self.groups.units

    @property
    def planes(self) -> int:
        return self.groups.planes

    @property
    def distance(self) -> None:
        return None

    @property
    def separable(self) -> bool:
        return self.groups.separable

    def contrasts(self, bits: Float[Array, "lanes bits batch"], units: int) -> Float[Array, "lanes units columns"]:
        if self.planes > 1:  # fused with their unpacking, several planes would not be vectorized
            bits = lax.optimization_barrier(bits)
        return self.groups.contrasts(bits, units)

    def __call__(
        self, keys: UInt32[Array, "count 2"], numbers: UInt32[Array, " count"], sizes: Int[Array, " count"]
    ) -> tuple[UInt32[Array, "count words"], Bool[Array, " count"]]:
        count = len(numbers)
        words = word_count(self.units)
        # With b digits, an edge among n places is tied with a chance of n / 2**(b + 1). These complete 7 in 8 or more.
        digits = math.ceil(math.log2(self.planes * self.units)) + 2
        for_a_digit = math.ceil(words / 2)

        def one_digit(selection: _Selection, digit: UInt32[Array, ""]) -> tuple[_Selection, None]:
            counters = digit * for_a_digit + lax.iota(np.uint32, for_a_digit)
            ones = lax.optimization_barrier(jnp.concatenate(candidate_words(keys, numbers, counters)))[:words]
            return _narrowed(selection, ones, self.members), None

        everybody = jnp.full((self.planes, words, count), np.uint32(2**32 - 1))
        start = _Selection(everybody, everybody, jnp.broadcast_to(self.edges[..., None], (*self.edges.shape, count)))
        end, _ = lax.scan(one_digit, start, lax.iota(np.uint32, digits))
        return end.above.reshape(-1, count).T, (end.lacking == 0).all((0, 1))


class _Selection(NamedTuple):
    """For each edge: who is not known to be below it, who of those is still tied, and how many more must be below."""

    above: UInt32[Array, "planes words count"]
    tied: UInt32[Array, "planes words count"]
    lacking: Int[Array, "planes cells count"]


def _narrowed(
    selection: _Selection, ones: UInt32[Array, "words count"], members: UInt32[Array, "cells words"]
) -> _Selection:
    """By one digit. The tied places with a 0 are below the edge if they all fit. If not, those with a 1 are above."""
    above, tied, lacking = selection
    zeros = tied & ~ones
    counts = _sum_over_words(lax.population_count(zeros[:, None] & members[..., None]).astype(jnp.int32))
    fit = lax.optimization_barrier(counts <= lacking)
    # The cells do not overlap, so the sum of their masks is their union.
    where_they_fit = jnp.where(fit[:, :, None], members[..., None], 0).sum(1, dtype=jnp.uint32)
    return _Selection(
        above=above & ~(zeros & where_they_fit),
        tied=tied & ~(ones ^ where_they_fit),
        lacking=jnp.where(fit, lacking - counts, lacking),
    )


def _sum_over_words(counts: Int[Array, "planes cells words count"]) -> Int[Array, "planes cells count"]:
    """By adding slices, since a CPU does not vectorize a reduction over any axis but the last."""
    words = counts.shape[2]
    if words <= _SLICES:
        return reduce(jnp.add, jnp.unstack(counts, axis=2))
    whole, rest = jnp.split(counts, [words - words % _SLICES], axis=2)
    folded = lax.optimization_barrier(reduce(jnp.add, jnp.split(whole, _SLICES, axis=2)))
    total = _sum_over_words(folded)
    return total + _sum_over_words(rest) if words % _SLICES else total
