"""What a step takes and gives, whatever its base design."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from srsb_jax.design.rule import Rule
from srsb_jax.sampling.bits import RESERVED, random_words
from srsb_jax.sampling.orders import Orders

Assignment = Shaped[Array, "paths units"]  # true or false for two arms, and the arm's number for more


class Method(NamedTuple):
    """The part of a design that shapes the compiled program."""

    sampler: str
    block_capacity: int  # the most units that a block of halves can hold; 0 if there are never blocks
    group: int  # consecutive paths that share their pools
    accelerator: bool
    may_be_whole: bool = True  # if not, there are always blocks, and the code for a whole is left out


class Random(NamedTuple):
    """Each path's random words for one search."""

    shared: UInt32[Array, "*searches paths 2"]  # the key of its group's pool
    coins: UInt32[Array, "*searches paths"]
    picks: UInt32[Array, "*searches paths"]  # its order of the units
    spare: UInt32[Array, "*searches paths"]
    leads: Bool[Array, " paths"]  # a group's first path keeps the natural order, and so draws what a group of one would


class Address(NamedTuple):
    """Where the randomness comes from: path `i` of this chunk is replication `first + i`.

    A chunk is a whole number of groups, or lies within one.
    """

    key: UInt32[Array, " 2"]
    orders: Orders | None  # None for groups of one
    first: Int[Array, ""]
    wanted: Int[Array, ""]  # paths after this many are padding
    period: Int[Array, ""]

    def random(self, paths: int, group: int, search: int | Array, searches: int = 32) -> Random:
        """For these of the period's `searches`."""
        replication = self.first.astype(jnp.uint32) + lax.iota(np.uint32, paths)
        leader = replication & ~np.uint32(group - 1)
        streams = jnp.asarray(searches * self.period + search).astype(jnp.uint32)[..., None]
        own, shared = (jnp.stack(random_words(self.key, each, streams), axis=-1) for each in (replication, leader))
        coins, picks = random_words(own, RESERVED, RESERVED)
        # Fused into a gather's index, Threefry takes the LLVM of JAX 0.11.1 exponential time to compile.
        coins, picks, spare = map(lax.optimization_barrier, (coins, picks, own[..., 0]))
        return Random(shared, coins, picks, spare, replication == leader)


class Balance(NamedTuple):
    """How well each block of halves was balanced, by previous treatment. In other cases the first has the total."""

    distance: Float[Array, "paths 2"]
    threshold: Float[Array, "paths 2"]
    accepted: Bool[Array, "paths 2"]
    rank: Int[Array, "paths 2"]
    draws: Int[Array, "paths 2"]

    @classmethod
    def of_blocks(cls, *parts: Shaped[Array, "blocks paths"]) -> "Balance":
        pairs = zip(parts, (0, np.inf, True, 0, 0), strict=True)
        return cls(*(jnp.pad(x.T, ((0, 0), (0, 2 - len(x))), constant_values=empty) for x, empty in pairs))

    @classmethod
    def undrawn(cls, paths: int) -> "Balance":
        return cls.of_blocks(*(jnp.zeros((0, paths), kind) for kind in (float, float, bool, jnp.int32, jnp.int32)))


class Drawn(NamedTuple):
    assignment: Assignment
    slots: Int[Array, "paths units"] | None  # what the next draw blocks on, if not the assignment
    balance: Balance

    @property
    def blocks(self) -> Array:
        if self.slots is None:
            return self.assignment
        return self.slots


def in_force(rule: Rule, period: Array, thresholds: Array) -> Array:
    return jnp.where((period > 0) | rule.balance_first, thresholds, jnp.inf)
