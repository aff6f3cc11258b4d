"""What `simulate` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np

from srsb_jax.aliases import Json, Tree
from srsb_jax.design.spec import Design
from srsb_jax.errors import printable
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.estimators.variance import StandardError
from srsb_jax.output.figures import digits_for, figure
from srsb_jax.output.result import Named, Result, frame, plain
from srsb_jax.simulation import monte_carlo
from srsb_jax.simulation.judging import ExactTests
from srsb_jax.simulation.monte_carlo import Figure
from srsb_jax.simulation.statistics import columns_of, figures_of

if TYPE_CHECKING:
    import pandas as pd

    from srsb_jax.output.style import Captioned

_SHOWN_STATISTICS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """One design's replications. Each figure has a Monte Carlo standard error, whose name ends in `_mc_error`.

    Attributes:
        estimates, std_errors, degrees_of_freedom: `(replications,)`. A design without several independent draws has no
            t interval, so its errors, `coverage` and `interval_length` are NaN.
        truth: the true effect in the measured periods, or the mean of the `truths`. Bias, RMSE and coverage go by each
            replication's own.
        launch_truth: that of a whole launch, the population's `truth`; `None` if the population is sampled.
        undefined: how many replications have no estimate. They count against the `power`, and in no other figure.
        fallback_rate: the share of periods in which a block reached the draw limit.
        assignments, outcomes: `(replications, units, periods)` with `keep_paths`, else `None`.
        sequential_error_rate, sequential_length: with `sequential`, the share of replications whose sequential
            interval missed the truth at some look, and its mean length at the end.
        p_values, draws: with `method="randomization"`, each replication's exact test of no effect, and its replays.
        statistics: what `statistic` returned, with the replications first; `None` without one.
        arms: each arm against control; the figures here are those of the first.
        overflow: how far the strip search for many units may have departed from the design; 0 under other searches.
    """

    design: Design
    truth: float
    level: float
    estimates: np.ndarray
    std_errors: np.ndarray
    degrees_of_freedom: np.ndarray
    fallback_rate: float
    fallback_rate_mc_error: float
    warnings: tuple[str, ...]
    assignments: np.ndarray | None
    outcomes: np.ndarray | None
    sequential_error_rate: float | None = None
    sequential_length: float | None = None
    arm: str | None = None  # in the results of `arms`
    arms: Named["Simulation"] = field(default_factory=Named)
    overflow: float = 0.0
    sequential_error_rate_mc_error: float | None = None
    sequential_length_mc_error: float | None = None
    statistics: Tree = None
    own_truths: np.ndarray | None = None  # of a sampled population
    truth_mc_error: float = 0.0
    exact_tests: ExactTests | None = None
    launch_truth: float | None = None
    p_values: np.ndarray | None = None
    draws: int | None = None

    FIGURES = (
        *("replications", "truth", "bias", "bias_mc_error", "rmse", "rmse_mc_error", "variance"),
        *("fallback_rate", "fallback_rate_mc_error", "coverage", "interval_length", "power"),
        *("variance_mc_error", "coverage_mc_error", "interval_length_mc_error", "power_mc_error", "truth_mc_error"),
        "undefined",
    )
    DERIVED = ("name", *FIGURES)
    OMITTED = (
        *("design", "std_errors", "degrees_of_freedom", "assignments", "outcomes", "arm", "arms", "statistics"),
        *("own_truths", "exact_tests", "p_values", "draws"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for values in jax.tree.leaves(self.statistics):
            values.flags.writeable = False

    @property
    def name(self) -> str:
        return self.arm or self.design.label

    @property
    def replications(self) -> int:
        return len(self.estimates)

    @property
    def undefined(self) -> int:
        return int(np.isnan(self.estimates).sum())

    @property
    def truths(self) -> np.ndarray:
        """Each replication's true effect."""
        if self.own_truths is None:
            return np.broadcast_to(self.truth, self.estimates.shape)
        return self.own_truths

    @property
    def errors(self) -> np.ndarray:
        """Each replication's estimate less its truth."""
        return self.estimates - self.truths

    @property
    def half_widths(self) -> np.ndarray:
        """Of each replication's t interval; infinite where a single period leaves no way to tell."""
        return self._half_widths(self.level)

    @property
    def thresholds(self) -> np.ndarray:
        """The size that each estimate must exceed, for `analyze` to report an effect."""
        of_each_arm = Hypothesis(level=self.level).shared_among(len(self.design.arm_names) - 1)
        widths = self._half_widths(of_each_arm.two_sided_level)
        if self.exact_tests is None:
            return widths
        return np.where(np.isnan(self.exact_tests.critical), widths, self.exact_tests.critical)

    def _half_widths(self, level: float) -> np.ndarray:
        widths = StandardError(self.std_errors, self.degrees_of_freedom).half_width(level)
        return np.where(np.isnan(widths), np.inf, widths)

    @property
    def bias(self) -> float:
        return monte_carlo.mean(self.errors).value

    @property
    def bias_mc_error(self) -> float:
        return monte_carlo.mean(self.errors).mc_error

    @property
    def is_biased(self) -> bool:
        """Whether some arm's bias is surely over half its standard deviation, which costs an interval three points."""
        return any(each.sure_bias > 0.5 * np.sqrt(each.variance) for each in self.arms or [self])

    @property
    def sure_bias(self) -> float:
        """The size of the bias beyond what Monte Carlo error and rounding can explain; 0 if they explain all."""
        return max(abs(self.bias) - 3 * self.bias_mc_error - 1e-5 * abs(self.truth), 0.0)

    @property
    def variance(self) -> float:
        """Of the errors."""
        return monte_carlo.variance(self.errors).value

    @property
    def variance_mc_error(self) -> float:
        return monte_carlo.variance(self.errors).mc_error

    @property
    def rmse(self) -> float:
        return monte_carlo.root_mean_square(self.errors).value

    @property
    def rmse_mc_error(self) -> float:
        return monte_carlo.root_mean_square(self.errors).mc_error

    @property
    def coverage(self) -> float:
        return self._coverage().value

    @property
    def coverage_mc_error(self) -> float:
        return self._coverage().mc_error

    @property
    def interval_length(self) -> float:
        return self._of_intervals(2 * self.half_widths).value

    @property
    def interval_length_mc_error(self) -> float:
        return self._of_intervals(2 * self.half_widths).mc_error

    @property
    def power(self) -> float:
        """The share of replications in which `analyze` would report an effect."""
        return self._power().value

    @property
    def power_mc_error(self) -> float:
        return self._power().mc_error

    def _coverage(self) -> Figure:
        # The margin lets an interval of no width cover a truth that it hits but for rounding.
        return self._of_intervals(np.abs(self.errors) <= self.half_widths + 1e-12 * abs(self.truth))

    def _power(self) -> Figure:
        found = np.abs(self.estimates) > self.thresholds
        if self.exact_tests is None:
            return monte_carlo.mean(found)
        decides, critical = self.exact_tests
        return monte_carlo.rate_by_sample(found, decides, is_known=~np.isnan(critical))

    def _of_intervals(self, values: np.ndarray) -> Figure:
        """The mean where there is an estimate."""
        if not self.design.has_t_interval:
            return Figure(np.nan, np.nan)
        undefined = np.isnan(self.estimates)
        return monte_carlo.mean(values[~undefined] if undefined.any() else values)

    def figures(self) -> dict[str, float]:
        """By name, as in a row of a `sweep`. Those of a statistic have names such as `median_rmse`."""
        figures = {name: getattr(self, name) for name in self.FIGURES}
        if self.launch_truth is not None:
            figures["launch_truth"] = self.launch_truth
        if self.sequential_error_rate is not None:
            figures |= {name: value for name, value in vars(self).items() if name.startswith("sequential")}
        for number, own in figures_of(self.statistics, self.truths).items():
            figures |= {f"{number}_{name}": value for name, value in own.items()}
        return figures

    def to_dict(self) -> Json:
        values = super().to_dict()
        if len(self.arms) > 1:
            values["arms"] = plain(self.arms)
        if self.statistics is not None:
            values["statistics"] = plain(self.statistics)
        if self.own_truths is not None:
            values["truths"] = plain(self.truths)
        if self.p_values is not None:
            values |= {"p_values": plain(self.p_values), "draws": self.draws}
        return values

    def to_frame(self) -> "pd.DataFrame":
        """A row for each replication, with a column for each number of a statistic."""
        columns = {"estimate": self.estimates, "std_error": self.std_errors}
        columns |= {"lower": self.estimates - self.half_widths, "upper": self.estimates + self.half_widths}
        if self.own_truths is not None:
            columns["truth"] = self.truths
        if self.p_values is not None:
            columns["p_value"] = self.p_values
        for name, values in columns_of(self.statistics).items():
            columns[f"statistic_{name}" if name in columns else name] = values
        return frame(columns).rename_axis("replication")

    def drawings(self) -> "Captioned":
        from srsb_jax.simulation import plots

        return plots.of_estimates({self.name: self})

    def summary(self) -> str:
        lines = [self._own_summary()]
        if len(self.arms) > 1:
            lines = [f"{self.name}, arm {each._own_summary()}" for each in self.arms]
        for name, own in list(figures_of(self.statistics, self.truths).items())[:_SHOWN_STATISTICS]:
            average = figure(own["mean"], digits_for(own["mean"], own["sd"]))
            lines.append(
                f"  {printable(name)}: mean {average} ± {figure(own['mean_mc_error'], 1)}, "
                f"standard deviation {figure(own['sd'])} ± {figure(own['sd_mc_error'], 1)}"
                + (f", undefined {own['undefined']:,} times" if own["undefined"] else "")
            )
        return "\n".join(lines)

    def _own_summary(self) -> str:
        undefined = f" ({self.undefined:,} without an estimate)" if self.undefined else ""
        truth = f"true effect {figure(self.truth)}"
        if self.own_truths is not None:
            truth = f"mean {truth}"
        if self.launch_truth is not None and abs(self.launch_truth - self.truth) > 0.01 * abs(self.truth):
            truth += f" where measured, and {figure(self.launch_truth)} in a whole launch"
        return (
            f"{self.name}, {self.replications:,} replications{undefined}, {truth}\n"
            f"  bias {figure(self.bias, 2)} ± {figure(self.bias_mc_error, 2)}, "
            f"RMSE {figure(self.rmse)} ± {figure(self.rmse_mc_error, 2)}, fallback {self.fallback_rate:.1%}\n"
            f"  {self._interval_summary()}power {self.power:.3f} ± {self.power_mc_error:.3f}"
        )

    def _interval_summary(self) -> str:
        if not self.design.has_t_interval:
            return f"exact test at {1 - self.level:.3g}, and no t interval: "
        test = f"exact test with {self.draws:,} replays: " if self.draws else ""
        return (
            f"{100 * self.level:g}% interval: coverage {self.coverage:.3f} ± {self.coverage_mc_error:.3f}, "
            f"length {figure(self.interval_length)} ± {figure(self.interval_length_mc_error, 1)}, {test}"
        )
