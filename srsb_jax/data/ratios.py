"""A metric that is total outcome over total denominator."""

from typing import NamedTuple

import numpy as np


class Ratio(NamedTuple):
    """The engine's outcome is the numerator less `reference` times the denominator, which is what a design balances."""

    reference: float
    denominators: np.ndarray  # (units, periods, arms or 1)


def reference_ratio(history: np.ndarray | None, denominators: np.ndarray | None) -> float:
    """The history's own ratio. Without one it is 0, and a design balances the numerator."""
    if history is None or denominators is None or not denominators.any():
        return 0.0
    return float(history.sum() / denominators.sum())
