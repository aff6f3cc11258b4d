"""The verdict that `analyze` would give on each replication.

With `method="randomization"`, each has its own exact test. Otherwise the t interval decides where it can be trusted.

Where it cannot, a test of every replication would cost a thousand times the simulation. On a fixed population, the
replays of different replications differ only by the effect that their outcomes hold. So a few are replayed, and the
others share their critical values. Sampled populations share nothing, and only the first are tested.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.runner import Request, run
from srsb_jax.estimators.trust import doubt_of_design, may_be_skewed
from srsb_jax.populations.population import Population
from srsb_jax.simulation.replaying import DRAWS
from srsb_jax.simulation.summary import Summary, result_name
from srsb_jax.simulation.trial import Results, Trial

_NEGLIGIBLE = 0.005  # a share of the replications, too small to be worth another compiled program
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
    if trial.replays is not None:
        everywhere = np.ones(trial.replications.number, bool)
        return [ExactTests(everywhere, results[result_name("critical", arm)]) for arm in range(arms)]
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
        critical[tested] = _critical_values(trial, job, tested)
    else:
        count = int(np.clip(decides.sum() // (DRAWS if job.has_many_units else _SERVED), 1, _MOST_SHARED))
        replayed = np.flatnonzero(~results["not_finite"])[:count]
        critical[decides] = _critical_values(trial, job, replayed)[np.arange(decides.sum()) % len(replayed)]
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


def _critical_values(trial: Trial, job: EstimatingJob, numbers: np.ndarray) -> np.ndarray:
    """`(numbers, arms - 1)`, by the exact test of these replications."""
    arms = len(trial.design.arm_names) - 1
    critical = np.empty((len(numbers), arms))
    if not len(numbers):
        return critical
    replays = DRAWS
    if job.has_many_units:  # a run of a few replications must not wait for a thousand more
        fewest = math.ceil(2 / job.estimator.hypothesis_of_each_arm.alpha - 1e-9) - 1
        replays = max(fewest, min(trial.replications.number, DRAWS))
    job = replace(trial.tested(job, replays), is_brief=True)
    summary = Summary.of(job, trial.population, every_look=False)
    compute = replace(trial.replications.compute, progress=False, chunk_size=job.least_paths)
    paths = trial.replications._replace(compute=compute)
    for chunk in run([Request(job, paths._replace(number=each + 1), each, summary) for each in numbers.tolist()]):
        critical[chunk.request] = [chunk.reduced[result_name("critical", arm)][0] for arm in range(arms)]
    return critical
