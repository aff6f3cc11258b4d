"""The scheme for several arms, unequal shares and strata. `design/slots.py` explains its slots and stages."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.computing.arrays import Tensor, by_arm
from srsb_jax.computing.whitening import NEGLIGIBLE, whiten
from srsb_jax.design.rule import Rule
from srsb_jax.design.slots import Levels, SlotSizes, Stages, slots_of
from srsb_jax.design.spec import Design
from srsb_jax.design.variables import Variables
from srsb_jax.samplers.bits.indexing import put, row_starts, running_count, take, take_in_rows, window_of
from srsb_jax.samplers.bits.threefry import uniform_index
from srsb_jax.samplers.candidates.mixing import mixing_within
from srsb_jax.samplers.candidates.orders import group_for
from srsb_jax.samplers.candidates.ranked import MOST_CELLS, RankedGroups
from srsb_jax.samplers.problems import Pool
from srsb_jax.samplers.sampler import SearchSize
from srsb_jax.samplers.strips.sampler import Dealing, Strips
from srsb_jax.samplers.strips.stages import SPLITS_AT_ONCE, Layout, Level, whole_line
from srsb_jax.samplers.tiling import Footprint, rejection_tiling
from srsb_jax.schemes.arrangement import in_own_order
from srsb_jax.schemes.batch import (
    Address,
    Balance,
    BatchScheme,
    Fitting,
    Parameters,
    Randomness,
    Search,
    Setting,
    Sharing,
    Split,
)

_MOST_COMPARED = 10  # slots
_MOST_COUNTED = 6  # kinds of key that are sorted by counting


class _Reached(NamedTuple):
    """What a stage's search reports, or all stages together."""

    threshold: Float[Array, " paths"]
    accepted: Bool[Array, " paths"]
    rank: Int[Array, " paths"]
    draws: Int[Array, " paths"]


class _Drawing(NamedTuple):
    """What all stages of a draw share."""

    search: Search
    parameters: Parameters
    design: SlotSizes
    address: Address
    variables: Variables
    rank: Int[Array, " paths"] | None  # if the variables are whitened already
    order: Int[Array, "paths units"]  # each path's own
    by_ranks: bool
    changes: Int[Array, "paths slots"]  # of arm, up to each slot


