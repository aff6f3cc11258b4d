"""The sizes of a design with several arms, unequal shares or strata, worked out on the host.

The units are split into equal *slots*, in every stratum to within one unit, and only then are the slots given to the
arms at random. So each unit has exactly its arm's share as its chance, however large it is. Equal arms have a slot
each, and are balanced jointly. Unequal shares have more slots, which are split off one at a time, each balanced against
the rest: that is far tighter than a joint balance of all of them. Each such search, or each block, is a *stage*.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srsb_jax.design.arms import slots_by_arm
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError, counted, some
from srsb_jax.sampling.arrays import Tensor
from srsb_jax.sampling.patterns import Patterns

_MOST_CELLS = 2**27  # units times strata times blocks


class Strata(NamedTuple):
    codes: np.ndarray  # (units,)
    names: tuple[Hashable, ...]

    @classmethod
    def of(cls, labels: Sequence[Hashable] | None) -> "Strata | None":
        """Numbered as they first appear. One stratum is none."""
        places = {name: place for place, name in enumerate(dict.fromkeys(() if labels is None else labels))}
        if len(places) > 1:
            return cls(np.array([places[name] for name in labels], np.int32), tuple(places))
        return None  # type: ignore[union-attr]

    @property
    def members(self) -> np.ndarray:
        """`(units, strata)` of 0 and 1."""
        return (self.codes[:, None] == np.arange(len(self.names))).astype(float)


class Stages(NamedTuple):
    """The units stand in the order of their block and stratum. A stage takes some of them, from `start` on."""

    start: Int[Tensor, "*stages"]
    cells: Float[Tensor, "*stages places cells"]  # of 0 and 1
    slots: Int[Tensor, "*stages groups"]  # what each of its groups becomes
    pool: Patterns


class Slots(NamedTuple):
    codes: Int[Tensor, " units"]  # of the strata
    members: Float[Tensor, "units strata"]
    shares: Float[Tensor, " arms"]
    arms: Int[Tensor, "choices slots"]  # the equally likely ways to give the slots to the arms
    whole: Stages | None
    blocked: Stages | None

    @property
    def one_at_a_time(self) -> bool:
        return self.arms.shape[1] > len(self.shares)

    def splits(self) -> int:
        """How many different splits the smallest stage has, up to a million. Renaming the groups makes no other."""
        pool = (self.blocked or self.whole).pool  # type: ignore[union-attr]
        opening = np.asarray(pool.opening)
        left = np.asarray(pool.left)
        first = np.diff(left, prepend=0) >= 0
        sizes = np.diff(opening, prepend=0, append=(left * first)[..., None])
        logs = np.log(np.maximum(left, 1)).sum(1) - np.vectorize(math.lgamma)(sizes + 1).sum((1, 2))
        return round(math.exp(min(logs.min() - math.lgamma(pool.planes + 2), 14)))


def slots_of(design: Design, units: int, strata: Strata | None, previous: np.ndarray | None = None) -> Slots | None:
    """None for two equal arms without strata. `previous` has the labels to block on, if they are known."""
    if design.halves and strata is None:
        return None
    design.check_base("strata" if design.halves else "several arms or unequal shares")
    strata = strata or Strata(np.zeros(units, np.int32), ("all",))
    sizes = np.bincount(strata.codes)
    counts = slots_by_arm(design.arm_shares)
    if units * len(sizes) * (counts.sum() if design.blocked else 1) > _MOST_CELLS:
        raise InputError(f"{len(sizes):,} strata are too many for {units:,} units. Merge some of them.")
    by_slot = _dealt(sizes, int(counts.sum()))
    arms = _relabellings(counts, by_slot, strata)
    peel = counts.sum() > len(counts)
    by_block = by_slot
    if previous is not None:
        by_block = strata.members.T.astype(int) @ (previous[:, None] == np.arange(previous.max() + 1))
    return Slots(
        strata.codes,
        strata.members,
        np.array(design.arm_shares),
        arms,
        None if design.blocked and previous is not None else _stages(sizes[:, None], arms.shape[1], peel),
        _stages(by_block, arms.shape[1], peel) if design.blocked else None,
    )


def is_judged_by_slots(design: Design, strata: Strata | None) -> bool:
    """Whether arms that met the acceptance rule may lie further apart than the sum of its thresholds.

    Unequal shares are balanced slot by slot. Blocks and strata seldom go evenly into the slots, and the imbalance that
    this rounding leaves between the arms is no part of any slot's distance.
    """
    return bool(design.shares) and (design.blocked or strata is not None)


def slot_distances(
    variables: np.ndarray, rank: int, strata: Strata | None, blocks: np.ndarray, slots: np.ndarray
) -> np.ndarray:
    """The distance of each slot but the last from the later ones, as the search for unequal shares measures it.

    Args:
        variables: `(variables, units)`, of this `rank` within the strata.
        blocks, slots: `(units,)`, each unit's slot in the last draw and in this one.
    """
    if strata is None:
        codes = np.zeros(len(slots), int)
    else:
        codes = strata.codes
    basis = np.linalg.svd(_centred(variables.T.astype(float), codes), full_matrices=False)[0][:, :rank]
    whitened = basis * np.sqrt(len(slots) - codes.max())
    distances = []
    for slot in range(slots.max()):
        left = slots >= slot
        deviations = _centred(whitened[left], (codes + (codes.max() + 1) * blocks)[left])
        chosen = slots[left] == slot
        difference = np.zeros(rank)
        for code in np.unique(codes[left]):
            members = codes[left] == code
            for sign, group in ((1, members & chosen), (-1, members & ~chosen)):
                difference += sign * members.mean() * deviations[group].sum(0) / max(group.sum(), 1)
        distances.append(chosen.sum() * (1 - chosen.mean()) * difference @ difference)
    return np.array(distances)


def _centred(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """`values[unit, variable]` less the mean of the unit's cell."""
    members = cells[:, None] == np.unique(cells)
    return values - members @ (members.T @ values / members.sum(0)[:, None])


