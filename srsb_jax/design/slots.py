"""The sizes of a design with several arms, unequal shares or strata, worked out on the host.

The units are split into equal *slots*, in every stratum to within one unit, and only then are the slots given to the
arms at random. So each unit has exactly its arm's share as its chance, however large it is. Equal arms have a slot
each, and are balanced jointly. Unequal shares have more slots, which are split off one at a time, each balanced against
the rest: that is far tighter than a joint balance of all of them. Each such search, or each block, is a *stage*. Over
20 slots take two *levels* of stages: a few parts are split off in the same way, and then the slots of each part.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from srsb_jax.computing.arrays import Tensor
from srsb_jax.data.units import Strata
from srsb_jax.design.arms import Cut, cuts_of, slots_by_arm
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError, counted, some
from srsb_jax.samplers.candidates.groups import Groups

_MOST_CELLS = 2**27  # units times strata times blocks
_DRAWS_OF_EACH_SPLIT = 25  # on average; a search of this length misses the best one with a chance of 1e-11


class Stages(NamedTuple):
    """The searches of one level. The units stand in the order of their part, block and stratum.

    Attributes:
        start: the place of the first unit of each stage's block or part.
        slots: the slot that each of a stage's groups becomes. A group that is still to be split goes by its last one.
        first: the first of the slots that a stage's units are for.
        enough: a number of candidates among which every split has all but surely come up.
        sizes: of the groups in each cell, which is a stratum of a block.
        signs: what a unit of each counts for in each contrast.
        cells, pool: 1 where a place is in a cell, and the candidates. `None` until `with_pool`.
    """

    start: Int[Tensor, "*stages"]
    slots: Int[Tensor, "*stages groups"]
    first: Int[Tensor, "*stages"]
    enough: Int[Tensor, "*stages"]
    sizes: Int[np.ndarray, "*stages cells groups"]
    signs: Float[np.ndarray, "*stages cells groups contrasts"]
    cells: Any = None
    pool: Any = None

    def with_pool(self) -> "Stages":
        """Which has arrays of an entry for each place, and so takes long to make for very many units."""
        capacity = int(self.sizes.sum((1, 2)).max())
        stages = [_stage(sizes, signs, capacity) for sizes, signs in zip(self.sizes, self.signs, strict=True)]
        cells, *pool = map(np.stack, zip(*stages, strict=True))
        return self._replace(cells=cells, pool=Groups(*pool))


Levels = tuple[Stages, ...]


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
    whole: Levels | None
    blocked: Levels | None

    @property
    def number(self) -> int:
        return self.arms.shape[1]

    @property
    def one_at_a_time(self) -> bool:
        return self.number > len(self.shares)

    @property
    def cells(self) -> int:
        """The most that a stage has."""
        return max(levels[0].sizes.shape[1] for levels in self.ways)

    @property
    def ways(self) -> list[Levels]:
        return [levels for levels in (self.whole, self.blocked) if levels is not None]

    def with_pools(self) -> "SlotSizes":
        whole, blocked = (way and tuple(map(Stages.with_pool, way)) for way in (self.whole, self.blocked))
        return self._replace(whole=whole, blocked=blocked)

    def splits(self) -> int:
        """How many different splits the smallest stage has, up to a million. Renaming the groups makes no other."""
        sizes = self.ways[-1][-1].sizes
        log_renamings = math.lgamma(sizes.shape[2] + 1)
        return round(math.exp(min(_log_splits(sizes).min() - log_renamings, 14)))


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
        whole = _levels(sizes[:, None], slots, one_at_a_time)
    blocked = None
    if design.blocked:
        by_block = by_slot
        if previous is not None:
            by_block = strata.members.T.astype(int) @ (previous[:, None] == np.arange(previous.max() + 1))
        blocked = _levels(by_block, slots, one_at_a_time)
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
    groups = np.vstack([by_slot, by_slot.sum(0)])  # each stratum, and all units
    exact_sizes = np.outer(groups.sum(1), by_arm / slots)
    for order in _even_orders(by_arm):
        turns = np.array([np.roll(order, turn) for turn in range(slots)], np.int32)
        sizes = groups @ (turns[..., None] == np.arange(len(by_arm)))
        if sizes.all() and np.abs(sizes - exact_sizes).max() < 1 + 1e-9:
            return turns
    raise InputError(
        "These shares cannot be kept to within one unit in groups of these sizes. Use simpler shares, such as the same "
        "for all the smaller arms."
    )


def _even_orders(by_arm: np.ndarray) -> Iterator[np.ndarray]:
    """Orders of the slots' arms to try. In the later ones the smaller arms are spread as one, and then take turns."""
    all_offsets = np.random.default_rng(0).random((200, len(by_arm)))
    for offsets in all_offsets:
        yield _spread(by_arm, offsets)
    largest = by_arm.argmax()
    of_the_others = np.where(np.arange(len(by_arm)) == largest, 0, by_arm)
    for offsets in all_offsets:
        order = np.full(by_arm.sum(), largest)
        is_other = _spread(np.array([by_arm[largest], of_the_others.sum()]), offsets) == 1
        order[is_other] = _spread(of_the_others, offsets)
        yield order


