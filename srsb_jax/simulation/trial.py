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
from srsb_jax.estimators.estimands import average
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.intervals import sequential_half_width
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
    sequential: bool = False  # also follow the sequential interval through every look
    label: str | None = None  # the user's own name for the design

    def job(self) -> Job:
        population, design, estimation, replications, keep_paths, *_ = self
        population.check(len(design.arm_names))
        if keep_paths and 9 * replications.number * population.units * population.periods > _MOST_PATH_BYTES:
            raise InputError("The kept paths would take more than 16 GiB. Lower replications, or leave out keep_paths.")
        history = known_history(population.history, population.units)
        if (ratio := population.source.ratio) and ratio.reference:
            history = history - ratio.reference * known_history(population.denominator_history, population.units)
        job = prepare(population.source, history, design, estimation, replications.independent).recording(Acceptance())
        if keep_paths:
            job = job.recording(Assignments())
        if keep_paths and population.outcomes is None:
            return job.recording(Outcomes())
        return job

    def truths(self, job: Job, periods: int | None = None) -> np.ndarray:
        """Each arm's true effect, over the first `periods`."""
        first = max(self.population.unsettled, job.estimation.estimand.stays)
        effects = self.population.arm_effects
        return np.broadcast_to(
            effects[:, first : periods and max(periods, first + 1)].mean(1), len(self.design.arm_names) - 1
        )


class Table:
    """A run's columns, filled a chunk at a time."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.done = 0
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
        yield index, _reduce(trials[index], jobs[index], trace)


def collect(trials: Sequence[Trial], jobs: Sequence[Job]) -> list[Columns]:
    tables = [Table(trial.replications.number) for trial in trials]
    for index, chunk in chunks(trials, jobs):
        tables[index].add(chunk)
    return [table.columns for table in tables]


def _reduce(trial: Trial, job: Job, trace: Trace) -> Columns:
    """So that memory does not grow with replications times periods. The columns of later arms end in their number."""
    population = trial.population
    by_arm = job.series(trace).terms
    (accepted, balanced) = trace[Acceptance()]
    columns = {
        "fallback": 1 - accepted.mean(-1) if job.inputs.schedule is None else 1 - accepted[:, job.draws].mean(-1),
        "empty": np.isnan(by_arm[0]).mean(-1),
        "balanced": balanced.any(-1),
    }
    for arm, terms in enumerate(by_arm):
        spread = job.spread(terms, trace)
        own = {"estimates": average(terms), "std_errors": spread.std_error, "freedom": spread.freedom}
        own |= _looks(trial, job, terms, arm) if trial.sequential else {}
        columns |= {column_name(name, arm): values for name, values in own.items()}
    if Assignments() in trace:
        columns["assignments"] = assignments = trace[Assignments()].transpose(0, 2, 1).astype(np.int8)
        if population.outcomes is None:
            outcomes = trace[Outcomes()].transpose(0, 2, 1).astype(np.float64) * job.scale + job.levels[:, 0]
            columns["outcomes"] = population.numerators(outcomes)
        else:
            columns["outcomes"] = look_up(population.outcomes, assignments)
    return columns


def column_name(name: str, arm: int) -> str:
    return f"{name}_{arm + 1}" if arm else name


def _looks(trial: Trial, job: Job, terms: np.ndarray, arm: int) -> Columns:
    """A look after each term, at the true effect of the periods so far."""
    estimand, _, level = job.estimation
    ends = estimand.places(len(job.levels)) + trial.design.hold
    missed = np.zeros(len(terms), bool)
    for count, end in enumerate(ends.tolist(), 1):
        half = sequential_half_width(terms[:, :count], estimand.dependent, len(ends), level)
        truth = trial.truths(job, end)[arm]
        missed |= np.abs(average(terms[:, :count]) - truth) > half + 1e-12 * abs(truth)
    return {"ever_missed": missed, "sequential_half_widths": half}
