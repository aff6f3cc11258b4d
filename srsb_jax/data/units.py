"""What is known of the units: their strata, which are each split by themselves, and their neighbours."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax.errors import InputError


class Strata(NamedTuple):
    """Each unit's stratum as a code `(units,)`, and the name of each code."""

    codes: np.ndarray
    names: tuple[Hashable, ...]

    @classmethod
    def of(cls, labels: Sequence[Hashable] | None) -> "Strata | None":
        """Numbered as they first appear. One stratum is none."""
        if labels is None:
            return None
        codes = {name: code for code, name in enumerate(dict.fromkeys(labels))}
        if len(codes) < 2:
            return None
        return cls(np.array([codes[name] for name in labels], np.int32), tuple(codes))

    @property
    def members(self) -> np.ndarray:
        """`(units, strata)` of 0 and 1."""
        return (self.codes[:, None] == np.arange(len(self.names))).astype(float)


def stratum_codes(strata: Strata | None, units: int) -> np.ndarray:
    """`(units,)`; all 0 without strata."""
    return np.zeros(units, np.int32) if strata is None else strata.codes


def degrees(neighbours: np.ndarray, units: int) -> np.ndarray:
    """How many neighbours each unit has."""
    return np.bincount(neighbours.ravel(), minlength=units)


def checked_neighbours(pairs: ArrayLike | None, units: int) -> np.ndarray | None:
    """`(links, 2)`, each link once and with its lower position first. Links of a unit to itself are left out."""
    if pairs is None:
        return None
    try:
        values = np.asarray(pairs, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or values.shape[1] != 2:
        raise InputError(
            "neighbours must be pairs of the units' positions, of shape (links, 2). For names or coordinates, use "
            "read_panel(..., neighbours=table)."
        )
    is_position = (values >= 0) & (values < units) & (values == np.floor(values))
    if not is_position.all():
        raise InputError(
            f"neighbours has the position {values[~is_position][0]:g}. Number the units from 0 to {units - 1}."
        )
    lower, higher = np.sort(values.astype(np.int64), axis=1).T
    codes = np.unique((lower * units + higher)[lower != higher])
    if not len(codes):
        raise InputError("neighbours links no two different units. Give some such pairs, or leave it out.")
    links = np.column_stack(np.divmod(codes, units)).astype(np.int32)
    links.flags.writeable = False
    return links
