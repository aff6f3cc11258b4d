"""What a design balances: the protocol, and its instances on lags. Importing it does not load JAX."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Json, Tree
from srsb_jax.design.rhythm import Rhythm
from srsb_jax.errors import InputError

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Array, Float, Int

    from srsb_jax.computing.arrays import Tensor

_MOST_PERIODS = 10**5

Count = int | Literal["all"]
Transform = Callable[["Past"], "ArrayLike"]


class Past(NamedTuple):
    """What a balancing function is given. It holds nothing from the future, so no function can look ahead.

    Time runs left to right: `outcomes[:, -1]` is the latest reported outcome and `covariates[:, -1]` the current
    period's covariates. Columns from before the record began are zero.

    Attributes:
        outcomes, treatments: `(units, lags)`.
        covariates: `(units, lags, p)`.
        period: the period being assigned, from 0.
        known: how many of the last columns of `outcomes` are real.
    """

    outcomes: Float[Array, "units lags"]
    treatments: Float[Array, "units treatment_lags"]
    covariates: Float[Array, "units covariate_lags covariates"]
    period: Int[Array, ""]
    known: Int[Array, ""]


class Pasts(NamedTuple):
    """A `Past` for each path, with the units on the last axis, where XLA vectorizes."""

    outcomes: Float[Tensor, "paths lags units"]
    treatments: Float[Tensor, "paths treatment_lags units"]
    covariates: Float[Tensor, "*paths covariate_lags covariates units"]
    period: Int[Tensor, ""]
    known: Int[Tensor, ""]
    forecast: Tree = None  # this period's rows of a fitted `Forecast`

    @property
    def covariate_axis(self) -> int | None:
        """For `vmap`: 0 if each path has covariates of its own."""
        return 0 if self.covariates.ndim == 4 else None

    def of_path(self, path: int | Array) -> Past:
        covariates = self.covariates if self.covariate_axis is None else self.covariates[path]
        parts = self.outcomes[path].T, self.treatments[path].T, covariates.transpose(2, 0, 1)
        return Past(*parts, self.period, self.known)  # type: ignore[arg-type]


def as_they_are(past: Past) -> Float[Array, "units variables"]:
    """The variables of a design without a transform: the outcomes, treatments, then covariates, each oldest first."""
    covariates = past.covariates.reshape(len(past.outcomes), -1)
    return past.outcomes.__array_namespace__().concat([past.outcomes, past.treatments, covariates], axis=1)


class Window(NamedTuple):
    """`Lags` with every count worked out for one experiment, and how many `forecasts` a `Forecast` makes there."""

    outcomes: int
    treatments: int
    covariates: int
    delay: int
    forecasts: int = 1


class Balancing:
    """What a design balances: a state, its update, and the variables. Pass one as `Design(balance=...)`.

    A subclass defines `variables`, and also `init` and `update` if it remembers more than its `Past` shows. All three
    are JAX functions of one replication, and see the data in their own units. `Lags`, `Forecast` and `LearnedScore`
    are the package's own.

    Example:
        >>> class RunningSum(srsb.Balancing):
        ...     def init(self, history):
        ...         return history.sum(axis=1)
        ...
        ...     def update(self, state, past):
        ...         return state + past.outcomes[:, -1]
        ...
        ...     def variables(self, state, past):
        ...         return state
        >>> population = srsb.populations.autoregressive(45, 4)
        >>> srsb.simulate(population, srsb.Design(balance=RunningSum()), replications=4).estimates.shape
        (4,)
    """

    @property
    def reads(self) -> Lags:
        """The part of the past that it is shown, and the delay. By default, the last outcome and the covariates."""
        return Lags()

    def init(self, history: Float[Array, "units periods"]) -> Tree:
        """The state in the first period, from the `history` that has been reported by then. It may have no columns."""
        return None

    def update(self, state: Tree, past: Past) -> Tree:
        """The `state` in a later period. The last outcome of its `past` is the one that has been reported since."""
        return state

    def variables(self, state: Tree, past: Past) -> ArrayLike:
        """`(units, d)` or `(units,)`: what to balance in the period of this `state` and `past`."""
        raise InputError(f"{type(self).__name__} must define variables(self, state, past).")

    @property
    def wording(self) -> str:
        """Completes "The split is among the best at balancing ...", before any treatments and covariates."""
        return "a function of the past"

    # The rest is for the package's own instances, which need less and so run faster.

    @property
    def is_built_in(self) -> bool:
        """Whether it reads only its arguments, and only how the units differ."""
        return False

    @property
    def has_weights(self) -> bool:
        """Whether it holds arrays, which a compiled program then holds too."""
        return False

    @property
    def has_state(self) -> bool:
        return type(self).init is not Balancing.init

    @property
    def takes_rows(self) -> bool:
        """Whether it balances `rows`, and beside them the treatments and the covariates as they are."""
        return False

    def rows(self, pasts: Pasts) -> Float[Tensor, "paths rows units"]:
        """From the `pasts` of all paths at once."""
        return pasts.outcomes

    def for_crossovers(self, rhythm: Rhythm) -> Balancing:
        """With what predicts the difference between a draw's periods in this `rhythm`, if it knows of anything."""
        return self

    def stored(self) -> Json:
        """Plain values. Of a user's code only the name is kept."""
        return self.reads.stored() | {"function": type(self).__name__}


