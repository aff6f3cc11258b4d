"""The scheme of an experiment in phases. Each has a scheme of its own, and the period chooses among them.

A phase is drawn like an experiment that begins with it: from its own random words, and at first without blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from srsb_jax.computing.arrays import Tensor
from srsb_jax.design.balancing import Pasts
from srsb_jax.design.phases import Phase
from srsb_jax.design.variables import Variables
from srsb_jax.samplers.tiling import Footprint
from srsb_jax.schemes.batch import Address, Balance, BatchScheme, Fitting, Parameters, Search, Seen, Split

T = TypeVar("T")

_KEY_STEP = 0x9E3779B9  # between the keys of one phase and the next


class _Tables(NamedTuple):
    """One phase's arrays.

    Attributes:
        arms, own_arms: from the phase's numbers of the arms to the experiment's, and back.
        members: the places of its units, unless it has all.
    """

    first: Int[Tensor, ""]
    parameters: Parameters
    arms: Int[Tensor, " own_arms"]
    own_arms: Int[Tensor, " arms"]
    members: Int[Tensor, " members"] | None

    def taken(self, values: Tensor) -> Array:
        """Of `values[..., unit]`, those of the members."""
        values = jnp.asarray(values)
        return values if self.members is None else values[..., self.members]

    def placed(self, values: Array, units: int) -> Array:
        """The reverse, with zero for the other units."""
        if self.members is None:
            return values
        return jnp.zeros((*values.shape[:-1], units), values.dtype).at[..., self.members].set(values)

    def arms_of_members(self, assignment: Tensor) -> Array:
        return jnp.asarray(self.own_arms)[self.taken(assignment).astype(jnp.int32)]


@dataclass(frozen=True)
class Phased(BatchScheme):
    """Its `Parameters.tables` are a `_Tables` for each phase.

    Attributes:
        schemes, searches: each phase's.
        arms: how many the experiment has.
    """

    schemes: tuple[BatchScheme, ...]
    searches: tuple[Search, ...]
    arms: int

    name = "phased"

    @classmethod
    def of(cls, phases: Sequence[Phase], fittings: Sequence[Fitting]) -> Fitting:
        """From each phase's own fitting. All go by the smallest group, since they share their chunks of paths."""
        arms = len(phases[0].shares)
        schemes, searches, parameters = zip(*fittings, strict=True)
        tables = tuple(
            _Tables(np.asarray(phase.first, np.int32), own, phase.arms, phase.own_arms(np.arange(arms)), phase.members)
            for phase, own in zip(phases, parameters, strict=True)
        )
        search = min(searches, key=lambda each: (each.sampler.halves_by_itself, each.workload.group))
        search = search._replace(workload=search.workload._replace(group=min(each.workload.group for each in searches)))
        return Fitting(cls(schemes, searches, arms), search, Parameters(parameters[0].rule, None, None, tables))

    def split_of(self, assignment: np.ndarray, slots: np.ndarray) -> Split:
        return Split(assignment[None].astype(bool if self.arms == 2 else np.int8), slots[None].astype(np.int32))

    def seen(self, parameters: Parameters, pasts: Pasts, variables_of: Callable[[Pasts], Seen]) -> Seen:
        """A unit that has not joined yet is no part of the scale on which the others are compared."""
        if all(tables.members is None for tables in parameters.tables):
            return variables_of(pasts)

        def in_phase(_: int, tables: _Tables) -> Seen:
            outcomes, treatments, covariates = map(tables.taken, pasts[:3])
            forecast = pasts.forecast and pasts.forecast.by_unit(tables.taken)
            own, invalid = variables_of(Pasts(outcomes, treatments, covariates, pasts.period, pasts.known, forecast))
            return jax.tree.map(partial(tables.placed, units=pasts.outcomes.shape[-1]), own), invalid

        return _by_phase(in_phase, parameters, pasts.period)

    def draw(
        self, search: Search, parameters: Parameters, address: Address, variables: Variables, previous: Split
    ) -> tuple[Split, Balance]:
        paths, units = previous.assignment.shape

        def in_phase(number: int, tables: _Tables) -> tuple[Split, Balance]:
            key = address.key + np.array([number * _KEY_STEP % 2**32, 0], np.uint32)
            own_address = address._replace(key=key, period=address.period - tables.first)
            own_search = self.searches[number]._replace(workload=search.workload)
            own_variables = jax.tree.map(tables.taken, variables)
            before = self._own_split(number, tables, previous, own_address.period)
            split, balance = self.schemes[number].draw(
                own_search, tables.parameters, own_address, own_variables, before
            )
            arms = jnp.asarray(tables.arms)[jnp.asarray(split.assignment).astype(jnp.int32)]
            slots = jnp.asarray(split.blocks).astype(jnp.int32)
            whole = Split(tables.placed(arms, units).astype(previous.assignment.dtype), tables.placed(slots, units))
            return whole, _in_usual_types(balance, paths)

        return _by_phase(in_phase, parameters, address.period)

    def _own_split(self, number: int, tables: _Tables, previous: Split, period: Array) -> Split:
        """The `previous` one, as that phase's scheme has it. Before its first `period`, nobody was treated."""
        arms = tables.arms_of_members(previous.assignment) * (period > 0)
        slots = tables.taken(previous.blocks) * (period > 0)
        nobody = np.zeros(arms.shape[1], np.int8)
        empty = self.schemes[number].split_of(nobody, nobody)
        empty = jax.tree.map(lambda part: jnp.broadcast_to(part, (len(arms), *part.shape[1:])), empty)
        return empty._replace(
            assignment=arms.astype(empty.assignment.dtype), slots=None if empty.slots is None else slots
        )

    def measure(
        self, parameters: Parameters, period: Array, variables: Variables, previous: Array, assignment: Array
    ) -> Balance:
        def in_phase(number: int, tables: _Tables) -> Balance:
            own_period = period - tables.first
            before = tables.arms_of_members(previous) * (own_period > 0)
            now = tables.arms_of_members(assignment)
            if len(tables.arms) == 2:
                before, now = before > 0, now > 0
            own_variables = jax.tree.map(tables.taken, variables)
            balance = self.schemes[number].measure(tables.parameters, own_period, own_variables, before, now)
            return _in_usual_types(balance, len(assignment))

        return _by_phase(in_phase, parameters, period)

    def footprint(self, search: Search, units: int, variables: int) -> Footprint:
        """One phase runs at a time, on its own copy of the variables."""
        pairs = zip(self.schemes, self.searches, strict=True)
        own = [scheme.footprint(each._replace(workload=search.workload), units, variables) for scheme, each in pairs]
        return Footprint(max(each.fixed for each in own), max(each.per_path for each in own) + (4 + variables) * units)


def _by_phase(function: Callable[[int, _Tables], T], parameters: Parameters, period: Tensor) -> T:
    """The `function` of the number and the tables of the phase that this `period` lies in."""
    number = sum((period >= tables.first).astype(jnp.int32) for tables in parameters.tables) - 1
    return lax.switch(number, [partial(function, *each) for each in enumerate(parameters.tables)])


def _in_usual_types(balance: Balance, paths: int) -> Balance:
    """All branches of a switch must give the same."""
    return jax.tree.map(lambda part, usual: part.astype(usual.dtype), balance, Balance.undrawn(paths))
