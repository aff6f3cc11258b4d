"""The step for several arms, unequal shares and strata. `slots` explains the design."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.aliases import Tree
from srsb_jax.design.drawing import Address, Balance, Drawn, Method, in_force
from srsb_jax.design.past import Variables
from srsb_jax.design.rule import Rule
from srsb_jax.design.slots import Slots, Stages
from srsb_jax.sampling.arrays import Tensor
from srsb_jax.sampling.bits import uniform_index
from srsb_jax.sampling.indexing import put, row_starts, take, take_in_rows
from srsb_jax.sampling.problem import Problems
from srsb_jax.sampling.search import search
from srsb_jax.sampling.whitening import whiten


def step(
    method: Method, rule: Rule, address: Address, variables: Variables, previous: Int[Array, "paths units"]
) -> Drawn:
    """`previous` has each unit's last slot."""
    design = rule.slots
    (paths, units) = previous.shape
    assert design is not None
    width = min(paths, method.group)
    slots_count = design.arms.shape[1]
    own = address.random(paths, method.group, 0)
    order = lax.broadcasted_iota(np.int32, previous.shape, 1)
    if address.orders is not None:
        order = address.orders.pick(own.picks, natural=own.leads)[0]
    if design.one_at_a_time:  # all stages measure on one scale
        basis, rank = _basis(variables.stacked(), design.members, jnp.ones(units, bool))
        variables = Variables(basis, variables.common[:0])

    def sorted_by(keys: Array) -> Array:
        places = lax.sort(take_in_rows(keys, order) * units + lax.iota(np.int32, units), is_stable=False) % units
        return take_in_rows(order, places)

    def draw(stages: Stages, blocks: Array | None) -> tuple[Array, tuple[Array, ...]]:
        strata = design.members.shape[1]
        capacity = stages.pool.units
        cells = jnp.broadcast_to(
            design.codes + (0 if blocks is None else strata * blocks.astype(jnp.int32)), order.shape
        )
        if design.one_at_a_time or (blocks is None and strata == 1):
            in_line = order
        else:
            in_line = sorted_by(cells)

        def one_stage(slots: Array, numbered: tuple[Array, Stages]) -> tuple[Array, Tree]:
            number, stage = numbered
            line = in_line
            if design.one_at_a_time:
                line = sorted_by(jnp.where(slots == slots_count - 1, cells, stage.cells.shape[1]))
            if len(stages.start) > 1:
                line = lax.dynamic_slice_in_dim(jnp.pad(line, ((0, 0), (0, capacity))), stage.start, capacity, 1)
            members = jnp.asarray(stage.pool.left) > 0
            seen = variables.arranged(lambda whole: whole, line[None])[0]
            if design.one_at_a_time:
                loadings = _within(seen, stage.cells, members)
                ranks = rank
            else:
                loadings, ranks = _basis(seen, stage.cells, members)
            limits = in_force(rule, address.period, jnp.asarray(rule.thresholds)[ranks])
            wanted = ((lax.iota(np.int32, paths) < address.wanted) & members[0]).astype(jnp.int32)
            keys = address.random(paths, method.group, number).shared[::width]
            rows = (part.reshape(paths // width, width, *part.shape[1:]) for part in (loadings, wanted, limits))
            found = search(
                stage.pool, Problems(keys, *rows), jnp.asarray(rule.max_draws), method.group, method.accelerator
            )
            chosen = take(jnp.asarray(stage.slots), stage.pool.groups(found.words.reshape(paths, -1)))
            places = lax.optimization_barrier(jnp.where(members, line + row_starts(paths, units), slots.size).ravel())
            slots = put(slots.ravel(), places, chosen.ravel()).reshape(paths, units)
            return slots, (limits, found.accepted.ravel(), ranks, found.draws.ravel())

        start = jnp.full((paths, units), slots_count - 1, jnp.int32)
        numbers = lax.iota(np.int32, len(stages.start))
        slots, (limits, accepted, ranks, draws) = lax.scan(one_stage, start, (numbers, stages))
        return slots, (_total(limits), accepted.all(0), ranks.max(0), draws.sum(0, dtype=jnp.int32))

    if design.whole and design.blocked:
        ways = (lambda: draw(design.blocked, previous)), (lambda: draw(design.whole, None))  # type: ignore[arg-type]
        slots, found = lax.cond(address.period > 0, *ways)
    else:
        if design.blocked:
            slots, found = draw(design.blocked, previous)
        else:
            slots, found = draw(design.whole, None)  # type: ignore[arg-type]
    choice = uniform_index(own.coins, len(design.arms))
    choice = jnp.where(choice < len(design.arms), choice, own.spare % len(design.arms)).astype(jnp.int32)
    arms = take_in_rows(take(jnp.asarray(design.arms), choice), slots)
    # Nothing in a simulation reads the distance, so there it is not computed.
    distance = measure(rule, address.period, variables, previous, arms).distance[:, 0]
    return Drawn(arms.astype(assignment_type(design)), slots, Balance.of_blocks(*(x[None] for x in (distance, *found))))


def measure(rule: Rule, period: Array, variables: Variables, previous: Array, assignment: Array) -> Balance:
    """Of given arms. Slots that are split off one at a time leave the arms at most the sum of their distances."""
    design = rule.slots
    assert design is not None
    arms = len(design.shares)
    strata = jnp.asarray(design.members)
    blocks = jnp.ones((1, *assignment.shape), bool)
    if design.blocked and not design.one_at_a_time:
        blocks = (previous * (period > 0))[None] == np.arange(arms)[:, None, None]

    def of_block(members: Array) -> tuple[Array, Array]:
        basis, rank = _basis(variables.stacked(), strata, members[:, None])
        groups = ((assignment[:, None] == np.arange(arms)[:, None]) & members[:, None]).astype(basis.dtype)
        counts = jnp.matmul(groups, strata, precision="highest")
        sizes = counts.sum(1, keepdims=True)
        total = jnp.maximum(counts.sum((1, 2), keepdims=True), 1)
        weights = groups * jnp.matmul(sizes / total / jnp.maximum(counts, 1), strata.T, precision="highest")
        means = jnp.einsum("pvu,pau->pav", basis, weights, precision="highest")
        totals = counts.sum(-1, keepdims=True)
        spread = (totals * jnp.square(means - (totals * means).sum(1, keepdims=True) / total)).sum((1, 2))
        return spread * (total.ravel() - (sizes > 0).sum((1, 2)) + 1), rank

    distances, ranks = jax.vmap(of_block)(blocks)
    limit = _total(in_force(rule, period, jnp.asarray(rule.thresholds)[ranks]))
    limit *= design.arms.shape[1] - 1 if design.one_at_a_time else 1
    parts = distances.sum(0), limit, distances.sum(0) < limit, ranks.max(0), jnp.zeros_like(ranks[0])
    return Balance.of_blocks(*(part[None] for part in parts))


def assignment_type(design: Slots | None) -> type:
    if design is None or len(design.shares) == 2:
        return bool
    return np.int8


def _total(limits: Float[Array, "stages paths"]) -> Array:
    return jnp.where(jnp.isfinite(limits).any(0), jnp.where(jnp.isfinite(limits), limits, 0).sum(0), jnp.inf)


def _within(values: Float[Array, "paths variables units"], cells: Tensor, members: Bool[Array, "... units"]) -> Array:
    """Deviations from the mean of the members in the same cell."""
    values, weights = jnp.where(members, values, 0), members.astype(values.dtype)
    sums, counts = (jnp.matmul(part, cells, precision="highest") for part in (values, weights))
    return jnp.where(members, values - jnp.matmul(sums / jnp.maximum(counts, 1), cells.T, precision="highest"), 0)


def _basis(values: Float[Array, "paths variables units"], cells: Tensor, members: Array) -> tuple[Array, Array]:
    if cells.shape[1] > 1:
        centred = _within(_within(values, cells, members), cells, members)
        # What rounding leaves of a variable that is constant in each cell must not be magnified.
        varies = jnp.square(centred).sum(-1) > 1e-10 * jnp.square(jnp.where(members, values, 0)).sum(-1)
        values = jnp.where(varies[..., None], centred, 0)
    return whiten(values, members if members.ndim == 1 else members[:, 0])
