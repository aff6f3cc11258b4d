"""The numbers that an analysis finds. `results` adds their wording."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from srsb_jax.aliases import Json, Seed
from srsb_jax.design.arms import named_arms
from srsb_jax.design.spec import Design
from srsb_jax.estimators.intervals import Effect
from srsb_jax.output.figures import Interval, amounts, p_statement, share_of
from srsb_jax.output.result import Named, Result, plain


class Verdict(NamedTuple):
    """What the headline rests on: the fixed interval, or else the one that allows for early looks or several arms."""

    significant: bool
    kind: str
    interval: Interval
    relative_interval: Interval

    def to_dict(self) -> Json:
        return plain(self._asdict())


@dataclass(frozen=True, eq=False, repr=False)
class Subgroup(Result):
    """The effect within a stratum, a segment or a slice of time, from so many `draws`.

    The intervals are its own t intervals; or at an early look, its sequential ones.
    """

    name: str
    units: int
    estimate: float
    std_error: float
    interval: Interval
    relative_effect: float
    relative_interval: Interval
    draws: int

    def summary(self) -> str:
        return f"{self.name}: {amounts(self.estimate, self.std_error, self.interval)[0]}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trend(Result):
    """How the effect changes over the experiment.

    Attributes:
        direction: `"fades"`, `"grows"` or `"reverses"`; `None` unless the change is clear.
        first, latest: the effect in the first and in the last third of the draws. The intervals allow for the arms.
        latest_since: the period with which the last third begins.
    """

    p_value: float
    direction: str | None
    first: Subgroup
    latest: Subgroup
    latest_since: Hashable

    def summary(self) -> str:
        return f"The effect {self.direction or 'shows no clear trend'} ({p_statement(self.p_value)})."


@dataclass(frozen=True, eq=False, repr=False)
class Part(Result):
    """One part of a launch's effect, `"direct"` or `"neighbours"`, with an interval like a `Subgroup`'s."""

    name: str
    estimate: float
    std_error: float
    interval: Interval
    relative_effect: float

    def summary(self) -> str:
        return f"{self.name}: {amounts(self.estimate, self.std_error, self.interval)[0]}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Capping(Result):
    """What a `cap` took off the outcome during the experiment.

    Attributes:
        cells: in how many unit-periods.
        amount, share: in all, and as a share of the outcome's total before the cap.
        share_by_arm: the same share within each arm. The estimate misses any difference between them.
    """

    cap: float
    cells: int
    amount: float
    share: float
    share_by_arm: dict[str, float]

    def summary(self) -> str:
        if not self.cells:
            return f"Nothing exceeded the cap of {self.cap:,.6g}."
        by_arm = ", ".join(f"{share_of(share, 1)} in {name}" for name, share in named_arms(self.share_by_arm))
        return (
            f"The cap of {self.cap:,.6g} took off {share_of(self.share, 1)} of the total ({by_arm}), and the estimate "
            "is of what it left."
        )


class Obstacle(StrEnum):
    """Why a metric stays open, whatever its interval shows."""

    NO_DATA = "no data"
    NO_LEVEL = "negative control mean"
    CAUTION = "caveat"
    COMPLIANCE = "compliance"
    TREND = "trend"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Standing(Result):
    """One arm's effect on one metric, against that metric's margin.

    Attributes:
        status: `"passed"`, `"failed"` or `"open"`.
        obstacle: why it is open, if not for the width of its interval.
        is_stated: false for an outcome of which nobody said which way is better.
        interval, relative_interval: those of the verdict.
    """

    name: str
    better: str
    margin: float | str
    is_stated: bool
    is_guardrail: bool = False
    status: str = "open"
    obstacle: Obstacle | None = None
    estimate: float = np.nan
    std_error: float = np.nan
    interval: Interval = (np.nan, np.nan)
    relative_effect: float = np.nan
    relative_interval: Interval = (np.nan, np.nan)

    @property
    def is_in_shares(self) -> bool:
        """Whether it is shown as a share of the control mean."""
        return isinstance(self.margin, str) or not self.margin

    def summary(self) -> str:
        return f"{self.name}: {self.status}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Setup:
    """What was analyzed, and how. It is the same for all arms."""

    design: Design
    outcome: str
    ratio: bool
    denominator: str | None
    units: int
    excluded_units: tuple[Hashable, ...]
    capping: Capping | None
    phases: tuple[Json, ...]
    period_labels: tuple[Hashable, ...]
    distances: np.ndarray
    thresholds: np.ndarray
    accepted: np.ndarray
    estimand: str
    is_launch_effect: bool
    carryover: int
    spillover: bool
    weights: str
    adjust: bool
    variance: str
    level: float
    horizon: int | None
    seed: Seed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """One arm against control."""

    name: str
    arm: str
    estimate: float
    std_error: float
    control_mean: float
    period_estimates: np.ndarray
    period_weights: np.ndarray | None
    series: Effect
    shared_series: dict[str, Effect]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tests:
    """Its intervals, its p-values, and the verdict that they give."""

    method: str
    interval_method: str
    interval: Interval
    relative_interval: Interval
    sequential_interval: Interval
    simultaneous_interval: Interval
    p_value: float
    p_value_mc_error: float | None
    fixed_p_value: float
    verdict_p_value: float
    adjusted_p_value: float
    null_distribution: np.ndarray | None
    verdict: Verdict


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ByLag:
    """The effect by the periods since a draw, and the test of what outlasts the carryover."""

    lag_estimates: np.ndarray
    lag_std_errors: np.ndarray
    lag_half_widths: np.ndarray
    carryover_p_value: float
    carryover_needed: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Launch:
    """What treating every unit would have added, and how much of it comes from the neighbours."""

    total_effect: float
    total_interval: Interval
    measured_periods: int
    parts: Named[Part]
    spillover_p_value: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OfRatio:
    """How a ratio's numerator moved."""

    numerator_effect: float = np.nan
    numerator_interval: Interval = (np.nan, np.nan)
    incremental_return: float | None = None
    incremental_return_interval: Interval | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Breakdown:
    """The effect within parts of the experiment, and whether it differs between them."""

    strata: Named[Subgroup]
    segments: Named[Subgroup]
    slices: dict[str, Named[Subgroup]]
    difference_p_values: dict[str, float]

    @property
    def subgroups(self) -> dict[str, Named[Subgroup]]:
        """All that there are, by their kind."""
        by_kind = {"segment": self.segments, "stratum": self.strata, **self.slices}
        return {kind: found for kind, found in by_kind.items() if found}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings(Breakdown, OfRatio, Launch, ByLag, Setup, Tests, Estimate, Result):
    """The parts of an `Analysis` as one view, with what is to be said of them. `Analysis` describes each field."""

    trend: Trend | None
    arms: Named[Self] = field(default_factory=Named)
    metrics: Named[Self] = field(default_factory=Named)
    guardrails: Named[Self] = field(default_factory=Named)
    decision: str | None = None
    standings: Named[Standing] = field(default_factory=Named)
    doubts: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    may_be_biased: bool = False
    is_undermined: bool = False
    compliance: float | None = None
    compliance_by_arm: dict[str, float] = field(default_factory=dict)
    live: bool = False

    OMITTED = ("series", "shared_series")
    DERIVED = ("periods", "relative_effect", "fallback_rate", "significant", "treated_mean", "for_a_single_look")

    @property
    def periods(self) -> int:
        return len(self.period_labels)

    @property
    def fallback_rate(self) -> float:
        return float(1 - self.accepted.mean())

    @property
    def relative_effect(self) -> float:
        """As a share of the control mean, which must be positive."""
        if self.control_mean > 0:
            return self.estimate / self.control_mean
        return np.nan

    @property
    def significant(self) -> bool:
        return self.verdict.significant

    @property
    def treated_mean(self) -> float:
        """The mean outcome if every unit were in this arm."""
        return self.control_mean + self.estimate

    @property
    def is_early(self) -> bool:
        """Whether the sequential interval decides."""
        return self.verdict.kind == "sequential"

    @property
    def changes_over_time(self) -> bool:
        return self.trend is not None and self.trend.direction is not None

    @property
    def for_a_single_look(self) -> tuple[str, ...]:
        """At an early look: the names of the figures that do not allow for it, and so must not decide."""
        if not self.is_early:
            return ()
        exact = ("p_value",) if self.method == "randomization" else ()
        return ("interval", "fixed_p_value", *exact)

    def to_frame(self) -> pd.DataFrame:
        """A row for each period."""
        balance = {"distance": self.distances, "threshold": self.thresholds, "accepted": self.accepted}
        return pd.DataFrame({"period": self.period_labels, "estimate": self.period_estimates, **balance})
