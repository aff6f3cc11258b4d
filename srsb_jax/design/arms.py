"""The arms and their shares, as plain data."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from srsb_jax import validate
from srsb_jax.errors import InputError, some

MOST_ARMS = 8
_MOST_SLOTS = 20
_ROUNDING = 0.0051  # so that 0.33 is a third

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
    return tuple((counts / counts.sum()).tolist())


def slots_by_arm(shares: Sequence[float]) -> np.ndarray:
    """How many of the fewest equal slots each arm gets."""
    for slots in range(2, _MOST_SLOTS + 1):
        counts = np.round(np.multiply(shares, slots)).astype(int)
        if counts.sum() == slots and counts.all() and np.abs(counts / slots - shares).max() < _ROUNDING:
            return counts
    raise InputError(
        f"The shares {list(shares)} are not fractions with a denominator of at most {_MOST_SLOTS}. The units are split "
        "into that many equal parts, so round the shares, for example to multiples of 0.05."
    )
