"""The search of a sampler that only says which of the numbered candidates it takes."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from srsb_jax.samplers.bits.packing import word_count
from srsb_jax.samplers.bits.threefry import random_words
from srsb_jax.samplers.problems import Pool, Problems, Splits, imbalances

Choose = Callable[[Callable[[Array], Array], Array, Array], tuple[Array, Array]]


def search(choose: Choose, pool: Pool, problems: Problems, max_draws: Int[Array, ""]) -> Splits:
    """`choose`, as in `Sampler`, for each problem by itself."""
    one = partial(_search_one, choose, pool, max_draws)
    return jax.vmap(jax.vmap(one, (None, 0, 0, 0)))(*problems)


def _search_one(
    choose: Choose,
    pool: Pool,
    max_draws: Int[Array, ""],
    key: UInt32[Array, " 2"],
    loadings: Float[Array, "variables units"],
    size: Int[Array, ""],
    threshold: Float[Array, ""],
) -> Splits:
    def distance_of(number: Array) -> Array:
        words = _candidate(pool, key, number, size)
        sums = imbalances(pool, loadings[None, None, :, : pool.units], words[None, :, None])
        return jnp.square(sums).sum() if pool.distance is None else pool.distance(sums.ravel())

    number, draws = choose(distance_of, threshold, max_draws)
    # Without a threshold there is nothing to balance, and the draw is completely at random.
    is_balanced = jnp.isfinite(threshold)
    number = jnp.where(is_balanced, number, 0)
    draws = jnp.where(is_balanced, draws, 1).astype(jnp.int32)
    return Splits(_candidate(pool, key, number, size), distance_of(number) < threshold, draws * (size > 0))


def _candidate(pool: Pool, key: UInt32[Array, " 2"], number: Array, size: Array) -> UInt32[Array, " words"]:
    """The first complete candidate of a pool that belongs to this `number` alone."""
    own_key = jnp.stack(random_words(key, jnp.asarray(number).astype(jnp.uint32), np.uint32(0)))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempts = state[0]
        words, complete = pool(own_key[None], attempts[None], size[None])
        return attempts + 1, words[0], complete[0] | (size == 0)

    start = (jnp.uint32(0), jnp.zeros(pool.planes * word_count(pool.units), jnp.uint32), jnp.asarray(False))
    return lax.while_loop(lambda state: ~state[2], attempt, start)[1]
