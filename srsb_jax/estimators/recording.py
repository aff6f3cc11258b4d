"""The shape of a recorder. The scan runs a tuple of them over the periods, and knows none by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.design.variables import Variables
from srsb_jax.schemes.batch import Balance

Shuffle = Callable[[Tensor], np.ndarray]


class Period(NamedTuple):
    """What happened in one period, on every path. Outcomes and covariates are standardized.

    Attributes:
        number: from 0.
        variables, balance: what was balanced, and how well.
        fault: what a function of the user's got wrong, as a `Fault`; or 0.
        previous, assignment: the arms of the period before and of this one.
        received: the arms that gave the outcomes. In a replay, they are those of the experiment.
        slots: the equal parts that the arms are made of, if they are.
        weights, previous_weights: of the units in this draw and in that of the period before, if their chances differ.
        blocks: the previous controls and the previously treated; without blocking, all units and none.
        residuals: the outcomes, less the level that each unit's arm has when it is kept for good.
        modelled: the outcomes as a model gave them, in their own units.
        effects: each path's true ones, if it has a population of its own.
        counted: the units in the estimate, if not all.
    """

    number: Int[Array, ""]
    covariates: Float[Array, "*paths covariates units"]
    variables: Variables
    fault: Int[Array, " paths"]
    balance: Balance
    previous: Shaped[Array, "paths units"]
    assignment: Shaped[Array, "paths units"]
    received: Shaped[Array, "paths units"]
    slots: Int[Array, "paths units"] | None
    weights: Float[Array, "paths units"] | None
    previous_weights: Float[Array, "paths units"] | None
    blocks: Bool[Array, "paths 2 units"]
    residuals: Float[Array, "paths units"]
    outcomes: Float[Array, "paths units"]
    modelled: Float[Array, "paths units"] | None
    effects: Float[Array, "paths arms-1"] | None
    counted: Bool[Array, " units"] | None


class Sizes(NamedTuple):
    units: int
    periods: int
    variables: int
    covariates: int


class Outset(NamedTuple):
    """What is known before the first period.

    Attributes:
        covariate_shape: that of a `Period`'s covariates.
        history: standardized, if each path has its own.
    """

    paths: int
    sizes: Sizes
    covariate_shape: tuple[int, ...]
    history: Float[Array, "paths periods units"] | None


@dataclass(frozen=True)
class Recorder:
    """It shapes the compiled program, so it holds no arrays; those come as `data`. What none reads is not computed."""

    ignores_order: ClassVar[bool] = False  # whether, without data, its record is the same in any order of the units
    is_by_period: ClassVar[bool] = True  # whether its record has the periods as its second axis

    def start(self, data: Tree, outset: Outset) -> Tree:
        """The state before the first period."""
        return None

    def update(self, data: Tree, state: Tree, period: Period) -> tuple[Tree, Tree]:
        """The next state, and this period's row of arrays `(paths, ...)`."""
        raise NotImplementedError

    def finish(self, data: Tree, state: Tree, rows: Tree) -> Tree:
        """The record, as arrays `(paths, periods, ...)`."""
        return jax.tree.map(lambda part: part.swapaxes(0, 1), rows)

    def floats(self, sizes: Sizes) -> int:
        """A generous count of the numbers that it holds for one path, for the memory budget."""
        return 16 * sizes.periods

    def allows_shuffling(self, data: Tree) -> bool:
        """Whether the scan may run on the units in another order."""
        return self.ignores_order and not self.calls_users_code and not jax.tree.leaves(data)

    def shuffled(self, data: Tree, places: np.ndarray, mixed: Shuffle) -> Tree:
        """Its data for a scan that has each unit in that place. `mixed` so orders an array that has the units last."""
        return data

    @property
    def calls_users_code(self) -> bool:
        return False


# Each recorder's record.
Trace = dict[Recorder, Tree]
