"""The one loop: build the balancing variables from the past, draw an assignment, observe, record."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from srsb_jax.aliases import Tree
from srsb_jax.design.lags import Transform, Window
from srsb_jax.design.lens import Lens, Memory
from srsb_jax.design.past import balancing_variables
from srsb_jax.design.rule import Rule
from srsb_jax.design.step import Address, Assignment, Method, block_members, measure, step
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


class Inputs(NamedTuple):
    """The program's arguments."""

    population: Tree  # the mechanism's data
    lens: Lens
    rule: Rule
    orders: Orders | None
    recorded: tuple[Tree, ...]  # each recorder's data
    periods: Int[Tensor, ""]  # those after this many are padding
    counted: Bool[Tensor, "periods units"] | None = None  # the units in the estimate, if not all
    followed: Bool[Tensor, "periods units"] | None = None  # assignments to measure, in place of drawing


class _Carry(NamedTuple):
    population: Tree
    memory: Memory
    previous: Assignment
    recorders: tuple[Tree, ...]


def run_paths(
    program: Program, paths: int, inputs: Inputs, key: UInt32[Array, " 2"], chunk: Int[Array, " 2"]
) -> tuple[Tree, ...]:
    """Each recorder's record of `paths` replications. `chunk` has the first one's number, and how many are wanted."""
    mechanism, lens, rule = program.mechanism, inputs.lens, inputs.rule
    recorders = list(zip(program.recorders, inputs.recorded, strict=True))
    respond = jax.vmap(mechanism.respond, in_axes=(None, 0, 0, 0, None))

    def one_period(carry: _Carry, number: Array) -> tuple[_Carry, tuple[Tree, ...]]:
        covariates, previous = mechanism.covariates(inputs.population, number), carry.previous
        past = lens.see(program.window, carry.memory, covariates, number)
        variables, invalid = balancing_variables(past, program.transform)

        if inputs.followed is None:
            address = Address(key, inputs.orders, chunk[0], chunk[1] * (number < inputs.periods), number)
            assignment, balance = step(program.method, rule, address, variables, previous)
        else:
            assignment = jnp.asarray(inputs.followed)[number][None]
            balance = measure(rule, number, variables, previous, assignment)

        population, residuals, shifts = respond(inputs.population, carry.population, previous, assignment, number)
        outcomes = residuals + shifts
        memory = lens.remember(carry.memory, covariates, assignment, outcomes, number)

        blocks, counted = block_members(rule, previous), jax.tree.map(lambda table: table[number], inputs.counted)
        period = Period(
            number, covariates, variables, invalid, previous, blocks, assignment, balance, residuals, outcomes, counted
        )
        updates = [
            each.update(data, state, period) for (each, data), state in zip(recorders, carry.recorders, strict=True)
        ]
        states, rows = zip(*updates, strict=True)
        return _Carry(population, memory, assignment, states), rows

    start = _Carry(
        jax.tree.map(lambda x: jnp.broadcast_to(x, (paths, *jnp.shape(x))), mechanism.start(inputs.population)),
        lens.start(program.window, paths),
        jnp.zeros((paths, program.sizes.units), bool),
        tuple(each.start(data, paths, program.sizes) for each, data in recorders),
    )
    end, rows = lax.scan(one_period, start, lax.iota(np.int32, program.sizes.periods))
    return tuple(each.finish(*parts) for each, *parts in zip(program.recorders, end.recorders, rows, strict=True))
