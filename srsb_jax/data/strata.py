"""Groups of units that are each split by themselves."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np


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
