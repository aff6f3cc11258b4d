"""Run designs on populations, and reduce each replication to a few numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Job, prepare
from srsb_jax.engine.recorders import Acceptance, Assignments, Outcomes
from srsb_jax.engine.replications import Replications
from srsb_jax.engine.runner import Request, run
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimands import Estimand, average
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.recording import Trace
from srsb_jax.panel import known_history
from srsb_jax.populations.population import Population
from srsb_jax.populations.source import look_up

_MOST_PATH_BYTES = 16 * 2**30

Columns = dict[str, np.ndarray]


class Trial(NamedTuple):
    """All that decides one simulation."""

    population: Population
    design: Design
    estimation: Estimation
    replications: Replications
    keep_paths: bool = False

    def job(self) -> Job:
        population, design, estimation, replications, keep_paths = self
        Estimand.of(population.carryover).check_periods(population.periods)
        if keep_paths and 9 * replications.number * population.units * population.periods > _MOST_PATH_BYTES:
            raise InputError("The kept paths would take more than 16 GiB. Lower replications, or leave out keep_paths.")
        history = known_history(population.history, population.units)
        job = prepare(population.source, history, design, estimation, replications.independent).recording(Acceptance())
        job = job.recording(Assignments()) if keep_paths else job
        return job.recording(Outcomes()) if keep_paths and population.outcomes is None else job


class Table:
    """A run's columns, filled a chunk at a time."""

    def __init__(self, total: int) -> None:
        self.total, self.done = total, 0
        self._columns: Columns = {}

    def add(self, chunk: Columns) -> None:
        count = min(len(chunk["estimates"]), self.total - self.done)
        for name, values in chunk.items():
            if name not in self._columns:
                self._columns[name] = np.empty((self.total, *values.shape[1:]), values.dtype)
            self._columns[name][self.done : self.done + count] = values[:count]
        self.done += count

    @property
    def columns(self) -> Columns:
        return {name: values[: self.done] for name, values in self._columns.items()}


def chunks(trials: Sequence[Trial], jobs: Sequence[Job], start: int = 0) -> Iterator[tuple[int, Columns]]:
    """The replications from `start` on, with the index of their trial."""
    requests = [Request(job, trial.replications, start) for trial, job in zip(trials, jobs, strict=True)]
    for index, trace in run(requests, trials[0].design.name if len(trials) == 1 else "designs"):
        yield index, _reduce(trials[index].population, jobs[index], trace)


def collect(trials: Sequence[Trial], jobs: Sequence[Job]) -> list[Columns]:
    tables = [Table(trial.replications.number) for trial in trials]
    for index, chunk in chunks(trials, jobs):
        tables[index].add(chunk)
    return [table.columns for table in tables]


def _reduce(population: Population, job: Job, trace: Trace) -> Columns:
    """So that memory does not grow with replications times periods."""
    terms, (accepted, balanced) = job.terms(trace), trace[Acceptance()]
    spread = job.spread(terms, trace)
    columns = {
        "estimates": average(terms),
        "std_errors": spread.std_error,
        "freedom": spread.freedom,
        "fallback": 1 - accepted.mean(-1),
        "empty": np.isnan(terms).mean(-1),
        "balanced": balanced.any(-1),
    }
    if Assignments() in trace:
        columns["assignments"] = assignments = trace[Assignments()].transpose(0, 2, 1).astype(np.int8)
        if population.outcomes is None:
            columns["outcomes"] = trace[Outcomes()].transpose(0, 2, 1).astype(np.float64) * job.scale + job.levels[:, 0]
        else:
            columns["outcomes"] = look_up(population.outcomes, assignments)
    return columns
