"""Gathers, scatters and barriers in the forms that XLA compiles well."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

from srsb_jax.computing.arrays import Tensor
from srsb_jax.samplers.bits.packing import BITS, pack

Result = TypeVar("Result")
Cut = Callable[[Array], Array]
PAST_ANY_END = 2**31 - 1
_LONG_ROW = 2**11
_is_embedded = ContextVar("is_embedded", default=False)


def take(values: Shaped[Array, "n *rest"], index: Int[Array, "*shape"]) -> Shaped[Array, "..."]:
    """`values[index]`. An index past the end gives the last entry."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def gathered(values: Shaped[Array, " n"], index: Int[Tensor, " m"]) -> Shaped[Array, " m"]:
    """The same by itself, since a gather keeps its neighbours from being vectorized."""
    return lax.optimization_barrier(take(*lax.optimization_barrier((values, jnp.asarray(index)))))


def put(values: Shaped[Array, "n *rest"], index: Int[Array, "*shape"], new: Array) -> Shaped[Array, "n *rest"]:
    """`values[index] = new`. An index past the end is ignored."""
    return values.at[index].set(new, mode="drop", wrap_negative_indices=False)


def window_of(values: Array, start: Array, size: int, axis: int = 0) -> Array:
    """`size` entries from `start` on. A window that would overhang moves back to fit."""
    return lax.dynamic_slice_in_dim(values, start, size, axis, allow_negative_indices=False)


def written_in_rows(rows: list[Array], length: int | None = None) -> Array:
    """The arrays, each flattened after it is filled up with zeros to this `length` of its first axis.

    Each is written straight into its place. Without the barriers XLA would stack them, several times as slowly.
    """
    length = length or len(rows[0])
    result = lax.optimization_barrier(jnp.zeros((len(rows) * length, *rows[0].shape[1:]), rows[0].dtype))
    for number, row in enumerate(rows):
        result = lax.optimization_barrier(lax.dynamic_update_slice_in_dim(result, row, number * length, 0))
    return result.reshape(len(rows), -1)


def row_starts(rows: int, width: int) -> Int[Array, "rows 1"]:
    """The flat index of each row's first entry."""
    return width * lax.iota(np.int32, rows)[:, None]


def take_in_rows(values: Shaped[Array, "*rows width"], index: Int[Array, "... n"]) -> Shaped[Array, "... n"]:
    """`take_along_axis` on the last axis."""
    *rows, width = values.shape
    flat = index + row_starts(math.prod(rows), width).reshape(*rows, 1)
    if not flat.size:
        return jnp.zeros(flat.shape, values.dtype)
    # Fused with its neighbours, a gather would divide for every element.
    values, flat = lax.optimization_barrier((values, flat))
    return lax.optimization_barrier(take(values.ravel(), flat))


def running_count(flags: Bool[Array, "rows width"]) -> Int[Array, "rows width"]:
    """`flags.cumsum(1)`, by popcounts of 32 flags at a time, which is several times as fast."""
    rows, width = flags.shape
    words = pack(flags)
    totals = lax.population_count(words)
    in_earlier_words = lax.cumsum(totals, 1) - totals
    in_own_word = lax.population_count(words[..., None] << 31 - BITS)
    counts = in_earlier_words[..., None] + in_own_word
    if width > _LONG_ROW:  # fused with the slice, this would not be vectorized
        counts = lax.optimization_barrier(counts)
    return counts.astype(jnp.int32).reshape(rows, -1)[:, :width]


def flagged_first(
    flags: Bool[Array, "rows width"], labels: Int[Array, "rows width"], size: int
) -> Int[Array, "rows size"]:
    """The labels of each row's first `size` flagged places, and then `PAST_ANY_END`."""
    rows = len(flags)
    count = running_count(flags)
    target = jnp.where(flags & (count <= size), row_starts(rows, size) + count - 1, rows * size)
    empty = jnp.full(rows * size, PAST_ANY_END, jnp.int32)
    return put(empty, target, labels).reshape(rows, size)


def in_pieces(function: Callable[[Cut], Result], paths: int, piece: int) -> Result:
    """Run `function` on `piece` paths at a time, so that what it makes on the way stays in the cache.

    Args:
        function: is given a function that cuts the piece from an array `(paths, ...)`, and returns a pytree of arrays
            `(blocks, piece, ...)`.

    Returns:
        The same pytree, of arrays `(blocks, paths, ...)`.
    """
    if paths < 2 * piece:
        return function(lambda values: values)
    count = -(-paths // piece)
    piece = -(-paths // count)

    @jax.jit  # traced once, for its shapes and for the loop
    def run(start: Array) -> Result:
        return function(lambda values: window_of(values, start, piece))

    def fill(index: Array, results: Result) -> Result:
        start = index * piece  # windows move back to fit, so the last piece may do some paths again
        return jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 1), results, run(start))

    shapes = run.eval_shape(np.int32(0))
    empty = jax.tree.map(lambda part: lax.empty((part.shape[0], paths, *part.shape[2:]), part.dtype), shapes)
    return lax.fori_loop(np.int32(0), np.int32(count), fill, empty)


@contextmanager
def in_a_users_program() -> Iterator[None]:
    """What is traced within will be compiled without our compiler options."""
    token = _is_embedded.set(True)
    try:
        yield
    finally:
        _is_embedded.reset(token)


def computed_once(function: Callable[[], Result], always: Bool[Array, ""]) -> Result:
    """What `function` gives, written out to memory.

    A barrier does that, but on a CPU only under our own compiler options. In a user's program a branch does, which
    takes longer to compile.

    Args:
        always: true, but not so that the compiler can tell.
    """
    if not _is_embedded.get():
        return lax.optimization_barrier(function())
    traced_once = jax.jit(function)

    def in_a_branch() -> Result:
        shapes = traced_once.eval_shape()
        return lax.cond(always, traced_once, lambda: jax.tree.map(lambda x: lax.empty(x.shape, x.dtype), shapes))

    return lax.platform_dependent(cpu=in_a_branch, default=lambda: lax.optimization_barrier(traced_once()))