def _spread(counts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each kind comes `counts` times at even steps, from an offset between 0 and 1 step."""
    kinds = np.repeat(np.arange(len(counts)), counts)
    rank_in_kind = np.concatenate([np.arange(count) for count in counts])
    return kinds[np.argsort((rank_in_kind + offsets[kinds]) / counts[kinds])]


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


def _levels(sizes: np.ndarray, slots: int, one_at_a_time: bool) -> Levels:
    """From `sizes[stratum, block]`: a stage for each cut, or else for each block."""
    dealt = _dealt(sizes, slots).swapaxes(0, 1)
    if one_at_a_time:
        return tuple(_of_cuts(dealt, cuts) for cuts in cuts_of(slots))
    starts = sizes.sum(0).cumsum() - sizes.sum(0)
    return (_stages(dealt[:, None], starts, [tuple(range(slots))] * len(dealt), [0] * len(dealt)),)


def _of_cuts(dealt: Int[np.ndarray, "blocks strata slots"], cuts: list[Cut]) -> Stages:
    """A stage's first group is the rest, and its second is what is cut off."""
    before = np.pad(dealt.cumsum(2), ((0, 0), (0, 0), (1, 0)))
    groups = np.stack([np.diff(before[..., list(cut)])[..., ::-1] for cut in cuts])
    first_of_part = {cut.end: cut.first for cut in reversed(cuts)}
    starts = np.array([before[..., first_of_part[cut.end]].sum() for cut in cuts])
    becomes = [(cut.end - 1, cut.middle - 1) for cut in cuts]
    degrees_of_freedom = dealt.sum() - dealt.shape[1] + 1
    return _stages(groups, starts, becomes, [cut.first for cut in cuts], degrees_of_freedom)


def _stages(
    groups: Int[np.ndarray, "stages blocks strata groups"],
    starts: np.ndarray,
    becomes: Sequence[tuple[int, ...]],
    firsts: list[int],
    degrees_of_freedom: int | None = None,
) -> Stages:
    by_cell = groups.reshape(len(groups), -1, groups.shape[-1])
    signs = np.stack([np.tile(_contrast_values(each.sum(0), degrees_of_freedom), (len(each), 1, 1)) for each in groups])
    enough = _DRAWS_OF_EACH_SPLIT * np.exp(_log_splits(by_cell).clip(max=18))
    start, slots, first, enough = (np.array(each, np.int32) for each in (starts, becomes, firsts, enough))
    return Stages(start, slots, first, enough, by_cell, signs)


def _log_splits(sizes: Int[np.ndarray, "stages cells groups"]) -> Float[np.ndarray, " stages"]:
    return gammaln(sizes.sum(2) + 1).sum(1) - gammaln(sizes + 1).sum((1, 2))


def _stage(by_cell: np.ndarray, signs: np.ndarray, capacity: int) -> tuple[np.ndarray, ...]:
    """The cells, and the parts of a `Groups`, for the sizes `by_cell[cell, group]`, padded to `capacity` places."""
    cell_sizes = by_cell.sum(1)
    count = int(by_cell.sum())
    cell = np.repeat(np.arange(len(by_cell)), cell_sizes)
    members = (cell[:, None] == np.arange(len(by_cell))).astype(float)
    left = cell_sizes.cumsum()[cell] - np.arange(count)
    opening = by_cell.cumsum(1)[cell, :-1] * (left == cell_sizes[cell])[:, None]
    steps = np.diff(signs, axis=1)[cell]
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
