"""Do the arms have the sizes that the design gives them? If not, what do the data look like?"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from srsb_jax.data.units import Strata
from srsb_jax.design.arms import MOST_IN_A_PART, MOST_SLOTS, Shares, slots_by_arm
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError, counted, some
from srsb_jax.inference.checks.draws import Draws

_OTHER_METHOD = (
    "No design here draws that, so analyze the experiment by the method that it was randomized for. In Python, you can "
    "write that rule as a Scheme."
)


class _Group(NamedTuple):
    """Units that the design splits by its shares."""

    name: str
    members: np.ndarray  # (units,)
    slack: float  # an arm's size differs from its exact share of the members by at most this many units


def split_fault(
    design: Design, previous: np.ndarray | None, assignment: np.ndarray, strata: Strata | None = None
) -> str | None:
    """What is wrong with the sizes of the arms, if anything. `previous` is the last assignment, if it is known."""
    shares = np.array(design.arm_shares)
    if assignment.max() >= len(shares):
        return f"there are {assignment.max() + 1} arms, where the design has {len(shares)}"
    for name, members, slack in _groups(design, previous, len(assignment), strata):
        counts = np.bincount(assignment[members], minlength=len(shares))
        size = int(members.sum())
        if np.abs(counts - size * shares).max() <= slack + 1e-6:
            continue
        if design.halves:
            return f"{counts[1]} of the {size} {name} are treated, where the design treats half"
        return f"the arms have {', '.join(map(str, counts))} of the {size} {name}, which are not the design's shares"
    return None


def _groups(design: Design, previous: np.ndarray | None, units: int, strata: Strata | None) -> Iterator[_Group]:
    """All the units, each stratum, and each block within those."""
    # Equal arms differ from their share by less than one unit, and unequal ones by up to one.
    slack = 1.0 if design.shares else 1 - 1 / len(design.arm_names)
    everyone = _Group("units", np.ones(units, bool), slack)
    if design.blocked and design.halves and strata is None:
        # Each of two odd blocks gives its extra unit to an arm by a coin of its own.
        everyone = everyone._replace(slack=1.0)
    yield everyone

    cells = [everyone]
    if strata is not None:
        names = [f"units in {some([name])}" for name in strata.names]
        cells = [_Group(name, strata.codes == code, slack) for code, name in enumerate(names)]
        yield from cells
    if not design.blocked or previous is None:
        return

    slots = slots_by_arm(design.arm_shares)
    blocks = [f"units from arm {some([name])}" for name in design.arm_names]
    if len(blocks) == 2:
        blocks = ["previous controls", "previously treated units"]
    for cell in cells:
        for arm in reversed(range(len(blocks))):
            name = cell.name.replace("units", blocks[arm], 1)
            # Unequal shares are blocked on slots, and each pair of an old and a new slot is rounded by itself.
            yield _Group(name, cell.members & (previous == arm), slack * slots[arm] * slots.max())


def check_splits(draws: Draws) -> None:
    """Refuse assignments whose arms have other sizes than the design's."""
    design = draws.design
    for index, period in enumerate(draws.labels):
        if fault := split_fault(design, draws.previous(index), draws.assignments[:, index], draws.strata):
            raise InputError(
                f"The {design.name} design cannot have produced these assignments: in period {period}, {fault}. "
                f"{_remedy(draws, index)}"
            )


def looks_blocked(draws: Draws) -> bool:
    """Whether every draw splits each arm of the draw before."""
    blocked = draws.design.unbalanced(blocked=True)
    indices = range(len(draws.labels))
    return not any(split_fault(blocked, draws.previous(at), draws.assignments[:, at], draws.strata) for at in indices)


def _fitting(design: Design, assignments: np.ndarray, strata: Strata | None = None) -> np.ndarray:
    """Which of `assignments[unit, draw]` have the design's shares, blocks aside."""
    return np.array([not split_fault(design, None, each, strata) for each in assignments.T])


