"""A half as rows of 16 strips: its tables, and its rearrangements.

A word holds two rows. The places of a segment run strip after strip, which halves the time of the product: in a
segment of W words, place (2 b + r) W + w is bit 16 r + b of word w. Unmoved places follow their bits' order.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.samplers.bits.indexing import window_of
from srsb_jax.samplers.bits.packing import BITS, unpack, word_count
from srsb_jax.samplers.strips.listing import PARTS, STRIPS

_SEGMENT = 2**9  # the most words in one product, so that their signs stay in a CPU's cache
_BITS_BY_ROW = BITS.reshape(2, STRIPS)
_FIRST_OF_EACH_ROW = np.uint32(1 | 1 << STRIPS)


class Rows(NamedTuple):
    """How a block's places are cut up. Those after the two parts keep their bits in every candidate.

    Attributes:
        capacity: the most units that the block can have.
        segments, segment: a part has so many segments, each of so many words. They decide which bit
            belongs to which place, and so are the same on every device.
        accelerator: whether all segments are worked on at once, and not in turn.
    """

    capacity: int
    segments: int
    segment: int
    accelerator: bool = False

    @classmethod
    def of(cls, least: int, capacity: int, accelerator: bool) -> "Rows":
        """For a block that has at least `least` units. Only places that are sure to hold one are rearranged."""
        in_a_part = least // (32 * PARTS)
        segments = max(1, -(-in_a_part // _SEGMENT))
        return cls(capacity, segments, in_a_part // segments, accelerator)

    @property
    def words(self) -> int:
        return word_count(self.capacity)

    @property
    def moved_words(self) -> int:
        return PARTS * self.segments * self.segment


def tables_of(
    values: Float[Array, "variables places"], half: UInt32[Array, " words"], rows: Rows
) -> tuple[Float[Array, "2 variables 256"], Float[Array, " variables"]]:
    """Each part's tables, and the signed sum over the places that are never moved.

    Entry 16 b + a is the sum over rows of strip b's value times strip a's sign. Signs keep the sums small whatever
    the values' level, which bits would not.
    """
    variables = len(values)

    def of_segment(words: UInt32[Array, " segment"], own: Float[Array, "variables 32*segment"]) -> Array:
        signs = _signs(words[:, None] >> _BITS_BY_ROW[:, None], values.dtype).reshape(-1, STRIPS)
        return jnp.matmul(own.reshape(variables * STRIPS, -1), signs, precision="highest")

    def of_numbered(index: Array) -> Array:
        start = index * rows.segment
        return of_segment(
            window_of(half, start, rows.segment), window_of(values, 32 * start, 32 * rows.segment, axis=1)
        )

    segments = PARTS * rows.segments
    if rows.accelerator:
        words = half[: rows.moved_words].reshape(segments, -1)
        by_segment = jax.vmap(of_segment, (0, 1))(
            words, values[:, : 32 * rows.moved_words].reshape(variables, segments, -1)
        )
    else:
        by_segment = lax.map(of_numbered, lax.iota(np.int32, segments))
    tables = by_segment.reshape(PARTS, rows.segments, variables, STRIPS**2).sum(1)
    unmoved = values[:, 32 * rows.moved_words : 32 * rows.words]
    signs = _signs(half[rows.moved_words :, None] >> BITS, values.dtype).ravel()
    return tables, (unmoved * signs).sum(1)


def rearranged(half: UInt32[Array, " words"], rows: Rows, sources: Int[Array, "2 strips"]) -> UInt32[Array, " words"]:
    """In each part, strip b gets the bits of strip `sources[part, b]`."""
    parts = half[: rows.moved_words].reshape(PARTS, -1)
    shifts = lax.optimization_barrier(sources.astype(jnp.uint32))
    strips = [(parts >> shifts[:, strip, None] & _FIRST_OF_EACH_ROW) << strip for strip in range(STRIPS)]
    return jnp.concatenate([reduce(jnp.bitwise_or, strips).ravel(), half[rows.moved_words :]])


def by_place(half: UInt32[Array, " words"], rows: Rows) -> Bool[Array, " 32*words"]:
    """Whether each place is in the half."""
    moved = half[: rows.moved_words].reshape(-1, 1, rows.segment)
    bits = moved >> _BITS_BY_ROW.T.reshape(-1, 1) & 1 != 0
    return jnp.concatenate([lax.optimization_barrier(bits).ravel(), unpack(half[rows.moved_words :])])


def _signs(shifted: UInt32[Array, "*shape"], real: np.dtype) -> Float[Array, "*shape"]:
    """+1 where the lowest bit is set, and -1 elsewhere."""
    return lax.optimization_barrier((2 * (shifted & 1).astype(jnp.int32) - 1).astype(real))
