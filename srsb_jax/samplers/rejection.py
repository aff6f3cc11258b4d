"""The paper's sampler: the first acceptable candidate, or the best one at the draw limit.

The problems of a row meet the same candidates in the same order. So candidates are drawn a *stretch* at a time, and
a *batch* of them is scored against a *tile* of the problems that still wait, by one matrix product. A *lane* works on
one row, and takes the next when that is done.

A problem's *status* is one int32, so that one minimum over a batch updates it. From the lowest up: the number of the
candidate that passed; idle; the lowest distance so far, as the bits of a float32; and untried.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.samplers.bits.indexing import flagged_first, put, row_starts, take, window_of
from srsb_jax.samplers.bits.packing import word_count
from srsb_jax.samplers.problems import (
    Pool,
    Problems,
    Splits,
    contrasts_of,
    distances_in_batch,
    imbalances,
    products,
    tie_margin,
)
from srsb_jax.samplers.tiling import Tiling, Workload, rejection_tiling

_FIRST_PASSED = np.int32(-(2**31))
_IDLE = np.int32(-1)
_UNTRIED = np.float32(np.inf).view(np.int32)


def _passed(number: Array) -> Array:
    return _FIRST_PASSED + number


def _passed_number(status: Array) -> Array:
    return status - _FIRST_PASSED


def _missed(distance: Array) -> Array:
    return distance.astype(jnp.float32).view(jnp.int32)


def _missed_distance(status: Array) -> Array:
    return status.view(jnp.float32)


def _waits(status: Array) -> Array:
    return status >= 0


class _Rounds(NamedTuple):
    """What is left to do, and what has been found."""

    sizes: Int[Array, "rows width"]  # 0 once a problem is solved
    thresholds: Float[Array, "rows width"]
    splits: Splits


class _Progress(NamedTuple):
    """Of one pass through the pools."""

    status: Int[Array, "rows width"]
    words: UInt32[Array, "rows width words"]
    made: UInt32[Array, " rows"]  # candidates so far, complete or not
    drawn: Int[Array, " rows"]  # complete ones


class _Stretch(NamedTuple):
    """The next candidates of the rows that the lanes work on."""

    rows: Int[Array, " lanes"]
    words: UInt32[Array, "lanes stretch words"]  # the complete ones first
    first: Int[Array, " lanes"]  # the number of the first in its pool
    usable: Int[Array, " lanes"]  # how many are complete, and within the draw limit


def search(pool: Pool, problems: Problems, max_draws: Int[Array, ""], workload: Workload) -> Splits:
    """A row goes through its pool once for each size among its problems.

    A problem that reaches the draw limit has by then seen its lowest distance. It goes through the pool again with a
    threshold just above that, and so takes the earliest of the best.
    """
    rows, width, variables, _ = problems.loadings.shape
    tiling = rejection_tiling(rows, width, variables, pool.units, workload)
    if not pool.separable:
        if pool.units > tiling.segment and not workload.accelerator:
            tiling = tiling.for_long_candidates()
        tiling = tiling._replace(segment=pool.units)

    def one_round(state: _Rounds) -> _Rounds:
        size = state.sizes.max(1)
        in_round = (state.sizes == size[:, None]) & (state.sizes > 0)
        posed = problems._replace(thresholds=state.thresholds)
        end = _one_pass(pool, posed, size, in_round, state.splits.words, max_draws, tiling)

        missed = _waits(end.status)
        is_first_pass = state.splits.accepted
        draws = jnp.where(missed, max_draws, _passed_number(end.status) + 1)
        draws = jnp.where(in_round & is_first_pass, draws, state.splits.draws)
        solved = in_round & ~(missed & is_first_pass)
        lowest = _missed_distance(end.status)
        return _Rounds(
            sizes=jnp.where(solved, 0, state.sizes),
            thresholds=jnp.where(missed, lowest + tie_margin(lowest), state.thresholds),
            splits=Splits(end.words, state.splits.accepted & ~missed, draws),
        )

    nothing_yet = Splits(
        words=jnp.zeros((rows, width, pool.planes * word_count(pool.units)), jnp.uint32),
        accepted=jnp.ones((rows, width), bool),
        draws=jnp.zeros_like(problems.sizes),
    )
    start = _Rounds(problems.sizes, problems.thresholds, nothing_yet)
    with jax.named_scope("rounds"):
        return lax.while_loop(lambda state: state.sizes.any(), one_round, start).splits


def _one_pass(
    pool: Pool,
    problems: Problems,
    size: Int[Array, " rows"],
    waiting: Bool[Array, "rows width"],
    words: UInt32[Array, "rows width words"],
    max_draws: Int[Array, ""],
    tiling: Tiling,
) -> _Progress:
    """Draw stretches until no problem waits or the limit is reached."""
    rows = len(size)
    every_row = lax.iota(np.int32, rows)

    def busy(state: _Progress) -> Bool[Array, " rows"]:
        return _waits(state.status).any(1) & (state.drawn < max_draws)

    def advance(state: _Progress, chosen: Array, keys: Array, sizes: Array) -> _Progress:
        """By one stretch. `chosen` has each lane's row, and the other arguments are by lane."""
        candidates, complete = _complete_first(pool, keys, state.made, sizes, tiling.stretch)
        count = jnp.minimum(complete, max_draws - state.drawn) * (chosen < rows)
        status = _score(pool, problems, _Stretch(chosen, candidates, state.drawn, count), state.status, tiling)

        to_flat = row_starts(tiling.lanes, tiling.stretch) - state.drawn[:, None]
        picked = take(candidates.reshape(tiling.lanes * tiling.stretch, -1), _passed_number(status) + to_flat)
        just_passed = _waits(state.status) & ~_waits(status)
        words = jnp.where(just_passed[..., None], picked, state.words)
        return _Progress(status, words, state.made + tiling.stretch, state.drawn + count)

    def one_stretch(state: _Progress) -> _Progress:
        if tiling.lanes == rows:
            return advance(state, every_row, problems.keys, size)
        chosen = jnp.minimum(flagged_first(busy(state)[None], every_row[None], tiling.lanes)[0], rows)
        in_lanes, keys, sizes = jax.tree.map(lambda part: take(part, chosen), (state, problems.keys, size))
        advanced = advance(in_lanes, chosen, keys, sizes)
        return jax.tree.map(lambda part, new: put(part, chosen, new), state, advanced)

    status = jnp.where(waiting, _UNTRIED, _IDLE)
    start = _Progress(status, words, jnp.zeros(rows, jnp.uint32), jnp.zeros(rows, jnp.int32))
    with jax.named_scope("stretches"):
        return lax.while_loop(lambda state: busy(state).any(), one_stretch, start)


