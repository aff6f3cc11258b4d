"""The base design: a uniformly random half, without sorting and from about two random bits a unit.

Toss a coin for every unit and keep the larger side. It is about sqrt(N)/2 units too large, so strike out randomly
addressed units until half are left. No step tells one unit from another, so every half is equally likely. The number
of steps is fixed; a candidate that needs more is incomplete, which depends on counts alone and keeps the rest uniform.
An incomplete candidate is not a draw.

`verify` draws stored periods again, so the constants here and the order in which words are used must not change.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.sampling.bits import random_words, uniform_index, word_count
from srsb_jax.sampling.indexing import take

_PAIRED_UNITS = 448  # up to here, a step strikes two units
_SEVERAL_UNITS = 2048  # up to here, the most even of three tosses halves the strikes
_SHORT_UNITS = 2**14  # up to here, 16 random bits make an address
_ONE = np.uint32(1)


@dataclass(frozen=True)
class Halves:
    """A pool of halves, for problems of at most `units` units."""

    units: int
    planes = 1
    separable = True

    def contrasts(self, bits: Float[Array, "lanes bits batch"], units: int) -> Float[Array, "lanes units batch"]:
        return bits[:, :units]

    def __call__(
        self, keys: UInt32[Array, "count 2"], numbers: UInt32[Array, " count"], sizes: Int[Array, " count"]
    ) -> tuple[UInt32[Array, "count words"], Bool[Array, " count"]]:
        """Candidates of ceil(size / 2) among the first `size` units, and which of them are complete."""
        words = word_count(self.units)
        several = self.units <= _SEVERAL_UNITS
        # Half of all addresses hit the larger side, so this many complete five candidates in six.
        addresses = math.ceil((0.65 if several else 1.25) * math.sqrt(self.units)) + 2
        tossed = words if several else -(-words // 2)
        aimed = -(-addresses // (4 if self.units <= _SHORT_UNITS else 2))
        counters = np.r_[:tossed, words : words + aimed].astype(np.uint32)
        # With the candidates on the last axis, and fused with nothing, the generator is vectorized.
        random = jnp.stack(lax.optimization_barrier(random_words(keys, numbers, counters[:, None])))
        return jax.vmap(self._half, (2, 2, 0))(random[:, :tossed], random[:, tossed:], sizes)

    def _half(
        self, coins: UInt32[Array, "2 tossed"], aims: UInt32[Array, "2 aimed"], size: Int[Array, ""]
    ) -> tuple[UInt32[Array, " words"], Bool[Array, ""]]:
        units = self.units
        words = word_count(self.units)
        members = (_ONE << jnp.clip(size - 32 * lax.iota(np.int32, words), 0, 32).astype(jnp.uint32)) - _ONE
        if units <= _SEVERAL_UNITS:
            first, *others = (*coins, coins[0] ^ coins[1])
        else:
            first, *others = (coins.ravel()[:words],)
        side, count = _larger_side(first, members, size)
        for toss in others:
            other, other_count = _larger_side(toss, members, size)
            side = jnp.where(other_count < count, other, side)
            count = jnp.minimum(other_count, count)

        if units > _SHORT_UNITS:
            steps = uniform_index(aims, units).reshape(-1, 1)
        else:  # Lemire's (2019) method, on each half of a word
            scaled = jnp.stack([aims & 0xFFFF, aims >> 16], axis=-1) * np.uint32(units)
            pairs = jnp.where(scaled & 0xFFFF < 2**16 % units, units, scaled >> 16)
            if units <= _PAIRED_UNITS:
                steps = pairs.reshape(-1, 2)
            else:
                steps = pairs.swapaxes(1, 2).reshape(-1, 1)
        (side, excess), _ = lax.scan(_strike, (side, count - (size + 1) // 2), steps)
        return side, excess == 0


def _larger_side(toss: Array, members: Array, size: Array) -> tuple[Array, Array]:
    heads = lax.population_count(toss & members).sum(dtype=jnp.int32)
    return jnp.where(2 * heads < size, ~toss, toss) & members, jnp.maximum(heads, size - heads)


def _strike(state: tuple[Array, Array], units: Array) -> tuple[tuple[Array, Array], None]:
    """A step's second address is used only while two units are still to go."""
    side, excess = state
    if len(units) == 1:
        hit = take(side, units[0] >> 5) & (excess > 0).astype(jnp.uint32) << (units[0] & 31)
        hit = jnp.where(units[0] >> 5 < len(side), hit, 0)
        return (side.at[units[0] >> 5].add(-hit, mode="drop"), excess - (hit != 0)), None
    left = side
    for spare, unit in enumerate(units):  # a shift by 32 or more gives zero, so only the unit's own word changes
        left &= ~((excess > spare).astype(jnp.uint32) << unit - 32 * lax.iota(np.uint32, len(side)))
    return (left, excess - lax.population_count(left ^ side).sum(dtype=jnp.int32)), None
