"""The step: balancing variables in, one period's assignment out, for many paths at once."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.design.rule import Criterion, Rule, criterion
from srsb_jax.sampling.bits import RESERVED, threefry, unpack
from srsb_jax.sampling.problem import Problems
from srsb_jax.sampling.rejection import reject
from srsb_jax.sampling.swap import swap

Variables = Float[Array, "paths variables units"]
Assignment = Bool[Array, "paths units"]


class Method(NamedTuple):
    """The part of a design that shapes the compiled program."""

    sampler: str
    block_capacity: int  # the most units that a block can hold; 0 if the design is not blocked
    accelerator: bool
    may_be_first: bool = True  # if not, a blocked design needs no code for the first period


class Address(NamedTuple):
    """Where the randomness comes from: path `i` of this batch is replication `first + i`."""

    key: UInt32[Array, " 2"]
    first: Int[Array, ""]
    wanted: Int[Array, ""]  # paths after this many are padding
    period: Int[Array, ""]


class Balance(NamedTuple):
    """How well each block was balanced. Blocks are by previous treatment; without blocks the second is empty."""

    distance: Float[Array, "paths 2"]
    threshold: Float[Array, "paths 2"]
    accepted: Bool[Array, "paths 2"]
    rank: Int[Array, "paths 2"]
    draws: Int[Array, "paths 2"]


def step(
    method: Method, rule: Rule, address: Address, variables: Variables, previous: Assignment
) -> tuple[Assignment, Balance]:
    """Draw each path's assignment. The first period has no previous assignment, and so no blocks."""
    paths, _, units = variables.shape

    def whole() -> tuple[Assignment, Balance]:
        halves, balance = _split(method, rule, address, variables[:, None], jnp.full((1, 1), units, jnp.int32))
        empty = Balance(0, jnp.inf, True, 0, 0)  # type: ignore[arg-type]
        return halves[:, 0], jax.tree.map(
            lambda x, fill: jnp.pad(x, ((0, 0), (0, 1)), constant_values=fill), balance, empty
        )

    def by_blocks() -> tuple[Assignment, Balance]:
        # Each block moves to the front of a row of its own, so that two blocks cost as much as one whole.
        capacity, index = method.block_capacity, jnp.arange(units, dtype=jnp.int32)
        treated = jnp.cumsum(previous, axis=1, dtype=jnp.int32)
        place = jnp.minimum(jnp.where(previous, capacity + treated - 1, index - treated), 2 * capacity - 1)
        source = jax.vmap(lambda row: jnp.zeros(2 * capacity, jnp.int32).at[row].set(index))(place)
        gathered = jnp.take_along_axis(variables, source[:, None], axis=2, mode="clip")
        blocks = gathered.reshape(paths, variables.shape[1], 2, capacity).transpose(0, 2, 1, 3)
        sizes = jnp.stack([units - treated[:, -1], treated[:, -1]], axis=1)
        halves, balance = _split(method, rule, address, blocks, sizes)
        return jnp.take_along_axis(halves.reshape(paths, -1), place, axis=1, mode="clip"), balance

    if not method.block_capacity:
        return whole()
    return lax.cond(address.period == 0, whole, by_blocks) if method.may_be_first else by_blocks()


def measure(
    blocked: bool, rule: Rule, period: Array, variables: Variables, previous: Assignment, assignment: Assignment
) -> Balance:
    """The balance of a given assignment under the rule that `step` draws by."""
    members = block_members(blocked, previous)
    test = _in_force(rule, period, jnp.stack([variables] * 2, axis=1), members)
    distance = jnp.square(jnp.where(assignment[:, None, None], test.loadings, 0).sum(-1)).sum(-1)
    accepted = distance < test.thresholds
    return Balance(distance * test.unit, test.thresholds * test.unit, accepted, test.rank, jnp.zeros_like(test.rank))


def block_members(blocked: bool, previous: Assignment) -> Bool[Array, "paths 2 units"]:
    second = previous & blocked
    return jnp.stack([~second, second], axis=1)


def _in_force(rule: Rule, period: Array, variables: Array, members: Array) -> Criterion:
    test = criterion(rule, variables, members)
    return test._replace(thresholds=jnp.where((period > 0) | rule.balance_first, test.thresholds, jnp.inf))


def _split(
    method: Method,
    rule: Rule,
    address: Address,
    variables: Float[Array, "paths blocks variables units"],
    sizes: Int[Array, "#paths blocks"],
) -> tuple[Bool[Array, "paths blocks units"], Balance]:
    paths, blocks, _, units = variables.shape
    test = _in_force(rule, address.period, variables, jnp.arange(units) < sizes[..., None])
    replication = (address.first + jnp.arange(paths)).astype(jnp.uint32)[:, None]
    stream = (2 * address.period + jnp.arange(blocks)).astype(jnp.uint32)
    keys = jnp.stack(threefry(address.key, replication, stream), axis=-1)
    parts = Problems(keys, test.loadings, jnp.broadcast_to(sizes, (paths, blocks)), test.thresholds)
    problems = jax.tree.map(lambda x: x.reshape(paths * blocks, *x.shape[2:]), parts)

    sample = swap if method.sampler == "swap" else partial(reject, accelerator=method.accelerator)
    found = sample(problems, jnp.asarray(rule.max_draws), blocks * address.wanted)
    # A fair coin says which half is treated. It makes every sampler symmetric between the arms, and gives an odd
    # group's extra unit to either of them.
    coin = threefry(problems.keys, RESERVED, RESERVED)[0] >> 31
    halves = unpack(found.words ^ -coin[:, None], units).reshape(paths, blocks, units)
    distance, accepted, draws = (x.reshape(paths, blocks) for x in found[1:])
    return halves, Balance(distance * test.unit, test.thresholds * test.unit, accepted, test.rank, draws)
