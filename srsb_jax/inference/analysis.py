"""What an analysis returns."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from srsb_jax.aliases import Json, Seed
from srsb_jax.design.spec import Design
from srsb_jax.inference import wording
from srsb_jax.result import Named, Result, plain

Interval = tuple[float, float]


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
    """The effect within one stratum, with its Wald interval."""

    name: str
    units: int
    estimate: float
    std_error: float
    interval: Interval
    relative_effect: float

    def summary(self) -> str:
        return f"{self.name}: {wording.amounts(self.estimate, self.std_error, self.interval)[0]}"


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """The estimated effect, for each unit and period or on a ratio, and its uncertainty.

    Attributes:
        p_value: of no effect, two-sided.
        interval_method: `"wald"` or `"randomization"`; it is Wald's unless one effect fixes every outcome.
        control_mean: the mean outcome without treatment, to which `relative_effect` and `relative_interval` refer.
        sequential_interval: valid however often one looks.
        simultaneous_interval: holds for all arms together.
        adjusted_p_value: for the number of arms; in `metrics`, for the number of arms and metrics.
        verdict: whether the headline reports an effect, and the interval that it goes by.
        caveats: the warnings that change how the verdict is to be read. They stand in the headline.
        carryover_p_value: small if the effect outlasts `carryover`.
        lag_estimates, lag_std_errors: a draw's effect on the outcome 0, 1, ... periods after it.
        incremental_return, incremental_return_interval: for a ratio, the effect on its numerator over that on its
            denominator, such as sales gained for each further unit of spend.
        period_estimates: `(periods,)`; NaN for a period without one. A held draw's stands at its first period.
        distances, thresholds, accepted: `(periods,)`, the balance reached, summed over blocks.
        null_distribution: the replayed estimates of a randomization test, else `None`.
        excluded_units: units of a live experiment that did not report in some period.
        compliance: in a live experiment that was told, the share of unit-periods that ran as assigned.
        arms: a result for each arm against control. The figures here are those of the first.
        strata: the effect within each.
        metrics: if there are several, a result for each, with the exact test of no effect.
    """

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
    caveats: tuple[str, ...] = ()
    compliance: float | None = None
    live: bool = False
    arms: Named["Analysis"] = field(default_factory=Named)
    metrics: Named["Analysis"] = field(default_factory=Named)

    DERIVED = ("periods", "relative_effect", "fallback_rate", "significant", "total_effect")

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
    def total_effect(self) -> float:
        """What treating every unit in every period would have added. A ratio has no total."""
        if self.ratio:
            return np.nan
        return self.estimate * self.units * self.periods

    def to_frame(self) -> pd.DataFrame:
        """A row for each period."""
        balance = {"distance": self.distances, "threshold": self.thresholds, "accepted": self.accepted}
        return pd.DataFrame({"period": self.period_labels, "estimate": self.period_estimates, **balance})

    def headline(self) -> str:
        return wording.headline(self)

    def table(self) -> list[dict[str, str]]:
        return wording.effect_rows(self)

    def more_tables(self) -> dict[str, list[dict[str, str]]]:
        tables = {"By stratum": wording.stratum_rows(self), "All metrics": wording.metric_rows(self)}
        return {title: rows for title, rows in tables.items() if rows}

    def summary(self) -> str:
        tables = (pd.DataFrame(rows).to_string(index=False) for rows in (self.table(), *self.more_tables().values()))
        return "\n\n".join([*tables, self.headline()])
