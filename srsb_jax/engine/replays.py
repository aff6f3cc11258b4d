"""The exact test of every replication, within the program that simulates it.

Under the null of no effect, a replication's outcomes would have been the same under any other assignment. So once a
chunk has run, its outcomes are a table for each replication, and the same scan replays the design on those tables.
The replays of all replications are numbered in one row, and run a portion at a time.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped, UInt32

from srsb_jax.aliases import Tree
from srsb_jax.engine.recorders import Replays
from srsb_jax.engine.scan import Inputs, Program, run_paths, run_together, scan_until
from srsb_jax.estimators.totals import Totals
from srsb_jax.populations.source import OutcomeTable, PathData, Response, Situation
from srsb_jax.samplers.seeds import population_keys


class _Experiments(NamedTuple):
    """What a chunk's replications observed, and which of them each path replays. Covariates may be shared by all."""

    outcomes: Float[Array, "replications periods units"]
    arms: Shaped[Array, "replications periods units"]
    covariates: Float[Array, "*replications periods covariates units"]
    history: Float[Array, "replications history units"] | None
    replayed: Int[Array, "*paths"] | None = None


@dataclass(frozen=True)
class _AsObserved(OutcomeTable):
    """A `Mechanism` on `_Experiments`, whose outcomes ignore the assignment."""

    def for_paths(self, data: Tree, keys: Array) -> PathData:
        axes = _Experiments(None, None, None, None, replayed=0)  # type: ignore[arg-type]
        history = None if data.history is None else data.history[data.replayed]
        return PathData(data, axes, 0 if data.covariates.ndim == 4 else None, history)

    def covariates(self, data: Tree, period: Array) -> Array:
        return data.covariates[data.replayed, period] if data.covariates.ndim == 4 else data.covariates[period]

    def respond(self, data: Tree, state: Tree, situation: Situation) -> tuple[Tree, Response]:
        outcomes, arms = (table[:, situation.period][data.replayed] for table in (data.outcomes, data.arms))
        return state, Response(outcomes, outcomes, received=arms)


def run_with_replays(
    program: Program, paths: int, inputs: Inputs, key: UInt32[Array, " 2"], chunk: Int[Array, " 2"]
) -> tuple[Tree, ...]:
    """As `run_paths`. The record of `Replays` becomes their `Totals`, `(paths, periods, replays, ...)`."""
    records = list(run_paths(program, paths, inputs, key, chunk))
    if program.replays is not None:
        place = program.recorders.index(Replays())
        outcomes, arms = records[place]
        experiments = _Experiments(outcomes, arms, *_covariates_and_history(program, paths, inputs, key, chunk[0]))
        records[place] = _replayed(program, inputs, experiments, inputs.recorded[place], chunk)
    return tuple(records)


def _covariates_and_history(
    program: Program, paths: int, inputs: Inputs, key: UInt32[Array, " 2"], first: Int[Array, ""]
) -> tuple[Array, Array | None]:
    mechanism = program.mechanism
    replications = first.astype(jnp.uint32) + lax.iota(np.uint32, paths)
    population = mechanism.for_paths(inputs.population, population_keys(key, replications))
    by_period = jax.vmap(mechanism.covariates, (None, 0))
    if population.covariate_axis is not None:
        by_period = jax.vmap(by_period, (population.axes, None))
    return by_period(population.data, lax.iota(np.int32, program.sizes.periods)), population.history


def _replayed(
    program: Program, inputs: Inputs, experiments: _Experiments, key: UInt32[Array, " 2"], chunk: Int[Array, " 2"]
) -> Totals:
    """Replay m of replication r has the number r * count + m, and so the same draws in any chunk."""
    assert program.replays is not None
    count, portion = program.replays
    paths = len(experiments.outcomes)
    of_replays = program._replace(mechanism=_AsObserved(), recorders=program.recorders[:1], replays=None)
    first = chunk[0] * count
    stop = first + chunk[1] * count
    # A portion must begin where a group that shares its candidates does.
    alignment = min(portion, program.kernel.search.workload.group)
    lead = first % alignment

    def one_portion(_: None, number: Int[Array, ""]) -> tuple[None, Totals]:
        start = first - lead + number * portion
        replayed = (start + lax.iota(np.int32, portion)) // count - chunk[0]
        population = experiments._replace(replayed=replayed.clip(0, paths - 1))
        own = inputs._replace(population=population, recorded=inputs.recorded[:1])
        return None, run_together(of_replays, portion, own, key, jnp.stack([start, stop - start]))[0]

    needed = (lead + stop - first + portion - 1) // portion
    room = math.ceil((alignment - 1 + paths * count) / portion)
    _, by_portion = scan_until(one_portion, None, needed, room)

    def by_replication(part: Array) -> Array:
        wanted = lax.dynamic_slice_in_dim(part.reshape(-1, *part.shape[2:]), lead, paths * count)
        return wanted.reshape(paths, count, *part.shape[2:]).swapaxes(1, 2)

    return jax.tree.map(by_replication, by_portion)
