"""Random words by address.

Every word is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011) of its own address, so no result
depends on how the work was split.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from srsb_jax.samplers.bits.indexing import computed_once

Words = TypeVar("Words", Array, np.ndarray)

# No replication or candidate has this number, so it addresses the side streams: coins and derived seeds.
RESERVED = np.uint32(0xFFFFFFFF)
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Words, first: Words | np.uint32, second: Words | np.uint32) -> tuple[Words, Words]:
    """Two random words for each counter `(first, second)`.

    Args:
        key: `(..., 2)`. Its leading axes broadcast against the counters.
        first, second: the counter's two words.
    """
    schedule = (key[..., 0], key[..., 1], key[..., 0] ^ key[..., 1] ^ _PARITY)
    left = schedule[0] + first
    right = schedule[1] + second
    for step in range(20):
        left = left + right
        right = _rotate(right, _ROTATIONS[step % 8]) ^ left
        if step % 4 == 3:
            injection = step // 4 + 1
            left = left + schedule[injection % 3]
            right = right + schedule[(injection + 1) % 3] + np.uint32(injection)
    return left, right


def _rotate(words: Words, places: int) -> Words:
    return (words << np.uint32(places)) | (words >> np.uint32(32 - places))


random_words = jax.jit(threefry)  # on a device; traced once for each shape


def uniform_index(random: UInt32[Array, "*shape"], count: int | Array) -> UInt32[Array, "*shape"]:
    """An index below `count` from a random word: word // floor((2**32 - 1) / count).

    A result of `count` or more is a miss. The others are exactly uniform.
    """
    return random // (np.uint32(2**32 - 1) // jnp.asarray(count, jnp.uint32))


def candidate_words(
    keys: UInt32[Array, "count 2"], numbers: UInt32[Array, " count"], counters: UInt32[Array, " counters"]
) -> tuple[UInt32[Array, "counters count"], UInt32[Array, "counters count"]]:
    """Two random words for each counter of each numbered candidate."""
    return computed_once(lambda: random_words(keys, numbers, counters[:, None]), numbers[0] != RESERVED)
