"""How many paths run at once, and where."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from srsb_jax import validate
from srsb_jax.engine.compiling import AXIS
from srsb_jax.engine.job import Job
from srsb_jax.engine.memory import default_memory, working_memory
from srsb_jax.errors import InputError
from srsb_jax.sampling.shapes import MASSIVE_UNITS, power_of_two

# XLA sums over a single path in another order, which would change the last digits of its estimate.
_LEAST_PATHS = 2


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where and in what portions a run is done. None of it changes the draws.

    Args:
        memory: bytes of working memory for this process, beside the population and the results.
            By default half of what is free on each accelerator; on a CPU, a quarter of the memory up to 1.5 GiB.
        chunk_size: the most replications that one device runs at once (2 or more), in place of what `memory` allows.
        devices: by default all of them, on all hosts.
        progress: show a bar on standard error; by default in terminals and notebooks, after two seconds.
    """

    memory: float | None = None
    chunk_size: int | None = None
    devices: Sequence[jax.Device] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.memory is not None and validate.number("memory", self.memory) <= 0:
            raise InputError(f"memory is {self.memory}. Give a number of bytes, such as 2**30.")
        if self.chunk_size is not None:
            validate.whole("chunk_size", self.chunk_size, 1)
        if self.devices is not None and not (
            isinstance(self.devices, Sequence) and self.devices and all(isinstance(d, jax.Device) for d in self.devices)
        ):
            raise InputError("devices must be a list of JAX devices, such as jax.devices()[:2].")


class Layout(NamedTuple):
    mesh: Mesh
    paths: int  # on each device
    threads: int  # chunks in flight; one CPU device does not fill the cores by itself


def lay_out(job: Job, replications: int, compute: Compute, jobs: int = 1) -> Layout:
    """`jobs` of about this size run side by side."""
    devices = list(compute.devices or jax.devices())
    local = max(1, len(devices) // len({device.process_index for device in devices}))
    on_cpu = devices[0].platform == "cpu"
    # Across hosts every process must make the same calls in the same order.
    if on_cpu and local == len(devices):
        threads = max(1, cores() // local)
    else:
        threads = 1
    paths = compute.chunk_size
    group = job.program.method.group
    if paths is None:
        memory = compute.memory or default_memory(devices) * (1 if on_cpu else local)
        fixed, each = working_memory(job)
        if compute.memory and (needed := local * (fixed + _LEAST_PATHS * each)) > memory:
            raise InputError(
                f"The smallest chunk needs about {needed:,} bytes, more than memory={memory:,.0f}. "
                "Raise the budget, or balance on fewer lags."
            )
        threads = min(threads, max(1, int(memory // (local * (fixed + _LEAST_PATHS * each)))))
        room = max(1, int(memory / (local * threads) - fixed) // each)
        # On a CPU, enough paths to share the cost of the pool and few enough to stay near the cache.
        if on_cpu:
            ideal = min(1024, max(128, 2**20 // job.program.sizes.units))
        else:
            ideal = 2**16
        workers = -(-threads // jobs) * len(devices)
        paths = power_of_two(min(ideal, room, 2 * -(-replications // workers) - 1))
        if job.program.sizes.units > MASSIVE_UNITS:  # a padded path would cost more than another program
            paths = -(-replications // (workers * -(-replications // (workers * min(ideal, room)))))
    paths = max(_LEAST_PATHS, min(paths, power_of_two(2 * replications - 1)))
    return Layout(Mesh(np.array(devices), (AXIS,)), paths - paths % group if paths > group else paths, threads)


def chunks_of(start: int, stop: int, paths: int, group: int) -> Iterator[tuple[int, int]]:
    """Each chunk's first replication and length. A chunk is whole groups, from before `start` if need be, or in one."""
    first = start - start % group if paths > group else start
    while first < stop:
        count = min(paths, stop - first, paths if paths > group else group - first % group)
        yield first, count
        first += count


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
