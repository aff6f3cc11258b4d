"""The strip search through the stages of one draw, for one path. `design/slots.py` explains slots and stages.

The units come sorted by stratum, and shuffled within each.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.whitening import Whitened, whitened
from srsb_jax.samplers.bits.indexing import PAST_ANY_END, gathered, put, running_count, written_in_rows
from srsb_jax.samplers.bits.packing import unpack
from srsb_jax.samplers.strips.cells import Cells
from srsb_jax.samplers.strips.crowding import by_few_values, by_large_units, largest_square
from srsb_jax.samplers.strips.listing import Listing
from srsb_jax.samplers.strips.search import Problem, cap_of, search

SPLITS_AT_ONCE = 6  # on an accelerator, where a draw of many stages would otherwise take thousands of launches


class Level(NamedTuple):
    """Stages that run in one loop."""

    cells: Cells
    listing: Listing

    @classmethod
    def of(
        cls,
        sizes: Int[np.ndarray, "stages cells groups"],
        signs: np.ndarray,
        firsts: np.ndarray,
        thresholds: np.ndarray,
    ) -> "Level":
        counts = sizes.sum(2)
        listing = Listing.of(counts.sum(1), (counts % 32).sum(1), thresholds, contrasts=signs.shape[-1])
        return cls(Cells.of(sizes, signs, firsts), listing)

    def stage(self, number: int | Array) -> "Level":
        cells, caps = jax.tree.map(lambda part: jnp.asarray(part)[number], (self.cells, self.listing.caps))
        return Level(lax.optimization_barrier(cells), self.listing._replace(caps=caps))


class Layout(NamedTuple):
    """All that a draw needs to know of its design.

    Attributes:
        strata: one stage of all the units, with the strata as its cells.
        places: of each position in that stage.
        slots: of each position once the line is sorted by slot.
    """

    levels: tuple[Level, ...]
    strata: Cells
    places: Int[Tensor, " units"]
    slots: Int[Tensor, " units"]


@lru_cache(maxsize=1)
def whole_line(by_stratum: tuple[int, ...], slots: int) -> tuple[Cells, np.ndarray, np.ndarray]:
    """The `strata`, `places` and `slots` of a `Layout`. They are kept, so that a device need not get them again."""
    sizes = np.array(by_stratum)[None, :, None] * [1, 0]
    strata = Cells.of(sizes, np.zeros((*sizes.shape, 1)), np.zeros(1, int))
    by_slot = (sum(by_stratum) + slots - 1 - np.arange(slots)) // slots
    return strata, strata.places(), np.repeat(np.arange(slots, dtype=np.int8), by_slot)


class Reached(NamedTuple):
    """What the searches of a draw report together. The threshold is that of one of them."""

    threshold: Float[Array, ""]
    accepted: Bool[Array, ""]
    rank: Int[Array, ""]
    draws: Int[Array, ""]
    excess: Float[Array, ""]

    def then(self, later: "Reached") -> "Reached":
        return later._replace(
            accepted=self.accepted & later.accepted, draws=self.draws + later.draws, excess=self.excess + later.excess
        )


class Staging(NamedTuple):
    """One path's draw.

    Attributes:
        variables: each `(units,)`.
        order: the units as they are to come; `None` if they are in that order.
        blocks: the last draw's slots, if each is split by itself.
        needed: whether each stage has any bearing on the arms.
        thresholds: by the rank of the variables.
        wanted: false for a path that is padding.
    """

    variables: list[Float[Array, " units"]]
    order: Int[Array, " units"] | None
    blocks: Int[Array, " units"] | None
    layout: Layout
    keys: UInt32[Array, "stages 2"]
    needed: Bool[Array, " stages"]
    thresholds: Float[Array, " ranks"]
    max_draws: Int[Array, ""]
    wanted: Bool[Array, ""]
    accelerator: bool

    def basis(self, cells: Cells, line: Int[Array, " positions"] | None) -> Whitened:
        """Of the deviations within the cells. Without a `line`, the units stand in it as they come."""
        if line is None:
            values = cells.centred([cells.by_place(each) for each in self.variables])
        else:
            units = cells.units(line)
            values = cells.centred([gathered(each, units) for each in self.variables])
        return whitened(values, jnp.int32(values.shape[1]))

    def split(
        self, number: int | Array, stage: Level, basis: Whitened, crowding: Array | float = 1.0
    ) -> tuple[UInt32[Array, "planes words"], Reached]:
        cells, listing = stage
        rows = cells.rows(self.accelerator)
        threshold = self.thresholds[basis.rank]
        contrasts = cells.steps.shape[1]
        scales = jnp.abs(cells.steps[1:]).max() * jnp.diagonal(basis.scaling)
        moved = basis.values[:, : 32 * rows.moved_words]
        crowding *= by_few_values(moved, scales, contrasts * basis.rank, threshold) ** contrasts
        problem = Problem(
            key=self.keys[number],
            uniform_split=partial(cells.uniform_split, self.keys[number], self.accelerator),
            signs=cells.signs(rows),
            values=basis.values,
            scaling=basis.scaling,
            shift=jnp.zeros_like(basis.means),
            threshold=threshold,
            cap=cap_of(listing, basis.rank, threshold, crowding),
            wanted=self.wanted,
        )
        at_once = SPLITS_AT_ONCE if self.accelerator and len(self.keys) > 1 else 1
        found = search(problem, rows._replace(capacity=basis.values.shape[1]), listing, self.max_draws, at_once)
        return found.planes, Reached(threshold, found.accepted, basis.rank, found.draws, found.excess)


def all_at_once(staging: Staging) -> tuple[Int[Array, " units"], Reached]:
    """The slots of equal arms, by position in the order."""
    stage = staging.layout.levels[0].stage(0)
    planes, reached = staging.split(0, stage, staging.basis(stage.cells, staging.order))
    return gathered(_groups(planes), staging.layout.places), reached


def in_blocks(staging: Staging) -> tuple[Int[Array, " units"], Reached]:
    """The same, with a stage for each block."""
    (level,) = staging.layout.levels
    positions = lax.iota(np.int32, len(staging.layout.places))
    by_block = _closed(_by_block(staging, positions, len(staging.keys)))
    line = by_block if staging.order is None else gathered(staging.order, by_block)

    def one_block(slots: Array, number: Array) -> tuple[Array, Reached]:
        stage = level.stage(number)
        planes, reached = staging.split(number, stage, staging.basis(stage.cells, line))
        return put(slots, stage.cells.units(by_block), _groups(planes)), reached

    slots, each = lax.scan(one_block, jnp.zeros(len(positions), jnp.int8), lax.iota(np.int32, len(staging.keys)))
    draws = each.draws.sum(dtype=jnp.int32)
    return slots, Reached(each.threshold.max(), each.accepted.all(), each.rank.max(), draws, each.excess.sum())


def one_at_a_time(staging: Staging) -> tuple[Int[Array, " units"], Reached]:
    """The slots of unequal shares, by position in the order. Those that no needed stage parts are not balanced.

    Each stage moves what it cuts off to the front of its stretch of the line, so the line ends up sorted by slot.
    """
    layout = staging.layout
    strata = jax.tree.map(lambda part: jnp.asarray(part)[0], layout.strata)
    whole = staging.basis(strata, staging.order)
    # All stages measure on this scale, so from here on a unit is known by its place here. The last place is zero.
    standardized = lax.optimization_barrier([(row[:, None] * whole.values).sum(0) for row in whole.scaling])
    is_used = jnp.diagonal(whole.scaling) != 0
    largest = largest_square(standardized)
    real = whole.values.dtype
    places = jnp.asarray(layout.places)
    line = places
    if staging.blocks is not None:
        line = _by_block(staging, places, layout.levels[0].cells.steps.shape[-1] // strata.steps.shape[-1])

    def one_stage(level: Level, earlier: int, numbers: Array, turn: Array, so_far: tuple[Array, Reached]) -> tuple:
        line, before = so_far
        stage = level.stage(numbers[turn])
        units = stage.cells.units(line)
        if staging.blocks is None:  # the signs of each cell add up to zero, so its mean drops out
            values = written_in_rows([gathered(each, units) for each in standardized])
        else:
            values = stage.cells.centred([gathered(each, units) for each in standardized])
        rest, cut = stage.cells.deal.sizes.sum(0).astype(real)
        crowding = by_large_units(values, is_used, largest, (rest + cut) / len(places), cut / (rest + cut))
        basis = whole._replace(values=values, scaling=jnp.diag(is_used.astype(real)))
        planes, reached = staging.split(earlier + numbers[turn], stage, basis, crowding)
        return stage.cells.partitioned(line, units, planes[0]), before.then(reached)

    reached = Reached(staging.thresholds[whole.rank], jnp.array(True), whole.rank, jnp.int32(0), jnp.zeros((), real))
    earlier = 0
    line = _closed(line)
    for level in layout.levels:
        needed = staging.needed[earlier : earlier + len(level.listing.caps)]
        numbers = jnp.argsort(~needed, stable=True).astype(jnp.int32)
        step = partial(one_stage, level, earlier, numbers)
        with jax.named_scope("slots" if level is layout.levels[-1] else "parts"):
            line, reached = lax.fori_loop(np.int32(0), needed.sum(dtype=jnp.int32), step, (line, reached))
        earlier += len(needed)
    by_place = put(jnp.zeros(whole.values.shape[1], jnp.int8), line[:-1], jnp.asarray(layout.slots))
    return gathered(by_place, places), reached


def _by_block(staging: Staging, labels: Int[Array, " units"], blocks: int) -> Int[Array, " units"]:
    """The `labels` of the positions, sorted by block and otherwise in their order."""
    assert staging.blocks is not None
    in_order = staging.blocks if staging.order is None else gathered(staging.blocks, staging.order)

    def one_block(block: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        targets, start = so_far
        counts = running_count((in_order == block)[None])[0]
        return jnp.where(in_order == block, start + counts - 1, targets), start + counts[-1]

    targets, _ = lax.fori_loop(np.int32(0), np.int32(blocks), one_block, (jnp.zeros_like(labels), np.int32(0)))
    return put(jnp.zeros_like(labels), targets, labels)


def _closed(line: Int[Array, " units"]) -> Int[Array, " units+1"]:
    """With an entry for the places that have no unit."""
    return written_in_rows([line], len(line) + 1)[0].at[-1].set(PAST_ANY_END)


def _groups(planes: UInt32[Array, "planes words"]) -> Int[Array, " places"]:
    first, *others = (unpack(plane).astype(jnp.int8) for plane in planes)
    return lax.optimization_barrier(sum(others, first))
