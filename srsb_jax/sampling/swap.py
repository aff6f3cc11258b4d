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

from srsb_jax.sampling.bits import RESERVED, random_words, uniform_index, unpack
from srsb_jax.sampling.indexing import flagged_first, put, row_starts, running_count, take
from srsb_jax.sampling.problem import Problems, Splits, tie_margin

_GREED = 10
# Proposals scored at once. Those after the first taken one are proposed again, so this changes no draw.
_LOOKAHEAD = 16
_STEPS = 8  # before the lanes that have finished take other problems


class _Walk(NamedTuple):
    words: UInt32[Array, "rows words"]
    imbalance: Float[Array, "rows variables"]
    tried: UInt32[Array, " rows"]
    draws: Int[Array, " rows"]
    best_words: UInt32[Array, "rows words"]
    best: Float[Array, " rows"]


def swap(problems: Problems, start: UInt32[Array, "rows 1 words"], max_draws: Int[Array, ""], lanes: int) -> Splits:
    """Walk on from `start`, with `lanes` problems at once. That split and each proposed exchange count as draws."""
    loadings, sizes, thresholds, words = (part[:, 0] for part in (*problems[1:], start))
    rows, variables, units = loadings.shape
    by_unit = loadings.swapaxes(1, 2).reshape(rows * units, variables)

    def searching(walk: _Walk, row: Array) -> Bool[Array, " rows"]:
        return (take(sizes, row) > 0) & (walk.best >= take(thresholds, row)) & (walk.draws < max_draws)

    def propose(walk: _Walk, row: Array) -> _Walk:
        size = take(sizes, row)[:, None].astype(jnp.uint32)
        limit = take(thresholds, row)
        numbers = walk.tried[:, None] + lax.iota(np.uint32, _LOOKAHEAD)
        streams = RESERVED - np.arange(3, dtype=np.uint32)[:, None, None]
        random = lax.optimization_barrier(random_words(take(problems.keys, row)[:, None], numbers, streams)[0])
        pair = uniform_index(random[:2], size)
        inside = (pair[0] < size) & (pair[1] < size)
        pair = jnp.minimum(pair, size - 1).astype(jnp.int32)
        places = lax.optimization_barrier((row_starts(*walk.words.shape) + (pair >> 5), units * row[:, None] + pair))
        member, ends = lax.optimization_barrier((take(walk.words.ravel(), places[0]), take(by_unit, places[1])))
        member = member >> (pair & 31).astype(jnp.uint32) & 1
        valid = inside & (member[0] != member[1])
        imbalance = walk.imbalance[:, None] + jnp.where(member[0][..., None] == 1, ends[1] - ends[0], ends[0] - ends[1])
        old = jnp.square(walk.imbalance).sum(-1)[:, None]
        new = jnp.square(imbalance).sum(-1)
        lucky = random[2].astype(new.dtype) * 2.0**-32 < (old / new) ** _GREED
        draws = walk.draws[:, None] + running_count(valid)
        active = searching(walk, row)
        taken = valid & ((new <= old) | lucky) & (draws <= max_draws) & active[:, None]

        first = jnp.where(taken, lax.iota(np.int32, _LOOKAHEAD), _LOOKAHEAD).min(1)
        moved = first < _LOOKAHEAD
        pick = jnp.minimum(first, _LOOKAHEAD - 1)

        def picked(values: Array) -> Array:
            return take(values.reshape(-1, *values.shape[2:]), row_starts(len(row), _LOOKAHEAD)[:, 0] + pick)

        words = walk.words
        reached = picked(new)
        for unit in pair:  # a shift by 32 or more gives zero, so only the unit's own word changes
            words ^= moved[:, None].astype(jnp.uint32) << (
                picked(unit)[:, None] - 32 * lax.iota(np.int32, words.shape[1])
            ).astype(jnp.uint32)
        better = moved & ((reached < limit) | (reached + tie_margin(reached) < walk.best))
        return _Walk(
            words=words,
            imbalance=jnp.where(moved[:, None], picked(imbalance), walk.imbalance),
            tried=walk.tried + pick.astype(jnp.uint32) + 1,
            draws=jnp.where(active, jnp.minimum(picked(draws), max_draws), walk.draws),
            best_words=jnp.where(better[:, None], words, walk.best_words),
            best=jnp.where(better, reached, walk.best),
        )

    def some_steps(walks: _Walk) -> _Walk:
        chosen = flagged_first(searching(walks, every)[None], every[None], lanes)[0]
        row = jnp.minimum(chosen, rows - 1)
        walk = lax.fori_loop(0, _STEPS, lambda _, walk: propose(walk, row), jax.tree.map(lambda x: take(x, row), walks))
        return jax.tree.map(lambda part, new: put(part, chosen, new), walks, walk)

    every = lax.iota(np.int32, rows)
    members = unpack(words, units)
    imbalance = jnp.where(members[:, None], loadings[..., : members.shape[1]], 0).sum(-1)
    walks = _Walk(
        words, imbalance, jnp.zeros(rows, jnp.uint32), jnp.ones(rows, jnp.int32), words, jnp.square(imbalance).sum(-1)
    )
    walks = lax.while_loop(lambda walks: searching(walks, every).any(), some_steps, walks)
    return Splits(walks.best_words[:, None], (walks.best < thresholds)[:, None], walks.draws[:, None])
