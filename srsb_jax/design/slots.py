"""The sizes of a design with several arms, unequal shares or strata, worked out on the host.

The units are split into equal *slots*, in every stratum to within one unit, and only then are the slots given to the
arms at random. So each unit has exactly its arm's share as its chance, however large it is. Equal arms have a slot
each, and are balanced jointly. Unequal shares have more slots, which are split off one at a time, each balanced against
the rest: that is far tighter than a joint balance of all of them. Each such search, or each block, is a *stage*.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srsb_jax.computing.arrays import Tensor
from srsb_jax.data.units import Strata
from srsb_jax.design.arms import slots_by_arm
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError, counted, some
from srsb_jax.samplers.candidates.groups import Groups

_MOST_CELLS = 2**27  # units times strata times blocks


class Stages(NamedTuple):
    """The searches of one draw. The units stand in the order of their block and stratum.

    Attributes:
        start: the place of each stage's first unit.
        cells: 1 where a place is in a cell, which is a stratum of a block.
        slots: the slot that each of a stage's groups becomes.
        pool: its candidates.
    """

    start: Int[Tensor, "*stages"]
    cells: Float[Tensor, "*stages places cells"]
    slots: Int[Tensor, "*stages groups"]
    pool: Groups


class SlotSizes(NamedTuple):
    """All that the kernel needs to know of the arms and the strata.

    Attributes:
        codes, members: each unit's stratum, as a number and as a row of 0 and 1.
        shares: of the arms.
        arms: the equally likely ways to give the slots to the arms.
        whole, blocked: the stages of a draw without blocks and of one with them; `None` where there is no such draw.
    """

    codes: Int[Tensor, " units"]
    members: Float[Tensor, "units strata"]
    shares: Float[Tensor, " arms"]
    arms: Int[Tensor, "choices slots"]
    whole: Stages | None
    blocked: Stages | None

    @property
    def number(self) -> int:
        return self.arms.shape[1]

    @property
    def one_at_a_time(self) -> bool:
        return self.number > len(self.shares)

    @property
    def cells(self) -> int:
        """The most that a stage has."""
        return max(stages.cells.shape[-1] for stages in (self.whole, self.blocked) if stages is not None)

    def splits(self) -> int:
        """How many different splits the smallest stage has, up to a million. Renaming the groups makes no other."""
        stages = self.blocked or self.whole
        assert stages is not None
        opening = np.asarray(stages.pool.opening)
        left = np.asarray(stages.pool.left)
        opens_a_cell = np.diff(left, prepend=0) >= 0
        group_sizes = np.diff(opening, prepend=0, append=(left * opens_a_cell)[..., None])
        log_orders = np.log(np.maximum(left, 1)).sum(1)
        log_multinomials = log_orders - np.vectorize(math.lgamma)(group_sizes + 1).sum((1, 2))
        log_renamings = math.lgamma(stages.pool.planes + 2)
        return round(math.exp(min(log_multinomials.min() - log_renamings, 14)))


def slots_of(design: Design, units: int, strata: Strata | None, previous: np.ndarray | None = None) -> SlotSizes:
    """`previous` has the labels to block on, if they are known."""
    design.check_base("strata" if design.halves else "several arms or unequal shares")
    strata = strata or Strata(np.zeros(units, np.int32), ("all",))
    sizes = np.bincount(strata.codes)
    by_arm = slots_by_arm(design.arm_shares)
    slots = int(by_arm.sum())
    if units * len(sizes) * (slots if design.blocked else 1) > _MOST_CELLS:
        raise InputError(f"{len(sizes):,} strata are too many for {units:,} units. Merge some of them.")
    _check_sizes(sizes, math.ceil(slots / by_arm.min()), strata)

    by_slot = _dealt(sizes, slots)
    arms = _relabellings(by_arm, by_slot)
    one_at_a_time = slots > len(by_arm)
    whole = None
    if not design.blocked or previous is None:
        whole = _stages(sizes[:, None], slots, one_at_a_time)
    blocked = None
    if design.blocked:
        by_block = by_slot
        if previous is not None:
            by_block = strata.members.T.astype(int) @ (previous[:, None] == np.arange(previous.max() + 1))
        blocked = _stages(by_block, slots, one_at_a_time)
    return SlotSizes(strata.codes, strata.members, np.array(design.arm_shares), arms, whole, blocked)


def _dealt(sizes: np.ndarray, slots: int) -> np.ndarray:
    """`(*cells, slots)`: the units go round the slots, cell after cell, so any run of cells is even to within one."""
    edges = np.r_[0, sizes.cumsum()][:, None]
    dealt_so_far = (edges + slots - 1 - np.arange(slots)) // slots
    return np.diff(dealt_so_far, axis=0).reshape(*sizes.shape, slots)


def _relabellings(by_arm: np.ndarray, by_slot: np.ndarray) -> np.ndarray:
    """All orders of equal arms. For unequal shares, the turns of an order in which each arm is evenly spread.

    Args:
        by_arm: `(arms,)`, how many slots each has.
        by_slot: `(strata, slots)`, how many units each has.
    """
    slots = int(by_arm.sum())
    if slots == len(by_arm):
        return np.array(list(itertools.permutations(range(slots))), np.int32)
    arms = np.repeat(np.arange(len(by_arm)), by_arm)
    rank_in_arm = np.concatenate([np.arange(count) for count in by_arm])
    groups = np.vstack([by_slot, by_slot.sum(0)])  # each stratum, and all units
    exact_sizes = np.outer(groups.sum(1), by_arm / slots)
    for offsets in np.random.default_rng(0).random((200, len(by_arm))):
        order = arms[np.argsort((rank_in_arm + offsets[arms]) / by_arm[arms])]
        turns = np.array([np.roll(order, turn) for turn in range(slots)], np.int32)
        sizes = groups @ (turns[..., None] == np.arange(len(by_arm)))
        if sizes.all() and np.abs(sizes - exact_sizes).max() < 1 + 1e-9:
            return turns
    raise InputError("These shares cannot be kept to within one unit in groups of these sizes. Use simpler shares.")


def _check_sizes(sizes: np.ndarray, least: int, strata: Strata) -> None:
    """Each stratum needs `least` units."""
    small = np.flatnonzero(sizes < least)
    if not len(small):
        return
    names = some((strata.names[code] for code in small), 20)
    if len(sizes) == 1:
        finding = f"There are {counted(sizes[0], 'unit')}"
        remedy = "Add units"
    elif len(small) == 1:
        finding = f"The stratum {names} has {counted(sizes[small[0]], 'unit')}"
        remedy = "Merge it with another"
    else:
        finding = f"The strata {names} have at most {counted(sizes[small].max(), 'unit')} each"
        remedy = "Merge them with others"
    if least > 2:
        remedy += ", or use fewer or more equal arms"
    raise InputError(f"{finding}, too few to give every arm one: that takes {least}. {remedy}.")


def _stages(sizes: np.ndarray, slots: int, one_at_a_time: bool) -> Stages:
    """From `sizes[stratum, block]`: a stage for each slot but the last, or else for each block."""
    dealt = _dealt(sizes, slots).swapaxes(0, 1)
    becomes: list[tuple[int, ...]]
    if one_at_a_time:
        groups = [np.stack([dealt[..., slot + 1 :].sum(-1), dealt[..., slot]], -1) for slot in range(slots - 1)]
        becomes = [(slots - 1, slot) for slot in range(slots - 1)]
        starts = np.zeros(slots - 1, int)
        degrees_of_freedom = sizes.sum() - len(sizes) + 1
    else:
        groups = list(dealt[:, None])
        becomes = [tuple(range(slots))] * len(dealt)
        starts = sizes.sum(0).cumsum() - sizes.sum(0)
        degrees_of_freedom = None
    capacity = max(int(each.sum()) for each in groups)
    stages = [_stage(each, capacity, degrees_of_freedom) for each in groups]
    cells, *pool = map(np.stack, zip(*stages, strict=True))
    return Stages(starts.astype(np.int32), cells, np.array(becomes, np.int32), Groups(*pool))


def _stage(sizes: np.ndarray, capacity: int, degrees_of_freedom: int | None) -> tuple[np.ndarray, ...]:
    """The cells, and the parts of a `Groups`, for `sizes[block, stratum, group]`, padded to `capacity` places."""
    by_cell = sizes.reshape(-1, sizes.shape[-1])
    cell_sizes = by_cell.sum(1)
    count = int(sizes.sum())
    cell = np.repeat(np.arange(len(by_cell)), cell_sizes)
    members = (cell[:, None] == np.arange(len(by_cell))).astype(float)
    left = cell_sizes.cumsum()[cell] - np.arange(count)
    opening = by_cell.cumsum(1)[cell, :-1] * (left == cell_sizes[cell])[:, None]
    values = _contrast_values(sizes.sum(0), degrees_of_freedom)
    steps = np.diff(values, axis=1)[cell % sizes.shape[1]]
    parts = members, opening.astype(np.int32), left.astype(np.int32), steps
    return tuple(np.pad(part, [(0, capacity - count)] + [(0, 0)] * (part.ndim - 1)) for part in parts)


def _contrast_values(sizes: np.ndarray, degrees_of_freedom: int | None) -> np.ndarray:
    """`(strata, groups, contrasts)`: what a unit counts for in each contrast, from `sizes[stratum, group]`.

    The squared contrasts add up to the sum over groups of n |mean - overall mean|**2, of means that weigh the strata by
    their size. The root of the degrees of freedom turns an orthonormal basis into variables of unit variance.
    """
    count = int(sizes.sum())
    roots = np.sqrt(sizes.sum(0))
    contrasts = roots[:, None] * np.linalg.svd(roots[None])[2][1:].T
    weights = sizes.sum(1, keepdims=True) / max(count, 1) / np.maximum(sizes, 1)
    return weights[..., None] * contrasts * np.sqrt(degrees_of_freedom or count - sizes.any(1).sum() + 1)
