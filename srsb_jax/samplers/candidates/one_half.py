"""A single uniformly random half of very many units, with all its strikes made at once.

As in `halves.py`, a coin is tossed for every unit, and random units are struck from the larger side. Here a *round*
aims at about sqrt(N) units together. A round that would strike one unit twice is void. No step tells one unit from
another, so every half is equally likely.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt32

from srsb_jax.samplers.bits.indexing import running_count, take
from srsb_jax.samplers.bits.packing import count_bits, first_bits, word_count
from srsb_jax.samplers.bits.threefry import candidate_words, uniform_index


class _Side(NamedTuple):
    words: UInt32[Array, " words"]
    excess: Int[Array, ""]  # how many units are still to go
    counter: UInt32[Array, ""]  # the first that has not been used


def one_half(
    key: UInt32[Array, " 2"], number: UInt32[Array, ""], size: Int[Array, ""], capacity: int
) -> UInt32[Array, " words"]:
    """Half number `number` under this key: ceil(size / 2) of the first `size` places, packed into words."""
    words = word_count(capacity)
    for_coins = math.ceil(words / 2)
    for_a_round = math.ceil(math.sqrt(capacity) / 2)

    def random(first: Array | np.uint32, counters: int) -> UInt32[Array, " 2*counters"]:
        return jnp.concatenate(candidate_words(key[None], number[None], first + lax.iota(np.uint32, counters)))[:, 0]

    def one_round(side: _Side) -> _Side:
        aims = uniform_index(random(side.counter, for_a_round), capacity)
        return _strike(side, aims)._replace(counter=side.counter + for_a_round)

    members = first_bits(size[None], words)[:, 0]
    toss = random(np.uint32(0), for_coins)[:words]
    heads = count_bits(toss & members)
    larger_side = jnp.where(2 * heads < size, ~toss, toss) & members
    excess = jnp.maximum(heads, size - heads) - (size + 1) // 2
    start = _Side(larger_side, excess, jnp.uint32(for_coins))
    with jax.named_scope("strikes"):
        return lax.while_loop(lambda side: side.excess > 0, one_round, start).words


def _strike(side: _Side, aims: UInt32[Array, " aims"]) -> _Side:
    """Take out the first units that are hit. An aim past the last unit is a miss."""
    word = aims >> 5
    bit = np.uint32(1) << (aims & 31)
    hits = (word < len(side.words)) & (take(side.words, word) & bit != 0)
    struck = hits & (running_count(hits[None])[0] <= side.excess)
    count = struck.sum(dtype=jnp.int32)
    mask = jnp.zeros_like(side.words).at[word].add(jnp.where(struck, bit, 0), mode="drop")
    are_distinct = count_bits(mask) == count  # a bit that is added twice carries, and fewer bits are then set
    return side._replace(
        words=jnp.where(are_distinct, side.words & ~mask, side.words),
        excess=jnp.where(are_distinct, side.excess - count, side.excess),
    )
