"""Monte Carlo replications of an experiment on a known population."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from srsb_jax import checks
from srsb_jax.analysis import cautions
from srsb_jax.analysis.wald import with_variance
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.engine.checkpoint import Checkpoint, Columns, fingerprint
from srsb_jax.engine.job import Job, prepare
from srsb_jax.engine.layout import Compute
from srsb_jax.engine.runner import run
from srsb_jax.engine.scan import Trace
from srsb_jax.errors import InputError, warn
from srsb_jax.estimators.contrasts import Estimator, average
from srsb_jax.estimators.variance import Spread, Variance
from srsb_jax.populations.population import Population, given_arrays
from srsb_jax.populations.source import look_up
from srsb_jax.result import Result, figure
from srsb_jax.sampling.bits import seed_key

_MOST_PATH_BYTES = 16 * 2**30


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """One design's replications. Names that end in `_mc_error` are Monte Carlo standard errors.

    Attributes:
        estimates, std_errors, degrees_of_freedom: `(replications,)`.
        fallback_rate: the share of periods in which a block reached the draw limit.
        assignments, outcomes: `(replications, units, periods)` with `keep_paths`, else `None`.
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

    FIGURES = (
        *("replications", "truth", "bias", "bias_mc_error", "rmse", "rmse_mc_error", "variance"),
        *("fallback_rate", "fallback_rate_mc_error", "coverage", "interval_length", "power"),
    )
    KEYS = ("name", *FIGURES, "level", "warnings", "estimates")

    @property
    def name(self) -> str:
        return self.design.name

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
        return mc_error(np.square(self.estimates - self.truth)) / (2 * self.rmse) if self.rmse else 0.0

    @property
    def half_widths(self) -> np.ndarray:
        """Of each replication's Wald interval; infinite where a single period leaves no way to tell."""
        widths = Spread(self.std_errors, self.degrees_of_freedom).half_width(self.level)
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

    def to_frame(self) -> pd.DataFrame:
        """A row for each replication."""
        bounds = {"lower": self.estimates - self.half_widths, "upper": self.estimates + self.half_widths}
        return pd.DataFrame({"estimate": self.estimates, "std_error": self.std_errors, **bounds}).rename_axis(
            "replication"
        )

    def summary(self) -> str:
        return (
            f"{self.name}, {self.replications:,} replications, true effect {figure(self.truth)}\n"
            f"  bias {figure(self.bias, 2)} ± {figure(self.bias_mc_error, 2)}, "
            f"RMSE {figure(self.rmse)} ± {figure(self.rmse_mc_error, 2)}, fallback {self.fallback_rate:.1%}\n"
            f"  {100 * self.level:g}% interval: coverage {self.coverage:.3f}, length {figure(self.interval_length)}, "
            f"power {self.power:.3f}"
        )


