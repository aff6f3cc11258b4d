"""Run a job's replications in chunks, in order, on every device."""

import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from srsb_jax.engine.compiling import AXIS, compiled, replicate
from srsb_jax.engine.job import Job
from srsb_jax.engine.layout import Compute, chunks_of, lay_out
from srsb_jax.engine.scan import Trace


def run(job: Job, key: np.ndarray, stop: int, compute: Compute, *, start: int = 0, label: str = "") -> Iterator[Trace]:
    """The traces of replications `start` up to `stop`, as NumPy arrays, a chunk at a time."""
    if start >= stop:
        return
    layout = lay_out(job, stop, compute)
    execute = compiled(job.program, layout.paths, layout.mesh, *replicate((job.inputs, key), layout.mesh))
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def one_call(chunks: list[tuple[int, int]]) -> Trace:
        with jax.enable_x64(x64):  # the caller's setting does not reach other threads by itself
            trace = _fetch(execute(np.array(chunks + [(0, 0)] * (layout.mesh.size - len(chunks)), np.int32)))
        rows = [
            device * layout.paths + np.arange(max(0, start - first), count)
            for device, (first, count) in enumerate(chunks)
        ]
        kept = slice(rows[0][0], rows[0][-1] + 1) if len(rows) == 1 else np.concatenate(rows)
        return jax.tree.map(lambda part: part[kept], trace)

    waiting = chunks_of(start, stop, layout.paths, job.program.method.group)
    pending: deque[Future[Trace]] = deque()
    pool = ThreadPoolExecutor(layout.threads)
    try:
        with progress_bar(compute.progress, total=stop, initial=start, desc=label, unit="path") as bar:
            while True:
                # One chunk more than there are threads keeps them busy while the caller works on a result.
                while len(pending) < layout.threads + (layout.threads > 1) and (
                    chunks := list(islice(waiting, layout.mesh.size))
                ):
                    pending.append(pool.submit(one_call, chunks))
                if not pending:
                    return
                trace = pending.popleft().result()
                bar.update(len(trace.invalid))
                yield trace
    finally:
        pool.shutdown(cancel_futures=True)


def retrace(job: Job) -> Trace:
    """One path that follows the observed assignments, in float64, and on the CPU if JAX has that back end."""
    try:
        devices = jax.local_devices(backend="cpu")
    except RuntimeError:
        devices = jax.local_devices()
    mesh = Mesh(np.array(devices[:1]), (AXIS,))
    with jax.enable_x64(True):
        arguments = replicate((job.inputs, np.zeros(2, np.uint32)), mesh)
        return _fetch(compiled(job.program._replace(follow=True), 1, mesh, *arguments)(np.int32([[0, 1]])))


def progress_bar(show: bool | None, **options: Any) -> Any:
    """A text bar, which needs no notebook extension and is drawn in place in notebooks too."""
    from tqdm import tqdm

    attended = "ipykernel" in sys.modules or sys.stderr.isatty()
    hidden = not (attended if show is None else show) or jax.process_index() > 0
    return tqdm(disable=hidden, delay=0 if show else 2, leave=False, **options)


def _fetch(trace: Trace) -> Trace:
    if trace.invalid.is_fully_addressable:
        return jax.tree.map(np.asarray, trace)
    try:
        return multihost_utils.process_allgather(trace, tiled=True)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise RuntimeError(
            "Results could not be gathered from all hosts; a process was probably lost. "
            "Start every process again. With a checkpoint, the run resumes where it stopped."
        ) from error