@dataclass(frozen=True)
class Slots(BatchScheme):
    """The units are split into equal slots, which are then given to the arms at random.

    Attributes:
        arms: how many there are.
        cells: the most that a stage has.
        may_rank: whether candidates may come from the faster generator. Stored experiments were drawn without it.
    """

    arms: int = 2
    cells: int = 1
    may_rank: bool = False

    name = "slots"
    independent_draws = True
    rerandomizes = True

    def fitted(self, design: Design, setting: Setting, rule: Rule) -> Fitting:
        sizes = slots_of(design, setting.units, setting.strata, setting.blocks)
        may_rank = setting.sharing is not Sharing.INDEPENDENT
        scheme = replace(self, arms=len(design.arm_names), cells=sizes.cells, may_rank=may_rank)
        if may_rank and design.search.allows_strips and _suit_strips(sizes, rule):
            return Fitting(scheme, *_with_strips(sizes, setting, rule))
        search = Search.of(design.search, setting, group_for(sizes.splits()))
        return Fitting(scheme, search, Parameters.of(rule, search, setting.units, sizes.with_pools()))

    @property
    def by_ranks(self) -> bool:
        return self.may_rank and self.cells <= MOST_CELLS

    @property
    def _assignment_type(self) -> type:
        return bool if self.arms == 2 else np.int8

    def split_of(self, assignment: np.ndarray, slots: np.ndarray) -> Split:
        return Split(assignment[None].astype(self._assignment_type), slots[None].astype(np.int32))

    def draw(
        self, search: Search, parameters: Parameters, address: Address, variables: Variables, previous: Split
    ) -> tuple[Split, Balance]:
        design = parameters.slots
        assert design is not None
        blocks = jnp.asarray(previous.blocks)
        random = address.randomness(search.workload.group, 0, _searches(design))
        arms_of_slots = _arms_of_slots(design, random)
        needs_every_slot = design.blocked is not None or not self.may_rank  # to block on them, or to store them
        changes = _changes(arms_of_slots, needs_every_slot)
        if isinstance(search.sampler, Strips):
            slots, reached = _by_strips(search, parameters, address, variables, blocks, changes)
        else:
            slots, reached = self._by_searching(search, parameters, address, variables, blocks, random, changes)
        is_quicker_by_comparing = search.sampler.halves_by_itself and design.number <= _MOST_COMPARED
        arms = (jax.vmap(by_arm) if is_quicker_by_comparing else take_in_rows)(arms_of_slots, slots)
        # Nothing in a simulation reads the distance, so there it is not computed.
        distance = self.measure(parameters, address.period, variables, blocks, arms).distance[:, 0]
        balance = Balance.of_blocks(*(part[None] for part in (distance, *reached)))
        return Split(arms.astype(self._assignment_type), slots), balance

    def _by_searching(
        self,
        search: Search,
        parameters: Parameters,
        address: Address,
        variables: Variables,
        blocks: Int[Array, "paths units"],
        random: Randomness,
        changes: Int[Array, "paths slots"],
    ) -> tuple[Int[Array, "paths units"], tuple[Array, ...]]:
        design = parameters.slots
        assert design is not None
        units = blocks.shape[1]
        order = in_own_order(parameters.orders, units, random.picks, random.leads).units[0]
        rank = None
        if design.one_at_a_time:  # all stages measure on one scale
            basis, rank = _basis(variables.stacked(), design.members, jnp.ones(units, bool))
            variables = Variables(basis, variables.common[:0])

        drawing = _Drawing(search, parameters, design, address, variables, rank, order, self.by_ranks, changes)
        ways = [
            partial(_draw_slots, drawing, levels, within)
            for levels, within in ((design.blocked, blocks), (design.whole, None))
            if levels is not None
        ]
        return ways[0]() if len(ways) == 1 else lax.cond(address.period > 0, *ways)

    def measure(
        self, parameters: Parameters, period: Array, variables: Variables, previous: Array, assignment: Array
    ) -> Balance:
        """Slots that are split off one at a time leave the arms at most the sum of their distances."""
        rule, design = parameters[:2]
        assert design is not None
        blocks = jnp.ones((1, *assignment.shape), bool)
        if design.blocked and not design.one_at_a_time:
            blocks = (previous * (period > 0))[None] == np.arange(self.arms)[:, None, None]
        distances, ranks = jax.vmap(partial(_distance_in_block, design, variables, assignment))(blocks)
        distance = distances.sum(0)
        threshold = _total(rule.in_force(period, jnp.asarray(rule.thresholds)[ranks]))
        if design.one_at_a_time:
            threshold *= design.number - 1
        parts = distance, threshold, distance < threshold, ranks.max(0), jnp.zeros_like(ranks[0])
        return Balance.of_blocks(*(part[None] for part in parts))

    def footprint(self, search: Search, units: int, variables: int) -> Footprint:
        """It does not work in pieces. Only the generator by ranks packs its random bits."""
        workload = search.workload
        if isinstance(search.sampler, Strips):  # the values by place come beside those of halves, and so do the lines
            searching = search.sampler.footprint(SearchSize(units, 2 * variables, 2), workload)
            splits = SPLITS_AT_ONCE * self.arms if workload.accelerator else 0  # their signs and aims
            return searching + Footprint(0, (4 + splits) * units)
        planes = self.arms - 1
        tiling = rejection_tiling(2, workload.group, variables, units, workload)
        generating = (1 + planes * (3 + self.cells)) / 16 if self.by_ranks else 3 + planes
        scoring = 3 * planes * max(tiling.batch, tiling.stretch if tiling.late_tile else 0) + tiling.tile * variables
        lane = math.ceil(units * (tiling.stretch * generating + scoring))
        per_path = (16 + 11 * variables) * units
        if workload.accelerator:
            per_path += lane // workload.group
        searching = search.sampler.footprint(SearchSize(units, variables, 1), workload)
        return searching + Footprint(tiling.lanes * lane, per_path)


