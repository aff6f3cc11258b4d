"""A finite population: every outcome that any assignment would give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import checks
from srsb_jax.aliases import Tree
from srsb_jax.errors import InputError
from srsb_jax.panel import Panel, check_size, checked_covariates, checked_history
from srsb_jax.populations.model import Covariates, Model, Step, follow, model_source
from srsb_jax.populations.source import Source, look_up, table_source


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """Fixed potential outcomes. Make one with `from_table`, `from_panel` or `from_model`.

    Attributes:
        carryover: 1 if an outcome can depend on earlier treatment.
        effects: each period's mean effect of treating always against treating never.
        outcomes: the table of potential outcomes; `None` for a model.
    """

    units: int
    periods: int
    carryover: int
    effects: np.ndarray
    outcomes: np.ndarray | None
    covariates: np.ndarray | None
    history: np.ndarray | None
    source: Source

    @property
    def truth(self) -> float:
        """The sample average treatment effect; with carryover, from the second period on."""
        return float(self.effects[self.carryover :].mean())

    @classmethod
    def from_table(
        cls, outcomes: ArrayLike, covariates: ArrayLike | None = None, history: ArrayLike | None = None
    ) -> "Population":
        """A population from its potential outcomes. Before the first period, every unit is untreated.

        Args:
            outcomes: `(units, periods, 2)` by current treatment, or `(units, periods, 2, 2)` by [previous, current].
            covariates: `(units, periods, p)`. A period's values are known before its assignment.
            history: `(units, k)` untreated outcomes before the first period, oldest first.
        """
        table = checks.array("outcomes", outcomes, ("units", "periods", 2), ("units", "periods", 2, 2))
        units, periods = table.shape[:2]
        check_size(units, periods)
        covariates = None if covariates is None else checked_covariates(covariates, units, periods)
        history = None if history is None else checked_history(history, units)
        cells = table.reshape(units, periods, -1)
        effects = (cells[..., -1] - cells[..., 0]).mean(0)
        return cls(units, periods, table.ndim - 3, effects, table, covariates, history, table_source(cells, covariates))

    @classmethod
    def from_panel(cls, panel: Panel, *, effect: float | str = 0.0, carryover: int = 0) -> "Population":
        """Take a panel's outcomes as untreated, and add an effect.

        Args:
            effect: in the outcome's units, or a percentage of each outcome, such as `"2%"`.
            carryover: with 1, half of the effect comes in the treated period and half in the next.
        """
        checks.instance("panel", panel, Panel, "Panel(...) or read_panel(...)")
        shares = np.array([[0, 0.5], [0.5, 1]] if checks.one_of("carryover", carryover, (0, 1)) else [0, 1])
        amount, relative = read_effect(effect)
        size = amount * (panel.outcomes if relative else np.ones_like(panel.outcomes))
        table = np.multiply.outer(panel.outcomes, np.ones_like(shares)) + np.multiply.outer(size, shares)
        return cls.from_table(table, panel.covariates, panel.history)

    @classmethod
    def from_model(
        cls,
        step: Step,
        *,
        units: int,
        periods: int,
        state: Tree = None,
        data: Tree = None,
        covariates: ArrayLike | Covariates | None = None,
        history: ArrayLike | None = None,
        carryover: int = 1,
    ) -> "Population":
        """A population that makes each period inside the scan, so that no table is held.

        Args:
            step: a JAX function `(state, assignment, period, data) -> (state, outcomes)`. `assignment` and `outcomes`
                have shape `(units,)`; `period` counts from 0. Draw noise from a key in `data`, folded with
                `period`: a population is fixed, so all replications meet the same noise.
            state: any pytree of arrays, as it is before the first period.
            data: any pytree of arrays. New values of the same shape compile nothing.
            covariates: `(units, periods, p)`, or a JAX function `(period, data) -> (units, p)`.
            history: as in `from_table`.
            carryover: 0 if outcomes depend on the current treatment alone.
        """
        check_size(checks.whole("units", units), checks.whole("periods", periods))
        checks.instance("step", step, Callable, "a function (state, assignment, period, data)")  # type: ignore[arg-type]
        checks.one_of("carryover", carryover, (0, 1))
        history = None if history is None else checked_history(history, units)
        function = covariates if callable(covariates) else None
        table = None if callable(covariates) or covariates is None else checked_covariates(covariates, units, periods)
        source, effects = model_source(Model(step, function, units), periods, state, data, table)
        return cls(units, periods, int(carryover), effects, None, table, history, source)

    def observe(self, assignments: ArrayLike) -> np.ndarray:
        """The `(units, periods)` outcomes under given assignments."""
        paths = checks.binary("assignments", assignments, (self.units, self.periods))
        if self.outcomes is not None:
            return look_up(self.outcomes, paths)
        return follow(self.source, paths)

    def __repr__(self) -> str:
        return (
            f"Population({self.units:,} units, {self.periods:,} periods, carryover={self.carryover}, "
            f"truth={self.truth:.4g})"
        )


def given_arrays(population: Population) -> Tree:
    """The arrays as the user gave them. Derived ones can differ in their last bits between machines."""
    data = population.source.data
    outcomes = (data.state, data.given) if population.outcomes is None else population.outcomes
    return outcomes, population.covariates, population.history


def read_effect(effect: float | str) -> tuple[float, bool]:
    """The size of an effect like 0.5 or "2%", and whether it is relative."""
    if not isinstance(effect, str):
        return checks.number("effect", effect), False
    text = effect.strip()
    try:
        size = float(text.removesuffix("%"))
    except ValueError:
        raise InputError(f"The effect {effect!r} cannot be read. Write it like 0.5 or 2%.") from None
    return checks.number("effect", size) / (100 if text.endswith("%") else 1), text.endswith("%")
