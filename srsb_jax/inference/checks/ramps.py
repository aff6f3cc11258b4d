"""Do the arms' sizes in a table change in plain steps? Those are then taken as its phases.

A fault can change the sizes too, as when some units do not comply for a while. So a step must last for two draws or
more, the shares must never come back to earlier ones, and any that the user stated must be among them.
"""

from dataclasses import replace

import numpy as np

from srsb_jax.data.panel import Panel
from srsb_jax.design.arms import MOST_PHASES, Shares
from srsb_jax.design.describing import in_percent
from srsb_jax.design.spec import Design
from srsb_jax.inference.checks.group_sizes import constant_shares, is_rollout, split_fault
from srsb_jax.simulation.imputing import skipped_periods

_ROUNDINGS = 2, 1, 0  # the units by which an arm's size may vary within a phase, in the order that they are tried
_LEAST_STEP = 0.15  # of some arm's share; a smaller change looks like units that are missing or did not comply


def with_phases_found(panel: Panel, design: Design) -> Design | None:
    """`None` if the design's own shares fit, or no phases do."""
    assert panel.assignments is not None
    arms = len(design.arm_names)
    may_have_phases = design.scheme is None and not (design.phases or design.crossovers or design.search.needs_halves)
    if not may_have_phases or design.distance != "mahalanobis" or panel.assignments.max() >= arms:
        return None
    if is_rollout(panel.assignments):  # nobody was drawn anew
        return None
    periods = np.flatnonzero(design.rhythm.draws(np.arange(len(panel.periods))) & ~skipped_periods(panel))
    draws = [panel.assignments[panel.taking_part[:, period], period] for period in periods]
    if not any(split_fault(design, None, each) for each in draws):
        return None
    for rounding in _ROUNDINGS:
        firsts = _steps(draws, arms, rounding)
        shares = [_shares_of(draws[first:stop], arms) for first, stop in zip(firsts, [*firsts[1:], None], strict=True)]
        if found := _as_schedule(periods[firsts].tolist(), shares, design):
            return replace(design, shares=found[0][1], phases=found[1:])
    return None


def _steps(draws: list[np.ndarray], arms: int, rounding: int) -> list[int]:
    """The draws at which the arms' sizes leave those that they had."""
    sizes = np.array([np.bincount(each, minlength=arms) for each in draws])
    firsts = [0]
    for place in range(1, len(sizes)):
        if np.ptp(sizes[firsts[-1] : place + 1], axis=0).max() > rounding or len(draws[place]) != len(draws[place - 1]):
            firsts.append(place)
    return firsts


def _shares_of(draws: list[np.ndarray], arms: int) -> Shares | None:
    return constant_shares(np.stack(draws, axis=1), arms) if len(draws) > 1 else None


def _as_schedule(firsts: list[int], shares: list[Shares | None], design: Design) -> list[tuple[int, Shares]]:
    """Empty unless these steps are plainly phases."""
    schedule: list[tuple[int, Shares]] = []
    for first, own in zip(firsts, shares, strict=True):
        if own is None or not own[0]:
            return []
        if schedule and own == schedule[-1][1]:  # only the units changed
            continue
        if any(
            (np.abs(np.subtract(own, other)) <= _LEAST_STEP * np.maximum(own, other)).all() for _, other in schedule
        ):
            return []
        schedule.append((first, own))
    fits = 1 < len(schedule) <= MOST_PHASES and all(schedule[0][1]) and design.shares in (None, *shares)
    return schedule if fits else []


def found_note(panel: Panel, design: Design) -> str:
    steps = ", ".join(f"{in_percent(shares)} from {panel.periods[first]}" for first, shares in design.schedule)
    return (
        f"The arms' shares change, and were taken as phases of the design: {steps}. If a change was chosen after a "
        "look at the outcomes, analyze with `sequential=True`."
    )
