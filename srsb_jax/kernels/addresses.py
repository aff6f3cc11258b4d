"""Where a draw's randomness comes from. Every random word has an address: seed, replication, period and search."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from srsb_jax.samplers.bits.threefry import RESERVED, random_words


class Randomness(NamedTuple):
    """Each path's random words for one search.

    Attributes:
        pool_keys: the key of its group's pool.
        coins: decide which part of the split gets which arm.
        picks: decide its order of the units.
        spare: for when the coin is a miss.
        leads: a group's first path keeps the natural order, and so draws what a group of one would.
    """

    pool_keys: UInt32[Array, "*searches paths 2"]
    coins: UInt32[Array, "*searches paths"]
    picks: UInt32[Array, "*searches paths"]
    spare: UInt32[Array, "*searches paths"]
    leads: Bool[Array, " paths"]


class Address(NamedTuple):
    """The paths of one draw. They are a whole number of groups, or lie within one.

    Attributes:
        key: the seed's; or one for each path.
        replications: each path's number.
        wanted: false for paths that are padding. Their search costs nothing, and their result means nothing.
        period: from 0.
    """

    key: UInt32[Array, "*paths 2"]
    replications: UInt32[Array, " paths"]
    wanted: Bool[Array, " paths"]
    period: Int[Array, ""]

    def randomness(self, group: int, search: int | Array, searches: int) -> Randomness:
        """For these of the period's `searches`, when `group` paths share a pool."""
        leaders = self.replications & ~np.uint32(group - 1)
        streams = jnp.asarray(searches * self.period + search).astype(jnp.uint32)[..., None]
        own_keys = jnp.stack(random_words(self.key, self.replications, streams), axis=-1)
        pool_keys = jnp.stack(random_words(self.key, leaders, streams), axis=-1)
        coins, picks = random_words(own_keys, RESERVED, RESERVED)
        # Fused into a gather's index, Threefry takes the LLVM of JAX 0.11.1 exponential time to compile.
        coins, picks, spare = map(lax.optimization_barrier, (coins, picks, own_keys[..., 0]))
        return Randomness(pool_keys, coins, picks, spare, self.replications == leaders)
