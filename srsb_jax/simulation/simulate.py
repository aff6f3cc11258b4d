"""Monte Carlo replications of an experiment on a known population."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Json, Seed
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.layout import Compute
from srsb_jax.engine.replications import Replications
from srsb_jax.errors import InputError, warn
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.variance import Predictor, StandardError
from srsb_jax.figures import figure
from srsb_jax.populations.population import Population
from srsb_jax.result import Named, Result, frame, plain
from srsb_jax.samplers.strips.listing import overflow_of
from srsb_jax.simulation import cautions
from srsb_jax.simulation.resuming import resume
from srsb_jax.simulation.shared_programs import SharedProgram
from srsb_jax.simulation.trial import Results, Trial, collect, result_name

if TYPE_CHECKING:
    import pandas as pd

REPLICATIONS = 500


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """One design's replications. Names that end in `_mc_error` are Monte Carlo standard errors.

    Attributes:
        estimates, std_errors, degrees_of_freedom: `(replications,)`.
        fallback_rate: the share of periods in which a block reached the draw limit.
        assignments, outcomes: `(replications, units, periods)` with `keep_paths`, else `None`.
        sequential_error_rate, sequential_length: with `sequential`, the share of replications whose sequential
            interval missed the truth at some look, and its mean length at the end.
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

    FIGURES = (
        *("replications", "truth", "bias", "bias_mc_error", "rmse", "rmse_mc_error", "variance"),
        *("fallback_rate", "fallback_rate_mc_error", "coverage", "interval_length", "power"),
    )
    DERIVED = ("name", *FIGURES)
    OMITTED = ("design", "std_errors", "degrees_of_freedom", "assignments", "outcomes", "arm", "arms")

    @property
    def name(self) -> str:
        return self.arm or self.design.name

    @property
    def replications(self) -> int:
        return len(self.estimates)

    @property
    def bias(self) -> float:
        return float(np.mean(self.estimates - self.truth))

    @property
    def bias_mc_error(self) -> float:
        return mc_error(self.estimates)

    @property
    def variance(self) -> float:
        return float(np.var(self.estimates))

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(np.square(self.estimates - self.truth))))

    @property
    def rmse_mc_error(self) -> float:
        if self.rmse:
            return mc_error(np.square(self.estimates - self.truth)) / (2 * self.rmse)
        return 0.0

    @property
    def half_widths(self) -> np.ndarray:
        """Of each replication's Wald interval; infinite where a single period leaves no way to tell."""
        widths = StandardError(self.std_errors, self.degrees_of_freedom).half_width(self.level)
        return np.where(np.isnan(widths), np.inf, widths)

    @property
    def coverage(self) -> float:
        # The margin lets an interval of no width cover a truth that it hits but for rounding.
        return float(np.mean(np.abs(self.estimates - self.truth) <= self.half_widths + 1e-12 * abs(self.truth)))

    @property
    def interval_length(self) -> float:
        return float(2 * np.mean(self.half_widths))

    @property
    def power(self) -> float:
        """The share of intervals that exclude zero."""
        return float(np.mean(np.abs(self.estimates) > self.half_widths))

    def figures(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in self.FIGURES}

    def to_dict(self) -> Json:
        return super().to_dict() | ({"arms": plain(self.arms)} if len(self.arms) > 1 else {})

    def to_frame(self) -> "pd.DataFrame":
        """A row for each replication."""
        bounds = {"lower": self.estimates - self.half_widths, "upper": self.estimates + self.half_widths}
        return frame({"estimate": self.estimates, "std_error": self.std_errors, **bounds}).rename_axis("replication")

    def summary(self) -> str:
        if len(self.arms) > 1:
            return "\n".join(f"{self.name}, arm {each.summary()}" for each in self.arms)
        return (
            f"{self.name}, {self.replications:,} replications, true effect {figure(self.truth)}\n"
            f"  bias {figure(self.bias, 2)} ± {figure(self.bias_mc_error, 2)}, "
            f"RMSE {figure(self.rmse)} ± {figure(self.rmse_mc_error, 2)}, fallback {self.fallback_rate:.1%}\n"
            f"  {100 * self.level:g}% interval: coverage {self.coverage:.3f}, length {figure(self.interval_length)}, "
            f"power {self.power:.3f}"
        )


def mc_error(values: np.ndarray) -> float:
    if len(values) > 1:
        return float(np.std(values, ddof=1) / np.sqrt(len(values)))
    return np.nan


def simulate(
    population: Population,
    design: Design | str,
    *,
    replications: int = REPLICATIONS,
    seed: Seed = 0,
    keep_paths: bool = False,
    carryover: int | None = None,
    weights: str = "means",
    adjust: bool = False,
    level: float = 0.95,
    variance: str = "cosine",
    block_size: int = 8,
    predictor: Predictor = "paper",
    checkpoint: str | Path | None = None,
    compute: Compute | None = None,
    independent: bool = False,
    sequential: bool = False,
    estimand: Estimand | None = None,
) -> Simulation:
    """Run the experiment many times on one population.

    Args:
        population, design: what the experiment runs on, and how it is assigned.
        replications: how many times.
        seed: an int or a JAX key. Replication r has the same draws however many replications there are.
        keep_paths: also return every assignment and outcome.
        carryover: as in `analyze`; by default the population's own.
        sequential: also look at the sequential interval after every period.
        weights, adjust, level, variance, block_size, predictor, estimand: as in `analyze`.
        checkpoint: a file that keeps finished replications. The same call resumes from it.
        compute: memory, chunks, devices and the progress bar.
        independent: give each replication candidates of its own, which is slower. By default a group of them shares
            each period's candidates. Each has the exact law either way, and those of a group are nearly independent.
    """
    trial = trial_of(
        population,
        design,
        replications=replications,
        seed=seed,
        independent=independent,
        compute=compute,
        keep_paths=keep_paths,
        sequential=sequential,
        carryover=carryover,
        weights=weights,
        adjust=adjust,
        level=level,
        variance=variance,
        block_size=block_size,
        predictor=predictor,
        estimand=estimand,
    )
    return run_trial(trial, checkpoint)


