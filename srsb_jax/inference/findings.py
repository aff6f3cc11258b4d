"""The numbers that an analysis finds. `results` adds their wording."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from srsb_jax.aliases import Json, Seed
from srsb_jax.design.spec import Design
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


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Result):
    """The fields of an `Analysis`, which describes them."""

    estimate: float
    std_error: float
    interval: Interval
    p_value: float
    p_value_mc_error: float | None
    level: float
    method: str
    interval_method: str
    variance: str
    design: Design
    carryover: int
    weights: str
    adjust: bool
    seed: Seed
    outcome: str
    units: int
    control_mean: float
    period_labels: tuple[Hashable, ...]
    period_estimates: np.ndarray
    distances: np.ndarray
    thresholds: np.ndarray
    accepted: np.ndarray
    null_distribution: np.ndarray | None
    excluded_units: tuple[Hashable, ...]
    warnings: tuple[str, ...]
    name: str
    arm: str
    ratio: bool
    horizon: int | None
    relative_interval: Interval
    sequential_interval: Interval
    simultaneous_interval: Interval
    adjusted_p_value: float
    verdict: Verdict
    carryover_p_value: float
    lag_estimates: np.ndarray
    lag_std_errors: np.ndarray
    incremental_return: float | None
    incremental_return_interval: Interval | None
    strata: Named[Stratum]
    estimand: str = "all units"
    is_launch_effect: bool = True
    caveats: tuple[str, ...] = ()
    compliance: float | None = None
    live: bool = False
    arms: Named[Self] = field(default_factory=Named)
    metrics: Named[Self] = field(default_factory=Named)
    fixed_p_value: float = np.nan
    verdict_p_value: float = np.nan
    carryover_needed: int = 0
    lag_half_widths: np.ndarray = field(default_factory=lambda: np.zeros(0))
    total_effect: float = np.nan
    total_interval: Interval = (np.nan, np.nan)
    measured_periods: int = 0
    denominator: str | None = None
    notes: tuple[str, ...] = ()
    may_be_biased: bool = False
    spillover: bool = False
    spillover_p_value: float = np.nan
    parts: Named[Part] = field(default_factory=Named)
    numerator_effect: float = np.nan
    numerator_interval: Interval = (np.nan, np.nan)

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
