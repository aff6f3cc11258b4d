"""Shuffle a table once, so that the strip search need not gather its units in every period. The draws are the same."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor, aligned_empty
from srsb_jax.engine.job import Job
from srsb_jax.engine.placing import once
from srsb_jax.samplers.tiling import cores


def premixed(job: Job) -> Job:
    """With the units in the order of the strip search, if nothing in the job can tell."""
    inputs = job.inputs
    mixing = inputs.parameters.mixing
    if mixing is None or not _ignores_order(job):
        return job

    order = np.asarray(mixing.units)
    name_of_order = once(order, "digest", lambda: hashlib.sha256(order.data).digest())

    def mixed(values: Tensor) -> np.ndarray:
        purpose = name_of_order, jax.dtypes.canonicalize_dtype(values.dtype)
        return once(values, purpose, lambda: _gathered(np.asarray(values), order))

    table = inputs.population
    state = inputs.state
    names = ("outcomes", "treatments", "covariates", "current_covariates")
    queues: dict[str, Tree] = {name: mixed(getattr(state, name)) for name in names}
    recorders = zip(job.program.recorders, inputs.recorded, strict=True)
    return job.with_inputs(
        recorded=tuple(recorder.shuffled(data, np.asarray(mixing.places), mixed) for recorder, data in recorders),
        population=table._replace(residuals=mixed(table.residuals), covariates=mixed(table.covariates)),
        state=state._replace(**queues, forecast=state.forecast and state.forecast.by_unit(mixed)),
        parameters=inputs.parameters._replace(mixing=None),
    )


def _gathered(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """`values[..., order]` in JAX's precision. The cores share the rows, since nothing else can start before."""
    if not values.size:
        return values
    order = order.astype(np.intp)
    result = aligned_empty(values.shape, jax.dtypes.canonicalize_dtype(values.dtype))

    def gather(row: tuple[int, ...]) -> None:
        values[row].astype(result.dtype, copy=False).take(order, out=result[row], mode="clip")

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(gather, np.ndindex(values.shape[:-1])))
    return result


def _ignores_order(job: Job) -> bool:
    inputs = job.inputs
    recorders = zip(job.program.recorders, inputs.recorded, strict=True)
    return (
        job.program._replace(recorders=()).is_built_in
        and not inputs.state.previous.assignment.any()  # its split is then the same in any order
        and all(each is None for each in (inputs.counted, inputs.followed, inputs.revisions))
        and all(recorder.allows_shuffling(data) for recorder, data in recorders)
    )
