"""Run jobs' replications in chunks, in order, on every device."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.engine.compiling import compiled_scan, mesh_of
from srsb_jax.engine.job import Job
from srsb_jax.engine.layout import Layout, chunks_of, devices_of, lay_out
from srsb_jax.engine.premixing import premixed
from srsb_jax.engine.progress import progress_bar
from srsb_jax.engine.replications import Replications
from srsb_jax.estimators.recording import Trace

T = TypeVar("T")


class Request(NamedTuple):
    """A job's replications from `start` on."""

    job: Job
    replications: Replications
    start: int = 0


def run(requests: Sequence[Request], label: str = "") -> Iterator[tuple[int, Trace]]:
    """Each chunk's trace as NumPy arrays, with the index of its request. Short requests run side by side."""
    requests = [each._replace(job=each.job.shaped_for(devices_of(each.replications.compute)[0])) for each in requests]
    layouts = [lay_out(job, each.number, each.compute, len(requests)) for job, each, _ in requests]

    def calls() -> Iterator[Callable[[], tuple[int, int, Trace]]]:
        for index, (request, layout) in enumerate(zip(requests, layouts, strict=True)):
            job, replications, start = request
            if start >= replications.number:
                continue
            execute = compiled_scan(premixed(job), layout.paths, layout.mesh, replications.key)
            waiting = chunks_of(start, replications.number, layout.paths, job.group)
            while chunks := list(islice(waiting, layout.mesh.size)):
                yield partial(_run_chunks, index, request, layout, execute, chunks)

    total = sum(each.replications.number for each in requests)
    done = sum(each.start for each in requests)
    with progress_bar(requests[0].replications.compute.progress, total, "path", label, done) as bar:
        for index, count, trace in in_threads(calls(), min(layout.threads for layout in layouts)):
            bar.update(count)
            yield index, trace


def _run_chunks(
    index: int, request: Request, layout: Layout, execute: Callable[[np.ndarray], Tree], chunks: list[tuple[int, int]]
) -> tuple[int, int, Trace]:
    """A chunk on each device. Returns the `index`, the number of paths, and their trace without any padding."""
    idle = [(0, 0)] * (layout.mesh.size - len(chunks))
    records = _fetch(execute(np.array(chunks + idle, np.int32)))
    wanted = [np.arange(max(0, request.start - first), count) for first, count in chunks]
    rows = np.concatenate([device * layout.paths + each for device, each in enumerate(wanted)])
    kept = slice(rows[0], rows[-1] + 1) if len(chunks) == 1 else rows  # a slice copies nothing
    trace = {}
    for recorder, record in zip(request.job.program.recorders, records, strict=True):
        periods = slice(request.job.periods) if recorder.is_by_period else ...
        trace[recorder] = jax.tree.map(itemgetter((kept, periods)), record)
    return index, len(rows), trace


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


def retrace(job: Job, assignments: np.ndarray) -> Trace:
    """The one path of `assignments[unit, period]`, in float64, and on the CPU if JAX has that back end."""
    try:
        devices = jax.local_devices(backend="cpu")
    except RuntimeError:
        devices = jax.local_devices()
    job = job.with_inputs(followed=assignments.T).shaped_for(devices[0]).for_one_path()
    with jax.enable_x64(True):
        execute = compiled_scan(job, 1, mesh_of(devices[0]), np.zeros(2, np.uint32))
        records = _fetch(execute(np.array([[0, 1]], np.int32)))
    return dict(zip(job.program.recorders, records, strict=True))


def _fetch(records: Tree) -> Tree:
    """To the host, from all hosts."""
    if jax.tree.leaves(records)[0].is_fully_addressable:
        return jax.tree.map(np.asarray, records)
    from jax.experimental import multihost_utils

    try:
        return multihost_utils.process_allgather(records, tiled=True)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise RuntimeError(
            "Results could not be gathered from all hosts; a process was probably lost. "
            "Start every process again. With a checkpoint, the run resumes where it stopped."
        ) from error
