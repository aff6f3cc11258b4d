"""Run jobs' replications in chunks, in order, on every device."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import islice, pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.jax_settings import own_settings
from srsb_jax.engine.compiling import Scan, compiled_scan, mesh_of
from srsb_jax.engine.job import Job
from srsb_jax.engine.layout import Replications, chunks_of, devices_of, in_portions, lay_out
from srsb_jax.engine.premixing import premixed
from srsb_jax.engine.reducing import Packed, Records, Reduced, Reduction, reduce, unreduced
from srsb_jax.engine.stand_in import or_stand_in
from srsb_jax.estimators.recording import Recorder, Trace

T = TypeVar("T")
if TYPE_CHECKING:
    from tqdm import tqdm


class Request(NamedTuple):
    """A job's replications from `start` on. With a `reduction`, the job must be one of whole experiments."""

    job: Job
    replications: Replications
    start: int = 0
    reduction: Reduction | None = None

    @property
    def reduces_on_device(self) -> bool:
        return self.reduction is not None and not (self.job.is_brief or self.reduction.needs_host)


class Chunk(NamedTuple):
    """Consecutive paths of the request with this index, as NumPy's arrays. The trace lacks what was reduced."""

    request: int
    trace: Trace
    reduced: Reduced


class _Launch(NamedTuple):
    """What one call of a `Scan` gave, with its padding. The records are in the order of their recorders."""

    records: list[Tree]
    packed: Packed | None


class _Output(NamedTuple):
    """Consecutive launches of a request. `spans` has the first replication and the length of each device's chunk."""

    request: int
    spans: list[tuple[int, int]]
    recorders: list[Recorder]
    launches: list[_Launch]


def run(requests: Sequence[Request], label: str = "") -> Iterator[Chunk]:
    """Short requests run side by side. Other threads only start the devices and wait; all else is done in this one."""
    requests = [each._replace(job=_shaped(each.job, each.replications)) for each in requests]
    layouts = [
        lay_out(each.job, each.replications.number, each.replications.compute, len(requests)) for each in requests
    ]

    def calls() -> Iterator[Callable[[], _Output]]:
        for index, (request, layout) in enumerate(zip(requests, layouts, strict=True)):
            job, replications, start, reduction = request
            if start >= replications.number:
                continue
            on_device = reduction if request.reduces_on_device else None
            execute = compiled_scan(premixed(job), layout.paths, layout.mesh, replications.key, on_device)
            execute = or_stand_in(execute)
            waiting = chunks_of(start, replications.number, layout.paths, job.group)
            portions = layout.portions(replications.number - start)
            while spans := list(islice(waiting, next(portions))):
                yield partial(_run_chunks, index, layout.mesh.size, execute, spans)

    total = sum(each.replications.number for each in requests)
    done = sum(each.start for each in requests)
    with progress_bar(requests[0].replications.compute.progress, total, "replication", label, done) as bar:
        for output in in_threads(calls(), min(layout.threads for layout in layouts)):
            request = requests[output.request]
            bar.update(sum(first + count - max(first, request.start) for first, count in output.spans))
            yield _on_the_host(output, request, layouts[output.request].paths)


def _shaped(job: Job, replications: Replications) -> Job:
    compute = replications.compute
    return in_portions(job.shaped_for(devices_of(compute)[0]), replications.number, compute)


@own_settings()
def _run_chunks(index: int, devices: int, execute: Scan, spans: list[tuple[int, int]]) -> _Output:
    idle = [(0, 0)] * (-len(spans) % devices)
    launches = []
    for chunks in np.array(spans + idle, np.int32).reshape(-1, devices, 2):
        trace, packed = execute(chunks)
        launches.append(_awaited(_Launch(list(trace.values()), packed)))
    return _Output(index, spans, list(trace), launches)


