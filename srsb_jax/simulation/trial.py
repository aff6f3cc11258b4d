"""Run designs on populations, and reduce each replication to a few numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.computing.tracing import Traced
from srsb_jax.data.panel import known_history
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import EstimatingJob, prepare
from srsb_jax.engine.layout import Replications
from srsb_jax.engine.recorders import Acceptance, Assignments, Outcomes
from srsb_jax.engine.runner import Chunk, Request, run
from srsb_jax.engine.statistic import OwnUnits, StatisticValues, by_cell
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.recording import Trace
from srsb_jax.estimators.trust import check_sequential
from srsb_jax.populations.population import Population
from srsb_jax.populations.source import look_up
from srsb_jax.simulation.replaying import REPLAY_STREAM
from srsb_jax.simulation.summary import Summary
from srsb_jax.simulation.truths import fixed_truths

_MOST_PATH_BYTES = 16 * 2**30
_BYTES_OF_A_CELL = 9  # an outcome and an arm

# Arrays by name, each with the replications first. The names of later arms end in their number.
Results = dict[str, np.ndarray]


class Trial(NamedTuple):
    """All that decides one simulation.

    Attributes:
        every_look: also follow the sequential interval through every look.
        label: the user's own name for the design.
        statistic: the user's function of each replication.
        replays: of each replication's exact test, if that is to give the verdict.
    """

    population: Population
    design: Design
    estimation: Estimation
    replications: Replications
    keep_paths: bool = False
    every_look: bool = False
    label: str | None = None
    statistic: Traced | None = None
    replays: int | None = None

    @property
    def name(self) -> str:
        return self.label or self.design.label

    @property
    def paths(self) -> int:
        """The replications and their replays."""
        return self.replications.number * (1 + (self.replays or 0))

    def job(self) -> EstimatingJob:
        population = self.population
        population.check(len(self.design.arm_names))
        if self.every_look:
            check_sequential(self.design)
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
        return job if self.replays is None else self.tested(job, self.replays)

    def tested(self, job: EstimatingJob, replays: int) -> EstimatingJob:
        """With the exact test of each replication."""
        return job.with_replays(replays, self.replications.on_stream(REPLAY_STREAM).key)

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

    def truths(self, job: EstimatingJob) -> np.ndarray:
        """Each arm's true effect."""
        return fixed_truths(self.population, job.estimator, [None])[0]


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
    requests = [
        Request(job, trial.replications, start, Summary.of(job, trial.population, trial.every_look))
        for trial, job in zip(trials, jobs, strict=True)
    ]
    for chunk in run(requests, trials[0].design.label if len(trials) == 1 else "designs"):
        yield chunk.request, _results(trials[chunk.request], chunk)


def collect(trials: Sequence[Trial], jobs: Sequence[EstimatingJob]) -> list[Results]:
    """Each trial's results. They run side by side."""
    collectors = [Collector(trial.replications.number) for trial in trials]
    for index, chunk in chunks(trials, jobs):
        collectors[index].add(chunk)
    return [collector.results for collector in collectors]


def _results(trial: Trial, chunk: Chunk) -> Results:
    """The summary, and what the user asked to keep."""
    results = dict(chunk.reduced)
    trace = chunk.trace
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
