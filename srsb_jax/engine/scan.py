"""The one loop: build the balancing variables from the past, draw an assignment, observe, record."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped, UInt32

from srsb_jax.aliases import Tree
from srsb_jax.design.drawing import Address, Balance, Drawn, Method
from srsb_jax.design.lags import Transform, Window
from srsb_jax.design.lens import Lens, Memory
from srsb_jax.design.past import Variables, balancing_variables
from srsb_jax.design.rule import Rule
from srsb_jax.design.slotted import assignment_type
from srsb_jax.design.step import block_members, measure, step
from srsb_jax.estimators.recording import Period, Recorder, Sizes
from srsb_jax.populations.source import Mechanism
from srsb_jax.sampling.arrays import Tensor
from srsb_jax.sampling.orders import Orders


class Program(NamedTuple):
    """All that shapes the compiled code. It holds no data, effect or threshold."""

    mechanism: Mechanism
    sizes: Sizes
    window: Window
    transform: Transform | None
    method: Method
    recorders: tuple[Recorder, ...]


class Schedule(NamedTuple):
    draws: Bool[Tensor, " periods"]  # the other periods keep the last assignment
    runs: Bool[Tensor, " periods"]  # in the others nobody is treated, whatever was assigned


class Inputs(NamedTuple):
    """The program's arguments."""

    population: Tree  # the mechanism's data
    lens: Lens
    rule: Rule
    orders: Orders | None
    recorded: tuple[Tree, ...]  # each recorder's data
    periods: Int[Tensor, ""]  # those after this many are padding
    counted: Bool[Tensor, "periods units"] | None = None  # the units in the estimate, if not all
    followed: Shaped[Tensor, "periods units"] | None = None  # assignments to measure, in place of drawing
    schedule: Schedule | None = None  # if not every period draws and runs


class _Carry(NamedTuple):
    population: Tree
    memory: Memory
    last: Drawn
    recorders: tuple[Tree, ...]


def run_paths(
    program: Program, paths: int, inputs: Inputs, key: UInt32[Array, " 2"], chunk: Int[Array, " 2"]
) -> tuple[Tree, ...]:
    """Each recorder's record of `paths` replications. `chunk` has the first one's number, and how many are wanted."""
    mechanism = program.mechanism
    lens = inputs.lens
    rule = inputs.rule
    schedule = inputs.schedule
    recorders = list(zip(program.recorders, inputs.recorded, strict=True))
    respond = jax.vmap(mechanism.respond, in_axes=(None, 0, 0, 0, None))

    def draw(variables: Variables, last: Drawn, number: Array) -> Drawn:
        if inputs.followed is not None:
            given = jnp.asarray(inputs.followed)[number][None].astype(last.assignment.dtype)
            return Drawn(given, last.slots, measure(rule, number, variables, last.assignment, given))
        address = Address(key, inputs.orders, chunk[0], chunk[1] * (number < inputs.periods), number)
        return step(program.method, rule, address, variables, last.blocks)

    def applied(assignment: Array, number: Array) -> Array:
        if schedule is None:
            return assignment
        return assignment * jnp.asarray(schedule.runs)[number]

    def one_period(carry: _Carry, number: Array) -> tuple[_Carry, tuple[Tree, ...]]:
        covariates = mechanism.covariates(inputs.population, number)
        previous = carry.last.assignment
        past = lens.see(program.window, carry.memory, covariates, number)
        variables, invalid = balancing_variables(past, program.transform)

        drawing = partial(draw, variables, carry.last, number)
        if schedule is None:
            drawn = drawing()
        else:
            drawn = lax.cond(schedule.draws[number], drawing, lambda: carry.last)
        assignment, _, balance = drawn

        arms = applied(previous, number - 1), applied(assignment, number)
        population, residuals, shifts = respond(inputs.population, carry.population, *arms, number)
        outcomes = residuals + shifts
        memory = lens.remember(carry.memory, covariates, assignment, outcomes, number)

        blocks = block_members(rule, previous)
        counted = jax.tree.map(lambda table: table[number], inputs.counted)
        period = Period(
            number, covariates, variables, invalid, previous, blocks, assignment, balance, residuals, outcomes, counted
        )
        updates = [
            each.update(data, state, period) for (each, data), state in zip(recorders, carry.recorders, strict=True)
        ]
        states, rows = zip(*updates, strict=True)
        return _Carry(population, memory, drawn._replace(balance=carry.last.balance), states), rows

    nobody = jnp.zeros((paths, program.sizes.units), assignment_type(rule.slots))
    start = _Carry(
        jax.tree.map(lambda x: jnp.broadcast_to(x, (paths, *jnp.shape(x))), mechanism.start(inputs.population)),
        lens.start(program.window, paths),
        Drawn(nobody, None if rule.slots is None else nobody.astype(jnp.int32), Balance.undrawn(paths)),
        tuple(each.start(data, paths, program.sizes) for each, data in recorders),
    )
    end, rows = lax.scan(one_period, start, lax.iota(np.int32, program.sizes.periods))
    return tuple(each.finish(*parts) for each, *parts in zip(program.recorders, end.recorders, rows, strict=True))
