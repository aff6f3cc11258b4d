"""The arms and their shares, as plain data."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from srsb_jax import validate
from srsb_jax.errors import InputError, some, warn

MOST_ARMS = 8
_MOST_SLOTS = 20
_ROUNDING = 0.0051  # so that 0.33 is a third
_UNNOTICED = 0.0005  # so that 0.333 is one without a note

Arms = int | Sequence[str]


def checked_arms(arms: Arms) -> int | tuple[str, ...]:
    if isinstance(arms, Integral) or not isinstance(arms, Sequence | np.ndarray) or isinstance(arms, str):
        return validate.whole("arms (a number, or a list of names)", arms, 2, MOST_ARMS)
    names = tuple(str(name).strip() for name in arms)
    if not 2 <= len(names) <= MOST_ARMS or len({name.casefold() for name in names} - {""}) < len(names):
        raise InputError(f"The arms are {some(names, 9)}. Give 2 to {MOST_ARMS} different names, control first.")
    return names


def checked_shares(shares: Sequence[float]) -> tuple[float, ...]:
    values = validate.array("shares", shares, ("arms",))
    if not 2 <= len(values) <= MOST_ARMS or values.min() <= 0 or abs(values.sum() - 1) > len(values) * _ROUNDING:
        raise InputError(f"The shares are {values.tolist()}. Give each arm's, control first, adding up to 1: 0.8, 0.2.")
    counts = slots_by_arm(values.tolist())
    nearest = counts / counts.sum()
    if np.abs(nearest - values).max() > _UNNOTICED:
        fractions = ", ".join(f"{count}/{counts.sum()}" for count in counts)
        warn([f"Took the shares {values.tolist()} as {fractions}, the nearest with a denominator up to {_MOST_SLOTS}."])
    return tuple(nearest.tolist())


def slots_by_arm(shares: Sequence[float]) -> np.ndarray:
    """How many equal slots each arm gets: the nearest fractions, in their lowest terms."""
    slots = np.arange(2, _MOST_SLOTS + 1)
    counts = np.round(np.outer(slots, shares)).astype(int)
    errors = np.abs(counts / slots[:, None] - shares).max(1)
    errors[(counts.sum(1) != slots) | ~counts.all(1)] = np.inf
    if errors.min() < _ROUNDING:
        return counts[errors.argmin()]
    raise InputError(
        f"The shares {list(shares)} are not fractions with a denominator of at most {_MOST_SLOTS}. The units are split "
        "into that many equal parts, so round the shares, for example to multiples of 0.05."
    )
