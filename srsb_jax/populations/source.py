"""A population as the engine sees it: standardized arrays, and functions of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srsb_jax.aliases import Tree
from srsb_jax.design.past import standardize
from srsb_jax.design.slots import Strata
from srsb_jax.estimators.contrasts import by_arm
from srsb_jax.estimators.general import Ratio
from srsb_jax.sampling.arrays import Tensor
from srsb_jax.tracing import Traced


class Mechanism(Protocol):
    """Hashable and free of data, so that populations of the same shape share a compiled program."""

    @property
    def traced(self) -> Sequence[Traced]:
        """The user's functions that it calls."""

    def start(self, data: Tree) -> Tree:
        """The state before the first period."""

    def covariates(self, data: Tree, period: Array) -> Float[Array, "covariates units"]:
        """Standardized covariates."""

    def respond(
        self, data: Tree, state: Tree, previous: Bool[Array, " units"], assignment: Bool[Array, " units"], period: Array
    ) -> tuple[Tree, Float[Array, " units"], Float[Array, " #units"]]:
        """The next state, and standardized outcomes in two parts: within their cell, and the cell's own shift."""


class Scales(NamedTuple):
    """What standardizing took out, in float64."""

    outcome: float
    levels: np.ndarray  # (periods, cells)
    covariates: np.ndarray  # (covariates, 1)
    covariate_levels: np.ndarray  # (periods, covariates, 1)


class Source(NamedTuple):
    mechanism: Mechanism
    data: Tree
    scales: Scales
    strata: Strata | None = None
    ratio: Ratio | None = None


class TableData(NamedTuple):
    residuals: Float[Tensor, "periods cells units"]  # one cell where all cells share their residuals
    shifts: Float[Tensor, "periods cells"]
    covariates: Float[Tensor, "periods covariates units"]


@dataclass(frozen=True)
class Table:
    """Outcomes looked up by cell: the current arm, or the previous and the current one."""

    arms: int = 2
    traced = ()

    def start(self, data: TableData) -> tuple[()]:
        return ()

    def covariates(self, data: TableData, period: Array) -> Array:
        return data.covariates[period]

    def respond(
        self, data: TableData, state: Tree, previous: Array, assignment: Array, period: Array
    ) -> tuple[Tree, Array, Array]:
        def pick(cells: Array) -> Array:
            if len(cells) > self.arms:
                return by_arm([pick(row) for row in jnp.split(cells, self.arms)], previous)  # type: ignore[arg-type]
            return by_arm(cells, assignment)

        return state, pick(data.residuals[period]), pick(data.shifts[period])


def look_up(table: np.ndarray, assignments: np.ndarray) -> np.ndarray:
    """The exact outcomes of `assignments[..., unit, period]` in a table of potential outcomes."""
    cells = table.reshape(*table.shape[:2], -1)
    units = np.arange(len(table))[:, None]
    periods = np.arange(table.shape[1])
    return cells[units, periods, cells_of(assignments, cells.shape[-1], table.shape[2])]


def cells_of(assignments: np.ndarray, cells: int, arms: int = 2) -> np.ndarray:
    """Each `assignments[..., period]` as an index into the cells. The last arm also stands for all later ones."""
    assignments = np.minimum(assignments, arms - 1)
    previous = np.zeros_like(assignments)
    previous[..., 1:] = assignments[..., :-1]
    if cells > arms:
        return assignments + arms * previous
    return assignments


def standard_covariates(
    covariates: np.ndarray | None, units: int, periods: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(units, periods, p)` as standardized `(periods, p, units)`, with the scales and levels taken out."""
    if covariates is None:
        values = np.zeros((periods, 0, units))
    else:
        values = np.ascontiguousarray(covariates.transpose(1, 2, 0))
    standard, levels, scale = standardize(values, (0, 2))
    return standard, scale[0], levels


def table_source(
    outcomes: np.ndarray, covariates: np.ndarray | None, effects: np.ndarray | float = 0.0, arms: int = 2
) -> Source:
    """From `outcomes[unit, period, cell]`, plus constant `effects` by cell that never pass through float32 sums."""
    units, periods, _ = outcomes.shape
    residuals, means, scale = standardize(np.ascontiguousarray(outcomes.transpose(1, 2, 0)), (0, 1, 2))
    levels = means[..., 0] + effects
    standard, *covariate_scales = standard_covariates(covariates, units, periods)
    data = TableData(residuals, (levels - levels[:, :1]) / scale.item(), standard)
    return Source(Table(arms), data, Scales(scale.item(), levels, *covariate_scales))