@dataclass(frozen=True)
class Blend:
    """The mean of the lags, or with a season the mean of four guesses at the next outcome.

    The four are the mean of all lags, the last outcome, the mean of the last season, and the mean of the periods that
    lie whole seasons back. A guess that has no lag yet is left out. Each further variable would weaken the balance on
    the others, and a mean does not.

    With the `rhythm` of a crossover, a second variable guesses at the difference between the draw's periods. It is
    that of the same periods in earlier seasons, or else the last change.
    """

    season: int
    delay: int
    rhythm: Rhythm | None = None

    is_built_in = True

    def weights(self, lags: int, known: "int | Tensor") -> "Tensor":
        """`(lags,)`, oldest first and adding up to 1, when only the last `known` lags exist."""
        back = np.arange(lags, 0, -1)
        guesses = [back > 0]
        if self.season:
            guesses += [back == 1, back <= self.season, (back + self.delay) % self.season == 0]
        used = (known >= back) * np.array(guesses, np.float32)
        weights = (used / used.sum(1, keepdims=True).clip(1)).sum(0)
        return weights / weights.sum().clip(1)

    def weights_of_difference(self, rhythm: Rhythm, lags: int, known: "int | Tensor") -> "Tensor":
        """`(lags,)`: each lag has the sign that its point of the season has in the draw."""
        back = np.arange(lags, 0, -1)
        if not self.season:
            return (known >= back) * ((back == 1).astype(np.float32) - (back == 2))
        ahead = np.arange(min(rhythm.span, _MOST_PERIODS))
        signs = np.bincount(ahead % self.season, rhythm.signs(ahead), self.season)
        points = -(back + self.delay) % self.season
        used = (known >= back) * (points == np.arange(self.season)[:, None]).astype(np.float32)
        shares = (signs / np.abs(signs).max().clip(1)).astype(np.float32)
        return (shares[:, None] * used / used.sum(1, keepdims=True).clip(1)).sum(0)

    def __call__(self, past: Past) -> "Tensor":
        """`(units, variables)`: the blends, then the treatments and the covariates as they are."""
        xp = past.outcomes.__array_namespace__()
        units, lags = past.outcomes.shape
        weights = [self.weights(lags, past.known)]
        if self.rhythm:
            weights.append(self.weights_of_difference(self.rhythm, lags, past.known))
        blends = [(past.outcomes * each).sum(1, keepdims=True) for each in weights]
        return xp.concat([*blends, past.treatments, past.covariates.reshape(units, -1)], axis=1)


