"""What the engine costs on an accelerator that need not be here, by its compiler's figures. Nothing is run.

Needs JAX's CUDA compiler, which `make .venv/.has-cuda-compiler` installs. For a TPU it needs libtpu, which looks for a
cloud's metadata server when it loads: run it without a network, as in
`unshare -n python scripts/accelerator_cost.py --device v5e`. See docs/performance.md.
"""

import argparse
import json
import math
import os
import socket
import time

from speed.cards import CARDS, device_like  # isort: split

import jax
import numpy as np
from jax.experimental import topologies
from scipy import stats
from speed.hlo_text import Kernel, Place, Wait, steps

import srsb_jax as srsb
from srsb_jax.design.arms import MOST_IN_A_PART
from srsb_jax.engine.compiling import compile_job, mesh_of
from srsb_jax.engine.job import Job
from srsb_jax.engine.layout import working_memory
from srsb_jax.engine.premixing import premixed
from srsb_jax.samplers.strips.listing import Listing
from srsb_jax.samplers.strips.stages import SPLITS_AT_ONCE
from srsb_jax.samplers.tiling import Tiling, rejection_tiling
from srsb_jax.simulation.simulate import trial_of

COMPLETE = 5 / 6  # of the generator's candidates
PERIODS = 20
TPU = "v5e"


def rejection_trips(shape: Tiling, rows: int, width: int, acceptance: float) -> dict[str, float]:
    """How often a search is expected to pass through each of its loops."""
    usable = round(COMPLETE * shape.stretch)
    starts = [shape.batch] if shape.late_tile else range(0, usable, shape.batch)
    stretches = range(0, math.ceil(20 / acceptance), usable)
    batches = [stretch + start for stretch in stretches for start in starts]
    tiles = range(0, width, shape.late_tile or shape.tile)

    def any_row_has_over(count: int, drawn: int) -> float:
        """The chance that more than `count` of some row's paths still wait after so many candidates."""
        return 1 - stats.binom.cdf(count, width, (1 - acceptance) ** drawn) ** rows

    return {
        "rounds": 1,
        "stretches": sum(any_row_has_over(0, drawn) for drawn in stretches),
        "batches": sum(any_row_has_over(0, drawn) for drawn in batches),
        "tiles": sum(any_row_has_over(count, drawn) for drawn in batches for count in tiles),
    }


def strip_trips(listing: Listing, paths: int, acceptance: float, at_once: int) -> dict[str, float]:
    """The same for one stage of the strip search, whose loops run until the slowest of the `paths` is done."""
    failure = (1 - acceptance * listing.length**2 / listing.caps[:, -1].max()) ** at_once
    halves = sum(1 - (1 - failure**tried) ** paths for tried in range(1000))
    return {"preconditioning": 0, "halves": halves, "strikes": halves}  # one round of strikes all but always does


