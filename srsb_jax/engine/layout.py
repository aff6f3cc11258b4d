"""How many paths run at once, and where; from the memory that there is, and the memory that a chunk needs."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.computing.jax_settings import own_settings
from srsb_jax.engine.compiling import AXIS
from srsb_jax.engine.job import Job
from srsb_jax.engine.scan import Replaying
from srsb_jax.errors import InputError
from srsb_jax.samplers.seeds import derived_key, seed_key
from srsb_jax.samplers.tiling import MASSIVE_UNITS, Footprint, cores, power_of_two

_ACCELERATOR_PATHS = 2**16
_HANDED_OVER = 2**26  # paths times units times periods: about a second on one core
_MOST_LAUNCHES = 16
_MOST_PORTIONS = 32  # of replays, in a chunk on a CPU
_CPU_MEMORY = 3 * 2**29  # more makes a CPU no faster, once every core has a chunk
_UNKNOWN_MEMORY = 8 * 2**30


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where and in what portions a run is done. None of it changes the draws.

    Args:
        memory: bytes of working memory for this process, beside the population and the results.
            By default half of what is free on each accelerator; on a CPU, 1.5 GiB or what keeps every core busy,
            but at most a quarter of the memory.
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
        if self.devices is not None and not _are_devices(self.devices):
            raise InputError("devices must be a list of JAX devices, such as jax.devices()[:2].")


def _are_devices(value: object) -> bool:
    return isinstance(value, Sequence) and len(value) > 0 and all(isinstance(each, jax.Device) for each in value)


class Layout(NamedTuple):
    mesh: Mesh
    paths: int  # on each device
    threads: int  # chunks in flight; one CPU device does not fill the cores by itself
    launches: int = 1  # the most that a thread runs before it hands their results over

    def portions(self, replications: int) -> Iterator[int]:
        """How many chunks go into each handover, without end. The threads get even shares, and so finish together."""
        launches = math.ceil(replications / (self.paths * self.mesh.size))
        handovers = self.threads * math.ceil(launches / (self.threads * self.launches))
        even, left_over = divmod(launches, handovers)
        for number in count():
            yield self.mesh.size * max(1, even + (number < left_over))


def devices_of(compute: Compute) -> list[jax.Device]:
    return list(compute.devices or jax.devices())


@own_settings()
def lay_out(job: Job, replications: int, compute: Compute, jobs: int = 1) -> Layout:
    """`jobs` of about this size run side by side."""
    devices = devices_of(compute)
    local = _on_one_host(devices)
    threads = 1  # across hosts, every process must make the same calls in the same order
    if devices[0].platform == "cpu" and local == len(devices):
        threads = max(1, cores() // local)
    paths = compute.chunk_size
    if paths is None:
        threads, room = _within_budget(job, compute.memory, devices, threads)
        workers = math.ceil(threads / jobs) * len(devices)
        paths = _best_chunk(job, replications, workers, min(room, _ideal_chunk(job, devices[0]), _indexable(job)))
    paths = max(job.least_paths, min(paths, _power_of_two_above(replications)))
    if paths > _indexable(job):
        raise InputError(
            f"A chunk of {paths:,} replications has more numbers than a 32-bit index reaches. "
            f"Give a chunk_size of at most {_indexable(job):,}, or none."
        )
    if paths > job.group:
        paths -= paths % job.group
    launches = 1
    if compute.chunk_size is None:
        units, periods, _, _ = job.program.sizes
        replays = job.program.replays.replays if job.program.replays else 0
        launches = max(1, min(_HANDED_OVER // (paths * (1 + replays) * units * periods), _MOST_LAUNCHES))
    return Layout(Mesh(np.array(devices), (AXIS,)), paths, threads, launches)


@own_settings()
def in_portions(job: Job, replications: int, compute: Compute) -> Job:
    """With its replays, if it has any, in portions like the chunks of a plain run that has half of the memory."""
    if job.program.replays is None:
        return job
    count = job.program.replays.replays
    devices = devices_of(compute)
    plain = replace(job, program=job.program._replace(replays=None, recorders=job.program.recorders[:1]))
    threads = cores() if devices[0].platform == "cpu" else 1
    room = _within_budget(plain, compute.memory, devices, threads)[1] // 2
    needed = _power_of_two_above(count * min(replications, compute.chunk_size or replications))
    portion = power_of_two(max(2, min(room, needed, _ideal_chunk(plain, devices[0]), _indexable(plain))))
    if job.has_many_units and devices[0].platform == "cpu":
        portion = 1
    return replace(job, program=job.program._replace(replays=Replaying(count, portion)))


def _indexable(job: Job) -> int:
    """The most paths whose variables, in two blocks of whole words, can be gathered by flat indices of type int32."""
    units, _, variables, _ = job.program.sizes
    most = (2**31 - 1) // ((units + 64) * max(2, variables))
    if job.has_many_units:  # its indices stay within one path
        return max(most, job.least_paths)
    if most < job.least_paths:
        raise InputError(f"{units:,} units are too many for {variables} balancing variables. Balance on fewer.")
    return most


def _on_one_host(devices: Sequence[jax.Device]) -> int:
    return max(1, len(devices) // len({device.process_index for device in devices}))


def _within_budget(job: Job, budget: float | None, devices: Sequence[jax.Device], threads: int) -> tuple[int, int]:
    """How many of the `threads` the memory allows, and how many paths in each chunk."""
    local = _on_one_host(devices)
    fixed, per_path = working_memory(job)
    smallest = local * (fixed + job.least_paths * per_path)
    memory = budget or default_memory(devices, threads * smallest) * (1 if devices[0].platform == "cpu" else local)
    if budget and smallest > budget:
        raise InputError(
            f"The smallest chunk needs about {smallest:,} bytes, more than memory={memory:,.0f}. "
            "Raise the budget, or balance on fewer lags."
        )
    threads = min(threads, max(1, int(memory // smallest)))
    return threads, max(1, int(memory / (local * threads) - fixed) // per_path)


def _ideal_chunk(job: Job, device: jax.Device) -> int:
    """On a CPU, enough paths to share the cost of the pool and few enough to stay near the cache."""
    if device.platform != "cpu":
        return _ACCELERATOR_PATHS
    if replays := job.program.replays:
        return max(2, min(1024, _MOST_PORTIONS * replays.portion // replays.replays))
    if job.program.runs_in_turn:  # a few seconds' work
        return max(16, 2**23 // job.program.sizes.units)
    return min(1024, max(128, 2**20 // job.program.sizes.units))


def _best_chunk(job: Job, replications: int, workers: int, most: int) -> int:
    """As a rule a power of two, so that runs of other sizes find the program compiled."""
    if job.program.sizes.units <= MASSIVE_UNITS:
        return min(power_of_two(most), _power_of_two_above(math.ceil(replications / workers)))
    # Here a padded path would cost more than another program.
    rounds = math.ceil(replications / (workers * most))
    return math.ceil(replications / (workers * rounds))


def _power_of_two_above(least: int) -> int:
    return power_of_two(2 * least - 1)


def chunks_of(start: int, stop: int, paths: int, group: int) -> Iterator[tuple[int, int]]:
    """Each chunk's first replication and length. A chunk is whole groups, from before `start` if need be, or in one."""
    has_whole_groups = paths > group
    first = start - start % group if has_whole_groups else start
    while first < stop:
        length = min(paths, stop - first)
        if not has_whole_groups:
            length = min(length, group - first % group)
        yield first, length
        first += length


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
    transformed = (
        0
        if kernel.balancing.takes_rows
        else variables * units + 2 * sum(map(np.size, jax.tree.leaves(job.inputs.state.memory)))
    )
    recorded = sum(recorder.floats(program.sizes) for recorder in program.recorders)
    # What the scan carries is there twice: before a period, and after it.
    scanning = Footprint(0, 4 * units + population + 2 * past + transformed + recorded)
    total = scanning + kernel.scheme.footprint(kernel.search, units, variables)
    if program.replays is not None:
        replays, portion = program.replays
        of_a_replay = total.per_path - sum(recorder.floats(program.sizes) for recorder in program.recorders[1:])
        its_totals = program.recorders[0].floats(program.sizes._replace(units=0))
        total += Footprint(total.fixed + portion * of_a_replay, replays * its_totals)
    size = jax.dtypes.canonicalize_dtype(float).itemsize
    return size * total.fixed, size * total.per_path


class Replications(NamedTuple):
    """How many paths are drawn, from which random numbers, and where."""

    number: int
    key: np.ndarray
    independent: bool
    compute: Compute

    @classmethod
    def checked(cls, number: int, seed: Seed, independent: bool, compute: Compute | None) -> "Replications":
        validate.one_of("value of independent", independent, (False, True))
        compute = validate.instance("compute", compute or Compute(), Compute, "Compute(...)")
        return cls(number, seed_key(seed), bool(independent), compute)

    def on_stream(self, stream: int) -> "Replications":
        """With random numbers that are independent of these, and of the other streams."""
        return self._replace(key=derived_key(self.key, stream))
