"""Time simulations that are large enough to fill the device."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
from jax.experimental.compilation_cache import compilation_cache

from srsb_jax.benchmarking.checks import cpu_devices, population_of
from srsb_jax.benchmarking.results import HALVES, Timing
from srsb_jax.design.spec import Design
from srsb_jax.engine.compiling import forget_programs
from srsb_jax.engine.job import is_accelerator
from srsb_jax.engine.layout import Compute, default_memory, lay_out
from srsb_jax.engine.stand_in import standing_in
from srsb_jax.populations.population import Population
from srsb_jax.simulation.simulate import simulate, trial_of

_CELLS = 2**28  # replications times units times periods: a few seconds on two cores
_ACCELERATOR_WAVES = 4  # so that the host works on one chunk while the device runs the next, as in a long study
_HOST_CELLS = 2**32  # the stand-in gets a run that is long enough for the fastest device
_HOST_ROUNDS = 5
# Each has its arms' shares, and its number of strata.
_DESIGNS = {
    HALVES: ((1 / 2, 1 / 2), 0),
    "4 strata": ((1 / 2, 1 / 2), 4),
    "three arms": ((1 / 3, 1 / 3, 1 / 3), 0),
    "a share of 0.1": ((0.9, 0.1), 0),
}


class Case(NamedTuple):
    units: int
    periods: int
    sequential: bool = False
    design: str = HALVES


QUICK_CASES = Case(200, 20), Case(200, 20, sequential=True), Case(10**6, 5)
CASES = (
    *QUICK_CASES[:2],
    Case(1000, 20),
    Case(10**4, 20),
    *(Case(10**5, 5, design=name) for name in _DESIGNS),
    *QUICK_CASES[2:],
)


class _Run(NamedTuple):
    """One simulation, ready to be repeated."""

    call: Callable[[int], object]  # of the number of replications
    replications: int

    def seconds(self) -> float:
        began = time.perf_counter()
        self.call(self.replications)
        return time.perf_counter() - began


def _filling_run(population: Population, design: Design, sequential: bool, devices: list[jax.Device]) -> _Run:
    """A whole number of waves, where a wave gives every device and thread one chunk of the largest size."""
    on_accelerator = is_accelerator(devices[0])
    # The default follows what is free on a card, and a change between the calls would compile another program.
    memory = default_memory(devices) * len(devices) if on_accelerator else None
    compute = Compute(devices=devices, memory=memory, progress=False)
    layout = lay_out(trial_of(population, design).job().shaped_for(devices[0]), 10**9, compute)
    wave = layout.paths * layout.threads * len(devices)
    searches = round(1 / min(design.arm_shares)) - 1
    waves = round(_CELLS / (wave * population.units * population.periods * searches))
    replications = wave * max(waves, _ACCELERATOR_WAVES if on_accelerator else 1)
    return _Run(
        lambda number: simulate(population, design, replications=number, sequential=sequential, compute=compute),
        replications,
    )


@contextmanager
def _compiling_anew() -> Iterator[None]:
    """With neither the programs that this process has compiled, nor those on disk."""
    was_enabled = jax.config.values["jax_enable_compilation_cache"]
    forget_programs()
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()  # JAX otherwise keeps what it decided at its first compilation
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", was_enabled)
        compilation_cache.reset_cache()


def _host_seconds(run: _Run, case: Case) -> float:
    """For one assignment."""
    multiple = math.ceil(_HOST_CELLS / (run.replications * case.units * case.periods))
    run = run._replace(replications=multiple * run.replications)
    with standing_in():
        run.seconds()
        return statistics.median(run.seconds() for _ in range(_HOST_ROUNDS)) / (run.replications * case.periods)


def timing_of(case: Case, rounds: int) -> Timing:
    """The runs take turns, so that a change in the machine's load meets them all. Medians are taken over `rounds`."""
    shares, strata = _DESIGNS[case.design]
    population = population_of(case.units, case.periods, len(shares), strata)
    designs = {name: Design.named(name, shares=shares) for name in ("srsb", "complete")}
    devices = jax.local_devices()
    runs = {name: _filling_run(population, design, case.sequential, devices) for name, design in designs.items()}
    if is_accelerator(devices[0]):
        runs["cpu"] = _filling_run(population, designs["srsb"], case.sequential, cpu_devices())

    with _compiling_anew():
        first_seconds = runs["srsb"].seconds()
    for name in runs.keys() - {"srsb"}:
        runs[name].seconds()
    turns = [{name: run.seconds() for name, run in runs.items()} for _ in range(rounds)]
    seconds = {name: statistics.median(turn[name] for turn in turns) for name in runs}

    speeds = {name: run.replications * case.periods / seconds[name] for name, run in runs.items()}
    host_seconds = _host_seconds(runs["srsb"], case)
    return Timing(
        **case._asdict(),
        replications=runs["srsb"].replications,
        assignments_per_second=speeds["srsb"],
        compile_seconds=max(0.0, first_seconds - seconds["srsb"]),
        host_nanoseconds=1e9 * host_seconds,
        host_share=host_seconds * speeds["srsb"],
        cost_over_complete=speeds["complete"] / speeds["srsb"],
        speed_over_cpu=speeds["srsb"] / speeds.get("cpu", speeds["srsb"]),
    )
