"""What the engine costs on a GPU that need not be here, by its compiler's figures. Nothing is run or timed.

Needs JAX's CUDA compiler: pip install "jax-cuda12-plugin==V" "jax-cuda12-pjrt==V" nvidia-cuda-nvcc-cu12, where V is
the version of JAX. See docs/performance.md.
"""

import argparse
import json
import math
import os
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
from hlo_text import Kernel, kernels
from jax.experimental import topologies
from scipy import stats

import srsb_jax as srsb
from srsb_jax.engine.compiling import compile_job, mesh_of
from srsb_jax.engine.job import Job
from srsb_jax.engine.memory import working_memory
from srsb_jax.samplers.tiling import Tiling, rejection_tiling
from srsb_jax.simulation.simulate import trial_of


class Card(NamedTuple):
    """NVIDIA's published figures."""

    name: str
    capability: tuple[int, int]
    multiprocessors: int
    lanes: int
    threads: int
    shared_kib: tuple[int, int]  # of a multiprocessor, and the most that a block can ask for
    gigahertz: float
    gigabytes_a_second: int
    cache_mib: int
    memory_gib: int


CARDS = {
    "t4": Card("Tesla T4", (7, 5), 40, 64, 1024, (64, 64), 1.59, 320, 4, 15),
    "l4": Card("NVIDIA L4", (8, 9), 58, 128, 1536, (100, 99), 2.04, 300, 48, 22),
}
COMPLETE = 5 / 6  # of the generator's candidates


def device_like(card: Card) -> jax.Device:
    limits = {
        "core_count": card.multiprocessors,
        "fpus_per_core": card.lanes,
        "threads_per_core_limit": card.threads,
        "shared_memory_per_core": card.shared_kib[0] << 10,
        "shared_memory_per_block_optin": card.shared_kib[1] << 10,
        "clock_rate_ghz": card.gigahertz,
        "memory_bandwidth": card.gigabytes_a_second * 10**9,
        "l2_cache_size": card.cache_mib << 20,
        "device_memory_size": card.memory_gib << 30,
        "cuda_compute_capability": "{{major: {} minor: {}}}".format(*card.capability),
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "shared_memory_per_block": 48 << 10,
        **{f"registers_per_{scope}_limit": 2**16 for scope in ("core", "block")},
        **{f"block_dim_limit_{axis}": 2**31 - 1 if axis == "x" else 2**16 - 1 for axis in "xyz"},
    }
    fields = " ".join(f"{name}: {value}" for name, value in limits.items())
    config = f'platform_name: "CUDA" device_description_str: "{card.name}" gpu_device_info {{{fields}}}'
    return topologies.get_topology_desc("gpu", "cuda", target_config=config, topology="1x1x1").devices[0]


def accelerator_job(population: srsb.Population, design: srsb.Design | str, **options: object) -> Job:
    with mock.patch("jax.default_backend", return_value="gpu"):
        return trial_of(population, design, **options).job()


def compile_for(device: jax.Device, job: Job, paths: int) -> jax.stages.Compiled:
    return compile_job(job, paths, mesh_of(device))


def expected_trips(shape: Tiling, rows: int, width: int, acceptance: float) -> list[float]:
    """How often a period passes through the search's loops: its rounds, stretches, batches and tiles."""

    def batches() -> Iterator[tuple[bool, float]]:
        """Whether each begins a stretch, and the chance that a path still waits for it."""
        usable = round(COMPLETE * shape.stretch)
        for drawn in range(0, math.ceil(20 / acceptance), usable):
            for first in range(0, usable, shape.batch):
                yield not first, (1 - acceptance) ** (drawn + first)

    def any_row_over(count: int, waits: float) -> float:
        return 1 - stats.binom.cdf(count, width, waits) ** rows

    return [
        1,
        sum(any_row_over(0, waits) for begins, waits in batches() if begins),
        sum(any_row_over(0, waits) for _, waits in batches()),
        sum(any_row_over(count, waits) for _, waits in batches() for count in range(0, width, shape.tile)),
    ]


def cost(device: jax.Device, units: int, paths: int) -> dict[str, float]:
    periods, design = 20, srsb.Design()
    job = accelerator_job(srsb.populations.autoregressive(units, periods, history=1), design)
    program, width = compile_for(device, job, paths), min(paths, job.group)
    shape = rejection_tiling(
        paths // width, width, job.program.sizes.variables, units, job.program.kernel.search.workload
    )
    trips = [periods, *(periods * each for each in expected_trips(shape, paths // width, width, design.acceptance))]

    def runs(kernel: Kernel) -> float:
        """The compiler knows the length of every loop but the search's."""
        return trips[kernel.loops.count(None)] / periods * math.prod(filter(None, kernel.loops))

    listed = list(kernels(program.as_text()))
    fixed, each = working_memory(job)
    return {
        "kilobytes_per_assignment": sum(runs(kernel) * kernel.bytes for kernel in listed) / (periods * paths * 1000),
        "launches_per_period": sum(map(runs, listed)) / periods,
        "working_megabytes": program.memory_analysis().temp_size_in_bytes / 1e6,
        "budgeted_megabytes": (fixed + paths * each) / 1e6,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=CARDS, default="t4")
    parser.add_argument("--units", type=int, default=200)
    parser.add_argument("--paths", type=int, default=8192, help="a power of two")
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if arguments.units < 4 or arguments.paths < 2 or arguments.paths.bit_count() > 1:
        parser.error("give at least 4 units, and a power of two as the number of paths")
    try:
        device = device_like(CARDS[arguments.device])
    except (RuntimeError, ValueError, NotImplementedError) as error:
        parser.error(f"JAX's CUDA compiler could not be loaded ({error}). See --help for what to install.")
    figures = cost(device, arguments.units, arguments.paths)
    if arguments.json:
        print(json.dumps({"device": arguments.device, "units": arguments.units, "paths": arguments.paths, **figures}))
        return
    print(f"{CARDS[arguments.device].name}, {arguments.units:,} units, {arguments.paths:,} paths: compiled, not timed")
    for name, value in figures.items():
        print(f"{name.replace('_', ' '):28}{value:10.1f}")


if __name__ == "__main__":
    main()
