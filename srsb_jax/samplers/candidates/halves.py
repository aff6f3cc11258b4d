"""The base design: a uniformly random half, without sorting and from about two random bits a unit.

Toss a coin for every unit and keep the larger side. It is about sqrt(N)/2 units too large, so strike out randomly
addressed units until half are left. No step tells one unit from another, so every half is equally likely. The number
of steps is fixed; a candidate that needs more is incomplete, which depends on counts alone and keeps the rest uniform.

`verify` draws stored periods again, so the constants here and the order in which words are used must not change.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.samplers.bits.indexing import computed_once, take
from srsb_jax.samplers.bits.packing import count_bits, first_bits, one_bit, word_count
from srsb_jax.samplers.bits.threefry import candidate_words, uniform_index

_PAIRED_UNITS = 448  # up to here, a step strikes two units
_SEVERAL_UNITS = 2048  # up to here, the most even of three tosses halves the strikes
_SHORT_UNITS = 2**14  # up to here, 16 random bits make an address


class _Side(NamedTuple):
    """The larger side of the tosses, while units are struck from it."""

    words: UInt32[Array, "words count"]
    excess: Int[Array, " count"]  # how many are still to go


@dataclass(frozen=True)
class UniformHalves:
    """A `Pool` of halves, for problems of at most `units` units. A half has ceil(size / 2) of them."""

    units: int
    distance: Callable[[Array], Array] | None = None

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

        # With the candidates on the last axis, all steps are vectorized.
        counters = np.r_[:for_coins, words : words + for_addresses].astype(np.uint32)
        first, second = candidate_words(keys, numbers, jnp.asarray(counters))
        side = self._larger_side(first[:for_coins], second[:for_coins], sizes)
        aims = jnp.stack([first[for_coins:], second[for_coins:]])
        strike = _strike_two if self.units <= min(_PAIRED_UNITS, _SHORT_UNITS) else _strike_one

        def one_step(state: tuple[_Side, Array], following: Array) -> tuple[tuple[_Side, Array], None]:
            return (strike(*state), following), None

        # Each step fetches the next one's addresses, because fetching and striking at once is not vectorized.
        steps = self._addresses(aims)
        (half, _), _ = lax.scan(one_step, (side, steps[0]), jnp.roll(steps, -1, axis=0))
        return half.words.T, half.excess == 0

    def _larger_side(
        self, first: UInt32[Array, "coins count"], second: UInt32[Array, "coins count"], sizes: Int[Array, " count"]
    ) -> _Side:
        """The members that show heads or those that show tails, whichever are more, in the most even toss."""
        words = word_count(self.units)
        members = first_bits(sizes, words)
        if self.units <= _SEVERAL_UNITS:
            tosses = [first, second, first ^ second]
        else:
            tosses = [jnp.concatenate([first, second])[:words]]
        heads = computed_once(lambda: [count_bits(toss & members) for toss in tosses], sizes[0] >= 0)

        def of(toss: Array, heads: Array) -> _Side:
            excess = jnp.maximum(heads, sizes - heads) - (sizes + 1) // 2
            return _Side(jnp.where(2 * heads < sizes, ~toss, toss) & members, excess)

        best, *others = map(of, tosses, heads)
        for other in others:
            words_of_better = jnp.where(other.excess < best.excess, other.words, best.words)
            best = _Side(words_of_better, jnp.minimum(other.excess, best.excess))
        return best

    def _addresses(self, aims: UInt32[Array, "2 counters count"]) -> UInt32[Array, "steps per_step count"]:
        """Uniform units to strike at. An address of `units` or more is a miss."""
        count = aims.shape[-1]
        if self.units > _SHORT_UNITS:
            return uniform_index(aims, self.units).reshape(-1, 1, count)
        # Lemire's (2019) method, on each half of a word.
        halves = np.array([[0], [16]], np.uint32)
        if self.units <= _PAIRED_UNITS:
            scaled = (aims.reshape(-1, 1, count) >> halves & 0xFFFF) * np.uint32(self.units)
        else:
            scaled = ((aims[:, None] >> halves[..., None] & 0xFFFF) * np.uint32(self.units)).reshape(-1, 1, count)
        is_miss = scaled & 0xFFFF < 2**16 % self.units
        return jnp.where(is_miss, self.units, scaled >> 16)


def _strike_one(side: _Side, units: UInt32[Array, "1 count"]) -> _Side:
    """With many words, only the unit's own is read and written."""
    words, count = side.words.shape
    word = units[0] >> 5
    place = word * count + lax.iota(np.uint32, count)
    aimed = (side.excess > 0).astype(jnp.uint32) << (units[0] & 31)
    hit = jnp.where(word < words, take(side.words.ravel(), place) & aimed, 0)
    left = side.words.ravel().at[place].add(-hit, mode="drop").reshape(words, count)
    return _Side(left, side.excess - (hit != 0))


def _strike_two(side: _Side, units: UInt32[Array, "2 count"]) -> _Side:
    """With few words, all are masked at once. The second address is used only while two units are still to go."""
    left = side.words
    for spare, unit in enumerate(units):
        left &= ~one_bit(unit, side.excess > spare, len(left))
    return _Side(left, side.excess - count_bits(left ^ side.words))
