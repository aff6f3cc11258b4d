"""From a user's seed to the two words of a key, and to further keys that are independent of it."""

from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.computing.tracing import is_key
from srsb_jax.errors import InputError
from srsb_jax.samplers.bits.threefry import RESERVED, Words, random_words, threefry


def seed_key(seed: Seed) -> np.ndarray:
    """The two key words of an int or a JAX key. `seed` and `jax.random.key(seed)` agree below 2**32."""
    if isinstance(seed, Integral):
        value = validate.whole("seed", seed, most=2**64 - 1)
        return np.array([value >> 32, value & 0xFFFFFFFF], np.uint32)
    if is_key(seed):
        seed = jax.random.key_data(seed)  # type: ignore[arg-type]
    words = np.asarray(seed)
    if not is_one_key(words):
        raise InputError(f"seed is {seed!r}. Give a whole number or a single JAX key.")
    return two_words(words)


def is_one_key(words: Words) -> bool:
    """Whether these are the words of a single key of one of JAX's generators."""
    return words.dtype == np.uint32 and words.shape in ((2,), (4,))


def two_words(words: Words) -> Words:
    """A key of four words, such as an RBG key, is hashed to two."""
    if len(words) == 2:
        return words
    return words.__array_namespace__().concat(threefry(words[None, :2], words[2], words[3]))


def derived_key(seed: Seed, stream: int) -> np.ndarray:
    """A key that is independent of `seed` itself and of its other streams."""
    return np.concatenate(threefry(seed_key(seed)[None], RESERVED, np.uint32(stream)))


def generator(seed: Seed) -> np.random.Generator:
    """A NumPy generator for data that is drawn on the host."""
    return np.random.default_rng(seed_key(seed))


def population_keys(key: Words, replications: Words | np.uint32) -> jax.Array:
    """JAX keys for these replications' own populations. No search has this address."""
    words = jnp.stack(random_words(key, replications, RESERVED), axis=-1)
    return jax.random.wrap_key_data(words, impl="threefry2x32")
