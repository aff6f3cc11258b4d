"""The one loop: the kernel assigns, the population responds, the kernel observes, and the recorders take notes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.design.rhythm import Rhythm
from srsb_jax.design.variables import is_plain
from srsb_jax.engine.rescaling import Rescaling
from srsb_jax.estimators.recording import Outset, Period, Recorder, Sizes
from srsb_jax.kernels.batch import BatchKernel, Overrides
from srsb_jax.kernels.state import Revision, State
from srsb_jax.populations.source import Mechanism, PathData, Situation
from srsb_jax.samplers.seeds import population_keys
from srsb_jax.schemes.batch import Address, Parameters
from srsb_jax.schemes.halves import block_members

Carry = TypeVar("Carry")

_HUGE_UNITS = 2**26  # a path then takes gigabytes


class Replaying(NamedTuple):
    """How many replays each replication's exact test has, and how many of them all run at once."""

    replays: int
    portion: int = 1024


class Program(NamedTuple):
    """All that shapes the compiled code. It holds no data, effect or threshold."""

    mechanism: Mechanism
    kernel: BatchKernel
    sizes: Sizes
    recorders: tuple[Recorder, ...] = ()
    may_end_early: bool = False  # before the periods that it has room for
    replays: Replaying | None = None

    @property
    def runs_in_turn(self) -> bool:
        """Whether each path reuses the last one's memory, on a CPU. A model's noise is otherwise made once for all."""
        is_on_a_cpu = not self.kernel.search.workload.accelerator
        is_worth_it = self.mechanism.is_table or self.mechanism.is_sampled or self.sizes.units >= _HUGE_UNITS
        return is_on_a_cpu and is_worth_it and self.kernel.search.sampler.halves_by_itself

    @property
    def is_built_in(self) -> bool:
        """Whether it looks its outcomes up in a table, and has no function or weights of the user's."""
        return (
            self.mechanism.is_table
            and is_plain(self.kernel.balancing)
            and not self.kernel.scheme.traced
            and self.kernel.search.version is None
            and not any(recorder.calls_users_code for recorder in self.recorders)
        )


class Schedule(NamedTuple):
    draws: Bool[Tensor, " periods"]  # the other periods keep the last assignment
    runs: Bool[Tensor, " periods"]  # in the others nobody is treated, whatever was assigned
    crosses: Bool[Tensor, " periods"] | None = None  # there the arms that are kept trade places

    @classmethod
    def of(cls, rhythm: Rhythm, periods: int) -> "Schedule":
        time = np.arange(periods)
        return cls(rhythm.draws(time), np.ones(periods, bool), rhythm.crosses(time) if rhythm.crossovers else None)


class Inputs(NamedTuple):
    """The program's arguments.

    Attributes:
        population: the mechanism's data.
        state: where every path starts.
        periods: those after this many are padding.
        recorded: each recorder's data.
        counted: the units in the estimate, if not all.
        followed: assignments to measure, in place of drawing.
        schedule: if not every period draws and runs.
        revisions: if the design saw other values than the population has now.
    """

    population: Tree
    rescaling: Rescaling
    parameters: Parameters
    state: State
    periods: Int[Tensor, ""]
    recorded: tuple[Tree, ...] = ()
    counted: Bool[Tensor, "periods units"] | None = None
    followed: Shaped[Tensor, "periods units"] | None = None
    schedule: Schedule | None = None
    revisions: Revision | None = None


class _Carry(NamedTuple):
    population: Tree
    state: State
    recorders: tuple[Tree, ...]


def run_paths(
    program: Program, paths: int, inputs: Inputs, key: UInt32[Array, " 2"], chunk: Int[Array, " 2"]
) -> tuple[Tree, ...]:
    """Each recorder's record of `paths` replications. `chunk` has the first one's number, and how many are wanted."""
    if paths == 1 or not program.runs_in_turn:
        return run_together(program, paths, inputs, key, chunk)

    def one_path(offset: Int[Array, ""]) -> tuple[Tree, ...]:
        records = run_together(program, 1, inputs, key, chunk + jnp.stack([offset, -offset]))
        return jax.tree.map(lambda part: part[0], records)

    return lax.map(one_path, lax.iota(np.int32, paths))


