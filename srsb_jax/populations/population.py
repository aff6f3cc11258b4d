"""A finite population: every outcome that any assignment would give."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import validate
from srsb_jax.aliases import Seed, Tree
from srsb_jax.computing.jax_settings import own_settings
from srsb_jax.computing.links import Links
from srsb_jax.data.panel import (
    Panel,
    check_size,
    checked_covariates,
    checked_denominators,
    checked_history,
    checked_strata,
    known_history,
)
from srsb_jax.data.ratios import Ratio, reference_ratio
from srsb_jax.data.units import Strata, checked_neighbours, degrees
from srsb_jax.design.arms import MOST_ARMS
from srsb_jax.errors import InputError, warn
from srsb_jax.populations.effects import Decay, Effect, Lasting, arrivals_of, read_doses, read_effect
from srsb_jax.populations.effects import step as lasting_step
from srsb_jax.populations.model import Covariates, Model, Step, follow, made_covariates, model_source
from srsb_jax.populations.sampling import (
    OfData,
    Sample,
    SampledModel,
    begin,
    is_function,
    pinned_sampling,
    sampled_source,
)
from srsb_jax.populations.source import Source, look_up, steady_cells, table_source
from srsb_jax.samplers.seeds import population_keys, seed_key


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Population:
    """Fixed potential outcomes. Make one with `from_table`, `from_panel` or `from_model`.

    Attributes:
        units, periods: how many there are.
        covariates, history, strata, denominator_history, neighbours: as in `from_table`.
        source, offsets, untreated: the same population in the engine's terms.
        carryover: for how many periods a treatment goes on acting, to within a few percent of its effect.
        arm_effects: `(arms - 1, periods)`, each period's mean effect of treating always against treating never.
        effects: `(periods,)`, those of the first arm. Given to the constructor, they replace that row.
        outcomes: the table of potential outcomes; `None` for a model.
        denominators: `(units, periods, arms or 1)`, if the effect is that on a ratio.
        unsettled: how many first periods do not count in the `truth`.

    Example:
        >>> sales = srsb.populations.marketplace(30, 14)
        >>> srsb.Population.from_panel(sales.window(7), effect=25.0).truth
        25.0
    """

    units: int
    periods: int
    carryover: int
    arm_effects: np.ndarray
    outcomes: np.ndarray | None
    covariates: np.ndarray | None
    history: np.ndarray | None
    source: Source
    unsettled: int
    strata: tuple[Hashable, ...] | None = None
    denominators: np.ndarray | None = None
    denominator_history: np.ndarray | None = None
    offsets: np.ndarray | None = None  # (periods,), kept out of a model so that float32 does not round them
    untreated: np.ndarray | None = None  # (units, periods), the exact outcomes that go with the offsets

    def __init__(
        self,
        units: int,
        periods: int,
        carryover: int,
        arm_effects: np.ndarray | None = None,
        outcomes: np.ndarray | None = None,
        covariates: np.ndarray | None = None,
        history: np.ndarray | None = None,
        source: Source | None = None,
        unsettled: int | None = None,
        strata: tuple[Hashable, ...] | None = None,
        denominators: np.ndarray | None = None,
        denominator_history: np.ndarray | None = None,
        offsets: np.ndarray | None = None,
        *,
        effects: ArrayLike | None = None,
        untreated: np.ndarray | None = None,
    ) -> None:
        if source is None or (arm_effects is None and effects is None):
            raise InputError("A population needs its source and effects. Make one with from_table or from_model.")
        if arm_effects is None:
            by_arm = np.zeros((1, periods))
        else:
            by_arm = np.atleast_2d(arm_effects)
        if effects is not None:
            by_arm = np.vstack([validate.array("effects", effects, (periods,)), by_arm[1:]])
        vars(self).update(
            units=units,
            periods=periods,
            carryover=carryover,
            arm_effects=by_arm,
            outcomes=outcomes,
            covariates=covariates,
            history=history,
            source=source,
            unsettled=carryover if unsettled is None else unsettled,
            strata=strata,
            denominators=denominators,
            denominator_history=denominator_history,
            offsets=offsets,
            untreated=untreated,
        )

    @property
    def effects(self) -> np.ndarray:
        """The first arm's."""
        return self.arm_effects[0]

    @property
    def arrivals(self) -> np.ndarray:
        """The parts of an effect that arrive 0, 1, ... periods after treatment; equal ones where they are not known."""
        given = self.source.data.given if self.outcomes is None else None
        if not isinstance(given, Lasting):
            return np.ones(1 + self.carryover)
        return np.convolve(given.arrivals, np.asarray(given.decay) ** np.arange(4 * (1 + self.carryover)))

    @property
    def neighbours(self) -> np.ndarray | None:
        return self.source.neighbours

    @property
    def truth(self) -> float:
        """The sample average treatment effect; with a carryover of 1, from the second period on."""
        return float(self.effects[self.unsettled :].mean())

    @property
    def untreated_mean(self) -> float:
        """The mean outcome, or the ratio, without treatment."""
        level = float(self.source.scales.levels[:, 0].mean())
        ratio = self.source.ratio
        if ratio is None:
            return level
        return ratio.reference + level / float(ratio.denominators[..., 0].mean())

    @classmethod
    def from_table(
        cls,
        outcomes: ArrayLike,
        covariates: ArrayLike | None = None,
        history: ArrayLike | None = None,
        *,
        strata: Sequence[Hashable] | None = None,
        denominators: ArrayLike | None = None,
        denominator_history: ArrayLike | None = None,
        neighbours: ArrayLike | None = None,
    ) -> "Population":
        """A population from its potential outcomes. Before the first period, every unit is untreated.

        Args:
            outcomes: `(units, periods, arms)` by current arm, or `(units, periods, arms, arms)` by [previous, current].
                With two arms here and more in the design, every treatment has the same effect.
            covariates: `(units, periods, p)`. A period's values are known before its assignment.
            history: `(units, k)` untreated outcomes before the first period, oldest first.
            strata: `(units,)` labels. Each stratum is split by itself.
            denominators: `(units, periods)`, or `(units, periods, arms)` if they respond to treatment. The effect is
                then that on total outcome over total denominator.
            denominator_history: `(units, k)`. With it, a design balances the ratio's residual.
            neighbours: as in `Panel`, for an analysis with `spillover`. A table itself has none.
        """
        arms = 2
        if np.ndim(outcomes) > 2 and 2 <= np.shape(outcomes)[2] <= MOST_ARMS:
            arms = np.shape(outcomes)[2]
        table = validate.array("outcomes", outcomes, ("units", "periods", arms), ("units", "periods", arms, arms))
        units, periods = table.shape[:2]
        carryover = table.ndim - 3
        check_size(units, periods)
        known = None if covariates is None else checked_covariates(covariates, units, periods)
        earlier = None if history is None else checked_history(history, units)
        labels = checked_strata(strata, units)

        cells = table.reshape(units, periods, -1)
        steady = cells[..., steady_cells(cells.shape[2], arms)]
        effects = (steady[..., 1:] - steady[..., :1]).mean(0).T
        ratio = None
        earlier_denominators = None
        if denominators is not None:
            below = checked_denominators(denominators, (units, periods), (units, periods, arms))
            below = below.reshape(units, periods, -1)
            _check_ratio(below)
            if denominator_history is not None:
                shape = known_history(earlier, units).shape
                earlier_denominators = validate.array("denominator_history", denominator_history, shape)
            ratio = Ratio(reference_ratio(earlier, earlier_denominators), below)
            ratios = steady.mean(0) / below[:, carryover:].mean((0, 1))
            effects = (ratios[:, 1:] - ratios[:, :1]).T
            cells = cells - ratio.reference * np.tile(below, cells.shape[2] // below.shape[2])
        return cls(
            units=units,
            periods=periods,
            carryover=carryover,
            arm_effects=effects,
            outcomes=table,
            covariates=known,
            history=earlier,
            source=table_source(cells, known, arms=arms)._replace(
                strata=Strata.of(labels), ratio=ratio, neighbours=checked_neighbours(neighbours, units)
            ),
            strata=labels,
            denominators=None if ratio is None else ratio.denominators,
            denominator_history=earlier_denominators,
        )

    @classmethod
    def from_panel(
        cls,
        panel: Panel,
        *,
        effect: Effect | Sequence[Effect] = 0.0,
        carryover: int = 0,
        decay: Decay | None = None,
        volume: Effect = "0%",
        spillover: float = 0.0,
    ) -> "Population":
        """Take a panel's outcomes as untreated, and add an effect. Its strata, denominators and neighbours are kept.

        Args:
            panel: the outcomes without treatment.
            effect: in the outcome's units, or a percentage of each outcome, such as `"2%"`; or one for each arm after
                control. It is the total that lasting treatment would reach.
            carryover: the effect arrives in equal parts, in the treated period and this many after it.
            decay: in place of that, the share of the effect that is still to come after each period, such as 0.5; or
                the parts that arrive at each lag. `(1, -1)` only pulls outcomes forward.
            volume: a percentage by which treatment raises both parts of a ratio, such as more orders of equal value.
            spillover: the share of a unit's gain that its neighbours get too, in equal parts. With -0.6 they lose 60%
                of it, and the truth is the 40% that a launch would leave.
        """
        panel = validate.instance("panel", panel, Panel, "Panel(...) or read_panel(...)").as_totals()
        doses, is_relative = read_doses(effect)
        growth, is_percentage = read_effect(volume)
        below = panel.denominators
        sizes = np.ones_like(panel.outcomes)  # what a dose of 1 adds to each outcome
        if below is not None:
            _check_ratio(below)
            sizes = below
        if is_relative:
            sizes = panel.outcomes
        if validate.number("spillover", spillover) and panel.neighbours is None:
            raise InputError("Spillover needs to know which units are neighbours. Give the panel its neighbours.")
        is_lasting = validate.whole("carryover", carryover, most=1000) > 1 or decay is not None or bool(spillover)
        if growth and (not is_percentage or growth <= -1 or below is None or is_lasting):
            raise InputError(
                'volume is a percentage such as "30%", for a ratio whose effect lasts at most one more period and does '
                "not spill over."
            )
        if is_lasting:
            return cls._lasting(panel, sizes, doses, *arrivals_of(decay, carryover), spillover)

        volumes = 1 + growth * (np.arange(len(doses)) > 0)
        if carryover:  # half of the effect comes from the previous arm
            doses = (doses[:, None] + doses) / 2
        table = (np.multiply.outer(panel.outcomes, np.ones_like(doses)) + np.multiply.outer(sizes, doses)) * volumes
        if below is not None and growth:
            below = np.multiply.outer(below, volumes)
        population = cls.from_table(
            table,
            panel.covariates,
            panel.history,
            strata=panel.strata,
            denominators=below,
            denominator_history=panel.denominator_history,
            neighbours=panel.neighbours,
        )
        return replace(population, source=population.source._replace(calendar=panel.calendar))

    @classmethod
    def _lasting(
        cls,
        panel: Panel,
        sizes: np.ndarray,
        doses: np.ndarray,
        arrivals: np.ndarray,
        decay: float,
        lasts: int,
        spillover: float,
    ) -> "Population":
        """As a model, because no table can hold an effect that `lasts` for several periods, or that spills over."""
        units, periods = sizes.shape
        arms = len(doses)
        untreated = panel.as_balanced().outcomes
        below = panel.denominators
        offsets = untreated.mean(0)
        doses = np.pad(doses, (0, MOST_ARMS - arms), "edge")
        data = Lasting((untreated - offsets).T, sizes.T, doses, arrivals, np.asarray(decay))
        if spillover and panel.neighbours is not None:
            counts = degrees(panel.neighbours, units)
            data = data._replace(links=Links.between(panel.neighbours), spilled=spillover / np.maximum(counts, 1))
            sizes = sizes * (1 + spillover * (counts > 0))[:, None]
        model = cls.from_model(
            lasting_step,
            units=units,
            periods=periods,
            state=(np.zeros((len(arrivals), units)), np.zeros(units)),
            data=data,
            covariates=panel.covariates,
            history=panel.history,
            strata=panel.strata,
            neighbours=panel.neighbours,
        )
        ratio = None
        if below is not None:
            ratio = Ratio(reference_ratio(panel.history, panel.denominator_history), below[..., None])
        scales = model.source.scales._replace(levels=model.source.scales.levels + offsets[:, None])
        total = arrivals.sum() / (1 - decay) / (1 if below is None else below.mean())
        return replace(
            model,
            carryover=lasts,
            arm_effects=np.outer(doses[1:arms], total * sizes.mean(0)),
            source=model.source._replace(scales=scales, ratio=ratio, calendar=panel.calendar),
            unsettled=0,
            denominators=None if ratio is None else ratio.denominators,
            denominator_history=panel.denominator_history,
            offsets=offsets,
            untreated=panel.outcomes,
        )

    @classmethod
    @own_settings()
    def from_model(
        cls,
        step: Step,
        *,
        units: int,
        periods: int,
        state: Tree = None,
        data: Tree = None,
        covariates: ArrayLike | Covariates | None = None,
        history: ArrayLike | OfData | None = None,
        carryover: int = 1,
        arms: int = 2,
        strata: Sequence[Hashable] | None = None,
        sample: Sample | None = None,
        neighbours: ArrayLike | None = None,
    ) -> "Population":
        """A population that makes each period inside the scan, so that no table is held.

        The functions are traced now, with the values that any globals or attributes have now. After changing one, make
        the population again.

        Args:
            step: a JAX function `(state, assignment, period, data) -> (state, outcomes)`. `assignment` and `outcomes`
                have shape `(units,)`; `period` counts from 0. Read noise from `data`, or draw it from a key in
                `data` that is folded with `period`.
            state: any pytree of arrays, as it is before the first period; or with `sample`, a function of `data`.
            data: any pytree of arrays, the same in all replications. New values of the same shape compile nothing.
            sample: in place of `data`, a JAX function that draws it from a key. Each replication then has a population
                of its own, with its own truth. `jax.tree_util.Partial(sample, rho)` compiles nothing for a new `rho`.
            covariates: `(units, periods, p)`, or a JAX function `(period, data) -> (units, p)`.
            units, periods: how many there are.
            history, strata, neighbours: as in `from_table`. With `sample`, the history may be a function of `data`.
            carryover: 0 if outcomes depend on the current treatment alone; what an analysis allows for by default.
            arms: how many the step tells apart. `assignment` numbers them from 0.
        """
        check_size(validate.whole("units", units), validate.whole("periods", periods))
        validate.instance("step", step, Callable, "a function (state, assignment, period, data)")  # type: ignore[arg-type]
        carryover = validate.whole("carryover", carryover, most=1000)
        labels = checked_strata(strata, units)
        if sample is not None:
            if data is not None:
                raise InputError("Both data and sample are given. Let sample return all that the step reads.")
            sampling, arguments, example = pinned_sampling(sample, state, history)
            data, state = example[:2]
            history = history if example.history is None else example.history
        elif is_function(state) or callable(history):
            raise InputError("Only with sample can the state or the history be a function. Give its values.")
        earlier = None if history is None else checked_history(history, units)  # type: ignore[arg-type]
        function = covariates if callable(covariates) else None
        if callable(covariates) or covariates is None:
            table = None
        else:
            table = checked_covariates(covariates, units, periods)
        source, effects = model_source(
            Model(step, function, units, validate.whole("arms", arms, 2, MOST_ARMS)), periods, state, data, table
        )
        source = source._replace(strata=Strata.of(labels), neighbours=checked_neighbours(neighbours, units))
        if sample is not None:
            source = sampled_source(source, sampling, arguments)
        return cls(units, periods, carryover, effects, None, table, earlier, source, carryover, labels)

    @property
    def is_sampled(self) -> bool:
        """Whether each replication has a population of its own. `truth` and `history` are then those of an example."""
        return self.source.mechanism.is_sampled

    @own_settings()
    def replication(self, number: int, *, seed: Seed = 0) -> "Population":
        """The fixed population that replication `number` meets in a simulation with this `seed`."""
        mechanism = self.source.mechanism
        if not isinstance(mechanism, SampledModel):
            return self
        key = population_keys(seed_key(seed), np.uint32(validate.whole("number", number, most=10**9)))
        own = begin(mechanism.sampling, self.source.data.given, self.source.data.state, key)
        source, effects = model_source(mechanism.model, self.periods, own.state, own.data, self.covariates)
        history = self.history if own.history is None else checked_history(own.history, self.units)
        source = source._replace(
            strata=self.source.strata, neighbours=self.neighbours, in_random_order=self.source.in_random_order
        )
        return replace(self, source=source, arm_effects=effects, history=history)

    def check(self, arms: int) -> None:
        """That it has a true effect for each of a design's `arms`."""
        own = len(self.arm_effects) + 1
        if own != arms and (own > 2 or (self.outcomes is None and self.offsets is None)):
            raise InputError(
                f"The population has {own} arms and the design {arms}. Give an effect for each arm after control, "
                "and the design as many arms."
            )
        if self.periods <= self.unsettled:
            raise InputError(
                f"With carryover the first period gives no estimate. Give at least {self.unsettled + 1} periods."
            )

    def cautions(self) -> list[str]:
        """A warning for each of the model's functions that has changed since this population was made."""
        return [
            f"The {function.role} has changed since this population was made, and these results are those of the "
            "model as it was then. For the new values, call Population.from_model again."
            for function in self.source.mechanism.traced
            if function.has_changed()
        ]

    def observe(self, assignments: ArrayLike) -> np.ndarray:
        """The `(units, periods)` outcomes under these `(units, periods)` `assignments`."""
        if self.is_sampled:
            raise InputError(
                "Each replication has its own outcomes. Take one first, with population.replication(number, seed=seed)."
            )
        warn(self.cautions())
        paths = validate.arms("assignments", assignments, (self.units, self.periods), MOST_ARMS)
        if self.outcomes is not None:
            return look_up(self.outcomes, paths)
        return self.in_own_units(follow(self.source, paths))

    def in_own_units(self, modelled: np.ndarray) -> np.ndarray:
        """From the `modelled` outcomes `(..., units, periods)`, as the model's step gives them."""
        if self.untreated is None:
            return self.numerators(modelled if self.offsets is None else modelled + self.offsets)
        return self.untreated + (modelled - np.asarray(self.source.data.given.untreated).T)

    def numerators(self, outcomes: np.ndarray) -> np.ndarray:
        """From a model's `outcomes`, which for a ratio are its residuals."""
        ratio = self.source.ratio
        if ratio is None:
            return outcomes
        return outcomes + ratio.reference * ratio.denominators[..., 0]

    def panel(self, assignments: ArrayLike) -> Panel:
        """All that an experiment with these `assignments` would show, ready for `analyze`."""
        outcomes = self.observe(assignments)
        arms = np.asarray(assignments, np.int8)
        below = None
        if self.denominators is not None:
            below = look_up(self.denominators, arms)
        parts: dict[str, Any] = {"denominators": below, "denominator_history": self.denominator_history}
        parts["dates"] = self.source.calendar or ()
        covariates = made_covariates(self.source) if self.covariates is None else self.covariates
        return Panel(outcomes, arms, covariates, self.history, strata=self.strata, neighbours=self.neighbours, **parts)

    def __repr__(self) -> str:
        truth = "drawn anew for each replication" if self.is_sampled else f"truth={self.truth:.4g}"
        return f"Population({self.units:,} units, {self.periods:,} periods, carryover={self.carryover}, {truth})"


def _check_ratio(denominators: np.ndarray) -> None:
    """`denominators` are `(units, periods)`, or `(units, periods, arms)`."""
    if not denominators.any((0, 1)).all():
        raise InputError(
            "The denominators of an arm are all zero, so there is no ratio to simulate. Leave out the denominator, and "
            "simulate the outcome itself."
        )


def given_arrays(population: Population) -> Tree:
    """The arrays as the user gave them. Derived ones can differ in their last bits between machines."""
    data = population.source.data
    outcomes: Tree
    if population.outcomes is None:
        outcomes = (data.state, data.given)
    else:
        outcomes = population.outcomes
    strata = population.source.strata and population.source.strata.codes
    newer = strata, population.denominators, population.denominator_history, population.offsets
    return outcomes, population.covariates, population.history, newer


def in_random_order(population: Population) -> Population:
    """The same, for a model that makes all its units alike."""
    return replace(population, source=population.source._replace(in_random_order=True))