def mc_error(values: np.ndarray) -> float:
    return float(np.std(values, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else np.nan


def simulate(
    population: Population,
    design: Design | str,
    *,
    replications: int = 500,
    seed: Any = 0,
    keep_paths: bool = False,
    carryover: int | None = None,
    weights: str = "means",
    adjust: bool = False,
    level: float = 0.95,
    variance: str = "cosine",
    block_size: int = 8,
    predictor: str | Callable[[np.ndarray], float] = "paper",
    checkpoint: str | Path | None = None,
    compute: Compute | None = None,
) -> Simulation:
    """Run the experiment many times on one population.

    Args:
        seed: an int or a JAX key. Replication r has the same draws however many replications there are.
        keep_paths: also return every assignment and outcome.
        carryover: 1 compares the stay groups, 0 all units. By default the population's own.
        weights, adjust, level, variance, block_size, predictor: as in `analyze`.
        checkpoint: a file that keeps finished replications. The same call resumes from it.
        compute: memory, chunks, devices and the progress bar.
    """
    checks.instance("population", population, Population, "Population.from_table or Population.from_panel")
    design, key, level = checked_design(design), seed_key(seed), checks.probability("level", level)
    replications = checks.whole("replications", replications, 1, 10**9)
    compute = checks.instance("compute", compute or Compute(), Compute, "Compute(...)")
    estimator = Estimator(
        carryover=population.carryover if carryover is None else carryover, weights=weights, adjust=adjust
    )
    spread = Variance(kind=variance, block_size=block_size, predictor=predictor)
    Estimator(carryover=population.carryover).check_periods(population.periods)
    if keep_paths and 9 * replications * population.units * population.periods > _MOST_PATH_BYTES:
        raise InputError("The kept paths would take more than 16 GiB. Lower replications, or leave out keep_paths.")
    job = prepare(population.source, population.units, population.history, design, estimator)
    job = with_variance(job, design, spread)
    job = job.asking(keep_assignments=keep_paths, keep_outcomes=keep_paths and population.outcomes is None)

    def results(start: int, stop: int) -> Iterator[Columns]:
        for trace in run(job, key, stop, compute, start=start, label=design.name):
            yield _reduce(population, job, spread, trace)

    store = None
    if checkpoint is not None:
        settings = design.to_dict(), vars(estimator), variance, block_size, getattr(predictor, "__name__", predictor)
        shape = population.units, population.periods, population.carryover
        store = Checkpoint(checkpoint, fingerprint([*settings, *shape, keep_paths], (given_arrays(population), key)))
    columns = _collect(results, replications, store)

    if empty := int(np.isnan(columns["estimates"]).sum()):
        raise InputError(
            f"In {empty:,} replications no unit ever stayed in its arm, so there is nothing to compare. "
            'Use a blocked design, more units or periods, or weights="fixed".'
        )
    messages = [
        *cautions.fallback_caution(design, columns["fallback"].mean()),
        *cautions.empty_group_caution(columns["empty"].mean()),
        *cautions.precision_caution(design, job),
    ]
    if design.rerandomizes and not columns["balanced"].any():
        messages.append(f"{design.name} had nothing to balance in any period. Give it history, lags or covariates.")
    warn(messages)
    return Simulation(
        design=design,
        truth=float(population.effects[max(population.carryover, estimator.carryover) :].mean()),
        level=level,
        estimates=columns["estimates"],
        std_errors=columns["std_errors"],
        degrees_of_freedom=columns["freedom"],
        fallback_rate=float(columns["fallback"].mean()),
        fallback_rate_mc_error=mc_error(columns["fallback"]),
        warnings=tuple(messages),
        assignments=columns.get("assignments"),
        outcomes=columns.get("outcomes"),
    )


def _reduce(population: Population, job: Job, variance: Variance, trace: Trace) -> Columns:
    """A few numbers for each replication, so that memory does not grow with replications times periods."""
    estimates = job.period_estimates(trace)
    spread = variance(estimates, job.estimator.carryover, job.plugin_variances(trace))
    columns = {
        "estimates": average(estimates),
        "std_errors": spread.std_error,
        "freedom": spread.freedom,
        "fallback": 1 - trace.balance.accepted.all(-1).mean(-1),
        "empty": np.isnan(estimates).mean(-1),
        "balanced": trace.balance.rank.any((1, 2)),
    }
    if trace.assignments is not None:
        columns["assignments"] = assignments = trace.assignments.transpose(0, 2, 1).astype(np.int8)
        if population.outcomes is None:
            columns["outcomes"] = trace.outcomes.transpose(0, 2, 1).astype(np.float64) * job.scale + job.levels[:, 0]
        else:
            columns["outcomes"] = look_up(population.outcomes, assignments)
    return columns


def _collect(results: Callable[[int, int], Iterator[Columns]], total: int, store: Checkpoint | None) -> Columns:
    columns: Columns = {}
    done = 0

    def add(chunk: Columns) -> None:
        nonlocal done
        count = min(len(chunk["estimates"]), total - done)
        for name, values in chunk.items():
            if name not in columns:
                columns[name] = np.empty((total, *values.shape[1:]), values.dtype)
            columns[name][done : done + count] = values[:count]
        done += count

    if store and (saved := store.load()):
        # A hash cannot see inside the user's functions, but the first replication shows whether they changed.
        again = next(results(0, 1))
        margin = 1e-3 * np.nan_to_num(again["std_errors"][0])
        if not all(
            np.allclose(saved[name][0], again[name][0], 1e-5, margin, True) for name in ("estimates", "std_errors")
        ):
            raise store.refusal("belongs to a run with another outcome model or balancing function")
        add(saved)
    for chunk in results(done, total):
        add(chunk)
        if store:
            store.save({name: values[:done] for name, values in columns.items()}, finished=done == total)
    return columns
