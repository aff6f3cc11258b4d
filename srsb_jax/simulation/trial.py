"""Run designs on populations, and reduce each replication to a few numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import EstimatingJob, prepare
from srsb_jax.engine.recorders import Acceptance, Assignments, Outcomes, TrueEffects
from srsb_jax.engine.replications import Replications
from srsb_jax.engine.runner import Request, run
from srsb_jax.engine.statistic import OwnUnits, StatisticValues, by_cell
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.intervals import sequential_half_width
from srsb_jax.estimators.recording import Trace
from srsb_jax.estimators.trust import level_for_each, rests_on_few_periods
from srsb_jax.estimators.variance import average
from srsb_jax.panel import known_history
from srsb_jax.populations.population import Population
from srsb_jax.populations.source import look_up
from srsb_jax.tracing import Traced, is_ours

_MOST_PATH_BYTES = 16 * 2**30
_BYTES_OF_A_CELL = 9  # an outcome and an arm

# Arrays by name, each with the replications first. The names of later arms end in their number.
Results = dict[str, np.ndarray]


class Trial(NamedTuple):
    """All that decides one simulation.

    Attributes:
        sequential: also follow the sequential interval through every look.
        label: the user's own name for the design.
        statistic: the user's function of each replication.
    """

    population: Population
    design: Design
    estimation: Estimation
    replications: Replications
    keep_paths: bool = False
    sequential: bool = False
    label: str | None = None
    statistic: Traced | None = None

    @property
    def name(self) -> str:
        return self.label or self.design.name

    def job(self) -> EstimatingJob:
        population = self.population
        population.check(len(self.design.arm_names))
        cells = self.replications.number * population.units * population.periods
        if self.keep_paths and _BYTES_OF_A_CELL * cells > _MOST_PATH_BYTES:
            raise InputError("The kept paths would take more than 16 GiB. Lower replications, or leave out keep_paths.")
        history = known_history(population.history, population.units)
        ratio = population.source.ratio
        if ratio and ratio.reference:
            history = history - ratio.reference * known_history(population.denominator_history, population.units)

        job = prepare(population.source, history, self.design, self.estimation, self.replications.independent)
        self.truths(job)  # an estimand without a truth fails now, and not after the run
        job = job.recording(Acceptance())
        if self.keep_paths:
            job = job.recording(Assignments())
        if self.keep_paths and population.outcomes is None:
            job = job.recording(Outcomes())
        if self.statistic is not None:
            _check_room(self.statistic, self.replications.number)
            job = job.recording(self.statistic_recorder, _own_units(population))
        return job

    @property
    def statistic_recorder(self) -> StatisticValues:
        assert self.statistic is not None
        return StatisticValues(self.statistic, self.population.source.mechanism.arms)

    def statistics(self, results: Results) -> Tree:
        """The statistic's pytree with the replications first, or `None`."""
        if self.statistic is None:
            return None
        shapes, structure = jax.tree.flatten(self.statistic.results)
        return jax.tree.unflatten(structure, [results[f"statistic_{leaf}"] for leaf in range(len(shapes))])

    def truths(self, job: EstimatingJob, periods: int | None = None) -> np.ndarray:
        """Each arm's true effect, over the first `periods`."""
        truths = job.estimator.estimand.truth(self.population, periods)
        return np.broadcast_to(truths, len(self.design.arm_names) - 1)


class _OwnEffects(NamedTuple):
    """`KnownEffects` of a replication that has a population of its own."""

    arm_effects: np.ndarray
    unsettled: int
    outcomes: None = None


def _path_truths(trial: Trial, job: EstimatingJob, trace: Trace, periods: int | None = None) -> np.ndarray:
    """`(arms - 1, paths or 1)`, over the first `periods`."""
    if TrueEffects() not in trace:
        return trial.truths(job, periods)[:, None]
    effects = trace[TrueEffects()].transpose(2, 0, 1).astype(np.float64)  # (arms - 1, paths, periods)
    estimand = job.estimator.estimand
    unsettled = trial.population.unsettled
    with np.errstate(invalid="ignore"):
        if is_ours(estimand):  # ours take each row by itself
            truths = estimand.truth(_OwnEffects(np.concatenate(effects), unsettled), periods).reshape(len(effects), -1)
        else:
            by_path = [estimand.truth(_OwnEffects(own, unsettled), periods) for own in effects.swapaxes(0, 1)]
            truths = np.broadcast_to(np.stack(by_path, axis=1), effects.shape[:2])
    return np.where(np.isfinite(truths), truths, np.nan)


def _check_room(statistic: Traced, replications: int) -> None:
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(statistic.results))
    if replications * size > _MOST_PATH_BYTES:
        raise InputError("The statistic's values would take more than 16 GiB. Lower replications, or return less.")


