"""The stages of a design with strata, arms or shares, laid out for the strip search.

A stage's units stand in a *line*, cell after cell. Each whole word of a cell is two rows, so a rearrangement never
mixes cells. The cell's last word, if it is not full, is never moved. The words go to the two parts in turn, so that
each part has half of every cell. A unit thus has a *position* in the line, and a *place* in the search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.whitening import padded_size
from srsb_jax.samplers.bits.indexing import PAST_ANY_END, gathered, put, take, window_of, written_in_rows
from srsb_jax.samplers.bits.packing import BITS
from srsb_jax.samplers.candidates.one_deal import Deal, one_deal
from srsb_jax.samplers.strips.listing import PARTS
from srsb_jax.samplers.strips.tables import Rows, Signs

_FULL = np.uint32(2**32 - 1)


class Cells(NamedTuple):
    """The arrays have the stages first, until one is picked. Words are in the order of the places.

    Attributes:
        steps: a cell's signs in its first group, and what each later group adds to those of the one before.
        sources: the word of the deal that each word is.
        members: which of its bits are units. The last place never is.
        starts: the position of its first unit.
    """

    deal: Deal
    steps: Float[Tensor, "*stages groups contrasts cells"]
    sources: Int[Tensor, "*stages words"]
    members: UInt32[Tensor, "*stages words"]
    starts: Int[Tensor, "*stages words"]

    @classmethod
    def of(cls, sizes: Int[np.ndarray, "stages cells groups"], signs: np.ndarray, firsts: np.ndarray) -> "Cells":
        """`signs` is `(stages, cells, groups, contrasts)`, and each stage's line begins at one of the `firsts`."""
        counts = sizes.sum(2)
        rows = Rows.covering(int((-(-counts // 32)).sum(1).max()), counts.shape[1])
        deal = Deal.of(sizes, rows.moved_words)
        in_turn = np.arange(rows.moved_words).reshape(-1, PARTS).T.ravel()
        sources = np.hstack([np.tile(in_turn, (len(sizes), 1)), deal.edges[:, 1:] - 1])
        members = np.take_along_axis(deal.members, sources, axis=1)
        # A cell's last word comes twice. Its units stand in the moved copy if it is full, and else in the unmoved one.
        is_moved = np.arange(rows.words) < rows.moved_words
        members *= (members == _FULL) == is_moved
        in_words = np.bitwise_count(deal.members).astype(np.int32)
        starts = np.take_along_axis(firsts[:, None] + in_words.cumsum(1) - in_words, sources, axis=1)
        padding = (0, 0), (0, padded_size(rows.capacity) // 32 - rows.words)
        by_word = (np.pad(each, padding) for each in (sources.astype(np.int32), members, starts.astype(np.int32)))
        return cls(deal, np.diff(signs, axis=2, prepend=0).transpose(0, 2, 3, 1), *by_word)

    def places(self) -> Int[np.ndarray, " positions"]:
        """Of each position of the first stage, on the host."""
        has_unit = np.unpackbits(np.asarray(self.members[0]).view(np.uint8), bitorder="little") == 1
        positions = (np.asarray(self.starts[0])[:, None] + np.arange(32, dtype=np.int32)).ravel()[has_unit]
        places = np.empty(len(positions), np.int32)
        places[positions] = np.flatnonzero(has_unit)
        return places

    def rows(self, accelerator: bool) -> Rows:
        return Rows.covering(self.deal.members.shape[-1], self.deal.sizes.shape[-2], accelerator)

    def uniform_split(
        self, key: UInt32[Array, " 2"], accelerator: bool, number: UInt32[Array, ""]
    ) -> UInt32[Array, "planes words"]:
        planes = lax.optimization_barrier(one_deal(key, number, self.deal, accelerator))
        return jnp.stack([take(plane, jnp.asarray(self.sources)) for plane in planes])

    def signs(self, rows: Rows) -> Signs:
        by_row = jnp.take(jnp.asarray(self.steps), jnp.repeat(self._cells(), 2), axis=2, mode="clip")
        in_a_part = (jnp.asarray(self.deal.edges)[-1] + PARTS - 1) // PARTS
        return Signs(lax.optimization_barrier(by_row), (in_a_part + rows.segment - 1) // rows.segment)

    def units(self, line: Int[Array, " positions"]) -> Int[Array, " places"]:
        """What stands in each place. An empty place gets the line's last."""
        positions = jnp.where(self._has_unit(), self.starts[:, None] + BITS.astype(np.int32), PAST_ANY_END)
        return gathered(line, lax.optimization_barrier(positions).ravel())

    def by_place(self, values: Float[Array, " positions"]) -> Float[Array, " places"]:
        """The same for values, a word at a time, which is quicker. An empty place gets any value."""
        starts = jnp.asarray(self.starts)
        moved = len(self.deal.members)
        words = lax.optimization_barrier(jax.vmap(lambda start: window_of(values, start, 32))(starts))
        unmoved = take(values, starts[moved:, None] + BITS.astype(np.int32))  # their windows could overhang
        return lax.optimization_barrier(lax.dynamic_update_slice_in_dim(words, unmoved, moved, 0)).ravel()

    def centred(self, variables: list[Float[Array, " places"]]) -> Float[Array, "variables places"]:
        """Deviations from the cell's mean, and zero where there is no unit.

        They are first taken from one unit's value, so that a variable which is constant in each cell becomes exactly 0.
        """
        cells = self._cells()
        sizes = self.deal.sizes.sum(1, dtype=np.int32)
        is_in_cell = (cells[:, None] == np.arange(len(sizes))).astype(variables[0].dtype)
        first_words = jnp.asarray(self.deal.edges)[:-1]
        first_places = 32 * (first_words % PARTS * (len(self.deal.members) // PARTS) + first_words // PARTS)

        def by_word(by_cell: Array) -> Array:
            return lax.optimization_barrier(take(by_cell, cells))[:, None]

        def deviations(values: Array) -> Array:
            from_first = values.reshape(-1, 32) - by_word(take(values, first_places))
            sums = lax.optimization_barrier(jnp.where(self._has_unit(), from_first, 0).sum(1))
            means = jnp.matmul(sums, is_in_cell, precision="highest") / sizes
            again = lax.optimization_barrier(values).reshape(-1, 32) - by_word(take(values, first_places))
            return jnp.where(self._has_unit(), again - by_word(means), 0)

        return written_in_rows([deviations(values) for values in variables])

    def partitioned(
        self, line: Int[Array, " positions"], units: Int[Array, " places"], plane: UInt32[Array, " words"]
    ) -> Int[Array, " positions"]:
        """The line with this stage's `units` in a new order: first the second group, and then the first.

        Each keeps the order that it had, and so stays sorted by cell.
        """
        sources = jnp.asarray(self.sources)
        chosen = plane & self.members
        counts = jnp.zeros(len(self.deal.members), jnp.int32).at[sources].add(_count(chosen))
        in_earlier_words = lax.optimization_barrier(take(lax.cumsum(counts) - counts, sources))
        earlier = in_earlier_words[:, None] + _count(chosen[:, None] & (np.uint32(1) << BITS) - 1)
        positions = self.starts[:, None] + BITS.astype(np.int32)
        to_the_front = self.starts[0] + earlier
        to_the_back = positions + counts.sum(dtype=jnp.int32) - earlier
        targets = jnp.where(chosen[:, None] >> BITS & 1 == 1, to_the_front, to_the_back)
        return put(line, lax.optimization_barrier(jnp.where(self._has_unit(), targets, PAST_ANY_END)).ravel(), units)

    def _cells(self) -> Int[Array, " words"]:
        return lax.optimization_barrier(take(jnp.asarray(self.deal.cells), jnp.asarray(self.sources)))

    def _has_unit(self) -> Bool[Array, "words 32"]:
        return jnp.asarray(self.members)[:, None] >> BITS & 1 == 1


def _count(words: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
    return lax.population_count(words).astype(jnp.int32)