def some_slots(design: Design, arms: np.ndarray, strata: Strata | None, random: np.random.Generator) -> np.ndarray:
    """Slots that these `arms` may have been made of: each arm's units go round its slots in a random order."""
    counts = slots_by_arm(design.arm_shares)
    if strata is None:
        codes = np.zeros(len(arms), int)
    else:
        codes = strata.codes
    order = np.lexsort((random.random(len(arms)), codes, arms))
    slots = np.empty(len(arms), int)
    slots[order] = (counts.cumsum() - counts)[arms[order]] + np.arange(len(arms)) % counts[arms[order]]
    return slots


def _dealt(sizes: np.ndarray, slots: int) -> np.ndarray:
    """`(*cells, slots)`: the units go round the slots, cell after cell, so any run of cells is even to within one."""
    edges = np.r_[0, sizes.cumsum()][:, None]
    return np.diff((edges + slots - 1 - np.arange(slots)) // slots, axis=0).reshape(*sizes.shape, slots)


def _relabellings(counts: np.ndarray, by_slot: np.ndarray, strata: Strata) -> np.ndarray:
    """All orders of equal arms. For unequal shares, the turns of an order in which each arm is evenly spread."""
    slots = int(counts.sum())
    arms = np.repeat(np.arange(len(counts)), counts)
    sizes = by_slot.sum(1)
    least = -(-slots // counts.min())
    _check_sizes(sizes, int(least), strata)
    if slots == len(counts):
        return np.array(list(itertools.permutations(range(slots))), np.int32)
    ranks = np.concatenate([np.arange(count) for count in counts])
    groups = np.vstack([by_slot, by_slot.sum(0)])
    for offsets in np.random.default_rng(0).random((200, len(counts))):
        order = arms[np.argsort((ranks + offsets[arms]) / counts[arms])]
        turns = np.array([np.roll(order, turn) for turn in range(slots)], np.int32)
        given = groups @ (turns[..., None] == np.arange(len(counts)))
        if given.all() and np.abs(given - np.outer(groups.sum(1), counts / slots)).max() < 1 + 1e-9:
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
    other_arms = ", or use fewer or more equal arms" if least > 2 else ""
    raise InputError(f"{finding}, too few to give every arm one: that takes {least}. {remedy}{other_arms}.")


def _stages(sizes: np.ndarray, slots: int, peel: bool) -> Stages:
    """From `sizes[stratum, block]`. Each stage has the sizes of its groups, `(blocks, strata, groups)`."""
    dealt = _dealt(sizes, slots).swapaxes(0, 1)
    if peel:
        groups = [np.stack([dealt[..., slot + 1 :].sum(-1), dealt[..., slot]], -1) for slot in range(slots - 1)]
        becomes = [(slots - 1, slot) for slot in range(slots - 1)]
        starts = np.zeros(slots - 1, int)
    else:
        groups = list(dealt[:, None])
        becomes = [tuple(range(slots))] * len(dealt)  # type: ignore[list-item]
        starts = sizes.sum(0).cumsum() - sizes.sum(0)
    capacity = max(int(each.sum()) for each in groups)
    freedom = sizes.sum() - len(sizes) + 1 if peel else None
    cells, *pool = map(np.stack, zip(*(_stage(each, capacity, freedom) for each in groups), strict=True))
    return Stages(starts.astype(np.int32), cells, np.array(becomes, np.int32), Patterns(*pool))


def _stage(sizes: np.ndarray, capacity: int, freedom: int | None) -> tuple[np.ndarray, ...]:
    """The distance is the sum over groups of n |mean - overall mean|**2, of means that weigh strata by their size.

    `freedom` turns an orthonormal basis into variables of unit variance.
    """
    by_stratum = sizes.sum(0)
    by_cell = sizes.reshape(-1, sizes.shape[-1])
    totals = by_stratum.sum(0)
    count = int(sizes.sum())
    roots = np.sqrt(totals)
    contrasts = roots[:, None] * np.linalg.svd(roots[None])[2][1:].T
    weights = by_stratum.sum(1, keepdims=True) / max(count, 1) / np.maximum(by_stratum, 1)
    values = weights[..., None] * contrasts * np.sqrt(freedom or count - by_stratum.any(1).sum() + 1)
    cell = np.repeat(np.arange(len(by_cell)), by_cell.sum(1))
    left = by_cell.sum(1).cumsum()[cell] - np.arange(count)
    opening = by_cell.cumsum(1)[cell, :-1] * (left == by_cell.sum(1)[cell])[:, None]
    members = (cell[:, None] == np.arange(len(by_cell))).astype(float)
    parts = members, opening.astype(np.int32), left.astype(np.int32), np.diff(values, axis=1)[cell % len(by_stratum)]
    return tuple(np.pad(part, [(0, capacity - count)] + [(0, 0)] * (part.ndim - 1)) for part in parts)
