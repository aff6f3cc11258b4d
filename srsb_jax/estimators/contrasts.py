"""Period estimates. A device sums standardized outcomes by cell; the host restores level and scale in float64.

A cell is the current treatment, or 2 * previous + current where carryover matters.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srsb_jax import checks
from srsb_jax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """Which contrast is taken: all units or the stay groups, by group means or fixed weights, adjusted or not."""

    carryover: int = 0
    weights: str = "means"
    adjust: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "carryover", int(checks.one_of("carryover", self.carryover, (0, 1))))
        checks.one_of("weights", self.weights, ("means", "fixed"))
        checks.one_of("value of adjust", self.adjust, (False, True))

    def check_periods(self, periods: int) -> None:
        if periods <= self.carryover:
            raise InputError("With carryover the first period gives no estimate. Give at least 2 periods.")


class Totals(NamedTuple):
    sums: Any  # (..., cells)
    counts: Any


def cell_members(
    cells: int, previous: Bool[Array, "paths units"], assignment: Bool[Array, "paths units"], counted: Array | None
) -> list[Bool[Array, "paths units"]]:
    members = [~assignment, assignment]
    if cells == 4:
        members = [before & now for before in (~previous, previous) for now in members]
    return members if counted is None else [cell & counted for cell in members]


def cell_totals(values: Float[Array, "*#paths units"], members: list[Array]) -> Totals:
    sums = [jnp.where(cell, values, 0).sum(-1) for cell in members]
    return Totals(jnp.stack(sums, -1), jnp.stack([cell.sum(-1, dtype=jnp.int32) for cell in members], -1))


def period_estimates(estimator: Estimator, totals: Totals, scale: float, levels: np.ndarray) -> np.ndarray:
    """The paper's tau-hat for each period that has one, `(paths, periods - carryover)`; NaN if a group is empty.

    Args:
        totals: `(paths, periods, cells)`.
        levels: `(periods, cells)`, what was taken out of each cell's outcomes.
    """
    cells = totals.sums.shape[-1]
    control, treated = ([0], [3]) if estimator.carryover else (list(range(0, cells, 2)), list(range(1, cells, 2)))
    counts = totals.counts.astype(np.float64)
    base = levels[:, :1]
    sums = scale * totals.sums.astype(np.float64) + counts * (levels - base)
    n0, n1, s0, s1 = (part[..., arm].sum(-1) for part in (counts, sums) for arm in (control, treated))
    if estimator.weights == "fixed":
        units = np.where(counts.any(-1), counts.sum(-1), np.nan)
        estimates = (s1 - s0 + (n1 - n0) * base[:, 0]) * 2 ** (1 + estimator.carryover) / units
    else:
        estimates = np.where(n0 * n1 > 0, s1 / np.maximum(n1, 1) - s0 / np.maximum(n0, 1), np.nan)
    return estimates[:, estimator.carryover :]


def average(estimates: np.ndarray) -> np.ndarray:
    """The mean over the periods that have an estimate; NaN where none has."""
    usable = np.isfinite(estimates).sum(-1)
    return np.where(usable > 0, np.nansum(estimates, axis=-1) / np.maximum(usable, 1), np.nan)
