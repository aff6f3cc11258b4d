"""The shape of a recorder. The scan runs a tuple of them over the periods, and knows none by name."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.aliases import Tree
from srsb_jax.design.drawing import Assignment, Balance
from srsb_jax.design.past import Variables


class Period(NamedTuple):
    """What happened in one period, on every path. Outcomes and covariates are standardized."""

    number: Int[Array, ""]
    covariates: Float[Array, "covariates units"]
    variables: Variables
    invalid: Bool[Array, " paths"]  # the balancing function was not finite for some units
    previous: Assignment
    blocks: Bool[Array, "paths 2 units"]
    assignment: Assignment
    balance: Balance
    residuals: Float[Array, "paths units"]  # the outcomes, less their cell's level
    outcomes: Float[Array, "paths units"]
    counted: Bool[Array, " units"] | None  # the units in the estimate, if not all


class Sizes(NamedTuple):
    units: int
    periods: int
    variables: int
    covariates: int


@dataclass(frozen=True)
class Recorder:
    """It shapes the compiled program, so it holds no arrays; those come as `data`. What none reads is not computed."""

    def start(self, data: Tree, paths: int, sizes: Sizes) -> Tree:
        """The state before the first period."""
        return None

    def update(self, data: Tree, state: Tree, period: Period) -> tuple[Tree, Tree]:
        """The next state, and this period's row of arrays `(paths, ...)`."""
        raise NotImplementedError

    def finish(self, state: Tree, rows: Tree) -> Tree:
        """The record, as arrays `(paths, periods, ...)`."""
        return jax.tree.map(lambda part: part.swapaxes(0, 1), rows)

    def floats(self, sizes: Sizes) -> int:
        """A generous count of the numbers that it holds for one path, for the memory budget."""
        return 16 * sizes.periods


Trace = dict[Recorder, Tree]
