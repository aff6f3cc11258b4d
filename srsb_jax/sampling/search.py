"""The paper's sampler: the first acceptable candidate, or the best one at the draw limit.

The problems of a row meet the same candidates in the same order. So candidates are drawn a *stretch* at a time, and
a *batch* of them is scored against a *tile* of the problems that still wait, by one matrix product.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.sampling.bits import BITS, word_count
from srsb_jax.sampling.indexing import flagged_first, put, row_starts, take
from srsb_jax.sampling.problem import Pool, Problems, Splits, tie_margin
from srsb_jax.sampling.shapes import Shape, search_shape

# One integer says how a problem stands, so that one minimum over a batch updates it. Once a candidate has passed, it
# is _FOUND plus that candidate's place in the pool. Until then it is the bits of the lowest distance, as a float32.
_FOUND = np.int32(-(2**31))
_IDLE = np.int32(-1)
_UNTRIED = np.float32(np.inf).view(np.int32)


def search(pool: Pool, problems: Problems, max_draws: Int[Array, ""], group: int, accelerator: bool) -> Splits:
    """A row goes through its pool once for each size among its problems.

    A problem that reaches the draw limit has by then seen its lowest distance. It goes through the pool again with a
    threshold just above that, and so takes the earliest of the best.
    """
    rows, width = problems.sizes.shape
    shape = search_shape(rows, width, problems.loadings.shape[2], pool.units, group, accelerator)
    if not pool.separable:
        shape = shape._replace(segment=pool.units)

    def one_round(state: tuple[Array, Array, Splits]) -> tuple[Array, Array, Splits]:
        left, thresholds, splits = state
        size = left.max(1)
        now = (left == size[:, None]) & (left > 0)
        standing, words = _go_through(
            pool, problems._replace(thresholds=thresholds), size, now, splits.words, max_draws, shape
        )
        missed = standing >= 0
        lowest = standing.view(jnp.float32)
        draws = jnp.where(now & splits.accepted, jnp.where(missed, max_draws, standing - _FOUND + 1), splits.draws)
        return (
            jnp.where(now & ~(missed & splits.accepted), 0, left),
            jnp.where(missed, lowest + tie_margin(lowest), thresholds),
            Splits(words, splits.accepted & ~missed, draws),
        )

    words = jnp.zeros((rows, width, pool.planes * word_count(pool.units)), jnp.uint32)
    start = (
        problems.sizes,
        problems.thresholds,
        Splits(words, jnp.ones((rows, width), bool), jnp.zeros_like(problems.sizes)),
    )
    return lax.while_loop(lambda state: state[0].any(), one_round, start)[2]


class _Progress(NamedTuple):
    standing: Int[Array, "rows width"]
    words: UInt32[Array, "rows width words"]
    made: UInt32[Array, " rows"]  # candidates so far, complete or not
    drawn: Int[Array, " rows"]


def _go_through(
    pool: Pool,
    problems: Problems,
    size: Int[Array, " rows"],
    waiting: Bool[Array, "rows width"],
    words: UInt32[Array, "rows width words"],
    max_draws: Int[Array, ""],
    shape: Shape,
) -> tuple[Array, Array]:
    """Draw stretches until no problem waits or the limit is reached. A lane that finishes takes the next row."""
    rows = len(size)

    def busy(state: _Progress) -> Array:
        return (state.standing >= 0).any(1) & (state.drawn < max_draws)

    def one_stretch(state: _Progress) -> _Progress:
        now = state
        keys = problems.keys
        sizes = size
        lanes = lax.iota(np.int32, rows)
        if shape.lanes != rows:
            lanes = jnp.minimum(flagged_first(busy(state)[None], lanes[None], shape.lanes)[0], rows)
            now, keys, sizes = jax.tree.map(lambda part: take(part, lanes), (now, keys, sizes))
        numbers = (now.made[:, None] + lax.iota(np.uint32, shape.stretch)).ravel()
        stretch, complete = pool(keys.repeat(shape.stretch, 0), numbers, sizes.repeat(shape.stretch))
        complete, places = (x.reshape(shape.lanes, -1) for x in (complete, lax.iota(np.int32, len(numbers))))
        stretch = take(stretch, flagged_first(complete, places, shape.stretch))
        count = jnp.minimum(complete.sum(1, dtype=jnp.int32), max_draws - now.drawn) * (lanes < rows)
        standing = _score(pool, problems, lanes, stretch, now.drawn, count, now.standing, shape)
        picked = take(stretch.reshape(complete.size, -1), standing - _FOUND + (places[:, :1] - now.drawn[:, None]))
        words = jnp.where(((now.standing >= 0) & (standing < 0))[..., None], picked, now.words)
        now = _Progress(standing, words, now.made + shape.stretch, now.drawn + count)
        if shape.lanes != rows:
            return jax.tree.map(lambda part, new: put(part, lanes, new), state, now)
        return now

    start = _Progress(
        jnp.where(waiting, _UNTRIED, _IDLE), words, jnp.zeros(rows, jnp.uint32), jnp.zeros(rows, jnp.int32)
    )
    return lax.while_loop(lambda state: busy(state).any(), one_stretch, start)[:2]


def _score(
    pool: Pool,
    problems: Problems,
    lanes: Int[Array, " lanes"],
    stretch: UInt32[Array, "lanes stretch words"],
    drawn: Int[Array, " lanes"],
    count: Int[Array, " lanes"],
    standing: Int[Array, "lanes width"],
    shape: Shape,
) -> Int[Array, "lanes width"]:
    """The standing after each lane's first `count` candidates."""
    rows, width, variables, units = problems.loadings.shape
    if not variables:
        return jnp.where((standing >= 0) & (count[:, None] > 0), _FOUND, standing)
    loadings = problems.loadings.reshape(rows * width, variables, units)
    thresholds = problems.thresholds.ravel()
    places = lax.iota(np.int32, standing.size).reshape(standing.shape)
    if shape.lanes != rows:
        to_problem = width * lanes[:, None] - row_starts(shape.lanes, width)
    else:
        to_problem = 0

    def one_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, standing = state
        batch = lax.dynamic_slice_in_dim(stretch, first, shape.batch, 1, allow_negative_indices=False).swapaxes(1, 2)
        number = first + lax.iota(np.int32, shape.batch)
        beyond = jnp.where(number < count[:, None, None], 0, _UNTRIED)
        found = jnp.where(number < count[:, None, None], _FOUND + drawn[:, None, None] + number, _UNTRIED)
        waits = standing >= 0
        waiting = flagged_first(waits, places, width + -width % shape.tile)

        def one_tile(index: Array, standing: Array) -> Array:
            tile = lax.dynamic_slice_in_dim(waiting, index * shape.tile, shape.tile, 1, allow_negative_indices=False)
            distance = _distances(pool, loadings, tile + to_problem, batch, shape.segment)
            lowest = jnp.maximum(distance.astype(jnp.float32).view(jnp.int32), beyond)
            best = jnp.where(distance < take(thresholds, tile + to_problem)[..., None], found, lowest).min(-1)
            return standing.at[tile].min(best, mode="drop", wrap_negative_indices=False)

        tiles = lax.div(waits.sum(1, dtype=jnp.int32).max() + (shape.tile - 1), np.int32(shape.tile))
        return first + shape.batch, lax.fori_loop(0, tiles, one_tile, standing.ravel()).reshape(standing.shape)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return ((state[1] >= 0) & (state[0] < count[:, None])).any()

    return lax.while_loop(unfinished, one_batch, (jnp.int32(0), standing))[1]


