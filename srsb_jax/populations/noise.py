"""Normal noise that is drawn inside the scan."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from srsb_jax.samplers.bits.threefry import random_words


def random_bits(key: UInt32[Array, " 2"], stream: Array | int, count: int) -> UInt32[Array, " count"]:
    """Those of `jax.random.bits` under `fold_in(key, stream)`. JAX's own loop is several times slower on a CPU."""
    folded = jnp.stack(random_words(key, np.uint32(0), jnp.asarray(stream).astype(jnp.uint32)))
    first, second = random_words(folded, np.uint32(0), lax.iota(np.uint32, count))
    return first ^ second


def normal(key: UInt32[Array, " 2"], stream: Array | int, count: int) -> Float[Array, " count"]:
    """The values that `jax.random.normal` makes of those bits."""
    from_one_to_two = (random_bits(key, stream, count) >> 9 | np.float32(1).view(np.uint32)).view(jnp.float32)
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    uniform = jnp.maximum(lowest, (from_one_to_two - 1) * 2 + lowest)
    return lax.optimization_barrier(np.float32(np.sqrt(2)) * lax.erf_inv(uniform))
