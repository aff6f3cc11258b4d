"""The verdict that `analyze` would give on each replication.

Where that comes from the exact test, a test of every replication would cost a thousand times the simulation. On a fixed
population, the replays of different replications differ only by the effect that their outcomes hold. So a few are
replayed, and the others share their critical values. Sampled populations share nothing, and only the first are tested.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.engine.job import Effort, EstimatingJob
from srsb_jax.estimators.trust import doubt_of_design, may_be_skewed
from srsb_jax.populations.population import Population
from srsb_jax.simulation.imputing import imputed_job
from srsb_jax.simulation.replaying import DRAWS, REPLAY_STREAM, replay
from srsb_jax.simulation.summary import result_name
from srsb_jax.simulation.trial import Results, Trial, collect

_NEGLIGIBLE = 0.005  # a share of the replications, too small to be worth two more compiled programs
_SERVED = 125  # replications for each one that is replayed
_MOST_SHARED = 32
_MOST_TESTED = 128
_PLENTY = 1000  # events


class ExactTests(NamedTuple):
    """For one arm, `(replications,)`.

    Attributes:
        decides: where the exact test gives the verdict.
        critical: the size that an estimate must exceed there; NaN for one that was not tested.
    """

    decides: np.ndarray
    critical: np.ndarray


def exact_tests(trial: Trial, job: EstimatingJob, results: Results) -> list[ExactTests | None]:
    """For each arm after control; `None` where the t interval decides throughout."""
    arms = len(trial.design.arm_names) - 1
    if trial.estimation.variance.kind != "cosine":
        return [None] * arms
    by_arm = [results[result_name("rests_on_few", arm)] for arm in range(arms)]
    decides = np.any(by_arm, axis=0) | _is_in_doubt(trial, job)
    for arm in range(arms):
        decides &= ~np.isnan(results[result_name("estimates", arm)])
    if decides.mean() <= _NEGLIGIBLE:
        return [None] * arms

    critical = np.full((len(decides), arms), np.nan)
    if trial.population.is_sampled:
        tested = np.flatnonzero(decides[: 8 * _MOST_TESTED])[:_MOST_TESTED]
        critical[tested] = _critical_values(trial, tested, job.effort)
    else:
        count = int(np.clip(decides.sum() // _SERVED, 1, _MOST_SHARED))
        replayed = np.flatnonzero(~results["not_finite"])[:count]
        critical[decides] = _critical_values(trial, replayed, job.effort)[np.arange(decides.sum()) % len(replayed)]
    return [ExactTests(decides, own) for own in critical.T]


def _is_in_doubt(trial: Trial, job: EstimatingJob) -> bool:
    """Judged by the untreated outcomes; by those of the first replication if they are sampled."""
    population = trial.population
    untreated = None
    if may_be_skewed(trial.design):
        first = population.replication(0, seed=trial.replications.key)
        untreated = first.panel(np.zeros((population.units, population.periods), np.int8))
    return doubt_of_design(trial.design, job.estimator, _events(population), untreated) is not None


def _events(population: Population) -> float:
    """How many outcomes of a replication are not zero, on average. A model's are left to `rests_on_few_periods`."""
    table = population.untreated if population.outcomes is None else population.outcomes
    if table is None:
        return np.inf
    cells = table[0, 0].size
    if np.count_nonzero(table[:_PLENTY]) >= cells * _PLENTY:  # the rest of a very large table need not be read
        return np.inf
    return np.count_nonzero(table) / cells


def _critical_values(trial: Trial, numbers: np.ndarray, effort: Effort) -> np.ndarray:
    """`(numbers, arms - 1)`, by the exact test of these replications."""
    arms = len(trial.design.arm_names) - 1
    critical = np.empty((len(numbers), arms))
    if not len(numbers):
        return critical
    quiet = trial.replications._replace(compute=replace(trial.replications.compute, progress=False))
    again = trial._replace(replications=quiet._replace(number=int(numbers[-1]) + 1), keep_paths=True, statistic=None)
    (paths,) = collect([again], [replace(again.job(), effort=effort, is_brief=True)])
    for row, number in zip(critical, numbers.tolist(), strict=True):
        panel = trial.population.replication(number, seed=quiet.key).panel(paths["assignments"][number])
        job = imputed_job(panel, trial.design, trial.estimation, np.zeros(2), quiet.independent)
        job = replace(job, effort=effort)
        replays = replay(job, 0.0, quiet.on_stream(REPLAY_STREAM).on_stream(number)._replace(number=DRAWS))
        row[:] = [each.critical(job.estimator.hypothesis_of_each_arm) for each in replays]
    return critical