def run_together(
    program: Program, paths: int, inputs: Inputs, key: UInt32[Array, " 2"], chunk: Int[Array, " 2"]
) -> tuple[Tree, ...]:
    """The same, with all paths in one scan."""
    replications = chunk[0].astype(jnp.uint32) + lax.iota(np.uint32, paths)
    address = Address(key, replications, lax.iota(np.int32, paths) < chunk[1], jnp.asarray(inputs.state.period))
    recorders = list(zip(program.recorders, inputs.recorded, strict=True))

    population = program.mechanism.for_paths(inputs.population, population_keys(key, replications))
    state = inputs.state.repeated(paths, own_covariates=population.covariate_axis is not None)
    history = None
    if population.history is not None:
        history, seen = inputs.rescaling.history(population.history)
        state = state.with_history(seen)
    state = program.kernel.begin(state)
    outset = Outset(paths, program.sizes, jnp.shape(state.current_covariates), history)
    start = _Carry(
        population=jax.vmap(program.mechanism.start, [population.axes], axis_size=paths)(population.data),
        state=state,
        recorders=tuple(recorder.start(data, outset) for recorder, data in recorders),
    )
    one_period = partial(_one_period, program, inputs, population, address)
    if program.may_end_early:
        end, rows = scan_until(one_period, start, inputs.periods, program.sizes.periods)
    else:
        end, rows = lax.scan(one_period, start, lax.iota(np.int32, program.sizes.periods))
    records = zip(recorders, end.recorders, rows, strict=True)
    return tuple(recorder.finish(data, state, its_rows) for (recorder, data), state, its_rows in records)


def scan_until(
    one_step: Callable[[Carry, Array], tuple[Carry, Tree]], start: Carry, steps: Int[Tensor, ""], room: int
) -> tuple[Carry, Tree]:
    """A scan that ends after `steps`, and leaves the rest of its `room` rows at zero."""
    traced = jax.jit(one_step)
    shapes = traced.eval_shape(start, np.int32(0))[1]
    empty = jax.tree.map(lambda row: jnp.zeros((room, *row.shape), row.dtype), shapes)

    def step(number: Array, so_far: tuple[Carry, Tree]) -> tuple[Carry, Tree]:
        carry, row = traced(so_far[0], number)
        return carry, jax.tree.map(
            lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, number, 0), so_far[1], row
        )

    return lax.fori_loop(np.int32(0), steps, step, (start, empty))


def _one_period(
    program: Program, inputs: Inputs, population: PathData, address: Address, carry: _Carry, number: Int[Array, ""]
) -> tuple[_Carry, tuple[Tree, ...]]:
    mechanism, kernel = program[:2]
    schedule = inputs.schedule

    def now(tables: Tree, periods_back: int = 0) -> Tree:
        return jax.tree.map(lambda table: jnp.asarray(table)[number - periods_back], tables)

    if population.covariate_axis is None:
        covariates = mechanism.covariates(population.data, number)
    else:
        covariates = jax.vmap(mechanism.covariates, (population.axes, None))(population.data, number)
    wanted = address.wanted & (number < inputs.periods)
    address = address._replace(wanted=wanted, period=jnp.asarray(carry.state.period))
    overrides = Overrides(
        draws=now(schedule and schedule.draws),
        revision=now(inputs.revisions),
        given=now(inputs.followed),
        crosses=now(schedule and schedule.crosses),
    )
    seen = inputs.rescaling.covariates(covariates, number)
    state, step = kernel.assign(inputs.parameters, address, carry.state, seen, overrides)

    previous = jnp.asarray(state.previous.assignment)
    assignment = jnp.asarray(state.current.assignment)
    applied = previous, assignment
    if schedule is not None:
        applied = previous * now(schedule.runs, 1), assignment * now(schedule.runs)
    axes = Situation(None, population.covariate_axis, 0, 0)  # type: ignore[arg-type]
    respond = jax.vmap(mechanism.respond, (population.axes, 0, axes))
    later, response = respond(population.data, carry.population, Situation(number, covariates, *applied))

    period = Period(
        number=number,
        covariates=covariates,
        variables=step.variables,
        fault=step.fault,
        balance=step.balance,
        previous=previous,
        assignment=assignment,
        received=assignment if response.received is None else response.received,
        slots=state.current.slots,  # type: ignore[arg-type]
        weights=state.current.weights,  # type: ignore[arg-type]
        previous_weights=state.previous.weights,  # type: ignore[arg-type]
        blocks=block_members(inputs.parameters.rule, previous),
        residuals=response.residuals,
        outcomes=response.outcomes,
        modelled=response.modelled,
        effects=response.effects,
        counted=now(inputs.counted),
    )
    recorders = zip(program.recorders, inputs.recorded, carry.recorders, strict=True)
    states, rows = zip(*(recorder.update(data, own, period) for recorder, data, own in recorders), strict=True)
    state = kernel.observe(state, inputs.rescaling.outcomes(response.outcomes, number))
    return _Carry(later, state, states), rows
