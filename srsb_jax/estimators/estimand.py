"""An estimand: which units are compared, what that estimates, and its sharp nulls. The package's own two follow it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from srsb_jax import validate
from srsb_jax.computing.arrays import Tensor, namespace
from srsb_jax.design.arms import Shares
from srsb_jax.design.rhythm import Crossovers, Rhythm
from srsb_jax.errors import InputError, counted


class Exposure(NamedTuple):
    """What each unit counts as in one comparison.

    Attributes:
        arm: `(units,)`, 0 for control.
        compared: `(units,)`, false for a unit that is in neither group. By default all are compared.
    """

    arm: Tensor
    compared: Tensor | bool = True


class KnownEffects(Protocol):
    """What an estimand reads of a `Population`."""

    @property
    def arm_effects(self) -> np.ndarray: ...

    @property
    def outcomes(self) -> np.ndarray | None: ...

    @property
    def unsettled(self) -> int: ...

    @property
    def arrivals(self) -> np.ndarray: ...


@dataclass(frozen=True)
class Estimand:
    """What an experiment estimates. Subclass it as a frozen dataclass, and pass one as `estimand=`.

    Each draw gives a *period estimate* for every arm after control: the mean outcome of the units that are exposed to
    that arm, less that of the units exposed to control. The estimate is the mean of the period estimates. Strata,
    ratios, regression adjustment, the intervals and the exact test all work on top of that.

    A subclass defines `exposures` and `true_effects`, and sets `memory` if it reads earlier draws.

    Attributes:
        carryover: for how many periods after it a treatment still acts.
        hold, crossovers: the design's, which sets them. The first `carryover % hold` periods of a hold are not
            measured.
        schedule: the design's too, if it has phases.
        name: what results call it.
        is_launch_effect: whether it is the effect of treating every unit for good.
        emptiness: why a group may have no units, for messages. `None` if that cannot happen.

    Example:
        >>> @dataclass(frozen=True)
        ... class SwitchingOn(srsb.Estimand):
        ...     name = "switching on"
        ...     memory = 1
        ...
        ...     def exposures(self, arms):
        ...         current, previous = arms
        ...         return [srsb.Exposure(current, compared=previous == 0)]
        >>> population = srsb.populations.autoregressive(45, 20)
        >>> run = srsb.simulate(population, "srsb", replications=4, keep_paths=True)
        >>> panel = population.panel(run.assignments[0])
        >>> srsb.analyze(panel, "srsb", estimand=SwitchingOn(carryover=1)).estimand
        'switching on'
    """

    carryover: int = 0
    hold: int = field(default=1, kw_only=True)
    crossovers: Crossovers = field(default=0, kw_only=True, repr=False)  # checkpoints hold a hash of the repr
    schedule: tuple[tuple[int, Shares], ...] = field(default=(), kw_only=True, repr=False)

    name: ClassVar[str] = "custom"
    is_launch_effect: ClassVar[bool] = False
    emptiness: ClassVar[str | None] = "a group to be compared was always empty"

    @property
    def compares_some_units(self) -> bool:
        """Whether some may be in neither group."""
        return self.emptiness is not None

    @property
    def exposed_to_own_arm(self) -> bool:
        """Whether it has one exposure, to the arm of the current draw. Large effects then bypass float32's sums."""
        return False

    @property
    def memory(self) -> int:
        """How many earlier draws `exposures` reads."""
        return 0

    @property
    def lags(self) -> int:
        """With how many later draws' periods a draw is credited. `exposures` gives one for each, after the first."""
        return 0

    @property
    def chance(self) -> float | None:
        """A unit's chance to be in one given group of two halves, if the paper's fixed weights apply."""
        return None

    @property
    def is_fixed_by_one_effect(self) -> bool:
        """Whether one constant effect fixes every outcome, and is the estimand. Its test can then be inverted."""
        return False

    def exposures(self, arms: Sequence[Tensor]) -> Sequence[Exposure]:
        """Each unit's group in one period, in JAX.

        Args:
            arms: `1 + memory` arrays `(units,)` of integers: the current draw, then the earlier ones, latest first.
        """
        raise NotImplementedError(f"{type(self).__name__} must define exposures.")

    def true_effects(self, population: KnownEffects) -> np.ndarray:
        """`(arms - 1, periods)`: what each period's estimate is meant to hit in this `population`."""
        raise InputError(f"{type(self).__name__} does not define true_effects, which a simulation needs. Add it.")

    def sharp_null(self, effect: ArrayLike) -> np.ndarray:
        """The null that the user states as `effect`, as what it adds to the outcome in each cell.

        The cells are the current arm, or 2 * previous + current. No effect at all is sharp for every estimand.
        """
        if validate.array("effect", effect, (), (3,)).any():
            raise InputError(f"For the estimand {self.name!r}, that effect does not fix every outcome. Test effect=0.")
        return np.zeros(2)

    def __call__(self, arms: Sequence[Tensor]) -> list[Exposure]:
        """The `exposures` to these `arms`, checked."""
        exposures = self.exposures(arms)
        if len(exposures) != 1 + self.lags or not all(isinstance(each, Exposure) for each in exposures):
            raise InputError(f"{type(self).__name__}.exposures must return a list of {1 + self.lags} Exposure.")
        return list(exposures)

    @property
    def rhythm(self) -> Rhythm:
        return Rhythm(self.hold, self.crossovers)

    @property
    def lead(self) -> int:
        """How many first draws give no estimate, because an exposure needs those before them."""
        return self.memory - self.lags

    @property
    def dependent(self) -> bool:
        """Whether neighbouring period estimates are correlated."""
        return self.memory > 0

    def measured(self, periods: int) -> np.ndarray:
        """`(periods,)`: whose outcomes enter a period estimate."""
        time = np.arange(periods)
        return (time >= self.lead * self.rhythm.span) & (time % self.hold >= self.carryover % self.hold)

    def places(self, periods: int) -> np.ndarray:
        """The first period of each draw that has a period estimate, among that many `periods`."""
        draws = np.unique(np.flatnonzero(self.measured(periods)) // self.rhythm.span)
        return self.rhythm.span * draws[: max(0, len(draws) - self.lags)]

    def chances(self, periods: int) -> np.ndarray:
        """`(arms, periods)`: under phases, a unit's chance to be in each arm's group."""
        firsts, shares = zip(*self.schedule, strict=True)
        time = np.arange(periods)
        draws = 1 + self.memory if self.compares_some_units else 1
        phases = [np.searchsorted(firsts, time - back * self.hold, "right").clip(1) - 1 for back in range(draws)]
        return np.asarray(np.array(shares).T[:, phases].prod(1))

    def precisions(self, periods: int) -> np.ndarray | None:
        """`(arms - 1, periods)`: how much each period weighs in each arm's estimate; `None` if all weigh the same.

        A difference between groups that have the chances p and q has a variance in proportion to 1 / p + 1 / q. A
        period weighs one over that, and so nothing for an arm that did not run in it. No outcome has a say in that.
        """
        if not self.schedule:
            return None
        chances = self.chances(periods)
        return np.asarray(chances[0] * chances[1:] / (chances[0] + chances[1:]))

    def spoiled(self, skipped: np.ndarray) -> np.ndarray:
        """The periods that cannot be measured, because they or one that they depend on were `skipped`."""
        if self.lags:  # the estimates that reach into a draw which did not run in full are lost with it
            draws = np.arange(len(skipped)) // self.hold
            return np.isin(draws, draws[skipped])
        reach = max(self.carryover, self.memory * self.hold)
        return np.convolve(skipped, np.ones(1 + reach))[: len(skipped)] > 0

    def compared(self, assignments: np.ndarray) -> np.ndarray:
        """Which of the `(units, periods)` `assignments` are in a group of a period that is measured."""
        periods = assignments.shape[1]
        result = np.zeros(assignments.shape, bool)
        for period in np.flatnonzero(self.measured(periods)).tolist():
            arms = [assignments[:, max(0, period - back * self.hold)] for back in range(1 + self.memory)]
            result[:, period] = self(arms)[0].compared
        return result

    def truth(self, population: KnownEffects, periods: int | None = None) -> np.ndarray:
        """`(arms - 1,)`: the `population`'s mean `true_effects` where measured, in all or the first `periods`."""
        effects = np.atleast_2d(self.true_effects(population))
        by_arm = [each.until(periods) for each in TruthWeights.by_arm(self, effects.shape[1], population.arrivals)]
        if len(by_arm) == 1:
            return effects[:, by_arm[0] > 0] @ by_arm[0][by_arm[0] > 0]
        return (np.where(np.greater(by_arm, 0), effects, 0) * by_arm).sum(1)

    def check_periods(self, periods: int) -> None:
        """Refuse too few `periods`."""
        if len(self.places(periods)):
            return
        if self.memory == self.rhythm.span == 1:
            raise InputError("With carryover the first period gives no estimate. Give at least 2 periods.")
        least = self.memory * self.rhythm.span + self.carryover % self.hold + 1
        raise InputError(
            f"With a carryover of {self.carryover}, {counted(periods, 'period')} give no estimate. Give at least "
            f"{least}, and several times as many for an interval."
        )


class TruthWeights(NamedTuple):
    """How much each period counts in the estimate. Without lags, the measured periods count alike.

    With lags, a period's effect comes from several draws. Each part counts as much as the draw that is credited with
    it, and the last draws, which have no estimate, do not count.

    Attributes:
        places: the first period of the draw that each part is credited to; 0 for the first with an estimate.
    """

    parts: Float[np.ndarray, "1+lags periods"]
    places: Int[np.ndarray, "1+lags periods"]

    @classmethod
    def by_arm(cls, estimand: Estimand, periods: int, arrivals: np.ndarray | None = None) -> list["TruthWeights"]:
        """For each arm after control; or without phases, one for all."""
        arms = len(estimand.schedule[0][1]) - 1 if estimand.schedule else 1
        return [cls.of(estimand, periods, arrivals, arm) for arm in range(arms)]

    @classmethod
    def of(cls, estimand: Estimand, periods: int, arrivals: np.ndarray | None = None, arm: int = 0) -> "TruthWeights":
        """`arrivals` are the population's. Without them the lags count alike, as they do in a ratio's denominator."""
        span, lags = estimand.rhythm.span, estimand.lags
        draw, offset = np.divmod(np.arange(periods), span)
        measured = estimand.measured(periods)
        sizes = np.bincount(draw, measured)
        places = estimand.places(periods)
        credited = draw - np.arange(1 + lags)[:, None]
        has_estimate = np.isin(credited * span, places)
        # A draw counts for as many periods as the last one that it reaches into has.
        draw_weights = has_estimate * sizes.take(credited + lags, mode="clip")
        if (precisions := estimand.precisions(periods)) is not None:
            draw_weights = draw_weights * precisions[arm].take(credited * span, mode="clip")
        parts = draw_weights * measured / np.maximum(sizes[draw], 1)
        if lags and arrivals is not None and arrivals.any():
            parts *= _arrivals_by_lag(arrivals, span, lags)[:, offset]
        is_first_draw = credited * span == places[0]
        return cls(parts, np.where(is_first_draw, 0, credited * span))

    def until(self, stop: Tensor | int | None = None) -> np.ndarray:
        """`(periods,)`, summing to 1: at the end, or at a look after `stop` periods. The first draw always counts."""
        xp = namespace(self.parts)
        weights = (self.parts if stop is None else xp.where(self.places < xp.maximum(stop, 1), self.parts, 0)).sum(0)
        return weights / weights.sum()


def _arrivals_by_lag(arrivals: np.ndarray, hold: int, lags: int) -> np.ndarray:
    """`(1 + lags, hold)`: how much of the effect in each period of a hold comes from the draw that many back.

    What arrives k periods after treatment, in period j of a hold, was drawn ceil((k - j) / hold) draws earlier.
    """
    delays = np.arange(len(arrivals))
    offsets = np.arange(hold)[:, None]
    draws_back = np.ceil((delays - offsets) / hold).astype(int).clip(0, lags)
    return np.stack([np.bincount(row, np.abs(arrivals), 1 + lags) for row in draws_back], axis=1)


@dataclass(frozen=True)
class AllUnits(Estimand):
    """All the units of an arm against all those of control.

    With a hold of 3 and a carryover of 4, the first period of each hold is not measured (4 mod 3 is 1), and a draw's
    arms are also compared on the measured periods of the next hold (4 // 3 is 1):

        period       0 1 2 | 3 4 5 | 6 7 8
        first draw   . x x | . x x |
        second draw        | . x x | . x x

    The two comparisons are added, which assumes that lagged effects add up.
    """

    name = "all units"
    is_launch_effect = True
    emptiness: ClassVar[str | None] = None

    @property
    def lags(self) -> int:
        return self.carryover // self.hold

    @property
    def memory(self) -> int:
        return self.lags

    @property
    def exposed_to_own_arm(self) -> bool:
        return not self.lags

    @property
    def chance(self) -> float | None:
        return 1 / 2 if self.rhythm.span == 1 and not self.carryover else None

    @property
    def is_fixed_by_one_effect(self) -> bool:
        return not self.carryover

    def exposures(self, arms: Sequence[Tensor]) -> list[Exposure]:
        return [Exposure(each) for each in arms]

    def true_effects(self, population: KnownEffects) -> np.ndarray:
        return population.arm_effects

    def sharp_null(self, effect: ArrayLike) -> np.ndarray:
        values = validate.array("effect", effect, (), (3,))
        if not values.any():
            return np.zeros(2)
        if self.carryover:
            raise InputError("With this carryover, that effect does not fix every outcome. Test effect=0.")
        if values.ndim:
            raise InputError("Three effects describe carryover. Set carryover=1, or give one effect.")
        return np.r_[0.0, values]


@dataclass(frozen=True)
class StayGroups(Estimand):
    """The paper's, for a carryover of 1: the units that stayed in an arm for two periods, against those in control.

    Under crossovers, a unit can stay only where a new draw begins. So each draw's first hold is measured, among the
    units that had the same arm in the hold before. That serves any carryover that is shorter than two holds.
    """

    carryover: int = 1

    name = "stay groups"
    is_launch_effect = True
    emptiness = "no unit ever stayed in its arm"

    @property
    def memory(self) -> int:
        return 1

    @property
    def exposed_to_own_arm(self) -> bool:
        return True

    @property
    def chance(self) -> float | None:
        return None if self.crossovers else 1 / 4

    def measured(self, periods: int) -> np.ndarray:
        return super().measured(periods) & (np.arange(periods) % self.rhythm.span < self.hold)

    def exposures(self, arms: Sequence[Tensor]) -> list[Exposure]:
        current, previous = arms
        return [Exposure(current, compared=current == previous)]

    def true_effects(self, population: KnownEffects) -> np.ndarray:
        return population.arm_effects

    def sharp_null(self, effect: ArrayLike) -> np.ndarray:
        values = validate.array("effect", effect, (), (3,))
        if not values.any():
            return np.zeros(2)
        if self.carryover > 1:
            raise InputError("With this carryover, that effect does not fix every outcome. Test effect=0.")
        if not values.ndim:
            raise InputError(
                "With carryover, one non-zero effect does not fix all four outcomes. Test effect=0, or give three: "
                "(switching on, switching off, staying treated)."
            )
        return np.r_[0.0, values]


def usual_estimand(carryover: int, hold: int, crossovers: Crossovers = 0) -> Estimand:
    """The one that is used unless the user gives another."""
    if carryover == hold == 1 or (crossovers and carryover >= hold):
        return StayGroups(carryover, hold=hold, crossovers=crossovers)
    return AllUnits(carryover, hold=hold, crossovers=crossovers)


def longest_carryover(rhythm: Rhythm) -> float:
    """The longest that can be allowed for. Under crossovers, no unit keeps its arm for more than two holds."""
    if not rhythm.crossovers:
        return np.inf
    return rhythm.hold * (1 if rhythm.crossovers == "all" else 2) - 1