def _own_units(population: Population) -> OwnUnits:
    if population.outcomes is not None:
        return OwnUnits(by_cell(population.outcomes))
    if population.untreated is None:
        return OwnUnits()
    return OwnUnits(by_cell(population.untreated), population.source.data.given.untreated)


class Collector:
    """A run's results, filled a chunk at a time."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.done = 0
        self._results: Results = {}

    def add(self, chunk: Results) -> None:
        count = min(len(chunk["estimates"]), self.total - self.done)
        for name, values in chunk.items():
            if name not in self._results:
                self._results[name] = np.empty((self.total, *values.shape[1:]), values.dtype)
            self._results[name][self.done : self.done + count] = values[:count]
        self.done += count

    @property
    def results(self) -> Results:
        return {name: values[: self.done] for name, values in self._results.items()}


def chunks(trials: Sequence[Trial], jobs: Sequence[EstimatingJob], start: int = 0) -> Iterator[tuple[int, Results]]:
    """The replications from `start` on, with the index of their trial."""
    requests = [Request(job, trial.replications, start) for trial, job in zip(trials, jobs, strict=True)]
    for index, trace in run(requests, trials[0].design.name if len(trials) == 1 else "designs"):
        yield index, _reduce(trials[index], jobs[index], trace)


def collect(trials: Sequence[Trial], jobs: Sequence[EstimatingJob]) -> list[Results]:
    """Each trial's results. They run side by side."""
    collectors = [Collector(trial.replications.number) for trial in trials]
    for index, chunk in chunks(trials, jobs):
        collectors[index].add(chunk)
    return [collector.results for collector in collectors]


def result_name(name: str, arm: int) -> str:
    """`arm` counts from 0 for the first after control."""
    return f"{name}_{arm + 1}" if arm else name


def _reduce(trial: Trial, job: EstimatingJob, trace: Trace) -> Results:
    """So that memory does not grow with replications times periods. Checkpoints store these names."""
    by_arm = job.series(trace).estimates
    accepted, balanced = trace[Acceptance()]
    if job.inputs.schedule is not None:
        accepted = accepted[:, job.draws]
    results = {"fallback": 1 - accepted.mean(-1), "empty": np.isnan(by_arm[0]).mean(-1), "balanced": balanced.any(-1)}
    results |= {"excess": job.excess(trace), "not_finite": job.not_finite(trace)}
    if trial.population.is_sampled:
        results |= {result_name("truths", arm): own for arm, own in enumerate(_path_truths(trial, job, trace))}
    for arm, estimates in enumerate(by_arm):
        error = job.estimator.standard_error(estimates, trace)
        own = {"estimates": average(estimates), "std_errors": error.value, "freedom": error.degrees_of_freedom}
        level = level_for_each(job.estimator.level, len(by_arm))
        own["rests_on_few"] = rests_on_few_periods(estimates, np.abs(own["estimates"]) > error.half_width(level), level)
        if trial.sequential:
            own |= _looks(trial, job, trace, estimates, arm)
        results |= {result_name(name, arm): values for name, values in own.items()}
    if trial.keep_paths:
        results |= _paths(trial.population, trace)
    if trial.statistic is not None:
        results |= {f"statistic_{leaf}": values for leaf, values in enumerate(trace[trial.statistic_recorder].drawn)}
    return results


def _paths(population: Population, trace: Trace) -> Results:
    """`(replications, units, periods)`, in the data's own units."""
    assignments = trace[Assignments()].transpose(0, 2, 1).astype(np.int8)
    if population.outcomes is not None:
        return {"assignments": assignments, "outcomes": look_up(population.outcomes, assignments)}
    modelled = trace[Outcomes()].transpose(0, 2, 1).astype(np.float64)
    return {"assignments": assignments, "outcomes": population.in_own_units(modelled)}


def _looks(trial: Trial, job: EstimatingJob, trace: Trace, estimates: np.ndarray, arm: int) -> Results:
    """A look after each period estimate, at the true effect of the periods so far."""
    estimand = job.estimator.estimand
    ends = estimand.places(job.periods) + estimand.hold
    missed = np.zeros(len(estimates), bool)
    for count, end in enumerate(ends.tolist(), 1):
        half_width = sequential_half_width(estimates[:, :count], estimand.dependent, len(ends), job.estimator.level)
        truth = _path_truths(trial, job, trace, end)[arm]
        missed |= np.abs(average(estimates[:, :count]) - truth) > half_width + 1e-12 * abs(truth)
    return {"ever_missed": missed, "sequential_half_widths": half_width}
