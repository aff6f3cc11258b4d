"""The paper's sampler: the first acceptable candidate, or the best one at the draw limit.

A `while_loop` under `vmap` would wait for its unluckiest problem. Here a fixed number of lanes each try a batch of
candidates for one problem, and a lane that finishes takes the next problem that waits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from srsb_jax.sampling.bits import word_count
from srsb_jax.sampling.candidates import first_halves, random_halves
from srsb_jax.sampling.problem import Problems, Splits, tie_margin
from srsb_jax.sampling.scoring import distances, tabulate

_BATCH = 32


class Shape(NamedTuple):
    """How one iteration's work is laid out. It sets the speed, not the draws."""

    lanes: int
    by_product: bool


class _State(NamedTuple):
    problem: Int[Array, " lanes"]  # past the last problem when the lane is idle
    tried: UInt32[Array, " lanes"]
    draws: Int[Array, " lanes"]
    best: Float[Array, " lanes"]
    waiting: Int[Array, ""]
    words: UInt32[Array, "problems words"]
    distance: Float[Array, " problems"]
    total_draws: Int[Array, " problems"]


def choose_shape(problems: int, variables: int, units: int, accelerator: bool) -> Shape:
    """A CPU wants an iteration that stays in its cache; an accelerator wants one that fills it."""
    by_product = accelerator or (variables > 4 and units <= 20_000)
    if accelerator:
        return Shape(max(1, min(problems, 2**26 // (_BATCH * units))), by_product)
    # Not a power of two, at which the rows of a batch would compete for the same cache lines.
    lanes = min(13, 2**21 // (_BATCH * units), problems // 16)
    return Shape(max(1, lanes), by_product)


def reject(problems: Problems, max_draws: Int[Array, ""], count: Int[Array, ""], accelerator: bool) -> Splits:
    """Solve the first `count` problems; the others are padding and cost nothing."""
    total, variables, units = problems.loadings.shape
    if not variables:
        first = first_halves(problems.keys, problems.sizes, units)
        return Splits(first, jnp.zeros_like(problems.thresholds), jnp.ones(total, bool), jnp.ones(total, jnp.int32))
    shape = choose_shape(total, variables, units, accelerator)
    lane, place = jnp.arange(shape.lanes, dtype=jnp.int32), jnp.arange(_BATCH, dtype=jnp.uint32)
    dtype = problems.loadings.dtype
    problems = problems._replace(loadings=tabulate(problems.loadings, by_product=shape.by_product))

    def attempt(state: _State) -> _State:
        keys, table, sizes, thresholds = (part.at[state.problem].get(mode="clip") for part in problems)
        numbers = state.tried[:, None] + place
        candidates, complete = random_halves(keys, numbers, sizes, units)
        distance = distances(candidates, table, by_product=shape.by_product)

        # A running count by popcount, which is why a batch is one word long; `cumsum` is far slower.
        flags = (complete.astype(jnp.uint32) << place).sum(1, keepdims=True, dtype=jnp.uint32)
        draws = state.draws[:, None] + lax.population_count(flags << 31 - place).astype(jnp.int32)
        distance = jnp.where(complete & (draws <= max_draws), distance, jnp.inf)
        lowest = distance.min(1)
        passed = lowest < thresholds
        eligible = jnp.where(
            passed[:, None], distance < thresholds[:, None], distance <= (lowest + tie_margin(lowest))[:, None]
        )
        pick = jnp.argmax(eligible, axis=1)
        better = passed | (lowest + tie_margin(lowest) < state.best)
        best = jnp.where(better, distance[lane, pick], state.best)
        used = jnp.where(passed, draws[lane, pick], jnp.minimum(draws[:, -1], max_draws))

        busy = state.problem < count
        done = busy & (passed | (used >= max_draws))
        target = jnp.where(busy & better, state.problem, total)
        order = jnp.cumsum(done, dtype=jnp.int32)
        return _State(
            problem=jnp.where(done, state.waiting + order - 1, state.problem),
            tried=jnp.where(done, 0, state.tried + _BATCH),
            draws=jnp.where(done, 0, used),
            best=jnp.where(done, jnp.inf, best),
            waiting=state.waiting + order[-1],
            words=state.words.at[target].set(candidates[:, lane, pick].T, mode="drop"),
            distance=state.distance.at[target].set(best, mode="drop"),
            total_draws=state.total_draws.at[state.problem].set(used, mode="drop"),
        )

    start = _State(
        problem=lane,
        tried=jnp.zeros(shape.lanes, jnp.uint32),
        draws=jnp.zeros(shape.lanes, jnp.int32),
        best=jnp.full(shape.lanes, jnp.inf, dtype),
        waiting=jnp.int32(shape.lanes),
        words=jnp.zeros((total, word_count(units)), jnp.uint32),
        distance=jnp.zeros(total, dtype),
        total_draws=jnp.zeros(total, jnp.int32),
    )
    end = lax.while_loop(lambda state: state.problem.min() < count, attempt, start)
    return Splits(end.words, end.distance, end.distance < problems.thresholds, end.total_draws)