def _searches(design: SlotSizes) -> int:
    """How many streams of random words a period has: one at least for each stage. Stored draws depend on it."""
    return max(32, design.number)


def _suit_strips(sizes: SlotSizes, rule: Rule) -> bool:
    all_stages = (stages for levels in sizes.ways for stages in levels)
    return all(Strips.suits_stages(stages.sizes, rule.thresholds, int(rule.max_draws)) for stages in all_stages)


def _with_strips(sizes: SlotSizes, setting: Setting, rule: Rule) -> tuple[Search, Parameters]:
    codes = np.asarray(sizes.codes)
    by_stratum = np.bincount(codes)
    strata, places, slots = whole_line(tuple(by_stratum), sizes.number)
    slot_starts = np.searchsorted(slots, np.arange(sizes.number))

    def level_of(stages: Stages) -> Level:
        firsts = slot_starts[stages.first] if sizes.one_at_a_time else np.asarray(stages.start)
        return Level.of(stages.sizes, stages.signs, firsts, rule.thresholds)

    layouts = [way and Layout(tuple(map(level_of, way)), strata, places, slots) for way in (sizes.blocked, sizes.whole)]
    smallest = int(sizes.ways[-1][-1].sizes.sum((1, 2)).min())
    mixing = None if setting.in_random_order and len(by_stratum) == 1 else mixing_within(codes)
    return Search.of(Strips(smallest), setting), Parameters(rule, sizes, None, layouts, mixing)


def _by_strips(
    search: Search,
    parameters: Parameters,
    address: Address,
    variables: Variables,
    blocks: Int[Array, "paths units"],
    changes: Int[Array, "paths slots"],
) -> tuple[Int[Array, "paths units"], tuple[Array, ...]]:
    rule, design = parameters[:2]
    assert design is not None

    def draw(levels: Levels, layout: Layout, within: Array | None) -> tuple[Array, tuple[Array, ...]]:
        assert isinstance(search.sampler, Strips)
        needed = jnp.concatenate([_needed(changes, stages) for stages in levels], axis=1)
        stages = needed.shape[1]
        dealing = Dealing(
            own=variables.own,
            common=variables.common,
            blocks=within,
            keys=address.randomness(1, lax.iota(np.int32, stages), _searches(design)).pool_keys.swapaxes(0, 1),
            wanted=address.wanted,
            needed=needed,
            thresholds=rule.in_force(address.period, jnp.asarray(rule.thresholds)),
            max_draws=jnp.asarray(rule.max_draws),
            layout=layout,
            one_at_a_time=design.one_at_a_time,
            mixing=parameters.mixing,
        )
        slots, reached = search.sampler.deal(dealing, search.workload)
        return slots.astype(jnp.int32), tuple(reached._replace(threshold=stages * reached.threshold))

    both = zip((design.blocked, design.whole), parameters.tables, (blocks, None), strict=True)
    ways = [partial(draw, levels, layout, within) for levels, layout, within in both if levels is not None]
    return ways[0]() if len(ways) == 1 else lax.cond(address.period > 0, *ways)


