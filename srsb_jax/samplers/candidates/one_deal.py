"""A single uniformly random split of very many units into groups of given sizes, within each cell.

It is made one plane at a time. Each unit that is still open tosses a weighted coin. Random *aims* at the cell's units
then strike those that they hit from the side that came out too large, until it has its size. No step tells two units
of a cell apart. The aims are made a round at a time, but the result is as if they came one by one.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from srsb_jax.computing.arrays import Tensor
from srsb_jax.samplers.bits.indexing import PAST_ANY_END, computed_once, running_count, take
from srsb_jax.samplers.bits.packing import first_bits
from srsb_jax.samplers.bits.threefry import RESERVED, random_words, uniform_index

_DIGITS = 12  # of a coin's chance, which then adds less to the strikes than luck does, up to millions of units
_MOST_AIMS = 2**16 - 1  # at a cell in one round
_COUNTERS_OF_A_PLANE = 2**29


class Deal(NamedTuple):
    """Cells that lie one after another, each in words of its own. Unit u of a cell is bit u % 32 of its word u // 32.

    Attributes:
        sizes: of each cell's groups.
        edges: each cell's first word, and the one after the last cell.
        cells, members: each word's cell, and which of its bits are units.
        digits: of the chance that each plane's coin sets a bit, in binary, the lowest first.
    """

    sizes: Int[Tensor, "*stages cells groups"]
    edges: Int[Tensor, "*stages cells+1"]
    cells: Int[Tensor, "*stages words"]
    members: UInt32[Tensor, "*stages words"]
    digits: Bool[Tensor, "*stages planes digits"]

    @classmethod
    def of(cls, sizes: Int[np.ndarray, "stages cells groups"], words: int) -> "Deal":
        """In this many `words`. Those after the last cell are empty."""
        counts = sizes.sum(2)
        edges = np.pad(np.cumsum(-(-counts // 32), axis=1), ((0, 0), (1, 0)))
        numbers = np.arange(words)
        cells = np.stack([np.searchsorted(own[1:-1], numbers, "right") for own in edges])
        earlier = 32 * (numbers - np.take_along_axis(edges, cells, axis=1))
        members = (1 << (np.take_along_axis(counts, cells, axis=1) - earlier).clip(0, 32)) - 1

        from_each_group_on = sizes.sum(1)[:, ::-1].cumsum(1)[:, ::-1]
        chances = from_each_group_on[:, 1:] / from_each_group_on[:, :-1]
        length = 1 if (np.abs(chances - 0.5) < 2.0**-_DIGITS).all() else _DIGITS
        digits = np.round(chances * 2**length).astype(int)[..., None] >> np.arange(length) & 1
        return cls(
            sizes=sizes.astype(np.int32),
            edges=edges.astype(np.int32),
            cells=cells.astype(np.int32),
            members=members.astype(np.uint32),
            digits=digits == 1,
        )

    @classmethod
    def of_halves(cls, size: Int[Array, ""], words: int) -> "Deal":
        """One cell, whose `size` is known only on the device. Its second group has the extra unit of an odd size."""
        return cls(
            sizes=jnp.stack([size // 2, (size + 1) // 2])[None],
            edges=np.array([0, words], np.int32),
            cells=np.zeros(words, np.int32),
            members=first_bits(size[None], words)[:, 0],
            digits=np.ones((1, 1), bool),
        )

    def counts(self, words: UInt32[Array, " words"]) -> Int[Array, " cells"]:
        """The bits that are set in each cell."""
        in_words = lax.population_count(words).astype(jnp.int32)
        if len(self.sizes) == 1:
            return in_words.sum(keepdims=True, dtype=jnp.int32)
        so_far = lax.cumsum(in_words)
        return jnp.diff(take(jnp.pad(so_far, (1, 0)), jnp.asarray(self.edges)))


class _Side(NamedTuple):
    words: UInt32[Array, " words"]
    excess: Int[Array, " cells"]  # how many units are still to go
    counter: UInt32[Array, ""]  # the first that has not been used


def one_deal(
    key: UInt32[Array, " 2"], number: UInt32[Array, ""], deal: Deal, accelerator: bool = False
) -> UInt32[Array, "planes words"]:
    """Split number `number` under this key. A plane's bit says whether a unit's group comes after that plane's."""
    # An accelerator gets so many aims that one round is all but sure to do, even for a group of one in 20.
    aims = (20 if accelerator else 2) * math.isqrt(32 * len(deal.members) // len(deal.sizes))
    planes = [jnp.asarray(deal.members)]
    for plane, digits in enumerate(deal.digits):
        wanted = deal.sizes[:, plane + 1 :].sum(1, dtype=np.int32)
        counter = np.uint32(plane * _COUNTERS_OF_A_PLANE)
        still_open = deal._replace(members=planes[-1], digits=digits)
        planes.append(_subset(key, number, counter, still_open, wanted, min(aims, _MOST_AIMS)))
    return jnp.stack(planes[1:])


def _subset(
    key: UInt32[Array, " 2"],
    number: UInt32[Array, ""],
    counter: np.uint32,
    deal: Deal,
    wanted: Int[Tensor, " cells"],
    aims: int,
) -> UInt32[Array, " words"]:
    """So many of each cell's members. The `deal` has the digits of one plane."""
    words = len(deal.members)
    cells = len(wanted)
    for_coins = math.ceil(len(deal.digits) / 2) * words

    def one_round(side: _Side) -> _Side:
        counters = side.counter + cells * lax.iota(np.uint32, aims) + lax.iota(np.uint32, cells)[:, None]
        random = computed_once(lambda: random_words(key, number, counters)[0], number != RESERVED)
        return _strike(side, deal, random)._replace(counter=side.counter + cells * aims)

    def after_two_digits(toss: Array, first: int) -> Array:
        """Each digit halves the chance so far, and adds a half if it is set."""
        coins = random_words(key, number, counter + first // 2 * words + lax.iota(np.uint32, words))
        for digit, coin in zip(deal.digits[first : first + 2], coins, strict=False):
            toss = jnp.where(digit, toss | coin, toss & coin)
        return toss

    toss = jnp.zeros(words, jnp.uint32)
    for first in range(0, len(deal.digits), 2):
        toss = computed_once(partial(after_two_digits, toss, first), number != RESERVED)
    excess = deal.counts(toss & deal.members) - wanted
    is_reversed = excess < 0 if cells == 1 else take(excess < 0, jnp.asarray(deal.cells))
    start = _Side(jnp.where(is_reversed, ~toss, toss) & deal.members, abs(excess), jnp.uint32(counter + for_coins))
    with jax.named_scope("strikes"):
        side = lax.while_loop(lambda side: (side.excess > 0).any(), one_round, start).words
    return jnp.where(is_reversed, ~side, side) & deal.members


def _strike(side: _Side, deal: Deal, random: UInt32[Array, "cells aims"]) -> _Side:
    """Take out the first units that are hit in each cell. Of several aims at one unit, only the first can hit it."""
    sizes = deal.sizes.sum(1, keepdims=True, dtype=np.int32)
    aims = uniform_index(random, jnp.asarray(sizes)).astype(jnp.int32)
    units = jnp.where(aims < sizes, 32 * jnp.asarray(deal.edges)[:-1, None] + aims, PAST_ANY_END)
    turns = lax.broadcasted_iota(np.uint16, units.shape, 1)
    no_turns = jnp.full(32 * len(side.words), _MOST_AIMS, jnp.uint16)
    first_turns = no_turns.at[units].min(turns, mode="drop", wrap_negative_indices=False)
    bits = np.uint32(1) << (units & 31).astype(jnp.uint32)
    hits = (aims < sizes) & (take(first_turns, units) == turns) & (take(side.words, units >> 5) & bits != 0)
    struck = hits & (running_count(hits) <= side.excess[:, None])
    words = side.words.at[units >> 5].add(jnp.where(struck, -bits, 0), mode="drop", wrap_negative_indices=False)
    return side._replace(words=words, excess=side.excess - struck.sum(1, dtype=jnp.int32))