@dataclass(frozen=True, kw_only=True)
class Lags(Balancing):
    """Balance on recent outcomes, treatments and covariates. Any count may be `"all"`.

    Args:
        outcomes: how many of the latest reported outcomes.
        treatments: how many treatments, counted back from the period of the latest reported outcome.
        covariates: how many periods of covariates, the current one included. `True` is the current one.
        delay: by how many periods outcomes arrive late. With 0, period t sees the outcome of t - 1.
        transform: a JAX function from that `Past` to the `(units, d)` variables to balance in its place.
        average: balance the mean of the lagged outcomes, as one variable.
        season: the periods in a cycle, such as 7. The one variable then also leans on the last outcome, the last
            cycle, and the same point of earlier cycles. At least one cycle of outcomes is read.

    Example:
        >>> srsb.Design(balance=srsb.Lags(outcomes=28, season=7)).balance.wording
        'a blend of the last 28 outcomes that follows their cycle of 7 periods'
    """

    outcomes: Count = 1
    treatments: Count = 0
    covariates: Count = True
    delay: int = 0
    transform: Transform | None = None
    average: bool = False
    season: int = 0

    def __post_init__(self) -> None:
        for name in ("outcomes", "treatments", "covariates"):
            self._set(name, _checked_count(name, getattr(self, name)))
        self._set("delay", validate.whole("delay", self.delay, most=_MOST_PERIODS))
        if self.transform is not None and not callable(self.transform):
            raise InputError("transform is not a function. Give a JAX function of the past, or None.")
        self._set("season", validate.whole("season", self.season, most=_MOST_PERIODS))
        if validate.one_of("value of average", self.average, (False, True)) or self.season:
            if self.transform is not None or not self.outcomes:
                raise InputError("average and season blend the lagged outcomes. Give some, and no transform.")
            self._set("average", True)
            if self.outcomes != "all":
                self._set("outcomes", max(self.outcomes, self.season))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    @property
    def reads(self) -> Lags:
        """Itself, with an average as its transform."""
        if self.average:
            return replace(self, transform=Blend(self.season, self.delay), average=False, season=0)
        return self

    def variables(self, state: None, past: Past) -> ArrayLike:
        """What the transform makes of the `past`, or its columns as they are. There is no `state`."""
        return (self.reads.transform or as_they_are)(past)

    def for_crossovers(self, rhythm: Rhythm) -> Lags:
        """A blend follows the `rhythm`. Two or more lags hold every linear forecast of a difference and a sum."""
        if self.transform is not None or not self.is_built_in:
            return self
        lags = replace(self, outcomes=2) if self.outcomes == 1 else self
        return replace(lags.reads, transform=Blend(self.season, self.delay, rhythm)) if self.average else lags

    @property
    def wording(self) -> str:
        if isinstance(blend := self.transform, Blend):
            plain = replace(self, transform=None, average=True, season=blend.season)
            return plain.wording + (", and how they change" if blend.rhythm else "")
        outcomes = "all earlier outcomes" if self.outcomes == "all" else f"the last {self.outcomes} outcomes"
        if self.transform:
            return super().wording
        if self.season:
            return f"a blend of {outcomes} that follows their cycle of {self.season} periods"
        if self.outcomes in (0, 1):
            return "the last outcome" if self.outcomes else ""
        return f"the mean of {outcomes}" if self.average else outcomes

    @property
    def is_built_in(self) -> bool:
        is_overridden = self.has_state or type(self).variables is not Lags.variables
        return not is_overridden and (self.transform is None or getattr(self.transform, "is_built_in", False))

    @property
    def has_weights(self) -> bool:
        return getattr(self.transform, "has_weights", False)

    @property
    def takes_rows(self) -> bool:
        return self.is_built_in and self.reads.transform is None

    def stored(self) -> Json:
        stored = {name: value for name, value in vars(self).items() if value or name not in ("average", "season")}
        if function := stored.pop("transform"):
            stored["function"] = getattr(function, "__name__", type(function).__name__)
        return stored

    def window(self, periods: int, history: int) -> Window:
        """For an experiment of this many `periods`, after this many of `history`."""

        def count(value: Count, everything: int) -> int:
            if value == "all":
                return max(1, everything)
            return int(value)

        return Window(
            count(self.outcomes, history + periods - 1 - self.delay),
            count(self.treatments, periods - 1 - self.delay),
            count(self.covariates, periods),
            self.delay,
        )


def _checked_count(name: str, count: object) -> Count:
    if isinstance(count, str) and count == "all":
        return "all"
    if isinstance(count, bool):
        return int(count)
    return validate.whole(f'The count of lagged {name} (or "all")', count, most=_MOST_PERIODS)


NOTHING = Lags(outcomes=0, covariates=False)
