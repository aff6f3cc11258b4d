"""A population as the engine sees it: standardized arrays, and functions of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor, by_arm, with_rows
from srsb_jax.computing.tracing import Traced
from srsb_jax.data.ratios import Ratio
from srsb_jax.data.units import Strata
from srsb_jax.design.cycles import Calendar
from srsb_jax.design.standardizing import standardize

_MANY_UNITS = 2**16  # reading less of a table is then worth another compiled program


class Response(NamedTuple):
    """A period's outcomes.

    Attributes:
        outcomes: standardized.
        residuals: the same, less the level that each unit's arm has when it is kept for good.
        modelled: as a model gave them.
        effects: the path's own true ones, if it has a population of its own.
        received: the arms that gave these outcomes, if not those that were assigned.
    """

    outcomes: Float[Array, " units"]
    residuals: Float[Array, " units"]
    modelled: Float[Array, " units"] | None = None
    effects: Float[Array, " arms-1"] | None = None
    received: Shaped[Array, " units"] | None = None


class PathData(NamedTuple):
    """A mechanism's data for a chunk of paths.

    Attributes:
        axes: for `vmap`: 0 where each path has values of its own, and `None` where all have the same.
        covariate_axis: the same for the covariates.
        history: each path's own outcomes before the first period, in their own units.
    """

    data: Tree
    axes: Tree = None
    covariate_axis: int | None = None
    history: Float[Array, "paths periods units"] | None = None


class Situation(NamedTuple):
    """What one path's units meet in a period. The covariates are standardized."""

    period: Int[Array, ""]
    covariates: Float[Array, "covariates units"]
    previous: Shaped[Array, " units"]
    assignment: Shaped[Array, " units"]


class Mechanism(Protocol):
    """Hashable and free of data, so that populations of the same shape share a compiled program."""

    @property
    def arms(self) -> int:
        """How many it tells apart."""

    @property
    def is_table(self) -> bool:
        """Whether it only looks outcomes up."""

    @property
    def is_sampled(self) -> bool:
        """Whether each path has a population of its own."""

    @property
    def traced(self) -> Sequence[Traced]:
        """The user's functions that it calls."""

    def floats(self, data: Tree) -> int:
        """A generous count of the numbers that it holds for one path."""

    def padded(self, data: Tree, periods: int) -> Tree:
        """The data for a program of this many periods, whose further ones mean nothing."""

    def for_paths(self, data: Tree, keys: Array) -> PathData:
        """What the methods below are given, for the paths with these keys."""

    def start(self, data: Tree) -> Tree:
        """The state before the first period."""

    def covariates(self, data: Tree, period: Array) -> Float[Array, "covariates units"]:
        """Standardized covariates."""

    def respond(self, data: Tree, state: Tree, situation: Situation) -> tuple[Tree, Response]:
        """The next state, and one path's outcomes."""


class Scales(NamedTuple):
    """What standardizing took out, in float64. A *cell* is the current arm, or arms * previous + current."""

    outcome: float
    levels: np.ndarray  # (periods, cells)
    covariates: np.ndarray  # (covariates, 1)
    covariate_levels: np.ndarray  # (periods, covariates, 1)


class Source(NamedTuple):
    """A mechanism with its data.

    Attributes:
        in_random_order: whether its units are drawn alike, so that no search need shuffle them.
        enrolled: as in a `Panel`.
    """

    mechanism: Mechanism
    data: Tree
    scales: Scales
    strata: Strata | None = None
    ratio: Ratio | None = None
    neighbours: np.ndarray | None = None
    calendar: Calendar | None = None
    in_random_order: bool = False
    enrolled: np.ndarray | None = None

    @property
    def steady_levels(self) -> np.ndarray:
        """`(periods, arms or 1)`: the levels of units that stay in their arm."""
        return self.scales.levels[:, steady_cells(self.scales.levels.shape[1], self.mechanism.arms)]


class TableData(NamedTuple):
    """An outcome is its residual within the cell, plus the cell's shift from the first cell."""

    residuals: Float[Tensor, "periods cells units"]  # one cell where all cells share their residuals
    shifts: Float[Tensor, "periods cells"]
    covariates: Float[Tensor, "periods covariates units"]


