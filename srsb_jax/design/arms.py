"""The arms and their shares, as plain data."""

import itertools
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from srsb_jax import validate
from srsb_jax.errors import InputError, some, warn

MOST_ARMS = 8
MOST_SLOTS = 100
MOST_IN_A_PART = 20  # slots
_ROUNDING = 0.0051  # so that 0.33 is a third
_FINE_ROUNDINGS = 1e-9, 5e-4, 0.011  # as parts of the share: none, to four digits, and so that 0.033 is a thirtieth
_UNNOTICED = 0.0005  # so that 0.333 is one without a note

MOST_PHASES = 50

Arms = int | Sequence[str]
Shares = tuple[float, ...]
Phases = Mapping[int, Sequence[float]] | Sequence[tuple[int, Sequence[float]]]  # later shares, by their first period


def checked_arms(arms: Arms) -> int | tuple[str, ...]:
    if isinstance(arms, Integral) or not isinstance(arms, Sequence | np.ndarray) or isinstance(arms, str):
        return validate.whole("arms (a number, or a list of names)", arms, 2, MOST_ARMS)
    names = tuple(str(name).strip() for name in arms)
    if not 2 <= len(names) <= MOST_ARMS or len({name.casefold() for name in names} - {""}) < len(names):
        raise InputError(f"The arms are {some(names, 9)}. Give 2 to {MOST_ARMS} different names, control first.")
    return names


def named_arms(by_arm: Mapping[str, float]) -> list[tuple[str, float]]:
    """With each arm as a sentence names it: "control" and "treatment", unless there are more or they have names."""
    if list(by_arm) == ["0", "1"]:
        return [("control", by_arm["0"]), ("treatment", by_arm["1"])]
    return [(f"arm {some([name])}", value) for name, value in by_arm.items()]


def checked_shares(shares: Sequence[float]) -> tuple[float, ...]:
    values = validate.array("shares", shares, ("arms",))
    if not 2 <= len(values) <= MOST_ARMS or values.min() <= 0 or abs(values.sum() - 1) > len(values) * _ROUNDING:
        raise InputError(f"The shares are {values.tolist()}. Give each arm's, control first, adding up to 1: 0.8, 0.2.")
    counts = slots_by_arm(values.tolist())
    nearest = counts / counts.sum()
    if (np.abs(nearest - values) > np.minimum(_UNNOTICED, values / 100)).any():
        fractions = ", ".join(f"{count}/{counts.sum()}" for count in counts)
        warn([f"Took the shares {values.tolist()} as {fractions}, the nearest simple fractions."])
    return tuple(nearest.tolist())


def checked_phases(phases: Phases, first_shares: Shares) -> tuple[tuple[int, Shares], ...]:
    """In order, and without those that change nothing."""
    try:
        by_period = dict(phases)
    except (TypeError, ValueError):
        raise InputError(f"phases is {phases!r}. Give later shares by their first period: {{7: (0.8, 0.2)}}.") from None
    checked = [(0, first_shares)]
    for period in sorted(validate.whole("A phase's first period, counted from 0,", each, 1) for each in by_period):
        shares = later_shares(by_period[period], len(first_shares))
        if shares != checked[-1][1]:
            checked.append((period, shares))
    if len(checked) > MOST_PHASES:
        raise InputError(f"There are {len(checked)} phases. Change the shares in fewer steps: at most {MOST_PHASES}.")
    return tuple(checked[1:])


def later_shares(shares: Sequence[float], arms: int) -> Shares:
    """As `checked_shares`, but a share of 0 drops its arm."""
    values = validate.array("shares", shares, ("arms",))
    if len(values) != arms:
        raise InputError(f"There are {arms} arms and {len(values)} shares. Give one for each, and 0 to drop an arm.")
    if values.min() < 0 or abs(values.sum() - 1) > arms * _ROUNDING:
        raise InputError(f"The shares are {values.tolist()}. Give each arm's, control first, adding up to 1: 0.8, 0.2.")
    if not (values[0] and values[1:].any()):
        raise InputError(
            f"The shares {values.tolist()} leave nothing to compare. Keep control and one other arm; or, to launch or "
            "to give up, stop the experiment."
        )
    rounded = np.zeros(arms)
    rounded[values > 0] = checked_shares(values[values > 0].tolist())
    return tuple(rounded.tolist())


def slots_by_arm(shares: Sequence[float]) -> np.ndarray:
    """How many equal slots each arm gets: the nearest simple fractions, in their lowest terms."""
    if (counts := _in_one_part(shares)) is not None:
        return counts
    candidates, errors = _fractions(shares, MOST_IN_A_PART + 1, MOST_SLOTS)
    relative_errors = (errors / shares).max(1)
    for tolerance in _FINE_ROUNDINGS:
        for counts in candidates[relative_errors < tolerance]:
            if _in_one_part(counts / counts.sum()) is None:  # or a copy of the design would be rounded again
                return counts
    raise InputError(
        f"The shares {list(shares)} are not fractions with a denominator of at most {MOST_SLOTS}. The units are split "
        "into that many equal parts, so round the shares to whole percents, of at least 0.01."
    )


def _in_one_part(shares: Sequence[float]) -> np.ndarray | None:
    candidates, errors = _fractions(shares, 2, MOST_IN_A_PART)
    largest_errors = errors.max(1)
    if largest_errors.min(initial=np.inf) < _ROUNDING:
        return candidates[largest_errors.argmin()]
    return None


def _fractions(shares: Sequence[float], least: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rounded counts and their errors, each `(denominators, arms)`, for those denominators that serve."""
    slots = np.arange(least, most + 1)
    counts = np.round(np.outer(slots, shares)).astype(int)
    serves = (counts.sum(1) == slots) & counts.all(1)
    return counts[serves], np.abs(counts / slots[:, None] - shares)[serves]


def arms_of_slots(shares: Sequence[float]) -> np.ndarray:
    """Each slot's arm, control first."""
    return np.repeat(np.arange(len(shares), dtype=np.int32), slots_by_arm(shares))


class Cut(NamedTuple):
    """One search of unequal shares. It cuts the slots `first:middle` off from the slots `middle:end`."""

    first: int
    middle: int
    end: int


def cuts_of(slots: int) -> list[list[Cut]]:
    """By level. Many slots are first cut into a few *parts*, one part at a time, and then each part into its slots."""
    parts = -(-slots // MOST_IN_A_PART)
    edges = [-(-part * slots // parts) for part in range(parts + 1)]
    bounds = list(itertools.pairwise(edges))
    of_parts = [Cut(first, middle, slots) for first, middle in bounds[:-1]]
    of_slots = [Cut(slot, slot + 1, end) for first, end in bounds for slot in range(first, end - 1)]
    return [of_parts, of_slots] if of_parts else [of_slots]
