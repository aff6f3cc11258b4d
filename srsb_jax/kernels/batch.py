"""The kernel, for a batch of replications. Simulations, randomization tests and live periods all run it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.computing.arrays import Tensor
from srsb_jax.design.balancing import Balancing, Window
from srsb_jax.design.variables import Variables, balancing_variables, first_memory, later_memory
from srsb_jax.kernels.state import Revision, State, Timeline
from srsb_jax.schemes.batch import Address, Balance, BatchScheme, Fault, Parameters, Search, Split


class Step(NamedTuple):
    """How a period's assignment came about."""

    variables: Variables
    fault: Int[Array, " paths"]  # a `Fault`, or 0
    balance: Balance


class Overrides(NamedTuple):
    """What sets a period apart from the usual one.

    Attributes:
        draws: false if it keeps the last assignment.
        revision: how what was known at the time differs from the state.
        given: its assignment, which is then measured and not drawn.
        crosses: true if the arms that it keeps trade places.
    """

    draws: Bool[Array, ""] | None = None
    revision: Revision | None = None
    given: Array | None = None
    crosses: Bool[Array, ""] | None = None


@dataclass(frozen=True)
class BatchKernel:
    """All that shapes the compiled kernel. Its arrays are the `Parameters`."""

    window: Window
    balancing: Balancing
    scheme: BatchScheme
    search: Search

    def with_workload(self, **changes: Any) -> Self:
        return replace(self, search=self.search._replace(workload=self.search.workload._replace(**changes)))

    def init(self, history: Float[Tensor, "periods units"], covariates: int) -> State:
        """One path before period 0. `State.repeated` makes a batch of it, and `begin` comes last."""
        known, units = history.shape
        nobody = np.zeros(units, np.int8)
        timeline = Timeline.of_arrays(known, history, np.zeros((1, covariates, units), history.dtype))
        state = timeline.state_at(self.window, 0, self.scheme.split_of(nobody, nobody))
        return state._replace(memory=history[None] if self.balancing.has_state else None)

    def begin(self, state: State) -> State:
        """With the balancing's first state, in place of the history that it is made from."""
        if state.memory is None:
            return state
        reported = max(0, state.memory.shape[1] - self.window.delay)
        memory = first_memory(self.balancing, state.memory[:, :reported])
        return state._replace(memory=memory, current_memory=memory)

    def assign(
        self,
        parameters: Parameters,
        address: Address,
        state: State,
        covariates: Float[Array, "covariates units"],
        overrides: Overrides,
    ) -> tuple[State, Step]:
        """Build the balancing variables from the past, and draw the period's split into `state.current`."""
        state = state._replace(current_covariates=covariates)
        previous = state.previous
        pasts = state.visible(self.window, overrides.revision)
        memory = later_memory(self.balancing, state.memory, pasts)
        variables_of = partial(balancing_variables, self.balancing, memory)
        if self.balancing.is_built_in:  # the user's own is traced for all the units
            variables_of = partial(self.scheme.seen, parameters, variables_of=variables_of)
        variables, invalid = variables_of(pasts)

        def draw() -> tuple[Split, Balance]:
            if overrides.given is None:
                return self.draw(parameters, address, variables, previous)
            given = self.scheme.follow(address.period, variables, previous, overrides.given[None])
            before, now = (jnp.asarray(each.assignment) for each in (previous, given))
            return given, self.scheme.measure(parameters, address.period, variables, before, now)

        def keep() -> tuple[Split, Balance]:
            return previous, Balance.undrawn(len(invalid))

        split, balance = draw() if overrides.draws is None else lax.cond(overrides.draws, draw, keep)
        if overrides.crosses is not None:
            arms = jnp.asarray(split.assignment)
            split = split._replace(assignment=arms ^ overrides.crosses.astype(arms.dtype))
        fault = jnp.where(invalid, np.int8(Fault.BALANCING), np.int8(0) if split.fault is None else split.fault)
        return state._replace(current=split, current_memory=memory), Step(variables, fault, balance)

    def draw(
        self, parameters: Parameters, address: Address, variables: Variables, previous: Split
    ) -> tuple[Split, Balance]:
        return self.scheme.draw(self.search, parameters, address, variables, previous)

    def observe(self, state: State, outcomes: Float[Array, "paths units"]) -> State:
        """End the period with its outcomes."""
        return state.after(outcomes)