def _complete_first(
    pool: Pool, keys: UInt32[Array, "lanes 2"], made: UInt32[Array, " lanes"], sizes: Int[Array, " lanes"], stretch: int
) -> tuple[UInt32[Array, "lanes stretch words"], Int[Array, " lanes"]]:
    """Each lane's next candidates with the complete ones in front, and how many those are."""
    lanes = len(keys)
    numbers = (made[:, None] + lax.iota(np.uint32, stretch)).ravel()
    candidates, complete = pool(keys.repeat(stretch, 0), numbers, sizes.repeat(stretch))
    complete = complete.reshape(lanes, stretch)
    places = lax.iota(np.int32, lanes * stretch).reshape(lanes, stretch)
    return take(candidates, flagged_first(complete, places, stretch)), complete.sum(1, dtype=jnp.int32)


def _score(
    pool: Pool, problems: Problems, stretch: _Stretch, status: Int[Array, "lanes width"], tiling: Tiling
) -> Int[Array, "lanes width"]:
    """The status after the stretch."""
    rows, width, variables, units = problems.loadings.shape
    if not variables:
        return jnp.where(_waits(status) & (stretch.usable[:, None] > 0), _FIRST_PASSED, status)
    loadings = problems.loadings.reshape(rows * width, variables, units)
    thresholds = problems.thresholds.ravel()
    places = lax.iota(np.int32, status.size).reshape(status.shape)
    # From a place among the lanes' problems to that among all problems.
    to_problem: Array | int = 0
    if tiling.lanes != rows:
        to_problem = width * stretch.rows[:, None] - row_starts(tiling.lanes, width)

    def one_batch(status: Array, start: Array | int, size: int, tile_size: int, every_tile: bool = False) -> Array:
        batch = window_of(stretch.words, jnp.int32(start), size, 1).swapaxes(1, 2)
        in_stretch = start + lax.iota(np.int32, size)
        is_draw = in_stretch < stretch.usable[:, None, None]
        floor = jnp.where(is_draw, 0, _UNTRIED)
        if_passed = jnp.where(is_draw, _passed(stretch.first[:, None, None]) + in_stretch, _UNTRIED)
        waiting = flagged_first(_waits(status), places, width + -width % tile_size)
        contrasts = contrasts_of(pool, batch, units, loadings.dtype) if tiling.keeps_contrasts else None

        def one_tile(index: Array, status: Array) -> Array:
            tile = window_of(waiting, index * tile_size, tile_size, 1)
            if contrasts is None:
                sums = _imbalances(pool, loadings, tile + to_problem, batch, tiling.segment)
            else:
                sums = products(take(loadings, tile + to_problem), contrasts)
            distance = distances_in_batch(pool, sums.reshape(*tile.shape, -1, size))
            passes = distance < take(thresholds, tile + to_problem)[..., None]
            best = jnp.where(passes, if_passed, jnp.maximum(_missed(distance), floor)).min(-1)
            return status.at[tile].min(best, mode="drop", wrap_negative_indices=False)

        most_waiting = np.int32(width) if every_tile else _waits(status).sum(1, dtype=jnp.int32).max()
        tiles = (most_waiting + (tile_size - 1)) // np.int32(tile_size)
        with jax.named_scope("tiles"):
            return lax.fori_loop(np.int32(0), tiles, one_tile, status.ravel()).reshape(status.shape)

    if tiling.late_tile:
        status = one_batch(status, 0, tiling.batch, tiling.tile, every_tile=True)
        return one_batch(status, tiling.batch, tiling.stretch - tiling.batch, tiling.late_tile)

    def next_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        start, status = state
        return start + tiling.batch, one_batch(status, start, tiling.batch, tiling.tile)

    def unfinished(state: tuple[Array, Array]) -> Array:
        start, status = state
        return (_waits(status) & (start < stretch.usable[:, None])).any()

    with jax.named_scope("batches"):
        return lax.while_loop(unfinished, next_batch, (jnp.int32(0), status))[1]


def _imbalances(
    pool: Pool,
    loadings: Float[Array, "problems variables units"],
    tile: Int[Array, "lanes tile"],
    batch: UInt32[Array, "lanes words batch"],
    segment: int,
) -> Float[Array, "lanes tile*variables planes*batch"]:
    """Very many units are taken a segment at a time, so that the unpacked candidates stay in the cache."""
    _, variables, units = loadings.shape
    lanes, words, count = batch.shape
    if units <= segment:
        return imbalances(pool, take(loadings, tile), batch)

    segments = units // segment
    candidates = jnp.pad(batch, ((0, 0), (0, units // 32 - words), (0, 0))).reshape(lanes, segments, -1, count)
    first_segment = (tile[..., None] * variables + np.arange(variables, dtype=np.int32)) * segments

    def add_segment(index: Array, sums: Array) -> Array:
        part = take(loadings.reshape(-1, segment), first_segment + index)
        return sums + imbalances(pool, part, candidates[:, index])

    zero = jnp.zeros((lanes, tile.shape[1] * variables, count), loadings.dtype)
    return lax.fori_loop(0, segments, add_segment, zero)