def expected_trips(job: Job, paths: int, acceptance: float) -> dict[str, float]:
    tables = job.inputs.parameters.tables
    if isinstance(tables, Listing):
        return strip_trips(tables, paths, acceptance, 1)
    if tables is not None:
        first, last = (tables[-1].levels[end].listing for end in (0, -1))
        # Some path needs every stage. With one small arm, each needs those of one part alone.
        stages = {"parts": len(first.caps), "slots": min(len(last.caps), MOST_IN_A_PART - 1)}
        return stages | strip_trips(last, paths, acceptance, SPLITS_AT_ONCE if len(last.caps) > 1 else 1)
    units, _, variables, _ = job.program.sizes
    width = min(paths, job.group)
    shape = rejection_tiling(paths // width, width, variables, units, job.program.kernel.search.workload)
    return rejection_trips(shape, paths // width, width, acceptance)


def job_of(arguments: argparse.Namespace, design: srsb.Design) -> Job:
    random = np.random.default_rng(0)
    outcomes = random.standard_normal((arguments.units, 1 + PERIODS), np.float32)
    covariates = random.standard_normal((*outcomes.shape, arguments.variables - 1), np.float32)
    strata = (np.arange(arguments.units) % arguments.strata).tolist() if arguments.strata > 1 else None
    panel = srsb.Panel(outcomes, covariates=covariates, strata=strata).window(1)
    population = srsb.Population.from_panel(panel, effect=[0.5] * (len(design.arm_names) - 1))
    return trial_of(population, design, adjust=arguments.adjust).job()


def cost(device: jax.Device, job: Job, acceptance: float, paths: int) -> dict[str, float]:
    job = premixed(job.shaped_for(device))
    began = time.perf_counter()
    program = compile_job(job, paths, mesh_of(device))
    compile_seconds = time.perf_counter() - began
    fixed, each = working_memory(job)
    compiling = {
        "compile_seconds": compile_seconds,
        "working_megabytes": program.memory_analysis().temp_size_in_bytes / 1e6,
        "budgeted_megabytes": (fixed + paths * each) / 1e6,
    }
    if device.platform == "tpu":  # it runs whole programs, and launches nothing
        return compiling
    trips = expected_trips(job, paths, acceptance)

    def runs(place: Place) -> float:
        """In a period. A loop is tested once for each trip, and once more whenever it is entered."""
        stages = trips[place.loops[0]] if place.loops[:1] in (("parts",), ("slots",)) else 1
        counts = [stages if loop in ("parts", "slots") else stages * trips[loop] for loop in place.loops]
        entered, passed = [1, 1, *counts][-2:]
        return place.repeats * (passed + entered * place.is_test) / PERIODS

    listed = list(steps(program.as_text()))
    kernels = [step for step in listed if isinstance(step, Kernel)]
    return {
        "kilobytes_per_assignment": sum(runs(kernel.place) * kernel.bytes for kernel in kernels) / (paths * 1000),
        "launches_per_period": sum(runs(kernel.place) for kernel in kernels),
        "host_waits_per_period": sum(runs(step.place) for step in listed if isinstance(step, Wait)),
        **compiling,
    }


def described_device(name: str) -> jax.Device:
    if name != TPU:
        return device_like(CARDS[name])
    if any(interface != "lo" for _, interface in socket.if_nameindex()):
        raise RuntimeError("libtpu is only loaded without a network; use unshare -n")
    about_the_host = {"SKIP_MDS_QUERY": "1", "ACCELERATOR_TYPE": "v5litepod-4", "WORKER_HOSTNAMES": "localhost"}
    os.environ.update({f"TPU_{key}": value for key, value in about_the_host.items()}, TPU_WORKER_ID="0")
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=[*CARDS, TPU], default="t4")
    parser.add_argument("--units", type=int, default=200)
    parser.add_argument("--arms", type=int, default=2)
    parser.add_argument("--shares", type=float, nargs="+")
    parser.add_argument("--strata", type=int, default=1)
    parser.add_argument("--variables", type=int, default=2)
    parser.add_argument("--adjust", action="store_true")
    parser.add_argument("--paths", type=int, default=8192, help="a power of two")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if arguments.units < 4 or arguments.paths < 2 or arguments.paths.bit_count() > 1:
        parser.error("give at least 4 units, and a power of two as the number of paths")
    jax.config.update("jax_enable_compilation_cache", False)  # or a second run would time the reading of a file
    try:
        device = described_device(arguments.device)
    except (RuntimeError, ValueError, NotImplementedError) as error:
        parser.error(f"The compiler could not be loaded ({error}). See --help for what to install.")
    design = srsb.Design(shares=tuple(arguments.shares)) if arguments.shares else srsb.Design(arms=arguments.arms)
    figures = cost(device, job_of(arguments, design), design.acceptance, arguments.paths)
    if arguments.json:
        print(json.dumps({"device": arguments.device, "units": arguments.units, "paths": arguments.paths, **figures}))
        return
    print(f"{arguments.device}, {arguments.units:,} units, {arguments.paths:,} paths: compiled, not run")
    for name, value in figures.items():
        print(f"{name.replace('_', ' '):28}{value:10.1f}")


if __name__ == "__main__":
    main()
