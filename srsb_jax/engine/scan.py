"""The one loop: build the balancing variables from the past, draw an assignment, observe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from srsb_jax.design.lags import Window
from srsb_jax.design.past import Visible, balancing_variables, fill_unreported
from srsb_jax.design.rule import Rule
from srsb_jax.design.step import Address, Balance, Method, block_members, measure, step
from srsb_jax.estimators.adjustment import Fit, adjust, push, start_fit
from srsb_jax.estimators.contrasts import Totals, cell_members, cell_totals
from srsb_jax.estimators.plugin import plugin_variance
from srsb_jax.populations.source import Mechanism


class Program(NamedTuple):
    """All that shapes the compiled code. It holds no data, effect or threshold."""

    mechanism: Mechanism
    units: int
    periods: int
    variables: int
    cells: int
    window: Window
    transform: Callable[[Any], Any] | None
    method: Method
    adjust: bool
    plugin: bool = False
    keep_assignments: bool = False
    keep_outcomes: bool = False
    follow: bool = False  # measure the observed assignments instead of drawing


class Inputs(NamedTuple):
    """The program's arguments. A gain and an offset turn standardized values into the design's `View`."""

    data: Any
    rule: Rule
    history: Any  # (lags + delay, units), as the design sees it
    known: Any
    gain: Any
    offsets: Any  # (periods,)
    covariate_gains: Any  # (covariates, 1)
    covariate_offsets: Any  # (periods, covariates, 1)
    fit_history: Any  # (1 + carryover, units)
    slope: Any
    orders: Any
    observed: Any = None  # (periods, units): the assignments of the experiment under test
    revisions: Any = None  # what to add to the visible outcomes and covariates to get those known at the time
    counted: Any = None  # (periods, units): those in the estimate, if not all


class Trace(NamedTuple):
    """What happened, with paths and periods as the leading axes. Parts that were not asked for are `None`."""

    totals: Totals
    balance: Balance
    invalid: Any
    overlap: Any  # cell sums of the observed assignment
    plugin: Any
    assignments: Any
    outcomes: Any
    variables: Any


class _Carry(NamedTuple):
    state: Any
    previous: Array
    outcomes: Array
    treatments: Array
    covariates: Array
    fit: Fit | None


def run_paths(program: Program, paths: int, inputs: Inputs, key: Array, first: Array, count: Array) -> Trace:
    """Run replications `first` to `first + paths`, of which the first `count` are wanted."""
    mechanism, window = program.mechanism, program.window
    respond = jax.vmap(mechanism.respond, in_axes=(None, 0, 0, 0, None))

    def one_period(carry: _Carry, period: Array) -> tuple[_Carry, Trace]:
        covariates = mechanism.covariates(inputs.data, period)
        seen = push(carry.covariates, covariates * inputs.covariate_gains + inputs.covariate_offsets[period])
        known = jnp.clip(inputs.known + period - window.delay, 0, window.outcomes)
        past = Visible(
            carry.outcomes[:, : window.outcomes], carry.treatments[:, : window.treatments], seen, period, known
        )
        if inputs.revisions is not None:
            past = past._replace(
                outcomes=fill_unreported(past.outcomes + inputs.revisions[0][period]),
                covariates=fill_unreported(past.covariates + inputs.revisions[1][period]),
            )
        variables, invalid = balancing_variables(past, program.transform)

        if program.follow:
            assignment = inputs.observed[period][None]
            balance = measure(inputs.rule, period, variables, carry.previous, assignment)
        else:
            address = Address(key, inputs.orders, first, count, period)
            assignment, balance = step(program.method, inputs.rule, address, variables, carry.previous)

        state, residuals, shifts = respond(inputs.data, carry.state, carry.previous, assignment, period)
        outcomes = residuals + shifts
        counted = None if inputs.counted is None else inputs.counted[period]
        members = cell_members(program.cells, carry.previous, assignment, counted)
        fit, adjusted = carry.fit, residuals
        if fit is not None:
            fit, adjusted = adjust(fit, inputs.slope, residuals, covariates, members, period)
        blocks = block_members(inputs.rule, carry.previous)
        blocks = blocks if counted is None else blocks & counted
        trace = Trace(
            totals=cell_totals(adjusted, members),
            balance=balance if program.follow else balance._replace(distance=None, threshold=None, draws=None),
            invalid=invalid,
            overlap=None
            if inputs.observed is None
            else cell_totals(inputs.observed[period].astype(float), members).sums,
            plugin=plugin_variance(variables, outcomes, assignment, blocks, balance) if program.plugin else None,
            assignments=assignment if program.keep_assignments else None,
            outcomes=outcomes if program.keep_outcomes else None,
            variables=variables.stacked() if program.follow else None,
        )
        remembered = push(carry.outcomes, outcomes * inputs.gain + inputs.offsets[period], axis=1)
        return _Carry(state, assignment, remembered, push(carry.treatments, assignment, axis=1), seen, fit), trace

    def for_each_path(value: Array) -> Array:
        return jnp.broadcast_to(value, (paths, *jnp.shape(value)))

    covariate_count, dtype = len(inputs.covariate_gains), inputs.history.dtype
    start = _Carry(
        state=jax.tree.map(for_each_path, mechanism.start(inputs.data)),
        previous=jnp.zeros((paths, program.units), bool),
        outcomes=for_each_path(inputs.history),
        treatments=jnp.zeros((paths, window.treatments and window.treatments + window.delay, program.units), dtype),
        covariates=jnp.zeros((window.covariates, covariate_count, program.units), dtype),
        fit=start_fit(inputs.fit_history, paths, covariate_count) if program.adjust else None,
    )
    trace = lax.scan(one_period, start, jnp.arange(program.periods, dtype=jnp.int32))[1]
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), trace)
