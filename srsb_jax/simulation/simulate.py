"""Monte Carlo replications of an experiment on a known population."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.data.labels import cycles_of
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.layout import Compute, Replications
from srsb_jax.engine.statistic import Statistic, traced_statistic
from srsb_jax.errors import InputError, counted, warn
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.variance import Predictor
from srsb_jax.output.result import Named
from srsb_jax.populations.population import Population
from srsb_jax.samplers.problems import overflow_of
from srsb_jax.simulation import cautions, monte_carlo
from srsb_jax.simulation.judging import ExactTests, exact_tests
from srsb_jax.simulation.monte_carlo import Figure
from srsb_jax.simulation.results import Simulation
from srsb_jax.simulation.resuming import resume
from srsb_jax.simulation.shared_programs import SharedProgram
from srsb_jax.simulation.summary import result_name
from srsb_jax.simulation.trial import Results, Trial, collect

REPLICATIONS = 500
DRAWS_OF_EACH = 199
_MOST_REPLAYS = 2 * 10**9  # they are numbered in 32 bits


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
    statistic: Statistic | None = None,
    spillover: bool = False,
    method: str = "wald",
    draws: int = DRAWS_OF_EACH,
) -> Simulation:
    """Run the experiment many times, on one population or on one that is sampled anew for each replication.

    Args:
        population, design: what the experiment runs on, and how it is assigned.
        replications: how many times.
        seed: an int or a JAX key. Replication r has the same draws however many replications there are.
        keep_paths: also return every assignment and outcome.
        carryover: as in `analyze`; by default the population's own.
        sequential: also look at the sequential interval after every period.
        weights, adjust, level, variance, block_size, predictor, estimand, spillover: as in `analyze`.
        method, draws: with `"randomization"`, each replication is replayed `draws` times, and the `power` is that of
            the exact test; without an effect, its size. That costs as much as `1 + draws` times the replications.
        statistic: a JAX function `(outcomes, assignments)` of one replication, both `(units, periods)` of floats. It
            returns a number or a pytree of arrays, and runs on the device. The values are the result's `statistics`.
        checkpoint: a file that keeps finished replications. The same call resumes from it.
        compute: memory, chunks, devices and the progress bar.
        independent: give each replication candidates of its own, which is slower. By default a group of them shares
            each period's candidates. Each has the exact law either way, and those of a group are nearly independent.

    Example:
        >>> population = srsb.populations.autoregressive(45, 20)
        >>> run = srsb.simulate(population, "srsb", replications=4, keep_paths=True)
        >>> run.estimates.shape, run.assignments.shape
        ((4,), (4, 45, 20))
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
        statistic=statistic,
        spillover=spillover,
        method=method,
        draws=draws,
    )
    result = run_trial(trial, trial.job(), checkpoint)
    warn(result.warnings)
    return result


def run_trial(trial: Trial, job: EstimatingJob, checkpoint: str | Path | None) -> Simulation:
    """Its warnings are left to the caller to raise."""
    if checkpoint is None:
        return summarize_all([trial], [job])[0]
    return _summarize(trial, job, *resume(trial, job, checkpoint))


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
    statistic: Statistic | None = None,
    method: str = "wald",
    draws: int = DRAWS_OF_EACH,
    **analysis: Any,
) -> Trial:
    """The options of `simulate`, checked and grouped."""
    validate.instance("population", population, Population, "Population.from_table or Population.from_panel")
    if carryover is None:
        carryover = 0 if analysis.get("estimand") else population.carryover
    estimation = Estimation.checked(carryover, **analysis)
    paths = Replications.checked(validate.whole("replications", replications, 1, 10**9), seed, independent, compute)
    traced = None if statistic is None else traced_statistic(statistic, population.units, population.periods)
    trial = Trial(population, checked_design(design), estimation, paths, keep_paths, bool(sequential), statistic=traced)
    return trial._replace(replays=_checked_replays(method, draws, paths.number))


def _checked_replays(method: str, draws: int, replications: int) -> int | None:
    draws = validate.whole("draws", draws, 1, 10**6)
    if validate.one_of("method", method, ("wald", "randomization")) == "wald":
        return None
    if replications * draws > _MOST_REPLAYS:
        raise InputError(f"That would be more than {_MOST_REPLAYS:,} replays. Lower `draws`, or the replications.")
    return draws


def simulate_all(trials: Sequence[Trial], shared: SharedProgram | None = None) -> list[Simulation]:
    """Side by side. Their warnings are left to the caller to raise."""
    return summarize_all(trials, [shared.job(trial) if shared else trial.job() for trial in trials])


def summarize_all(trials: Sequence[Trial], jobs: Sequence[EstimatingJob]) -> list[Simulation]:
    return [_summarize(*parts, []) for parts in zip(trials, jobs, collect(trials, jobs), strict=True)]


