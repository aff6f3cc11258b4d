"""A scheme that is written for one replication, run for a batch of them."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.aliases import Tree
from srsb_jax.computing.tracing import Traced, is_key, same_state, shape_of, traced_twice
from srsb_jax.data.units import stratum_codes
from srsb_jax.design.rule import Rule
from srsb_jax.design.scheme import Scheme
from srsb_jax.design.spec import Design
from srsb_jax.design.variables import Variables
from srsb_jax.errors import InputError
from srsb_jax.samplers.tiling import Footprint
from srsb_jax.schemes.batch import Address, Balance, BatchScheme, Fault, Fitting, Parameters, Search, Setting, Split

_KEYS = "threefry2x32"


@dataclass(frozen=True)
class OneByOne(BatchScheme):
    """The functions of a user's `Scheme` as they were at one moment, under `vmap`.

    Attributes:
        arms: how many there are.
        span: the periods from one draw to the next.
    """

    first_state: Traced
    step: Traced
    weights: Traced | None
    arms: int
    span: int

    @classmethod
    def of(cls, scheme: Scheme, design: Design, setting: Setting, rule: Rule) -> "OneByOne":
        units = setting.units
        scheme = scheme.for_experiment(design.arm_shares, stratum_codes(setting.strata, units))
        arms = len(design.arm_names)
        draws = None if setting.periods is None else math.ceil(setting.periods / design.rhythm.span)
        key = jax.eval_shape(lambda: jax.random.key(0, impl=_KEYS))
        period = shape_of(np.int32)
        variables = shape_of(float, units, rule.variables)
        first_state = traced_twice(partial(_first_state, scheme, units, draws), (key,), "scheme's init")
        step = traced_twice(
            partial(_step, scheme, arms), (key, first_state.results, period, variables), "scheme's assign"
        )
        weights = None
        if scheme.states_chances:
            arguments = period, variables, shape_of(np.int32, units)
            weights = traced_twice(partial(_weights, scheme, arms), arguments, "scheme's chances")
        return cls(first_state, step, weights, arms, design.rhythm.span)

    @property
    def traced(self) -> tuple[Traced, ...]:
        return tuple(filter(None, [self.first_state, self.step, self.weights]))

    def fitted(self, design: Design, setting: Setting, rule: Rule) -> Fitting:
        search = Search.of(design.search, setting)
        return Fitting(self, search, Parameters.of(rule, search, setting.units))

    def split_of(self, assignment: np.ndarray, slots: np.ndarray) -> Split:
        """The state is only a place for the one that the first draw makes."""
        shapes = jax.eval_shape(_without_keys, self.first_state.results)
        return Split(
            assignment=assignment[None].astype(bool if self.arms == 2 else np.int8),
            slots=None,
            state=jax.tree.map(lambda like: np.zeros((1, *like.shape), like.dtype), shapes),
            weights=None if self.weights is None else np.ones((1, len(assignment))),
            fault=np.zeros(1, np.int8),
        )

    def draw(
        self, search: Search, parameters: Parameters, address: Address, variables: Variables, previous: Split
    ) -> tuple[Split, Balance]:
        for_init, for_assign = (jax.random.wrap_key_data(address.own_keys(use, 2), impl=_KEYS) for use in range(2))
        state = lax.cond(
            address.period == 0, lambda: _without_keys(jax.vmap(self.first_state)(for_init)), lambda: previous.state
        )
        state, arms, are_known = jax.vmap(self.step, (0, 0, None, 0))(
            for_assign, _with_keys(state, self.first_state.results), address.period // self.span, _by_unit(variables)
        )
        split = self.follow(address.period, variables, previous._replace(state=_without_keys(state)), arms)
        assert split.fault is not None
        return split._replace(fault=jnp.where(are_known, split.fault, np.int8(Fault.ARM))), Balance.undrawn(len(arms))

    def follow(self, period: Array, variables: Variables, previous: Split, assignment: Array) -> Split:
        split = super().follow(period, variables, previous, assignment)
        if self.weights is None:
            return split._replace(fault=jnp.zeros(len(assignment), np.int8))
        weights, are_chances = jax.vmap(self.weights, (None, 0, 0))(
            period // self.span, _by_unit(variables), assignment.astype(np.int32)
        )
        return split._replace(weights=weights, fault=jnp.where(are_chances, np.int8(0), np.int8(Fault.CHANCES)))

    def measure(
        self, parameters: Parameters, period: Array, variables: Variables, previous: Array, assignment: Array
    ) -> Balance:
        return Balance.undrawn(len(assignment))

    def footprint(self, search: Search, units: int, variables: int) -> Footprint:
        state = sum(part.size for part in jax.tree.leaves(self.first_state.results))
        return Footprint(0, 3 * state + (4 + variables) * units + sum(each.floats for each in self.traced))


def _first_state(scheme: Scheme, units: int, draws: int | None, key: Array) -> Tree:
    try:
        state = scheme.init(key, units, draws)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        if draws is not None:
            raise
        raise InputError("The scheme's init needs to know the experiment's length. Give periods=.") from error
    return jax.tree.map(jnp.asarray, state)


def _step(
    scheme: Scheme, arms: int, key: Array, state: Tree, period: Array, variables: Float[Array, "units d"]
) -> tuple[Tree, Int[Array, " units"], Bool[Array, ""]]:
    """The state, the arms, and whether the design has all of those."""
    returned = scheme.assign(key, state, period, variables)
    if not isinstance(returned, tuple | list) or len(returned) != 2 or returned[1] is None:
        raise InputError("The scheme's assign must return two things. End it with: return state, arms.")
    drawn = jnp.asarray(returned[1])
    if drawn.shape != (len(variables),):
        raise InputError(
            f"The scheme's assign returned arms of shape {drawn.shape}. Return one for each unit: ({len(variables)},)."
        )
    whole = drawn.astype(np.int32)
    is_known = (whole >= 0) & (whole < arms) & (whole.astype(drawn.dtype) == drawn)
    return same_state(state, returned[0], "The scheme's assign"), jnp.where(is_known, whole, 0), is_known.all()


def _weights(
    scheme: Scheme, arms: int, period: Array, variables: Float[Array, "units d"], drawn: Int[Array, " units"]
) -> tuple[Float[Array, " units"], Bool[Array, ""]]:
    """One over each unit's chance of its own arm, and whether the scheme's chances are possible."""
    units = len(variables)
    chances = jnp.asarray(scheme.chances(period, variables), variables.dtype)
    if arms == 2 and chances.shape == (units,):
        chances = jnp.stack([1 - chances, chances], axis=1)
    if chances.shape != (units, arms):
        other = f", or ({units},) for those of treatment" if arms == 2 else ""
        raise InputError(f"The scheme's chances have shape {chances.shape}. Return ({units}, {arms}){other}.")
    are_chances = (chances > 0).all() & (jnp.abs(chances.sum(1) - 1) < 1e-4).all()
    weights = 1 / jnp.take_along_axis(chances, drawn[:, None], axis=1)[:, 0]
    return jnp.where(are_chances, weights, 1), are_chances


def _by_unit(variables: Variables) -> Float[Array, "paths units variables"]:
    return variables.stacked().swapaxes(1, 2)


def _without_keys(state: Tree) -> Tree:
    """With their words in their place, since NumPy holds the state between the steps of a run."""
    return jax.tree.map(lambda part: jax.random.key_data(part) if is_key(part) else part, state)


def _with_keys(state: Tree, like: Tree) -> Tree:
    return jax.tree.map(
        lambda part, own: jax.random.wrap_key_data(part, impl=_KEYS) if is_key(own) else part, state, like
    )
