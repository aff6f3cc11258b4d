"""The base design: a uniformly random half, without sorting and from about two random bits a unit.

Toss a coin for every unit and keep the larger side. It is about sqrt(N)/2 units too large, so strike out randomly
addressed units until half are left. No step tells one unit from another, so every half is equally likely. The number
of steps is fixed; a candidate that needs more is incomplete, which depends on counts alone and keeps the rest uniform.

`verify` draws stored periods again, so the constants here and the order in which words are used must not change.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.samplers.bits.indexing import take
from srsb_jax.samplers.bits.packing import count_bits, first_bits, one_bit, word_count
from srsb_jax.samplers.bits.threefry import random_words, uniform_index

_PAIRED_UNITS = 448  # up to here, a step strikes two units
_SEVERAL_UNITS = 2048  # up to here, the most even of three tosses halves the strikes
_SHORT_UNITS = 2**14  # up to here, 16 random bits make an address


class _Side(NamedTuple):
    """The larger side of the tosses, while units are struck from it."""

    words: UInt32[Array, " words"]
    excess: Int[Array, ""]  # how many are still to go


@dataclass(frozen=True)
class Halves:
    """A `Pool` of halves, for problems of at most `units` units. A half has ceil(size / 2) of them."""

    units: int

    planes = 1
    separable = True

    def contrasts(self, bits: Float[Array, "lanes bits batch"], units: int) -> Float[Array, "lanes units batch"]:
        return bits[:, :units]

    def __call__(
        self, keys: UInt32[Array, "count 2"], numbers: UInt32[Array, " count"], sizes: Int[Array, " count"]
    ) -> tuple[UInt32[Array, "count words"], Bool[Array, " count"]]:
        words = word_count(self.units)
        # Half of all addresses hit the larger side, so these many complete five candidates in six.
        if self.units <= _SEVERAL_UNITS:
            addresses = math.ceil(0.65 * math.sqrt(self.units)) + 2
            for_coins = words
        else:
            addresses = math.ceil(1.25 * math.sqrt(self.units)) + 2
            for_coins = math.ceil(words / 2)
        addresses_in_a_counter = 4 if self.units <= _SHORT_UNITS else 2
        for_addresses = math.ceil(addresses / addresses_in_a_counter)

        counters = np.r_[:for_coins, words : words + for_addresses].astype(np.uint32)
        # With the candidates on the last axis, and fused with nothing, the generator is vectorized.
        random = jnp.stack(lax.optimization_barrier(random_words(keys, numbers, counters[:, None])))
        return jax.vmap(self._half, (2, 2, 0))(random[:, :for_coins], random[:, for_coins:], sizes)

    def _half(
        self, coins: UInt32[Array, "2 for_coins"], aims: UInt32[Array, "2 for_addresses"], size: Int[Array, ""]
    ) -> tuple[UInt32[Array, " words"], Bool[Array, ""]]:
        """One candidate, and whether it is complete."""
        words = word_count(self.units)
        members = first_bits(size, words)
        if self.units <= _SEVERAL_UNITS:
            tosses = [coins[0], coins[1], coins[0] ^ coins[1]]
        else:
            tosses = [coins.ravel()[:words]]

        side, count = _larger_side(tosses[0], members, size)
        for toss in tosses[1:]:
            other_side, other_count = _larger_side(toss, members, size)
            side = jnp.where(other_count < count, other_side, side)
            count = jnp.minimum(other_count, count)

        strike = _strike_two if self.units <= min(_PAIRED_UNITS, _SHORT_UNITS) else _strike_one
        half, _ = lax.scan(strike, _Side(side, count - (size + 1) // 2), self._addresses(aims))
        return half.words, half.excess == 0

    def _addresses(self, aims: UInt32[Array, "2 for_addresses"]) -> UInt32[Array, "steps per_step"]:
        """Uniform units to strike at. An address of `units` or more is a miss."""
        if self.units > _SHORT_UNITS:
            return uniform_index(aims, self.units).reshape(-1, 1)
        # Lemire's (2019) method, on each half of a word.
        scaled = jnp.stack([aims & 0xFFFF, aims >> 16], axis=-1) * np.uint32(self.units)
        is_miss = scaled & 0xFFFF < 2**16 % self.units
        pairs = jnp.where(is_miss, self.units, scaled >> 16)
        if self.units <= _PAIRED_UNITS:
            return pairs.reshape(-1, 2)
        return pairs.swapaxes(1, 2).reshape(-1, 1)


def _larger_side(
    toss: UInt32[Array, " words"], members: UInt32[Array, " words"], size: Int[Array, ""]
) -> tuple[UInt32[Array, " words"], Int[Array, ""]]:
    """The members that show heads or those that show tails, whichever are more, and how many they are."""
    heads = count_bits(toss & members)
    side = jnp.where(2 * heads < size, ~toss, toss) & members
    return side, jnp.maximum(heads, size - heads)


def _strike_one(side: _Side, units: UInt32[Array, " 1"]) -> tuple[_Side, None]:
    """With many words, only the unit's own is read and written."""
    word = units[0] >> 5
    aimed = (side.excess > 0).astype(jnp.uint32) << (units[0] & 31)
    hit = jnp.where(word < len(side.words), take(side.words, word) & aimed, 0)
    return _Side(side.words.at[word].add(-hit, mode="drop"), side.excess - (hit != 0)), None


def _strike_two(side: _Side, units: UInt32[Array, " 2"]) -> tuple[_Side, None]:
    """With few words, all are masked at once. The second address is used only while two units are still to go."""
    left = side.words
    for spare, unit in enumerate(units):
        left &= ~one_bit(unit, side.excess > spare, len(left))
    return _Side(left, side.excess - count_bits(left ^ side.words)), None
