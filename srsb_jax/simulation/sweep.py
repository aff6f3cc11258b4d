"""A grid of populations, designs and analyses, as one tidy table."""

import inspect
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.design.spec import NAMES, Design
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.layout import Compute
from srsb_jax.engine.runner import progress_bar
from srsb_jax.errors import InputError, printable, warn
from srsb_jax.populations.population import Population
from srsb_jax.samplers.seeds import derived_key, seed_key
from srsb_jax.simulation.checkpoint import CheckpointError
from srsb_jax.simulation.compare import Designs, named_designs
from srsb_jax.simulation.grid import Grid, Point
from srsb_jax.simulation.results import Simulation
from srsb_jax.simulation.shared_programs import SharedProgram
from srsb_jax.simulation.simulate import run_trial, simulate, trial_of
from srsb_jax.simulation.sweep_checkpoint import SweepCheckpoint
from srsb_jax.simulation.sweep_table import SweepTable
from srsb_jax.simulation.trial import Trial

_FIRST_STREAM = 1000


def sweep(
    population: Callable[..., Population],
    grid: Mapping[str, Iterable[object]],
    designs: Designs = NAMES,
    *,
    seed: Seed = 0,
    checkpoint: str | Path | None = None,
    **options: Any,
) -> SweepTable:
    """Simulate every design at every point of a grid: a row each, with the grid's columns, `design` and the figures.

    A run that fails has NaN for its figures and the reason in the column `error`, and the others go on.

    Args:
        population: a function that makes the population from those of the grid's entries that it takes.
        grid: a list of values for each entry. The entries that the function does not take are options of the designs,
            such as `acceptance`, or of the analysis, such as `adjust`. `"design.hold"` is always the option.
        designs: as in `compare`.
        seed: each point gets draws of its own, so that errors along a curve are independent.
        checkpoint: a file that keeps finished runs. The same call resumes from it, and tries the failed ones again.
        options: passed to `simulate`.

    Example:
        >>> grid = {"units": [45], "periods": [10, 20]}
        >>> table = srsb.sweep(srsb.populations.autoregressive, grid, ["srsb"], replications=64)
        >>> table.periods.tolist()
        [10, 20]
    """
    inspect.signature(simulate).bind(None, None, **options)  # a misspelt option is no fault of one point
    compute = validate.instance("compute", options.get("compute") or Compute(), Compute, "Compute(...)")
    store = None if checkpoint is None else SweepCheckpoint(checkpoint)
    options["compute"] = replace(compute, progress=False)  # one bar, for the whole sweep
    study = _Study(Grid(population, grid), named_designs(designs), seed_key(seed), options, store)
    points = study.grid.points
    runs = []
    with progress_bar(compute.progress, len(points) * len(study.designs), "run") as bar:
        for index, point in enumerate(points):
            for run in study.runs_at(index, point):
                runs.append(run)
                warn(run.warnings)
                bar.update()

    failed = [run for run in runs if run.error is not None]
    if failed and len(failed) == len(runs):
        raise failed[0].error  # type: ignore[misc]
    if failed:
        first = failed[0]
        warn(
            [f"{len(failed)} of {len(runs)} runs failed; see the column 'error'. The first: {printable(first.reason)}"]
        )
    warn(study.grid.cautions())
    return _table(runs, list(study.grid.entries))


class _Run(NamedTuple):
    """One design at one point."""

    point: Point
    design: str
    figures: dict[str, float]
    warnings: list[str]
    error: Exception | None = None

    @classmethod
    def failed(cls, point: Point, design: str, error: Exception) -> "_Run":
        traceback.clear_frames(error.__traceback__)  # they would keep the population in memory
        return cls(point, design, {}, [], error)

    @property
    def reason(self) -> str | None:
        if self.error is None:
            return None
        return str(self.error) if isinstance(self.error, InputError) else f"{type(self.error).__name__}: {self.error}"


@dataclass(frozen=True)
class _Study:
    grid: Grid
    designs: dict[str, Design]
    key: np.ndarray
    options: dict[str, Any]
    store: SweepCheckpoint | None

    def runs_at(self, index: int, point: Point) -> Iterator[_Run]:
        try:
            population = self.grid.population(point)
            key = derived_key(self.key, _FIRST_STREAM + index)
            trial = trial_of(population, "complete", seed=key, **(self.options | self.grid.analysis(point)))
        except Exception as error:
            yield from (_Run.failed(point, name, error) for name in self.designs)
            return
        shared = self._shared_program(trial, point)
        for name, design in self.designs.items():
            try:
                own = trial._replace(design=self.grid.design(design, point), label=name)
                run = _Run(point, name, *self._run(f"{index} {name}", own, _job(own, shared)))
            except (CheckpointError, OSError):
                raise
            except Exception as error:
                run = _Run.failed(point, name, error)
            yield run

    def _shared_program(self, trial: Trial, point: Point) -> SharedProgram | None:
        """One for all the designs and all the numbers of periods, if the runs are short."""
        designs = []
        for design in self.designs.values():
            with suppress(InputError):
                designs.append(self.grid.design(design, point))
        periods = self.grid.longest(point, trial.population.periods)
        work = len(designs) * trial.population.units * periods * trial.paths
        shared = SharedProgram.of(designs, periods, work)
        return shared and shared._replace(keeps_digits=False)

    def _run(self, place: str, trial: Trial, job: EstimatingJob) -> tuple[dict[str, float], list[str]]:
        """The figures and the warnings."""
        store = self.store
        if store and (entry := store.finished(place, trial, job)):
            return entry.figures, entry.warnings
        simulation = run_trial(trial, job, store.path_of_run(trial) if store else None)
        figures = _figures(simulation)
        if store:
            store.add(place, trial, job, figures, list(simulation.warnings))
        return figures, list(simulation.warnings)


def _job(trial: Trial, shared: SharedProgram | None) -> EstimatingJob:
    """Another design of the shared program may not fit the population, and must not fail this one."""
    if shared:
        with suppress(InputError):
            return shared.job(trial)
    return trial.job()


def _figures(simulation: Simulation) -> dict[str, float]:
    """Those of the second arm after control and of later ones have names such as `arm_2_rmse`."""
    figures = simulation.figures()
    for number, arm in enumerate(simulation.arms[1:], 2):
        figures |= {f"arm_{number}_{name}": getattr(arm, name) for name in Simulation.FIGURES[1:]}
    return figures


def _table(runs: list[_Run], entries: list[str]) -> SweepTable:
    figures = dict.fromkeys(name for run in runs for name in run.figures)
    results: dict[str, list[Any]] = {name: [run.figures.get(name, np.nan) for run in runs] for name in figures}
    results["warnings"] = [" ".join(run.warnings) or None for run in runs]
    results["error"] = [run.reason for run in runs]
    columns = {name: [run.point[name] for run in runs] for name in entries}
    columns["design"] = [run.design for run in runs]
    for name, values in results.items():
        while name in columns:  # the grid's own entry keeps its name
            name += "_"
        columns[name] = values
    return SweepTable(columns)
