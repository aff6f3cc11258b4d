"""Uniformly random halves, without sorting and with one to three random bits a unit.

Toss a coin for every unit and keep the larger side. It is about sqrt(N)/2 units too large, so strike out randomly
addressed units until half are left. A small group starts from the most even of three tosses, and so needs half the
strikes. No step tells one unit from another, so every half is equally likely. The number of steps is fixed;
candidates that need more are dropped, which depends on counts alone and keeps the rest uniform. A dropped candidate
is not a draw.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from srsb_jax.sampling.bits import threefry, uniform_index, uniform_pair, word_count
from srsb_jax.sampling.fusion import computed_once, sum_rows

Packed = UInt32[Array, "words lanes batch"]
Counts = Int[Array, "lanes batch"]
Steps = UInt32[Array, "steps lanes batch"]

# Up to this many units, comparing an address with every word beats a gather and a scatter.
_SWEEP_UNITS = 448
# Up to this many units, a second random bit for each costs less than the strikes that it saves.
_SEVERAL_UNITS = 2048
# Up to this many units, 16 random bits make an address.
_SHORT_UNITS = 2**14
_ONE = np.uint32(1)


def random_halves(
    keys: UInt32[Array, "lanes 2"], numbers: UInt32[Array, "lanes batch"], sizes: Int[Array, " lanes"], units: int
) -> tuple[Packed, Bool[Array, "lanes batch"]]:
    """The candidates with these `numbers`: ceil(size / 2) of each lane's first `size` units, and which are complete."""
    words = word_count(units)
    sweep, several = units <= _SWEEP_UNITS, units <= _SEVERAL_UNITS
    # Half of all addresses hit the larger side, so this many finish five candidates in six; more cost more than
    # they save.
    addresses = math.ceil((0.65 if several else 1.25) * math.sqrt(units)) + 2

    def random(first: int, count: int) -> tuple[Array, Array]:
        """At least `count` words for each candidate, in two arrays."""
        return threefry(keys[:, None], numbers, first + jnp.arange(-(-count // 2), dtype=jnp.uint32)[:, None, None])

    filled = jnp.clip(sizes - 32 * jnp.arange(words, dtype=jnp.int32)[:, None], 0, 32).astype(jnp.uint32)
    members = jnp.where(filled == 32, ~np.uint32(0), (_ONE << filled) - _ONE)[..., None]
    size = sizes[:, None]
    if several:
        first, second = (toss & members for toss in random(0, 2 * words))
        heads, count = _most_even(computed_once(first, second, first ^ second), size)
    else:
        heads = jnp.concatenate(computed_once(*random(0, words)))[:words] & members
        count = _count(heads)
    larger = jnp.where(2 * count < size, heads ^ members, heads)
    count, half = jnp.maximum(count, size - count), (size + 1) // 2

    if units > _SHORT_UNITS:
        steps = uniform_index(jnp.concatenate(computed_once(*random(words, addresses))), units)
    else:
        pairs = [uniform_pair(word, units) for word in random(words, -(-addresses // 2))]
        singles = [address for pair in pairs for address in (pair & 0xFFFF, pair >> 16)]
        steps = jnp.concatenate(computed_once(*(pairs if sweep else singles)))
    if sweep:
        halves, count = _strike_by_sweep(larger, count, half, steps)
    else:
        halves, count = _strike_by_scatter(larger, count, half, steps, units)
    return halves, count == half


def first_halves(
    keys: UInt32[Array, "problems 2"], sizes: Int[Array, " problems"], units: int
) -> UInt32[Array, "problems words"]:
    """Each problem's first complete candidate: complete randomization."""

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, halves, found = state
        candidates, complete = random_halves(keys, jnp.full(found.shape, number), sizes, units)
        return number + 1, jnp.where(found, halves, candidates), found | complete

    found = jnp.zeros((len(keys), 1), bool)
    start = jnp.uint32(0), jnp.zeros((word_count(units), *found.shape), jnp.uint32), found
    return lax.while_loop(lambda state: ~state[2].all(), attempt, start)[1][..., 0].T


def _count(words: Packed) -> Counts:
    return sum_rows(lax.population_count(words)).astype(jnp.int32)


def _most_even(tosses: tuple[Packed, ...], size: Array) -> tuple[Packed, Counts]:
    """The toss whose count of heads is nearest to half, and that count."""
    counts = computed_once(*map(_count, tosses))
    heads, count = tosses[0], counts[0]
    for toss, other in zip(tosses[1:], counts[1:], strict=True):
        nearer = jnp.abs(2 * other - size) < jnp.abs(2 * count - size)
        heads, count = jnp.where(nearer, toss, heads), jnp.where(nearer, other, count)
    return heads, count


def _strike_by_sweep(side: Packed, count: Counts, half: Array, pairs: Steps) -> tuple[Packed, Counts]:
    """Two addresses a step, 16 bits each; the second is used only while two units are still to go."""
    rows = jnp.arange(len(side), dtype=jnp.uint32)[:, None, None]

    def checksum(side: Packed) -> Array:
        """A struck unit lowers this by 2 ** (unit % 16), which counts the hits for less than a popcount."""
        return sum_rows((side & 0xFFFF) + (side >> 16))

    def step(state: tuple[Array, Array, Array], pair: Array) -> tuple[tuple[Array, Array, Array], None]:
        side, count, before = state
        for spare, unit in enumerate((pair & 0xFFFF, pair >> 16)):
            # A shift by 32 or more gives zero, so only the unit's own word changes.
            side &= ~((count > half + spare).astype(jnp.uint32) << unit - 32 * rows)
        after, both = checksum(side), (_ONE << (pair & 15)) + (_ONE << (pair >> 16 & 15))
        # The count rides in the loop's state: computed where it is used, XLA repeats it for every word.
        return (side, count - (before != after) - (before - after == both), after), None

    return lax.scan(step, (side, count, checksum(side)), pairs)[0][:2]


def _strike_by_scatter(side: Packed, count: Counts, half: Array, addresses: Steps, units: int) -> tuple[Packed, Counts]:
    """One address a step, at a cost that does not grow with the number of units."""
    columns = jnp.arange(count.size, dtype=jnp.uint32)

    def step(state: tuple[Array, Array, Array], unit: Array) -> tuple[tuple[Array, Array, Array], None]:
        side, excess, hit = state
        # Flattened before the loop, the random bits would be made without vector instructions.
        flat, unit = side.ravel(), unit.ravel()
        place = (jnp.minimum(unit, units - 1) >> 5) * len(columns) + columns
        # The hit is counted one step late, from the loop's state, or XLA would gather it twice.
        excess -= hit != 0
        bit = jnp.where((excess > 0) & (unit < units), _ONE << (unit & 31), 0)
        hit = flat.at[place].get(mode="promise_in_bounds") & bit
        flat = flat.at[place].add(-hit, mode="promise_in_bounds", unique_indices=True)
        return (flat.reshape(side.shape), excess, hit), None

    start = side, (count - half).ravel(), jnp.zeros(count.size, jnp.uint32)
    (side, excess, hit), _ = lax.scan(step, start, addresses)
    return side, half + (excess - (hit != 0)).reshape(count.shape)
