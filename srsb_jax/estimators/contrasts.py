"""Sums and counts by cell, from which every estimand is worked out on the host.

A cell is the current treatment, or 2 * previous + current where carryover matters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.aliases import Tree
from srsb_jax.estimators.recording import Period, Recorder
from srsb_jax.sampling.arrays import Tensor


class Totals(NamedTuple):
    sums: Float[Tensor, "*paths cells"]
    counts: Int[Tensor, "*paths cells"]


@dataclass(frozen=True)
class Contrasts(Recorder):
    """The `Totals` of the outcomes."""

    cells: int

    def update(self, data: Tree, state: Tree, period: Period) -> tuple[Tree, Totals]:
        return None, cell_totals(period.residuals, cell_members(self.cells, period))


@dataclass(frozen=True)
class FixedTotals(Recorder):
    """The `Totals` of `data[period, unit]`, which does not respond to treatment."""

    cells: int

    def update(self, data: Float[Array, "periods units"], state: None, period: Period) -> tuple[None, Totals]:
        return None, cell_totals(data[period.number], cell_members(self.cells, period))


def cell_members(cells: int, period: Period) -> list[Bool[Array, "paths units"]]:
    members = [~period.assignment, period.assignment]
    if cells == 4:
        members = [before & now for before in (~period.previous, period.previous) for now in members]
    if period.counted is None:
        return members
    return [cell & period.counted for cell in members]


def by_arm(values: Float[Array, "arms *units"], assignment: Array) -> Array:
    """Each unit's entry for its arm. The last entry also stands for all later arms."""
    chosen = values[0]
    for arm in range(1, len(values)):
        chosen = jnp.where(assignment if assignment.dtype == bool else assignment >= arm, values[arm], chosen)
    return chosen


def cell_totals(values: Float[Array, "*#paths units"], members: list[Array]) -> Totals:
    sums = [jnp.where(cell, values, 0).sum(-1) for cell in members]
    return Totals(jnp.stack(sums, -1), jnp.stack([cell.sum(-1, dtype=jnp.int32) for cell in members], -1))
