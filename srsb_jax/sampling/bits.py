"""Random bits by address, and assignments packed 32 units to a word.

Every random word is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011) of its own address, so no
result depends on how the work was split.
"""

from numbers import Integral
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, UInt32

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.errors import InputError

Words = TypeVar("Words", Array, np.ndarray)

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
BITS = np.arange(32, dtype=np.uint32)
_PARITY = np.uint32(0x1BD11BDA)
# No replication or candidate has this number, so it addresses the side streams: coins and derived seeds.
RESERVED = np.uint32(0xFFFFFFFF)


def threefry(key: Words, first: Words | np.uint32, second: Words | np.uint32) -> tuple[Words, Words]:
    """Two random words for each counter `(first, second)`. `key[..., 2]` broadcasts against the counters."""
    schedule = (key[..., 0], key[..., 1], key[..., 0] ^ key[..., 1] ^ _PARITY)
    a = schedule[0] + first
    b = schedule[1] + second
    for step in range(20):
        turn = _ROTATIONS[step % 8]
        a = a + b
        b = ((b << np.uint32(turn)) | (b >> np.uint32(32 - turn))) ^ a
        if step % 4 == 3:
            injection = step // 4 + 1
            a = a + schedule[injection % 3]
            b = b + schedule[(injection + 1) % 3] + np.uint32(injection)
    return a, b


random_words = jax.jit(threefry)  # on a device; traced once for each shape


def seed_key(seed: Seed) -> np.ndarray:
    """The two key words of an int or a JAX key. `seed` and `jax.random.key(seed)` agree below 2**32."""
    if isinstance(seed, Integral):
        value = validate.whole("seed", seed, most=2**64 - 1)
        return np.array([value >> 32, value & 0xFFFFFFFF], np.uint32)
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    words = np.asarray(seed)
    if words.dtype != np.uint32 or words.shape not in ((2,), (4,)):
        raise InputError(f"seed is {seed!r}. Give a whole number or a single JAX key.")
    if len(words) == 2:
        return words
    return np.concatenate(threefry(words[None, :2], words[2], words[3]))


def derived_key(seed: Seed, stream: int) -> np.ndarray:
    """A key that is independent of `seed` itself and of its other streams."""
    return np.concatenate(threefry(seed_key(seed)[None], RESERVED, np.uint32(stream)))


def generator(seed: Seed) -> np.random.Generator:
    """A NumPy generator for data that is drawn on the host."""
    return np.random.default_rng(seed_key(seed))


def uniform_index(random: UInt32[Array, "*shape"], count: int | Array) -> UInt32[Array, "*shape"]:
    """Exactly uniform below `count`, from a random word. A result of `count` or more is a miss."""
    return random // (np.uint32(2**32 - 1) // jnp.asarray(count, jnp.uint32))


def word_count(units: int) -> int:
    return -(-units // 32)


def unpack(words: UInt32[Array, "*batch words"], units: int | None = None) -> Bool[Array, "*batch units"]:
    bits = lax.optimization_barrier((words[..., None] >> BITS) & 1 != 0)
    return bits.reshape(*words.shape[:-1], -1)[..., :units]
