"""How much memory there is to work in, and how much a chunk needs."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

from srsb_jax.design.drawing import Method
from srsb_jax.engine.job import Job
from srsb_jax.sampling.bits import word_count
from srsb_jax.sampling.shapes import piece_size, search_shape

_CPU_MEMORY = 3 * 2**29  # more makes a CPU no faster
_UNKNOWN_MEMORY = 8 * 2**30


def default_memory(devices: Sequence[jax.Device]) -> int:
    """For the host's CPU, or for each accelerator."""
    if devices[0].platform == "cpu":
        return min(_CPU_MEMORY, _host_memory() // 4)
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
    limits = [_UNKNOWN_MEMORY]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def working_memory(job: Job) -> tuple[int, int]:
    """A generous count of a chunk's bytes: those that it needs anyway, and those for each path."""
    program = job.program
    window = job.program.window
    (units, _, variables, _) = job.program.sizes
    state = sum(np.size(leaf) for leaf in jax.tree.leaves(program.mechanism.start(job.inputs.population)))
    lags = window.outcomes + window.treatments + 2 * window.delay
    fixed, searching = step_floats(units, variables, program.method)
    each = (4 + 2 * lags + variables * (program.transform is not None)) * units + 2 * state + searching
    if (slots := job.inputs.rule.slots) is not None:  # it neither works in pieces nor packs its random bits
        group = program.method.group
        planes = len(slots.shares) - 1
        shape = search_shape(2, group, variables, units, group, program.method.accelerator)
        lane = units * (shape.stretch * (3 + planes) + 3 * planes * shape.batch + shape.tile * variables)
        fixed = fixed + shape.lanes * lane
        each = each + (10 + 6 * variables) * units + program.method.accelerator * lane // group
    each += sum(recorder.floats(program.sizes) for recorder in program.recorders)
    size = jax.dtypes.canonicalize_dtype(float).itemsize
    return size * fixed, size * each


def step_floats(units: int, variables: int, method: Method) -> tuple[int, int]:
    """The numbers that the step holds anyway, and those for each path."""
    blocks = 1 + bool(method.block_capacity)
    group = method.group
    accelerator = method.accelerator
    shape = search_shape(2 * blocks, group, variables, units, group, accelerator)
    # One lane's packed candidates with the generator's own arrays, and a batch of them unpacked.
    lane = shape.stretch * (6 * word_count(units) + 64) + 2 * shape.batch * min(units, shape.segment)
    product = 2 * variables * (shape.batch + min(units, shape.segment))
    arranging = (4 + 4 * variables + 4 * (blocks - 1)) * units
    kept = (variables + blocks - 1 + (method.sampler == "swap") * variables) * (units + 2048 * (units > 2048)) + 64
    if accelerator:
        return 2**18 + blocks * lane, blocks * (-(-lane // group) + product) + arranging + kept
    piece = piece_size(2**20, variables, units, accelerator)
    pieces = piece < 2**20
    return 2**16 + shape.lanes * (lane + shape.tile * product) + 2 * pieces * piece * arranging, kept + (
        not pieces
    ) * arranging
