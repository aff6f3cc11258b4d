"""The analysis of a finished experiment."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from srsb_jax import checks
from srsb_jax.aliases import Seed
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute
from srsb_jax.errors import warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.variance import Predictor
from srsb_jax.inference.imputing import counted_cells
from srsb_jax.inference.inversion import invert
from srsb_jax.inference.observed import Observed, observe
from srsb_jax.inference.randomization import Replayer, replay_paths
from srsb_jax.panel import Panel
from srsb_jax.populations.source import cells_of
from srsb_jax.result import Result, digits_for, figure
from srsb_jax.simulation import cautions


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """The estimated effect and its uncertainty.

    Attributes:
        p_value: of no effect, two-sided.
        interval_method: `"wald"` or `"randomization"`; with carryover the interval is always Wald's.
        control_mean: the mean outcome of the control group, to which `relative_effect` refers.
        period_estimates: `(periods,)`; NaN for a period without one, like the first under carryover.
        distances, thresholds, accepted: `(periods,)`, the balance reached, summed over blocks.
        null_distribution: the replayed estimates of a randomization test, else `None`.
        excluded_units: units of a live experiment that are left out of the periods for which they did not report.
    """

    estimate: float
    std_error: float
    interval: tuple[float, float]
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

    DERIVED = ("periods", "relative_effect", "fallback_rate")

    @property
    def periods(self) -> int:
        return len(self.period_labels)

    @property
    def fallback_rate(self) -> float:
        return float(1 - self.accepted.mean())

    @property
    def relative_effect(self) -> float:
        """As a share of the control mean, which must be positive."""
        return self.estimate / self.control_mean if self.control_mean > 0 else np.nan

    def to_frame(self) -> pd.DataFrame:
        """A row for each period."""
        balance = {"distance": self.distances, "threshold": self.thresholds, "accepted": self.accepted}
        return pd.DataFrame({"period": self.period_labels, "estimate": self.period_estimates, **balance})

    def _rounded(self) -> list[str]:
        digits = digits_for(self.estimate, self.std_error)
        return [figure(value, digits) for value in (self.estimate, *self.interval)]

    def headline(self) -> str:
        estimate, lower, upper = self._rounded()
        relative = f" ({self.relative_effect:+.2%} of control)" if np.isfinite(self.relative_effect) else ""
        verdict = (
            "The data show an effect." if self.p_value <= 1 - self.level else "The data do not rule out no effect."
        )
        return (
            f"Treatment changed {self.outcome} by an estimated {estimate} per unit and period{relative}, with a "
            f"{100 * self.level:g}% interval of {lower} to {upper}. {verdict}"
        )

    def table(self) -> list[dict[str, str]]:
        estimate, lower, upper = self._rounded()
        error = "" if self.p_value_mc_error is None else f" ± {figure(self.p_value_mc_error, 1)}"
        return [
            {
                "estimate": estimate,
                "std. error": figure(self.std_error),
                f"{100 * self.level:g}% interval ({self.interval_method})": f"{lower} to {upper}",
                f"p-value ({self.method})": figure(self.p_value, 2) + error,
                "fallback": f"{self.fallback_rate:.0%}",
            }
        ]

    def summary(self) -> str:
        return f"{pd.DataFrame(self.table()).to_string(index=False)}\n{self.headline()}"


def analyze(
    panel: Panel,
    design: Design | str,
    *,
    carryover: int = 0,
    level: float = 0.95,
    method: str = "wald",
    adjust: bool = False,
    weights: str = "means",
    variance: str = "cosine",
    block_size: int = 8,
    predictor: Predictor = "paper",
    draws: int = 999,
    seed: Seed = 0,
    compute: Compute | None = None,
    independent: bool = False,
) -> Analysis:
    """Estimate the average effect, after checking that `design` could have produced the panel's assignments.

    Leading periods in which nobody is treated count as history.

    Args:
        carryover: 1 compares the units that stayed treated with those that stayed in control.
        method: `"wald"`, or `"randomization"` for the exact test and the interval that inverts it.
        adjust: subtract predictions fitted on earlier periods. The estimate stays unbiased.
        weights: `"means"` for group means, or `"fixed"` for the paper's 2 / N and 4 / N.
        variance: `"cosine"`; the paper's `"prediction"`; or its `"plugin"`, without carryover.
        block_size: periods in a block of the prediction-based variance.
        predictor: its guess at a block's period estimates: `"paper"`, `"mean"`, `"last-block"`, `"zero"`,
            or a function of the array of earlier period estimates.
        draws, seed, compute, independent: for the randomization test.
    """
    checks.one_of("method", method, ("wald", "randomization"))
    paths = replay_paths(draws, seed, independent, compute)
    estimation = Estimation.checked(
        carryover,
        weights=weights,
        adjust=adjust,
        level=level,
        variance=variance,
        block_size=block_size,
        predictor=predictor,
    )
    observed, (estimand, _, level) = observe(panel, design, estimation), estimation
    panel, estimate, messages = observed.panel, observed.estimate, observed.warnings[:]

    half = float(np.nan_to_num(observed.spread.half_width(level)[0], nan=np.inf))
    interval, p_value = (estimate - half, estimate + half), float(observed.spread.p_value(np.array(estimate))[0])
    test, interval_method = None, "wald"
    if method == "randomization":
        replayer = Replayer(observed, paths)
        test = replayer.test(0.0)
        p_value = test.p_value
        if estimand.carryover or not observed.imputable:
            case = "With carryover" if estimand.carryover else "For a metric that the design did not balance"
            messages.append(f"{case} the p-value is exact, but the interval is Wald's, which needs many periods.")
        else:
            inverted = invert(replayer, {0.0: p_value})
            interval, interval_method = inverted.interval, method
            messages += inverted.warnings
    else:
        messages += cautions.few_periods_caution(len(panel.periods))
    warn(messages)

    counted = counted_cells(panel)
    complete = np.asarray(counted[:, counted.any(0)].all(1)) | (panel.vintages is None)
    balance = observed.balance
    thresholds = np.where(np.isfinite(balance.threshold), balance.threshold, 0).sum(-1)
    return Analysis(
        estimate=estimate,
        std_error=float(observed.spread.std_error[0]),
        interval=interval,
        p_value=p_value,
        p_value_mc_error=test and test.p_value_mc_error,  # type: ignore[arg-type]
        level=level,
        method=method,
        interval_method=interval_method,
        variance=variance,
        design=observed.design,
        carryover=estimand.carryover,
        weights=weights,
        adjust=adjust,
        seed=seed,
        outcome=panel.columns.outcome,
        units=len(panel.units),
        control_mean=_control_mean(observed, counted),
        period_labels=panel.periods,
        period_estimates=np.r_[[np.nan] * estimand.carryover, observed.terms],
        distances=np.asarray(balance.distance).sum(-1),
        thresholds=np.where(thresholds > 0, thresholds, np.inf),
        accepted=np.asarray(balance.accepted.all(-1)),
        null_distribution=test and test.null_distribution,  # type: ignore[arg-type]
        excluded_units=tuple(unit for unit, kept in zip(panel.units, complete, strict=True) if not kept),
        warnings=tuple(messages),
    )


def _control_mean(observed: Observed, counted: np.ndarray) -> float:
    panel, carryover = observed.panel, observed.estimation.estimand.carryover
    assert panel.assignments is not None
    control = (cells_of(panel.assignments, observed.estimation.estimand.cells) == 0) & counted
    control[:, :carryover] = False
    sizes = control.sum(0)
    return float(np.mean((panel.outcomes * control).sum(0)[sizes > 0] / sizes[sizes > 0])) if sizes.any() else np.nan