def _distances(
    pool: Pool,
    loadings: Float[Array, "problems variables units"],
    tile: Int[Array, "lanes tile"],
    batch: UInt32[Array, "lanes words batch"],
    segment: int,
) -> Float[Array, "lanes tile batch"]:
    """Very many units are taken a segment at a time, so that the unpacked candidates stay in the cache."""
    (_, variables, units) = loadings.shape
    (lanes, words, count) = batch.shape

    def product(rows: Array, words: Array) -> Array:
        bits = (words[:, :, None] >> BITS[:, None] & 1).astype(jnp.int32).reshape(lanes, -1, count)
        members = pool.contrasts(bits.astype(rows.dtype), rows.shape[-1])
        return jnp.matmul(rows.reshape(lanes, -1, rows.shape[-1]), members, precision="highest")

    if units <= segment:
        sums = product(take(loadings, tile), batch)
    else:
        pieces = jnp.pad(batch, ((0, 0), (0, units // 32 - words), (0, 0))).reshape(lanes, -1, segment // 32, count)
        first_piece = (tile[..., None] * variables + np.arange(variables, dtype=np.int32)) * pieces.shape[1]

        def add_segment(index: Array, sums: Array) -> Array:
            return sums + product(take(loadings.reshape(-1, segment), first_piece + index), pieces[:, index])

        zero = jnp.zeros((lanes, tile.shape[1] * variables, count), loadings.dtype)
        sums = lax.fori_loop(0, pieces.shape[1], add_segment, zero)
    # A sum over this short axis would not be vectorized.
    return reduce(jnp.add, map(jnp.square, jnp.unstack(sums.reshape(*tile.shape, -1, count), axis=2)))
