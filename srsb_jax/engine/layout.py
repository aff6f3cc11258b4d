"""How many paths run at once, and where."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from srsb_jax import checks
from srsb_jax.engine.compiling import AXIS
from srsb_jax.engine.job import Job
from srsb_jax.errors import InputError

_CPU_MEMORY = 512 * 2**20
_ACCELERATOR_MEMORY = 4 * 2**30  # for each device
# XLA sums over a single path in another order, which would change the last digits of its estimate.
_LEAST_PATHS = 2


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where and in what portions a run is done. None of it changes the draws.

    Args:
        memory: bytes of working memory for this process, beside the population and the results.
            By default 512 MiB on a CPU, and 4 GiB for each accelerator.
        chunk_size: replications that one device runs at once (2 or more), in place of what `memory` allows.
        devices: by default all of them, on all hosts.
        progress: show a bar on standard error; by default in terminals and notebooks, after two seconds.
    """

    memory: float | None = None
    chunk_size: int | None = None
    devices: Sequence[Any] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.memory is not None and checks.number("memory", self.memory) <= 0:
            raise InputError(f"memory is {self.memory}. Give a number of bytes, such as 2**30.")
        if self.chunk_size is not None:
            checks.whole("chunk_size", self.chunk_size, 1)
        if self.devices is not None and not (
            isinstance(self.devices, Sequence) and self.devices and all(isinstance(d, jax.Device) for d in self.devices)
        ):
            raise InputError("devices must be a list of JAX devices, such as jax.devices()[:2].")


class Layout(NamedTuple):
    mesh: Mesh
    paths: int  # on each device
    threads: int  # chunks in flight; one CPU device does not fill the cores by itself


def lay_out(job: Job, replications: int, compute: Compute) -> Layout:
    devices = list(compute.devices or jax.devices())
    local = max(1, len(devices) // len({device.process_index for device in devices}))
    on_cpu = devices[0].platform == "cpu"
    # Across hosts every process must make the same calls in the same order.
    threads = max(1, _cores() // local) if on_cpu and local == len(devices) else 1
    memory = compute.memory or (_CPU_MEMORY if on_cpu else _ACCELERATOR_MEMORY * local)
    paths = compute.chunk_size
    if paths is None:
        needed = _LEAST_PATHS * _bytes_per_path(job)
        if compute.memory and needed * local > memory:
            raise InputError(
                f"The smallest chunk needs about {needed * local:,} bytes, more than memory={memory:,.0f}. "
                "Raise the budget, or balance on fewer lags."
            )
        room = max(1, int(memory // (needed * local)))
        threads = min(threads, room)
        # On a CPU, enough paths to keep the sampler's lanes busy and few enough to stay near the cache.
        ideal = min(512, max(16, 2**19 // job.program.units)) if on_cpu else 2**16
        share = -(-replications // (threads * len(devices)))
        paths = min(_power_of_two(min(ideal, _LEAST_PATHS * room // threads)), _power_of_two(2 * share - 1))
    paths = max(_LEAST_PATHS, min(paths, _power_of_two(2 * replications - 1)))
    return Layout(Mesh(np.array(devices), (AXIS,)), paths, threads)


def _bytes_per_path(job: Job) -> int:
    """A generous count of the arrays that are alive for one path, the sampler's included."""
    program, inputs = job.program, job.inputs
    window = program.window
    state = sum(np.size(leaf) for leaf in jax.tree.leaves(program.mechanism.start(inputs.data)))
    per_unit = 12 + 4 * program.variables * (1 + 2 * program.plugin) + 2 * (window.outcomes + window.treatments)
    per_unit += 4 * window.delay + program.adjust * 8 * (2 + 2 * len(inputs.covariate_gains))
    per_unit += program.periods * (program.keep_assignments + 4 * program.keep_outcomes)
    return jax.dtypes.canonicalize_dtype(float).itemsize * (
        per_unit * program.units + 2 * state + 100 * program.periods
    )


def _power_of_two(at_most: int) -> int:
    """Chunk sizes are rounded so that runs of similar length share a compiled program."""
    return 1 << (at_most.bit_length() - 1)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