def _draw_slots(drawing: _Drawing, levels: Levels, blocks: Array | None) -> tuple[Int[Array, "paths units"], _Reached]:
    """Run the stages in turn. A unit is in the last slot until a stage gives it another."""
    design = drawing.design
    order = drawing.order
    strata = design.members.shape[1]
    cells = jnp.broadcast_to(design.codes, order.shape)
    if blocks is not None:
        cells += strata * blocks.astype(jnp.int32)

    def one_stage(line: Array, slots: Array, numbered: tuple[Array, Stages]) -> tuple[Array, _Reached]:
        number, stage = numbered
        start = jnp.asarray(stage.start)
        capacity, count = stage.cells.shape
        if design.one_at_a_time:  # the units of other slots go to the back
            line = window_of(line, start, capacity, axis=1)
            line = _sorted_by(jnp.where(slots == stage.slots[0], cells, count), count + 1, line)
        elif capacity < line.shape[1]:
            line = window_of(jnp.pad(line, ((0, 0), (0, capacity))), start, capacity, axis=1)
        return _run_stage(drawing, stage, number, line, slots)

    slots = jnp.full(order.shape, design.number - 1, jnp.int32)
    line = order
    if not design.one_at_a_time and (blocks is not None or strata > 1):
        line = _sorted_by(cells, strata * len(levels[0].start), order)
    by_level: list[_Reached] = []
    earlier = 0
    for stages in levels:
        if by_level:
            parts = earlier + 1
            line = _sorted_by(slots * parts // design.number, parts, order)
        numbers = earlier + lax.iota(np.int32, len(stages.start))
        slots, reached = lax.scan(partial(one_stage, line), slots, (numbers, stages))
        by_level.append(reached)
        earlier += len(numbers)
    each = _Reached(*map(jnp.concatenate, zip(*by_level, strict=True)))
    draws = each.draws.sum(0, dtype=jnp.int32)
    return slots, _Reached(_total(each.threshold), each.accepted.all(0), each.rank.max(0), draws)


def _run_stage(
    drawing: _Drawing, stage: Stages, number: Array, line: Int[Array, "paths places"], slots: Int[Array, "paths units"]
) -> tuple[Int[Array, "paths units"], _Reached]:
    """Split the units that stand in `line`, and write their groups into `slots`."""
    paths, units = slots.shape
    rule = drawing.parameters.rule
    address = drawing.address
    members = jnp.asarray(stage.pool.left) > 0
    values = drawing.variables.arranged(lambda whole: whole, line[None])[0]
    if drawing.rank is None:
        loadings, rank = _basis(values, stage.cells, members)
    else:
        loadings = _within(values, stage.cells, members)
        rank = drawing.rank

    threshold = rule.in_force(address.period, jnp.asarray(rule.thresholds)[rank])
    is_needed = members[0] & _needed(drawing.changes, stage)
    wanted = (address.wanted & is_needed).astype(jnp.int32)
    keys = address.randomness(drawing.search.workload.group, number, _searches(drawing.design)).pool_keys
    pool: Pool = stage.pool
    if drawing.by_ranks:
        pool = RankedGroups.of(stage.pool, stage.cells)
    limited = rule._replace(max_draws=jnp.minimum(rule.max_draws, stage.enough))  # type: ignore[arg-type]
    found = drawing.search.solve(pool, keys[None], loadings[None], wanted[None], threshold[None], limited)
    accepted = found.accepted[0] | ~is_needed
    draws = jnp.where(accepted, found.draws[0], rule.max_draws)

    chosen = take(jnp.asarray(stage.slots), stage.pool.groups(found.words[0]))
    places = jnp.where(members & is_needed[:, None], line + row_starts(paths, units), slots.size)
    places = lax.optimization_barrier(places.ravel())
    slots = put(slots.ravel(), places, chosen.ravel()).reshape(paths, units)
    return slots, _Reached(threshold, accepted, rank, draws)


def _sorted_by(keys: Int[Array, "paths units"], kinds: int, order: Int[Array, "paths units"]) -> Array:
    """The units by their key, which is below `kinds`, and within a key in their `order`."""
    paths, units = order.shape
    keys = take_in_rows(keys, order)
    if kinds > _MOST_COUNTED:  # sorting one array is far faster than sorting two
        places = lax.sort(keys * units + lax.iota(np.int32, units), is_stable=False) % units
        return take_in_rows(order, places)

    counts = [running_count(keys == kind) for kind in range(kinds - 1)]
    counts.append(lax.iota(np.int32, units) + 1 - sum(counts))
    targets = jnp.zeros_like(order)
    start = row_starts(paths, units)
    for kind, so_far in enumerate(counts):
        targets = jnp.where(keys == kind, start + so_far - 1, targets)
        start += so_far[..., -1:]
    targets = lax.optimization_barrier(targets.ravel())
    return put(jnp.zeros_like(targets), targets, order.ravel()).reshape(paths, units)


def _arms_of_slots(design: SlotSizes, random: Randomness) -> Int[Array, "paths slots"]:
    choices = len(design.arms)
    choice = uniform_index(random.coins, choices)
    choice = jnp.where(choice < choices, choice, random.spare % choices).astype(jnp.int32)
    return take(jnp.asarray(design.arms), choice)


def _changes(arms_of_slots: Int[Array, "paths slots"], tells_all_apart: bool) -> Int[Array, "paths slots"]:
    """How often the arm has changed up to each slot."""
    if tells_all_apart:
        return lax.broadcasted_iota(np.int32, arms_of_slots.shape, 1)
    changes = arms_of_slots[:, 1:] != arms_of_slots[:, :-1]
    return jnp.pad(changes, ((0, 0), (1, 0))).cumsum(1, dtype=jnp.int32)


def _needed(changes: Int[Array, "paths slots"], stages: Stages) -> Bool[Array, "paths *stages"]:
    """A stage whose slots all go to one arm has no bearing on the assignment, and is left out."""
    return changes[:, stages.first] != changes[:, stages.slots.max(-1)]


def _distance_in_block(
    design: SlotSizes, variables: Variables, assignment: Array, members: Bool[Array, "paths units"]
) -> tuple[Float[Array, " paths"], Int[Array, " paths"]]:
    """The sum over arms of n |mean - overall mean|**2 in whitened variables, and their rank.

    An arm's mean weighs the strata by their size.
    """
    strata = jnp.asarray(design.members)
    basis, rank = _basis(variables.stacked(), strata, members[:, None])
    in_arm = (assignment[:, None] == np.arange(len(design.shares))[:, None]) & members[:, None]
    in_arm = in_arm.astype(basis.dtype)  # (paths, arms, units)
    counts = jnp.matmul(in_arm, strata, precision="highest")  # (paths, arms, strata)
    stratum_sizes = counts.sum(1, keepdims=True)
    arm_sizes = counts.sum(-1, keepdims=True)
    size = jnp.maximum(counts.sum((1, 2), keepdims=True), 1)

    weights = in_arm * jnp.matmul(stratum_sizes / size / jnp.maximum(counts, 1), strata.T, precision="highest")
    means = jnp.einsum("pvu,pau->pav", basis, weights, precision="highest")
    overall_mean = (arm_sizes * means).sum(1, keepdims=True) / size
    between_arms = (arm_sizes * jnp.square(means - overall_mean)).sum((1, 2))
    degrees_of_freedom = size.ravel() - (stratum_sizes > 0).sum((1, 2)) + 1
    return between_arms * degrees_of_freedom, rank


def _total(thresholds: Float[Array, "stages paths"]) -> Float[Array, " paths"]:
    """The sum of those that are finite; infinite if none is."""
    finite = jnp.isfinite(thresholds)
    return jnp.where(finite.any(0), jnp.where(finite, thresholds, 0).sum(0), jnp.inf)


def _within(values: Float[Array, "paths variables units"], cells: Tensor, members: Bool[Array, "... units"]) -> Array:
    """Deviations from the mean of the members in the same one of `cells[unit, cell]`."""
    values = jnp.where(members, values, 0)
    sums = jnp.matmul(values, cells, precision="highest")
    counts = jnp.matmul(members.astype(values.dtype), cells, precision="highest")
    means = jnp.matmul(sums / jnp.maximum(counts, 1), cells.T, precision="highest")
    return jnp.where(members, values - means, 0)


def _basis(values: Float[Array, "paths variables units"], cells: Tensor, members: Array) -> tuple[Array, Array]:
    """As `whiten`, of the deviations within `cells[unit, cell]`. `members` is `(units,)` or `(paths, 1, units)`."""
    if cells.shape[1] > 1:
        centred = _within(_within(values, cells, members), cells, members)
        # What rounding leaves of a variable that is constant in each cell must not be magnified.
        floor = NEGLIGIBLE**2 * jnp.square(jnp.where(members, values, 0)).sum(-1)
        varies = jnp.square(centred).sum(-1) > floor
        values = jnp.where(varies[..., None], centred, 0)
    return whiten(values, members if members.ndim == 1 else members[:, 0])
