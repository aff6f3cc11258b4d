"""Judging a draw of unequal shares afterwards, on the host. `slots` explains that design."""

from itertools import chain

import numpy as np

from srsb_jax.data.units import Strata, stratum_codes
from srsb_jax.design.arms import cuts_of, slots_by_arm
from srsb_jax.design.spec import Design


def is_judged_by_slots(design: Design, strata: Strata | None) -> bool:
    """Whether arms that met the acceptance rule may lie further apart than the sum of its thresholds.

    Unequal shares are balanced slot by slot. Blocks and strata seldom go evenly into the slots, and the imbalance that
    this rounding leaves between the arms is no part of any slot's distance.
    """
    return bool(design.shares) and (design.blocked or strata is not None)


def slot_distances(
    design: Design, variables: np.ndarray, rank: int, strata: Strata | None, blocks: np.ndarray, slots: np.ndarray
) -> np.ndarray:
    """The distance that each cut leaves, as the search for unequal shares measures it.

    Args:
        variables: `(variables, units)`, of this `rank` within the strata.
        blocks, slots: `(units,)`, each unit's slot in the last draw and in this one.
    """
    codes = stratum_codes(strata, len(slots))
    basis = np.linalg.svd(_centred(variables.T.astype(float), codes), full_matrices=False)[0][:, :rank]
    whitened = basis * np.sqrt(len(slots) - codes.max())
    cells = codes + (codes.max() + 1) * blocks
    distances = []
    for cut in chain.from_iterable(cuts_of(int(slots_by_arm(design.arm_shares).sum()))):
        left = (slots >= cut.first) & (slots < cut.end)
        deviations = _centred(whitened[left], cells[left])
        chosen = slots[left] < cut.middle
        difference = np.zeros(rank)
        for code in np.unique(codes[left]):
            members = codes[left] == code
            for sign, group in ((1, members & chosen), (-1, members & ~chosen)):
                difference += sign * members.mean() * deviations[group].sum(0) / max(group.sum(), 1)
        distances.append(chosen.sum() * (~chosen).sum() / max(left.sum(), 1) * difference @ difference)
    return np.array(distances)


def _centred(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """`values[unit, variable]` less the mean of the unit's cell."""
    members = cells[:, None] == np.unique(cells)
    return values - members @ (members.T @ values / members.sum(0)[:, None])


def some_slots(design: Design, arms: np.ndarray, strata: Strata | None, random: np.random.Generator) -> np.ndarray:
    """Slots that these `arms` may have been made of: each arm's units go round its slots in a random order."""
    counts = slots_by_arm(design.arm_shares)
    first_slots = counts.cumsum() - counts
    order = np.lexsort((random.random(len(arms)), stratum_codes(strata, len(arms)), arms))
    slots = np.empty(len(arms), int)
    slots[order] = first_slots[arms[order]] + np.arange(len(arms)) % counts[arms[order]]
    return slots