def _remedy(draws: Draws, index: int) -> str:
    """The design that fits, or else what the data look like. `index` is the first draw that is at fault."""
    design = draws.design
    assignments = draws.assignments
    arms = int(assignments.max()) + 1
    shares_fit = _fitting(design, assignments).all()
    if assignments[:, index].all() and assignments[:, -1].all() and not is_rollout(assignments):
        return "Leave out the periods after the experiment with `until`."
    if not shares_fit and arms != len(design.arm_names):
        return f"State them with `arms={arms}`."
    if not design.blocked and len(draws.labels) > 2 and looks_blocked(draws):
        return f"They look blocked: state the design blocked-{design.name}."
    if _fitting(design, assignments, draws.strata).all():
        if draws.advice:
            return draws.advice
        return f"They look unblocked: state the design {design.name.removeprefix('blocked-')}."
    if shares_fit:
        return "They were not drawn within these strata: leave out `strata`."

    idle = ~assignments.any(1)
    if idle.any() and _fitting(design, assignments[~idle]).all():
        names = some(draws.units[unit] for unit in np.flatnonzero(idle))
        return (
            f"The units {names} are never treated. If they were not in the experiment, leave them out with `exclude`."
        )
    if (shares := constant_shares(assignments)) and len(set(shares)) > 1 and all(shares):
        listed = ",".join(f"{share:.3g}" for share in shares)
        return (
            f"If the arms' shares were {listed}, state that with `shares=({listed})`. Otherwise: Keep all the units "
            "that were assigned, and leave out any others with `exclude`."
        )
    return _varying_shares(draws)


def constant_shares(assignments: np.ndarray, arms: int = 0) -> Shares | None:
    """The nearest shares that all the draws have: simple fractions, or else whole percents or fortieths.

    Of that many `arms`, one that never appears has a share of 0.
    """
    sizes = np.bincount(assignments.ravel(), minlength=arms)
    running, own = np.unique(assignments, return_inverse=True)
    if len(running) < 2:
        return None
    shares = sizes[running] / assignments.size
    candidates = []
    for denominators in (range(2, MOST_IN_A_PART + 1), (MOST_SLOTS, 40)):
        rounded = [np.round(shares * slots) / slots for slots in denominators]
        possible = [each for each in rounded if each.all() and abs(each.sum() - 1) < 1e-9]
        candidates += sorted(possible, key=lambda each: np.abs(each - shares).max())
    is_constant = not np.diff(np.sort(assignments, axis=0)).any()
    exact = [each for each in candidates if is_constant and np.allclose(each, shares)]
    for nearest in (*exact, *candidates):
        counts = slots_by_arm(nearest.tolist())
        other = Design(shares=(counts / counts.sum()).tolist(), blocked=True)  # which allows halves the most slack
        if _fitting(other, own.reshape(assignments.shape)).all():
            return tuple(np.bincount(running, other.arm_shares, len(sizes)).tolist())
    return None


def is_rollout(assignments: np.ndarray) -> bool:
    """Whether units join the treatment in several steps, and none leaves it."""
    changes = np.diff((assignments > 0).astype(int))
    return bool(changes.min(initial=0) >= 0 and changes.any(0).sum() > 1)


def _varying_shares(draws: Draws) -> str:
    """What kind of assignment makes the arms' sizes change from period to period."""
    units = len(draws.units)
    treated = (draws.assignments > 0).sum(0)
    varies = f"The number of treated units varies over time, from {treated.min()} to {treated.max()} of {units}"
    if np.ptp(treated) <= 1:
        return (
            f"About {treated.max()} of {units} units are treated in every period. The designs here have shares with a "
            f"denominator of at most {MOST_SLOTS}. {_OTHER_METHOD}"
        )
    if is_rollout(draws.assignments):
        return f"{varies}, and a treated unit stays treated. That is a staggered rollout. {_OTHER_METHOD}"

    fitting = _fitting(draws.design, draws.assignments)
    faulty = [draws.labels[index] for index in np.flatnonzero(~fitting)]
    if 4 * len(faulty) <= len(fitting):
        return (
            f"The shares are off in only {counted(len(faulty), 'period')}: {some(faulty, 3)}. If the column holds what "
            "was applied, give what was assigned in its place. If the shares were changed, state the `phases`."
        )
    # Sizes that are drawn anew in each period differ by twice their variance from one to the next, in mean square.
    if np.square(np.diff(treated)).mean() < treated.var() / 2:
        return (
            f"{varies}, in steps or along a ramp. If that was the design, state its first `shares` and its later "
            "`phases`. If the column holds what was applied, give what was assigned in its place."
        )
    share = treated.mean() / units
    if treated.var() > units * share * (1 - share) / 3:
        return f"{varies}, as if each unit had tossed a coin of its own in each period. {_bernoulli_advice(share)}"
    return f"{varies}, as if a few units were missing from the table. Keep all the units that were assigned."


def _bernoulli_advice(share: float) -> str:
    shares = "" if abs(share - 0.5) < 0.05 else ", and each arm's chance with `shares`"
    return f"If so, state the design bernoulli{shares}."
