"""Uniformly random halves, without sorting and with little more than one random bit a unit.

Toss a coin for every unit and keep the larger side. It is about sqrt(N)/2 units too large, so strike out randomly
addressed units until half are left. No step tells one unit from another, so every half is equally likely. The number
of steps is fixed; the few candidates that need more are dropped, which depends on counts alone and keeps the rest
uniform. A dropped candidate is not a draw.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from srsb_jax.sampling.bits import threefry, uniform_index, word_count

Packed = UInt32[Array, "words lanes batch"]
Counts = Int[Array, "lanes batch"]

# Up to this many units, comparing an address with every word beats a gather and a scatter.
_SWEEP_UNITS = 1024
_ONE = np.uint32(1)


def random_halves(
    keys: UInt32[Array, "lanes 2"], numbers: UInt32[Array, "lanes batch"], sizes: Int[Array, " lanes"], units: int
) -> tuple[Packed, Bool[Array, "lanes batch"]]:
    """The candidates with these `numbers`: ceil(size / 2) of each lane's first `size` units, and which are complete."""
    words = word_count(units)
    sweep = units <= _SWEEP_UNITS
    # Half of all addresses hit the larger side, so this many finish about nine candidates in ten.
    addresses = math.ceil(1.8 * math.sqrt(units)) + 2
    rows = jnp.arange(words + (addresses // 2 + 1 if sweep else addresses), dtype=jnp.uint32)
    random = threefry(keys[:, None], numbers, rows[:, None, None])[0]

    filled = jnp.clip(sizes - 32 * jnp.arange(words, dtype=jnp.int32)[:, None], 0, 32).astype(jnp.uint32)
    members = jnp.where(filled == 32, ~np.uint32(0), (_ONE << filled) - _ONE)[..., None]
    heads = random[:words] & members
    count, size = _count(heads), sizes[:, None]
    larger = jnp.where(2 * count < size, heads ^ members, heads)
    half = (size + 1) // 2
    strike = _strike_by_sweep if sweep else _strike_by_scatter
    halves, count = strike(larger, jnp.maximum(count, size - count), half, random[words:], units)
    return halves, count == half


def _count(words: Packed) -> Counts:
    return lax.population_count(words).sum(0, dtype=jnp.uint32).astype(jnp.int32)


def _strike_by_sweep(side: Packed, count: Counts, half: Array, random: Array, units: int) -> tuple[Packed, Counts]:
    """Two addresses a step, 16 bits each; the second is used only while two units are still to go."""
    rows = jnp.arange(len(side), dtype=jnp.uint32)[:, None, None]

    def step(state: tuple[Packed, Counts], word: Array) -> tuple[tuple[Packed, Counts], None]:
        side, count = state
        for spare, bits in enumerate((word & 0xFFFF, word >> 16)):
            unit = uniform_index(bits, 16, units)
            side &= ~jnp.where((unit >> 5 == rows) & (count > half + spare), _ONE << (unit & 31), 0)
        # The count rides in the loop's state: computed where it is used, XLA repeats it for every word.
        return (side, _count(side)), None

    return lax.scan(step, (side, count), random)[0]


def _strike_by_scatter(side: Packed, count: Counts, half: Array, random: Array, units: int) -> tuple[Packed, Counts]:
    """One address a step, at a cost that does not grow with the number of units."""
    columns = np.uint32(count.size)
    unit = uniform_index(random.reshape(len(random), -1), 32, units)
    places = (jnp.minimum(unit, units - 1) >> 5) * columns + jnp.arange(columns, dtype=jnp.uint32)
    bits = jnp.where(unit < units, _ONE << (unit & 31), 0)

    def step(state: tuple[Array, Array], address: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        flat, excess = state
        place, bit = address
        hit = flat.at[place].get(mode="promise_in_bounds") & jnp.where(excess > 0, bit, 0)
        flat = flat.at[place].add(-hit, mode="promise_in_bounds", unique_indices=True)
        return (flat, excess - (hit != 0)), None

    (flat, excess), _ = lax.scan(step, (side.ravel(), (count - half).ravel()), (places, bits))
    return flat.reshape(side.shape), half + excess.reshape(count.shape)