def run_trial(trial: Trial, checkpoint: str | Path | None) -> Simulation:
    """Simulate, and raise the result's warnings."""
    if checkpoint is None:
        (result,) = simulate_all([trial])
    else:
        job = trial.job()
        result = _summarize(trial, job, *resume(trial, job, checkpoint))
    warn(result.warnings)
    return result


def trial_of(
    population: Population,
    design: Design | str,
    *,
    replications: int = REPLICATIONS,
    seed: Seed = 0,
    independent: bool = False,
    compute: Compute | None = None,
    keep_paths: bool = False,
    sequential: bool = False,
    carryover: int | None = None,
    **analysis: Any,
) -> Trial:
    """The options of `simulate`, checked and grouped."""
    validate.instance("population", population, Population, "Population.from_table or Population.from_panel")
    if carryover is None:
        carryover = 0 if analysis.get("estimand") else population.carryover
    estimation = Estimation.checked(carryover, **analysis)
    paths = Replications.checked(validate.whole("replications", replications, 1, 10**9), seed, independent, compute)
    return Trial(population, checked_design(design), estimation, paths, keep_paths, bool(sequential))


def simulate_all(trials: Sequence[Trial], shared: SharedProgram | None = None) -> list[Simulation]:
    """Side by side. Their warnings are left to the caller to raise."""
    return summarize_all(trials, [shared.job(trial) if shared else trial.job() for trial in trials])


def summarize_all(trials: Sequence[Trial], jobs: Sequence[EstimatingJob]) -> list[Simulation]:
    return [_summarize(*parts, []) for parts in zip(trials, jobs, collect(trials, jobs), strict=True)]


def _summarize(trial: Trial, job: EstimatingJob, results: Results, messages: list[str]) -> Simulation:
    truths = trial.truths(job)
    _check_estimates(trial, job, [results[result_name("estimates", arm)] for arm in range(len(truths))])
    arms = Named(_of_arm(trial, results, arm, float(truth)) for arm, truth in enumerate(truths))
    design = trial.design
    coverage = min(each.coverage for each in arms)
    found = [
        cautions.fallback_caution(design, results["fallback"].mean(), trial.label),
        cautions.overflow_caution(design, arms[0].overflow, trial.label),
        cautions.empty_group_caution(design, results["empty"].mean(), trial.label),
        cautions.precision_caution(design, job),
        cautions.cycle_caution(job.estimator.estimand, None),
    ]
    if design.rerandomizes and not results["balanced"].any():
        found.append(f"{trial.name} had nothing to balance in any period. Give it history, lags or covariates.")
    found.append(cautions.coverage_caution(design, coverage, arms[0].replications, arms[0].level, trial.label))
    warnings = (*messages, *trial.population.cautions(), *filter(None, found))
    return replace(arms[0], warnings=warnings, arm=None, arms=arms)


def _check_estimates(trial: Trial, job: EstimatingJob, by_arm: list[np.ndarray]) -> None:
    """Every replication needs one."""
    undefined = max(int(np.isnan(estimates).sum()) for estimates in by_arm)
    if not undefined:
        return
    emptiness = job.estimator.estimand.emptiness
    if emptiness is None:
        raise InputError(
            f"In {undefined:,} replications an arm's denominators are all zero. Use more units or periods."
        )
    remedies = ["more units or periods"]
    if not trial.design.blocked:
        remedies.insert(0, "a blocked design")
    if job.estimator.is_papers:
        remedies.append('weights="fixed"')
    raise InputError(
        f"{trial.name}: in {undefined:,} replications {emptiness}, so there is nothing to compare. "
        f"Use {', or '.join(remedies)}."
    )


def _of_arm(trial: Trial, results: Results, arm: int, truth: float) -> Simulation:
    def own(name: str) -> np.ndarray:
        return results[result_name(name, arm)]

    return Simulation(
        design=trial.design,
        truth=truth,
        level=trial.estimation.level,
        estimates=own("estimates"),
        std_errors=own("std_errors"),
        degrees_of_freedom=own("freedom"),
        fallback_rate=float(results["fallback"].mean()),
        fallback_rate_mc_error=mc_error(results["fallback"]),
        warnings=(),
        assignments=results.get("assignments"),
        outcomes=results.get("outcomes"),
        sequential_error_rate=float(own("ever_missed").mean()) if trial.sequential else None,
        sequential_length=2 * float(own("sequential_half_widths").mean()) if trial.sequential else None,
        arm=trial.design.arm_names[arm + 1],
        overflow=overflow_of(results["excess"]),
    )
