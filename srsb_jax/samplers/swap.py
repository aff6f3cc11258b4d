"""Pair-switching rerandomization, after Zhu and Liu.

From a uniform split, propose to exchange a random treated unit with a random control. Take the exchange if it lowers
the distance, and otherwise with probability (old / new) ** 10, which leads out of local minima. Stop below the
threshold. The result is not uniform over the acceptable assignments. Each problem has a row, and a key, of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.samplers import rejection
from srsb_jax.samplers.bits.indexing import flagged_first, put, row_starts, running_count, take
from srsb_jax.samplers.bits.packing import one_bit, unpack
from srsb_jax.samplers.bits.threefry import RESERVED, random_words, uniform_index
from srsb_jax.samplers.problems import Pool, Problems, Splits, tie_margin
from srsb_jax.samplers.tiling import Workload

_GREED = 10
# Proposals scored at once. Those after the first taken one are proposed again, so this changes no draw.
_LOOKAHEAD = 16
_STEPS = 8  # before the lanes that have finished take other problems
_CPU_LANES = 32


class _Landscape(NamedTuple):
    """The problems, by row."""

    keys: UInt32[Array, "rows 2"]
    loadings: Float[Array, "rows*units variables"]
    sizes: Int[Array, " rows"]
    thresholds: Float[Array, " rows"]
    max_draws: Int[Array, ""]


class _Walk(NamedTuple):
    words: UInt32[Array, "lanes words"]
    imbalance: Float[Array, "lanes variables"]
    tried: UInt32[Array, " lanes"]  # random pairs so far; only those with a unit from each arm are draws
    draws: Int[Array, " lanes"]
    best_words: UInt32[Array, "lanes words"]
    best: Float[Array, " lanes"]


class _Proposals(NamedTuple):
    """Each walk's next pairs of units."""

    pairs: Int[Array, "2 lanes lookahead"]
    valid: Bool[Array, "lanes lookahead"]  # the two are in different arms
    imbalance: Float[Array, "lanes lookahead variables"]  # after the exchange
    luck: Float[Array, "lanes lookahead"]  # uniform from 0 to 1


def search(pool: Pool, problems: Problems, max_draws: Int[Array, ""], workload: Workload) -> Splits:
    """The first split and each proposed exchange count as draws."""
    rows, _, variables, units = problems.loadings.shape
    unbalanced = problems._replace(loadings=problems.loadings[:, :, :0])
    words = rejection.search(pool, unbalanced, max_draws, workload).words[:, 0]
    loadings = problems.loadings[:, 0]
    by_unit = loadings.swapaxes(1, 2).reshape(rows * units, variables)
    landscape = _Landscape(problems.keys, by_unit, problems.sizes[:, 0], problems.thresholds[:, 0], max_draws)
    lanes = rows if workload.accelerator else min(rows, _CPU_LANES)
    every_row = lax.iota(np.int32, rows)

    def some_steps(walks: _Walk) -> _Walk:
        chosen = flagged_first(_searching(landscape, walks, every_row)[None], every_row[None], lanes)[0]
        row = jnp.minimum(chosen, rows - 1)
        in_lanes = jax.tree.map(lambda part: take(part, row), walks)
        in_lanes = lax.fori_loop(0, _STEPS, lambda _, walk: _step(landscape, walk, row), in_lanes)
        return jax.tree.map(lambda part, new: put(part, chosen, new), walks, in_lanes)

    members = unpack(words, units)
    imbalance = jnp.where(members[:, None], loadings[..., : members.shape[1]], 0).sum(-1)
    distance = jnp.square(imbalance).sum(-1)
    start = _Walk(words, imbalance, jnp.zeros(rows, jnp.uint32), jnp.ones(rows, jnp.int32), words, distance)
    end = lax.while_loop(lambda walks: _searching(landscape, walks, every_row).any(), some_steps, start)
    return Splits(end.best_words[:, None], (end.best < landscape.thresholds)[:, None], end.draws[:, None])


def _searching(landscape: _Landscape, walk: _Walk, row: Int[Array, " lanes"]) -> Bool[Array, " lanes"]:
    is_wanted = take(landscape.sizes, row) > 0
    return is_wanted & (walk.best >= take(landscape.thresholds, row)) & (walk.draws < landscape.max_draws)


def _propose(landscape: _Landscape, walk: _Walk, row: Int[Array, " lanes"]) -> _Proposals:
    units = len(landscape.loadings) // len(landscape.sizes)
    size = take(landscape.sizes, row)[:, None].astype(jnp.uint32)
    numbers = walk.tried[:, None] + lax.iota(np.uint32, _LOOKAHEAD)
    streams = RESERVED - np.arange(3, dtype=np.uint32)[:, None, None]
    random = lax.optimization_barrier(random_words(take(landscape.keys, row)[:, None], numbers, streams)[0])

    pairs = uniform_index(random[:2], size)
    inside = (pairs[0] < size) & (pairs[1] < size)
    pairs = jnp.minimum(pairs, size - 1).astype(jnp.int32)
    # The barriers keep each gather apart from the arithmetic of its indices.
    word_places, unit_places = lax.optimization_barrier(
        (row_starts(*walk.words.shape) + (pairs >> 5), units * row[:, None] + pairs)
    )
    words, loadings = lax.optimization_barrier(
        (take(walk.words.ravel(), word_places), take(landscape.loadings, unit_places))
    )
    treated = words >> (pairs & 31).astype(jnp.uint32) & 1
    change = jnp.where(treated[0][..., None] == 1, loadings[1] - loadings[0], loadings[0] - loadings[1])
    luck = random[2].astype(change.dtype) * 2.0**-32
    return _Proposals(pairs, inside & (treated[0] != treated[1]), walk.imbalance[:, None] + change, luck)


def _step(landscape: _Landscape, walk: _Walk, row: Int[Array, " lanes"]) -> _Walk:
    """Go on to the first exchange that is taken, or past all the proposals."""
    proposals = _propose(landscape, walk, row)
    old = jnp.square(walk.imbalance).sum(-1)[:, None]
    new = jnp.square(proposals.imbalance).sum(-1)
    draws = walk.draws[:, None] + running_count(proposals.valid)
    active = _searching(landscape, walk, row)
    is_better_or_lucky = (new <= old) | (proposals.luck < (old / new) ** _GREED)
    taken = proposals.valid & is_better_or_lucky & (draws <= landscape.max_draws) & active[:, None]
    first_taken = jnp.where(taken, lax.iota(np.int32, _LOOKAHEAD), _LOOKAHEAD).min(1)
    moved = first_taken < _LOOKAHEAD
    last = jnp.minimum(first_taken, _LOOKAHEAD - 1)

    def at_last(values: Array) -> Array:
        return take(values.reshape(-1, *values.shape[2:]), row_starts(len(row), _LOOKAHEAD)[:, 0] + last)

    words = walk.words
    for units in proposals.pairs:
        words ^= one_bit(at_last(units), moved, words.shape[1]).T
    reached = at_last(new)
    is_acceptable = reached < take(landscape.thresholds, row)
    is_best = moved & (is_acceptable | (reached + tie_margin(reached) < walk.best))
    return _Walk(
        words=words,
        imbalance=jnp.where(moved[:, None], at_last(proposals.imbalance), walk.imbalance),
        tried=walk.tried + last.astype(jnp.uint32) + 1,
        draws=jnp.where(active, jnp.minimum(at_last(draws), landscape.max_draws), walk.draws),
        best_words=jnp.where(is_best[:, None], words, walk.best_words),
        best=jnp.where(is_best, reached, walk.best),
    )
