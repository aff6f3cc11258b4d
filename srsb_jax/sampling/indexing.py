"""Gathers and compaction by flat indices. Given an index for each axis, XLA first writes out all their pairs."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

from srsb_jax.sampling.bits import BITS

Tree = TypeVar("Tree")
Cut = Callable[[Array], Array]


def take(values: Shaped[Array, "n *rest"], index: Int[Array, "*shape"]) -> Shaped[Array, "..."]:
    """`values[index]`. An index past the end gives the last entry."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def put(values: Shaped[Array, "n *rest"], index: Int[Array, "*shape"], new: Array) -> Shaped[Array, "n *rest"]:
    """`values[index] = new`. An index past the end is ignored."""
    return values.at[index].set(new, mode="drop", wrap_negative_indices=False)


def row_starts(rows: int, width: int) -> Int[Array, "rows 1"]:
    return width * lax.iota(np.int32, rows)[:, None]


def take_in_rows(values: Shaped[Array, "*rows width"], index: Int[Array, "... n"]) -> Shaped[Array, "... n"]:
    """`take_along_axis` on the last axis. Fused with its neighbours, a gather would divide for every element."""
    *rows, width = values.shape
    flat = index + row_starts(math.prod(rows), width).reshape(*rows, 1)
    if not flat.size:
        return jnp.zeros(flat.shape, values.dtype)
    values, flat = lax.optimization_barrier((values, flat))
    return lax.optimization_barrier(take(values.ravel(), flat))


def running_count(flags: Bool[Array, "rows width"]) -> Int[Array, "rows width"]:
    """`flags.cumsum(1)`, by popcounts of 32 flags at a time, which is several times as fast."""
    rows, width = flags.shape
    padded = jnp.pad(flags, ((0, 0), (0, -width % 32))).reshape(rows, -1, 32)
    words = (padded.astype(jnp.uint32) << BITS).sum(-1, dtype=jnp.uint32)
    totals = lax.population_count(words)
    counts = (lax.cumsum(totals, 1) - totals)[..., None] + lax.population_count(words[..., None] << 31 - BITS)
    return counts.astype(jnp.int32).reshape(rows, -1)[:, :width]


def flagged_first(
    flags: Bool[Array, "rows width"], labels: Int[Array, "rows width"], size: int
) -> Int[Array, "rows size"]:
    """The labels of each row's first `size` flagged places, and then an index past any end."""
    rows = len(flags)
    count = running_count(flags)
    target = jnp.where(flags & (count <= size), row_starts(rows, size) + count - 1, rows * size)
    return put(jnp.full(rows * size, 2**31 - 1, jnp.int32), target, labels).reshape(rows, size)


def in_pieces(function: Callable[[Cut], Tree], paths: int, piece: int) -> Tree:
    """Run `function` on `piece` paths at a time, so that what it makes on the way stays in the cache.

    It is given a function that cuts the piece from an array `(paths, ...)`, and returns arrays `(:, piece, ...)`.
    """
    if paths < 2 * piece:
        return function(lambda values: values)
    count = -(-paths // piece)
    piece = -(-paths // count)

    @jax.jit  # traced once, for its shapes and for the loop
    def run(start: Array) -> Tree:
        return function(lambda values: lax.dynamic_slice_in_dim(values, start, piece, allow_negative_indices=False))

    def fill(index: Array, results: Tree) -> Tree:
        start = index * piece  # slices move back to fit, so the last piece may do some paths again
        return jax.tree.map(lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 1), results, run(start))

    shapes = run.eval_shape(np.int32(0))
    empty = jax.tree.map(lambda part: lax.empty((part.shape[0], paths, *part.shape[2:]), part.dtype), shapes)
    return lax.fori_loop(np.int32(0), np.int32(count), fill, empty)