def _wanted_rows(spans: list[tuple[int, int]], start: int, paths: int) -> slice | np.ndarray:
    """Of the chunks' `paths` laid end to end, those that are no padding and do not lie before `start`."""
    by_chunk = [
        range(place * paths + max(0, start - first), place * paths + count)
        for place, (first, count) in enumerate(spans)
    ]
    if all(earlier.stop == later.start for earlier, later in pairwise(by_chunk)):
        return slice(by_chunk[0].start, by_chunk[-1].stop)  # which copies nothing
    return np.concatenate([np.arange(each.start, each.stop) for each in by_chunk])


@own_settings()
def _on_the_host(output: _Output, request: Request, paths: int) -> Chunk:
    rows = _wanted_rows(output.spans, request.start, paths)
    periods = request.job.periods

    def fetched(*parts: Tensor) -> np.ndarray:
        joined = np.asarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)
        return joined[rows]

    records, packed = jax.tree.map(fetched, *output.launches)
    trace = {
        recorder: jax.tree.map(lambda part: part[:, :periods], record) if recorder.is_by_period else record
        for recorder, record in zip(output.recorders, records, strict=True)
    }
    if request.reduction is not None and packed is None:
        packed = reduce(request.reduction, Records.of(trace), periods)
        trace = unreduced(trace)
    return Chunk(output.request, trace, {} if packed is None else packed.unpacked(periods))


def in_threads(calls: Iterable[Callable[[], T]], threads: int) -> Iterator[T]:
    """The results in order. One call more than there are threads keeps them busy while the caller works."""
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    in_flight = threads + 1
    waiting = iter(calls)
    pending: deque[Future[T]] = deque()

    def as_here(call: Callable[[], T]) -> T:
        with jax.enable_x64(x64):  # the caller's setting does not reach other threads by itself
            return call()

    pool = ThreadPoolExecutor(threads)
    try:
        while True:
            pending.extend(pool.submit(as_here, call) for call in islice(waiting, in_flight - len(pending)))
            if not pending:
                return
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=jax.process_count() == 1)  # all hosts must make the same calls


@own_settings()
def retrace(job: Job, assignments: np.ndarray) -> Trace:
    """The one path of `assignments[unit, period]`, in float64, and on the CPU if JAX has that back end."""
    try:
        devices = jax.local_devices(backend="cpu")
    except RuntimeError:
        devices = jax.local_devices()
    job = job.with_inputs(followed=assignments.T).shaped_for(devices[0]).for_one_path()
    with jax.enable_x64(True):
        execute = compiled_scan(job, 1, mesh_of(devices[0]), np.zeros(2, np.uint32))
        trace, _ = execute(np.array([[0, 1]], np.int32))
    return {recorder: jax.tree.map(np.asarray, record) for recorder, record in trace.items()}


def _awaited(records: Tree) -> Tree:
    """Once the devices are done with them. Those of several hosts are gathered."""
    leaves = jax.tree.leaves(records)
    if leaves[0].is_fully_addressable:
        for leaf in leaves:
            leaf.copy_to_host_async()
        return jax.block_until_ready(records)
    from jax.experimental import multihost_utils

    try:
        return multihost_utils.process_allgather(records, tiled=True)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise RuntimeError(
            "Results could not be gathered from all hosts; a process was probably lost. "
            "Start every process again. With a checkpoint, the run resumes where it stopped."
        ) from error


def progress_bar(show: bool | None, total: int, unit: str, label: str = "", done: int = 0) -> "tqdm":
    """A text bar, which needs no notebook extension and is drawn in place in notebooks too.

    With `show` left open, it appears after two seconds if somebody is likely to be watching.
    """
    from tqdm import tqdm

    is_attended = "ipykernel" in sys.modules or sys.stderr.isatty()
    is_wanted = is_attended if show is None else show
    hidden = not is_wanted or jax.process_index() > 0
    return tqdm(None, label, total, initial=done, unit=unit, disable=hidden, delay=0 if show else 2, leave=False)
