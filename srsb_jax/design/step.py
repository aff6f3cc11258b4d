"""The step: balancing variables in, one period's assignment out, for many paths at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.design import slotted
from srsb_jax.design.arrangement import Arrangement, in_blocks, whole
from srsb_jax.design.drawing import Address, Assignment, Balance, Drawn, Method, in_force
from srsb_jax.design.past import Variables
from srsb_jax.design.rule import Criterion, Rule, criterion
from srsb_jax.sampling.bits import unpack
from srsb_jax.sampling.halves import Halves
from srsb_jax.sampling.indexing import Cut, in_pieces, take_in_rows
from srsb_jax.sampling.problem import Pool, Problems, Splits
from srsb_jax.sampling.search import search
from srsb_jax.sampling.shapes import in_segments, piece_size, swap_lanes
from srsb_jax.sampling.swap import swap


def step(method: Method, rule: Rule, address: Address, variables: Variables, previous: Array) -> Drawn:
    """Draw each path's assignment within the `blocks` of the last draw. The first period has none."""
    if rule.slots is not None:
        return slotted.step(method, rule, address, variables, previous)
    paths, units = previous.shape
    # A fair coin says which half is treated. It makes every sampler symmetric between the arms, and gives an odd
    # group's extra unit to either of them.
    shared, coins, picks, _, leads = address.random(paths, method.group, lax.iota(np.int32, 2), 2)
    piece = piece_size(paths, variables.count, units, method.accelerator)

    def draw(capacity: int) -> Drawn:
        def arrange(cut: Cut) -> Arrangement:
            if address.orders is None:
                ordered = whole(*[lax.broadcasted_iota(np.int32, cut(previous).shape, 1)] * 2)
            else:
                ordered = whole(*address.orders.pick(cut(picks[0]), natural=cut(leads)))
            if capacity:
                return in_blocks(ordered, cut(previous), capacity)
            return ordered

        def pose(cut: Cut) -> tuple[Criterion, Array, Array | None]:
            arranged = arrange(cut)
            members = lax.iota(np.int32, capacity or units) < arranged.sizes[..., None]
            seen = variables.arranged(cut, arranged.units)
            test = _in_force(rule, address.period, seen, members)
            test = test._replace(loadings=in_segments(test.loadings, method.accelerator))
            return test, jnp.broadcast_to(arranged.sizes, test.rank.shape), arranged.places[None] if capacity else None

        def restore(cut: Cut) -> Array:
            bits = unpack(cut(treated))
            return take_in_rows(bits, arrange(cut).places if places is None else cut(places[0]))[None]

        test, sizes, places = in_pieces(pose, paths, piece)
        sizes = jnp.where(lax.iota(np.int32, paths) < address.wanted, sizes, 0)
        found = _split(method, rule, Halves(capacity or units), shared[: len(sizes)], test, sizes)
        treated = (found.words ^ -(coins[: len(sizes), :, None] >> 31)).swapaxes(0, 1).reshape(paths, -1)
        half = unpack(found.words, capacity or units)
        distance = _distance(test.loadings[..., : half.shape[-1]], half)
        return Drawn(in_pieces(restore, paths, piece)[0], None, _balance(test, distance, found.accepted, found.draws))

    if not (method.block_capacity and method.may_be_whole):
        return draw(method.block_capacity)
    return lax.cond(rule.blocked & (address.period > 0), lambda: draw(method.block_capacity), lambda: draw(0))


def _split(
    method: Method,
    rule: Rule,
    pool: Pool,
    keys: UInt32[Array, "blocks paths 2"],
    test: Criterion,
    sizes: Int[Array, "blocks paths"],
) -> Splits:
    """Hand the sampler a row for each block and group."""
    blocks, paths = sizes.shape
    width = min(paths, method.group)
    max_draws = jnp.asarray(rule.max_draws)
    parts = (x.reshape(blocks * paths // width, width, *x.shape[2:]) for x in (test.loadings, sizes, test.thresholds))
    problems = Problems(keys[:, ::width].reshape(-1, 2), *parts)
    if method.sampler == "swap":
        unbalanced = problems._replace(loadings=problems.loadings[:, :, :0])
        start = search(pool, unbalanced, max_draws, method.group, method.accelerator).words
        found = swap(problems, start, max_draws, swap_lanes(len(start), method.accelerator))
    else:
        found = search(pool, problems, max_draws, method.group, method.accelerator)
    return jax.tree.map(lambda part: part.reshape(blocks, paths, *part.shape[2:]), found)


def measure(rule: Rule, period: Array, variables: Variables, previous: Assignment, assignment: Assignment) -> Balance:
    """The balance of a given assignment under the rule that `step` draws by."""
    if rule.slots is not None:
        return slotted.measure(rule, period, variables, previous, assignment)
    test = _in_force(rule, period, jnp.stack([variables.stacked()] * 2), block_members(rule, previous).swapaxes(0, 1))
    distance = _distance(test.loadings, assignment)
    return _balance(test, distance, distance < test.thresholds, jnp.zeros_like(test.rank))


def block_members(rule: Rule, previous: Assignment) -> Bool[Array, "paths 2 units"]:
    second = previous.astype(bool) & rule.blocked
    return jnp.stack([~second, second], axis=1)


def _distance(
    loadings: Float[Array, "blocks paths variables units"], half: Bool[Array, "*#blocks paths units"]
) -> Float[Array, "blocks paths"]:
    return jnp.square(jnp.where(half[..., None, :], loadings, 0).sum(-1)).sum(-1)


def _balance(test: Criterion, distance: Array, accepted: Array, draws: Array) -> Balance:
    return Balance.of_blocks(distance * test.unit, test.thresholds * test.unit, accepted, test.rank, draws)


def _in_force(rule: Rule, period: Array, variables: Array, members: Array) -> Criterion:
    test = criterion(rule, variables, members)
    return test._replace(thresholds=in_force(rule, period, test.thresholds))