@dataclass(frozen=True)
class OutcomeTable:
    """A `Mechanism` that looks outcomes up by cell."""

    arms: int = 2

    is_table = True
    is_sampled = False
    traced = ()

    def floats(self, data: TableData) -> int:
        return 0

    def padded(self, data: TableData, periods: int) -> TableData:
        return TableData(*(with_rows(table, periods) for table in data))

    def for_paths(self, data: TableData, keys: Array) -> PathData:
        return PathData(data)

    def start(self, data: TableData) -> tuple[()]:
        return ()

    def covariates(self, data: TableData, period: Array) -> Array:
        return jnp.asarray(data.covariates)[period]

    def respond(self, data: TableData, state: Tree, situation: Situation) -> tuple[Tree, Response]:
        period, _, previous, assignment = situation

        shifts = jnp.asarray(data.shifts)[period]
        own_shifts = of_own_cell(shifts, self.arms, previous, assignment)
        residuals = of_own_cell(jnp.asarray(data.residuals)[period], self.arms, previous, assignment)
        outcomes = residuals + own_shifts
        if len(shifts) > self.arms:  # for a unit that stayed in its arm, this adds exactly zero
            residuals += own_shifts - by_arm(shifts[steady_cells(len(shifts), self.arms)], assignment)
        return state, Response(outcomes, residuals)


def of_own_cell(cells: Array, arms: int, previous: Array, assignment: Array) -> Array:
    """Each unit's entry of `cells[cell, ...]`."""
    if len(cells) <= arms:
        return by_arm(cells, assignment)
    return by_arm([by_arm(row, assignment) for row in jnp.split(cells, arms)], previous)


def steady_cells(cells: int, arms: int) -> slice:
    """Those of units that stay in their arm."""
    return slice(None, None, arms + 1 if cells > arms else 1)


def look_up(table: np.ndarray, assignments: np.ndarray) -> np.ndarray:
    """The exact outcomes of `assignments[..., unit, period]` in a table of potential outcomes."""
    units, periods, arms = table.shape[:3]
    cells = table.reshape(units, periods, -1)
    return cells[np.arange(units)[:, None], np.arange(periods), cells_of(assignments, cells.shape[-1], arms)]


def cells_of(assignments: np.ndarray, cells: int, arms: int = 2) -> np.ndarray:
    """Each `assignments[..., period]` as an index into the cells. The last arm also stands for all later ones."""
    assignments = np.minimum(assignments, arms - 1)
    if cells <= arms:
        return assignments
    previous = np.zeros_like(assignments)
    previous[..., 1:] = assignments[..., :-1]
    return assignments + arms * previous


def standard_covariates(
    covariates: np.ndarray | None, units: int, periods: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(units, periods, p)` as standardized `(periods, p, units)`, with the scales and levels taken out."""
    if covariates is None:
        covariates = np.zeros((units, periods, 0))
    deviations, levels, scale = standardize(np.ascontiguousarray(covariates.transpose(1, 2, 0)), (0, 2))
    return deviations, scale[0], levels


def table_source(
    outcomes: np.ndarray, covariates: np.ndarray | None, effects: np.ndarray | float = 0.0, arms: int = 2
) -> Source:
    """From `outcomes[unit, period, cell]`, plus constant `effects` by cell that never pass through float32 sums."""
    units, periods, _ = outcomes.shape
    residuals, means, scale = standardize(np.ascontiguousarray(outcomes.transpose(1, 2, 0)), (0, 1, 2))
    if units >= _MANY_UNITS and np.ptp(residuals, axis=1).max() < 1e-10:  # every unit has the same effect
        residuals = residuals[:, :1].copy()
    levels = means[..., 0] + effects
    standardized, *covariate_scales = standard_covariates(covariates, units, periods)
    data = TableData(residuals, (levels - levels[:, :1]) / scale.item(), standardized)
    return Source(OutcomeTable(arms), data, Scales(scale.item(), levels, *covariate_scales))
