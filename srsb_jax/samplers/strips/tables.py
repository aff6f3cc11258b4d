"""A split as rows of 16 strips: its tables, and its rearrangements.

A split has a plane of bits for each group but the last, which says whether a place's group comes after it.
Place 32 w + b is bit b of word w, so a word holds two rows.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from srsb_jax.samplers.bits.indexing import window_of
from srsb_jax.samplers.bits.packing import word_count
from srsb_jax.samplers.strips.listing import PARTS, STRIPS

_SEGMENT = 2**9  # the most words in one product, so that their signs stay in a CPU's cache
_JOINED = 4  # the most variables in one product, so that their values stay in the cache too
_FIRST_OF_EACH_ROW = np.uint32(1 | 1 << STRIPS)


class Rows(NamedTuple):
    """How a block's places are cut up. Those after the two parts keep their bits in every candidate.

    Attributes:
        capacity: the most units that the block can have.
        segments, segment: a part has so many segments, each of so many words, on every device.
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

    @classmethod
    def covering(cls, words: int, unmoved_words: int, accelerator: bool = False) -> "Rows":
        """With room for at least so many `words` that are rearranged, and so many more that are not."""
        in_a_part = -(-words // PARTS)
        segments = -(-in_a_part // _SEGMENT)
        segment = -(-in_a_part // segments)
        return cls(32 * (PARTS * segments * segment + unmoved_words), segments, segment, accelerator)

    @property
    def words(self) -> int:
        return word_count(self.capacity)

    @property
    def moved_words(self) -> int:
        return PARTS * self.segments * self.segment


class Signs(NamedTuple):
    """What the places count for, where that is not -1 and +1.

    Attributes:
        steps: a row's sign in the first group, and what a bit of each plane adds.
        segments: those of each part that hold units. The later ones need not be read.
    """

    steps: Float[Array, "1+planes contrasts rows"]
    segments: Int[Array, ""]


def tables_of(
    values: Float[Array, "variables places"], planes: UInt32[Array, "planes words"], signs: Signs | None, rows: Rows
) -> tuple[Float[Array, "2 contrasts variables 256"], Float[Array, "contrasts variables"]]:
    """Each part's tables, and the signed sum over the places that are never moved.

    Entry 16 a + b is the sum over rows of strip a's sign times strip b's value. Signs keep the sums small whatever
    the values' level, which bits would not.
    """
    variables = len(values)
    contrasts = 1 if signs is None else signs.steps.shape[1]
    by_row = lax.optimization_barrier(jnp.stack([planes, planes >> STRIPS], axis=-1).reshape(len(planes), -1))
    length = 2 * rows.segment
    moved = 2 * rows.moved_words

    def signs_from(row: Array | int, count: int) -> Float[Array, "contrasts strips count"]:
        start = jnp.asarray(row, jnp.int32)
        steps = None if signs is None else window_of(signs.steps, start, count, axis=2)
        return _signs(window_of(by_row, start, count, axis=1), steps, values.dtype)

    def of_segment(part: Array | int, segment: Array | int) -> Float[Array, "contrasts*strips variables*strips"]:
        start = jnp.asarray((part * rows.segments + segment) * length, jnp.int32)
        return _times_values(signs_from(start, length).reshape(-1, length), values, start)

    def add_segment(number: Array, tables: Array) -> Array:
        segment, part = jnp.divmod(number, np.int32(PARTS))
        return tables + jnp.where(lax.iota(np.int32, PARTS)[:, None, None] == part, of_segment(part, segment), 0)

    if rows.accelerator:
        left = signs_from(0, moved).reshape(-1, PARTS, rows.segments, length)
        right = values[:, : STRIPS * moved].reshape(variables, PARTS, rows.segments, length, STRIPS)
        tables = jnp.einsum("apsr,vpsrb->psavb", left, right, precision="highest").sum(1)
    elif rows.segments == 1:  # with so few units, a loop's own steps add to the time
        tables = jnp.stack([of_segment(part, 0) for part in range(PARTS)])
    else:
        segments = np.int32(rows.segments) if signs is None else signs.segments
        empty = jnp.zeros((PARTS, contrasts * STRIPS, variables * STRIPS), values.dtype)
        tables = lax.fori_loop(np.int32(0), PARTS * segments, add_segment, empty)

    unmoved = values[:, STRIPS * moved : 32 * rows.words]
    their_signs = signs_from(moved, 2 * rows.words - moved).swapaxes(1, 2).reshape(contrasts, 1, -1)
    by_variable = tables.reshape(PARTS, contrasts, STRIPS, variables, STRIPS).swapaxes(2, 3)
    return by_variable.reshape(PARTS, contrasts, variables, -1), (unmoved * their_signs).sum(-1)


def _times_values(
    signs: Float[Array, "contrasts*strips rows"], values: Float[Array, "variables places"], start: Int[Array, ""]
) -> Float[Array, "contrasts*strips variables*strips"]:
    """The product with the same rows of the values, which begin at row `start` of each variable.

    Each variable's rows are copied by themselves, and put side by side. To transpose one window of all the variables
    would give the same matrix, but XLA does that value by value.
    """
    in_rows = values.reshape(-1, STRIPS)
    first_rows = range(0, len(in_rows), len(in_rows) // len(values))
    windows = [window_of(in_rows, first_row + start, signs.shape[1]) for first_row in first_rows]
    products = []
    for first in range(0, len(windows), _JOINED):
        side_by_side = lax.optimization_barrier(jnp.hstack(windows[first : first + _JOINED]))
        products.append(jnp.matmul(signs, side_by_side, precision="highest"))
    return jnp.hstack(products)


def rearranged(plane: UInt32[Array, " words"], rows: Rows, sources: Int[Array, "2 strips"]) -> UInt32[Array, " words"]:
    """In each part, strip b gets the bits of strip `sources[part, b]`."""
    parts = plane[: rows.moved_words].reshape(PARTS, -1)
    shifts = lax.optimization_barrier(sources.astype(jnp.uint32))
    strips = [(parts >> shifts[:, strip, None] & _FIRST_OF_EACH_ROW) << strip for strip in range(STRIPS)]
    return jnp.concatenate([reduce(jnp.bitwise_or, strips).ravel(), plane[rows.moved_words :]])


def _signs(
    by_row: UInt32[Array, "planes rows"], steps: Float[Array, "1+planes contrasts rows"] | None, real: np.dtype
) -> Float[Array, "contrasts strips rows"]:
    bits = (by_row[:, None, None] >> lax.iota(np.uint32, STRIPS)[:, None] & 1).astype(jnp.int32)
    if steps is None:
        return lax.optimization_barrier((2 * bits[0] - 1).astype(real))
    added = (plane.astype(real) * steps[1 + number, :, None] for number, plane in enumerate(bits))
    return lax.optimization_barrier(reduce(jnp.add, added, steps[0, :, None]))
