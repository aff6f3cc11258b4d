"""How much memory there is to work in, and how much a chunk needs."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

from srsb_jax.engine.job import Job
from srsb_jax.samplers.tiling import Footprint

_CPU_MEMORY = 3 * 2**29  # more makes a CPU no faster, once every core has a chunk
_UNKNOWN_MEMORY = 8 * 2**30


def default_memory(devices: Sequence[jax.Device], for_every_core: int = 0) -> int:
    """For the host's CPU, or for each accelerator. `for_every_core` is the least that lets all cores work."""
    if devices[0].platform == "cpu":
        return min(max(_CPU_MEMORY, for_every_core), _host_memory() // 4)
    own = [device for device in devices if device.process_index == jax.process_index()]
    statistics = [device.memory_stats() or {} for device in own]
    # All hosts must choose the same chunks, and what is in use differs between them.
    if len(own) == len(devices):
        used = max(each.get("bytes_in_use", 0) for each in statistics)
    else:
        used = 0
    return (min(each.get("bytes_limit", _UNKNOWN_MEMORY) for each in statistics) - used) // 2


def _host_memory() -> int:
    """The machine's, or its container's."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=_UNKNOWN_MEMORY)


def working_memory(job: Job) -> tuple[int, int]:
    """A generous count of a chunk's bytes: those that it needs anyway, and those for each path."""
    program = job.program
    kernel = program.kernel
    units, _, variables, _ = program.sizes
    population = program.mechanism.floats(job.inputs.population)
    past = np.size(job.inputs.state.outcomes) + np.size(job.inputs.state.treatments)
    if program.mechanism.is_sampled:
        past += np.size(job.inputs.state.covariates) + np.size(job.inputs.state.current_covariates)
    if job.inputs.state.forecast is not None:
        past *= 2  # their scores
    transformed = 0 if kernel.transform is None else variables * units
    recorded = sum(recorder.floats(program.sizes) for recorder in program.recorders)
    # What the scan carries is there twice: before a period, and after it.
    scanning = Footprint(0, 4 * units + population + 2 * past + transformed + recorded)
    total = scanning + kernel.base.footprint(kernel.search, units, variables)
    size = jax.dtypes.canonicalize_dtype(float).itemsize
    return size * total.fixed, size * total.per_path
