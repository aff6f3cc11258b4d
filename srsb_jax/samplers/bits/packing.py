"""Flags packed 32 to a word: unit u is bit u % 32 of word u // 32."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

BITS = np.arange(32, dtype=np.uint32)
_UNROLLED_WORDS = 14


def word_count(units: int) -> int:
    return -(-units // 32)


def pack(flags: Bool[Array, "*batch units"]) -> UInt32[Array, "*batch words"]:
    """The last word is filled up with zeros."""
    *batch, units = flags.shape
    padded = jnp.pad(flags, [(0, 0)] * len(batch) + [(0, -units % 32)])
    return (padded.reshape(*batch, -1, 32).astype(jnp.uint32) << BITS).sum(-1, dtype=jnp.uint32)


def unpack(words: UInt32[Array, "*batch words"], units: int | None = None) -> Bool[Array, "*batch units"]:
    """The first `units` flags, or all of them."""
    bits = lax.optimization_barrier((words[..., None] >> BITS) & 1 != 0)
    return bits.reshape(*words.shape[:-1], 32 * words.shape[-1])[..., :units]


def first_bits(counts: Int[Array, " batch"], words: int) -> UInt32[Array, "words batch"]:
    """Masks of the first `counts` units."""
    in_word = jnp.clip(counts - 32 * lax.iota(np.int32, words)[:, None], 0, 32)
    return (np.uint32(1) << in_word.astype(jnp.uint32)) - np.uint32(1)


def one_bit(units: Array, is_set: Bool[Array, " batch"], words: int) -> UInt32[Array, "words batch"]:
    """Masks of one of the `units` where `is_set`, and of nobody elsewhere.

    A shift by 32 or more gives zero, so every word but the unit's own stays empty.
    """
    shifts = units.astype(jnp.uint32) - 32 * lax.iota(np.uint32, words)[:, None]
    return is_set.astype(jnp.uint32) << shifts


def count_bits(words: UInt32[Array, "words *batch"]) -> Int[Array, "*batch"]:
    counts = lax.population_count(words).astype(jnp.int32)
    if len(words) > _UNROLLED_WORDS:
        return counts.sum(0, dtype=jnp.int32)
    return reduce(jnp.add, jnp.unstack(counts))  # a reduction over so short an axis would not be vectorized


def flip_arms(words: UInt32[Array, "*batch words"], coins: UInt32[Array, "*batch"]) -> UInt32[Array, "*batch words"]:
    """Exchange the two halves where the coin's highest bit is set."""
    all_or_nothing = -(coins[..., None] >> 31)
    return words ^ all_or_nothing