def _summarize(trial: Trial, job: EstimatingJob, results: Results, messages: list[str]) -> Simulation:
    truths = trial.truths(job)
    tests = exact_tests(trial, job, results)
    arms = Named(_of_arm(trial, results, arm, float(truth), tests[arm]) for arm, truth in enumerate(truths))
    undefined = _undefined_caution(trial, job, results, max(each.undefined for each in arms))
    design = trial.design
    coverage = min(each.coverage for each in arms)
    found = [
        undefined,
        cautions.fallback_caution(design, results["fallback"].mean(), _untreated(trial.population), trial.label),
        cautions.overflow_caution(design, arms[0].overflow, trial.label),
        cautions.empty_group_caution(design, results["empty"].mean(where=~results["not_finite"]), trial.label),
        cautions.precision_caution(design, job),
        cautions.rounding_caution(job) if trial.statistic else None,
        cautions.cycle_caution(job.estimator.estimand, cycles_of(()), job.estimator.data.levels[:, 0]),
    ]
    if design.rerandomizes and not results["balanced"].any():
        found.append(f"{trial.name} had nothing to balance in any period. Give it history, lags or covariates.")
    hypothesis = job.estimator.hypothesis_of_each_arm
    if trial.replays is not None and not hypothesis.replays_needed(trial.replays):
        least = math.ceil(1 / hypothesis.alpha - 1e-9) - 1
        found.append(f"{counted(trial.replays, 'replay')} can never reject at this level. Use `draws={least}` or more.")
    may_spill = trial.population.outcomes is None and not trial.estimation.spillover
    found.append(
        cautions.coverage_caution(design, coverage, arms[0].replications, arms[0].level, trial.label, may_spill)
    )
    warnings = (*messages, *trial.population.cautions(), *filter(None, found))
    return replace(arms[0], warnings=warnings, arm=None, arms=arms)


def _untreated(population: Population) -> np.ndarray | None:
    """`(units, k)`: as much as is known of the outcomes without a run."""
    if population.outcomes is not None:
        return population.outcomes.reshape(population.units, population.periods, -1)[..., 0]
    return population.history if population.untreated is None else population.untreated


def _undefined_caution(trial: Trial, job: EstimatingJob, results: Results, undefined: int) -> str | None:
    """About the replications without an estimate. If all lack one, it is an error."""
    if not undefined:
        return None
    emptiness = job.estimator.estimand.emptiness
    remedies = ["more units or periods"]
    if not trial.design.blocked:
        remedies.insert(0, "a blocked design")
    if job.estimator.is_papers:
        remedies.append('weights="fixed"')
    if results["not_finite"].any():
        cause = "the outcome model gave values that are not finite. Check its step"
    elif trial.design.has_own_rule:
        cause = "the scheme never put units in both groups that are compared, so there is no estimate"
    elif emptiness is None:
        cause = "an arm's denominators are all zero. Use more units or periods"
    else:
        cause = f"{emptiness}, so there is nothing to compare. Use {', or '.join(remedies)}"
    message = f"{trial.name}: in {undefined:,} of {trial.replications.number:,} replications {cause}."
    if undefined == trial.replications.number:
        raise InputError(message)
    return f"{message} They count against the power, and are left out of the other figures."


def _of_arm(trial: Trial, results: Results, arm: int, truth: float, tests: ExactTests | None) -> Simulation:
    def own(name: str) -> np.ndarray:
        return results[result_name(name, arm)]

    figures: dict[str, Any] = monte_carlo.mean(results["fallback"]).named("fallback_rate")
    truths = results.get(result_name("truths", arm))
    figures |= (Figure(truth, 0.0) if truths is None else monte_carlo.mean(truths)).named("truth")
    population = trial.population
    if not population.is_sampled:
        effects = population.arm_effects[min(arm, len(population.arm_effects) - 1)]
        figures["launch_truth"] = float(effects[population.unsettled :].mean())
    if trial.every_look:
        is_defined = ~np.isnan(own("estimates"))
        figures |= monte_carlo.mean(own("ever_missed")[is_defined]).named("sequential_error_rate")
        figures |= monte_carlo.mean(2 * own("sequential_half_widths")[is_defined]).named("sequential_length")
    return Simulation(
        design=trial.design,
        own_truths=truths,
        exact_tests=tests,
        p_values=results.get(result_name("p_values", arm)),
        draws=trial.replays,
        level=trial.estimation.hypothesis.level,
        estimates=own("estimates"),
        std_errors=own("std_errors") if trial.design.has_t_interval else np.full_like(own("estimates"), np.nan),
        degrees_of_freedom=own("freedom"),
        warnings=(),
        assignments=results.get("assignments"),
        outcomes=results.get("outcomes"),
        arm=trial.design.arm_names[arm + 1],
        overflow=overflow_of(results["excess"]),
        statistics=trial.statistics(results),
        **figures,
    )
