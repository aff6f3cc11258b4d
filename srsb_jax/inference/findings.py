"""The numbers that an analysis finds. `results` adds their wording."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from srsb_jax.aliases import Json, Seed
from srsb_jax.design.spec import Design
from srsb_jax.estimators.intervals import Effect
from srsb_jax.output.figures import Interval, amounts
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
class Stratum(Result):
    """The effect within one stratum, with its t interval; or at an early look, its sequential one."""

    name: str
    units: int
    estimate: float
    std_error: float
    interval: Interval
    relative_effect: float
    relative_interval: Interval = (np.nan, np.nan)

    def summary(self) -> str:
        return f"{self.name}: {amounts(self.estimate, self.std_error, self.interval)[0]}"


@dataclass(frozen=True, eq=False, repr=False)
class Part(Result):
    """One part of a launch's effect, `"direct"` or `"neighbours"`, with an interval like a `Stratum`'s."""

    name: str
    estimate: float
    std_error: float
    interval: Interval
    relative_effect: float

    def summary(self) -> str:
        return f"{self.name}: {amounts(self.estimate, self.std_error, self.interval)[0]}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Setup:
    """What was analyzed, and how. It is the same for all arms."""

    design: Design
    outcome: str
    ratio: bool
    denominator: str | None
    units: int
    excluded_units: tuple[Hashable, ...]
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
    series: Effect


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
class Findings(OfRatio, Launch, ByLag, Setup, Tests, Estimate, Result):
    """The parts of an `Analysis` as one view, with what is to be said of them. `Analysis` describes each field."""

    strata: Named[Stratum]
    arms: Named[Self] = field(default_factory=Named)
    metrics: Named[Self] = field(default_factory=Named)
    caveats: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    may_be_biased: bool = False
    compliance: float | None = None
    live: bool = False

    OMITTED = ("series",)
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
