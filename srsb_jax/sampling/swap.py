"""Pair-switching rerandomization, after Zhu and Liu.

From a uniform split, propose to exchange a random treated unit with a random control. Take the exchange if it lowers
the distance, and otherwise with probability (old / new) ** 10, which leads out of local minima. Stop below the
threshold. The result is not uniform over the acceptable assignments.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from srsb_jax.sampling.bits import RESERVED, threefry, uniform_index, unpack
from srsb_jax.sampling.candidates import first_halves
from srsb_jax.sampling.problem import Problems, Splits, tie_margin

_GREED = 10
# Proposals scored at once. Those after the first taken one are proposed again, so this changes no draw.
_LOOKAHEAD = 16


class _State(NamedTuple):
    words: UInt32[Array, "problems words"]
    imbalance: Float[Array, "problems variables"]
    tried: UInt32[Array, " problems"]
    draws: Int[Array, " problems"]
    best_words: UInt32[Array, "problems words"]
    best: Float[Array, " problems"]


def swap(problems: Problems, max_draws: Int[Array, ""], count: Int[Array, ""]) -> Splits:
    """Solve the first `count` problems. The starting split and each proposed exchange count as draws."""
    total, _, units = problems.loadings.shape
    row = jnp.arange(total)
    first = first_halves(problems.keys, problems.sizes, units)
    by_unit = problems.loadings.transpose(0, 2, 1)
    sizes = problems.sizes[:, None].astype(jnp.uint32)

    def searching(state: _State) -> Array:
        return (row < count) & (state.best >= problems.thresholds) & (state.draws < max_draws)

    def propose(state: _State) -> _State:
        numbers = state.tried[:, None] + jnp.arange(_LOOKAHEAD, dtype=jnp.uint32)
        streams = RESERVED - jnp.arange(3, dtype=jnp.uint32)[:, None, None]
        random = threefry(problems.keys[:, None], numbers, streams)[0]
        pair = uniform_index(random[:2], sizes)
        inside = (pair < sizes).all(0)
        pair = jnp.minimum(pair, units - 1)
        member = (state.words[row[:, None], pair >> 5] >> (pair & 31)) & 1
        valid = inside & (member[0] != member[1])
        change = by_unit[row[:, None], pair[1]] - by_unit[row[:, None], pair[0]]
        imbalance = state.imbalance[:, None] + jnp.where(member[0][..., None] == 1, change, -change)
        old, new = jnp.square(state.imbalance).sum(-1)[:, None], jnp.square(imbalance).sum(-1)
        lucky = random[2].astype(new.dtype) * 2.0**-32 < (old / new) ** _GREED
        draws = state.draws[:, None] + jnp.cumsum(valid, axis=1, dtype=jnp.int32)
        active = searching(state)
        taken = valid & ((new <= old) | lucky) & (draws <= max_draws) & active[:, None]

        moved = taken.any(1)
        pick = jnp.where(moved, jnp.argmax(taken, axis=1), _LOOKAHEAD - 1)
        words = state.words
        for unit in pair[:, row, pick]:
            here = (unit[:, None] >> 5 == jnp.arange(words.shape[1], dtype=jnp.uint32)) & moved[:, None]
            words ^= jnp.where(here, np.uint32(1) << (unit[:, None] & 31), 0)
        reached = new[row, pick]
        better = moved & ((reached < problems.thresholds) | (reached + tie_margin(reached) < state.best))
        return _State(
            words=words,
            imbalance=jnp.where(moved[:, None], imbalance[row, pick], state.imbalance),
            tried=state.tried + pick.astype(jnp.uint32) + 1,
            draws=jnp.where(active, jnp.minimum(draws[row, pick], max_draws), state.draws),
            best_words=jnp.where(better[:, None], words, state.best_words),
            best=jnp.where(better, reached, state.best),
        )

    imbalance = jnp.where(unpack(first, units)[:, None], problems.loadings, 0).sum(-1)
    start = _State(
        first, imbalance, jnp.zeros(total, jnp.uint32), jnp.ones(total, jnp.int32), first, jnp.square(imbalance).sum(-1)
    )
    end = lax.while_loop(lambda state: searching(state).any(), propose, start)
    return Splits(end.best_words, end.best, end.best < problems.thresholds, end.draws)
