"""Flags packed 32 to a word: unit u is bit u % 32 of word u // 32."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

BITS = np.arange(32, dtype=np.uint32)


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
    return bits.reshape(*words.shape[:-1], -1)[..., :units]


def first_bits(count: Int[Array, ""], words: int) -> UInt32[Array, " words"]:
    """A mask of the first `count` units."""
    in_word = jnp.clip(count - 32 * lax.iota(np.int32, words), 0, 32)
    return (np.uint32(1) << in_word.astype(jnp.uint32)) - np.uint32(1)


def one_bit(unit: Array, is_set: Bool[Array, "*batch"], words: int) -> UInt32[Array, "*batch words"]:
    """A mask of `unit` where `is_set`, and of nobody elsewhere.

    A shift by 32 or more gives zero, so every word but the unit's own stays empty.
    """
    shifts = unit.astype(jnp.uint32)[..., None] - 32 * lax.iota(np.uint32, words)
    return is_set.astype(jnp.uint32)[..., None] << shifts


def count_bits(words: UInt32[Array, "*batch words"]) -> Int[Array, "*batch"]:
    return lax.population_count(words).sum(-1, dtype=jnp.int32)


def flip_arms(words: UInt32[Array, "*batch words"], coins: UInt32[Array, "*batch"]) -> UInt32[Array, "*batch words"]:
    """Exchange the two halves where the coin's highest bit is set."""
    all_or_nothing = -(coins[..., None] >> 31)
    return words ^ all_or_nothing
