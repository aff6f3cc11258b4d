"""The balancing variables, the paper's H, from the past of many paths at once."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.jax_settings import users_promotion
from srsb_jax.computing.tracing import Traced, same_state, shape_of, traced_twice
from srsb_jax.design.balancing import Balancing, Past, Pasts, Window
from srsb_jax.design.forecast import Fitted
from srsb_jax.design.spec import Design
from srsb_jax.design.standardizing import fill_unreported, standardize
from srsb_jax.errors import InputError
from srsb_jax.samplers.bits.indexing import Cut, take, take_in_rows


class Variables(NamedTuple):
    """Balancing variables: each path's own, and then those that all paths have in common."""

    own: Float[Array, "paths own units"]
    common: Float[Array, "common units"]

    @property
    def number(self) -> int:
        return self.own.shape[1] + len(self.common)

    def stacked(self) -> Float[Array, "paths variables units"]:
        common = jnp.broadcast_to(self.common, (len(self.own), *self.common.shape))
        return jnp.concatenate([self.own, common], axis=1)

    def arranged(self, cut: Cut, units: Int[Array, "blocks paths n"]) -> Float[Array, "blocks paths variables n"]:
        """Some paths' values for these units. The common ones are gathered from their one copy, in the cache."""
        units = lax.optimization_barrier(units)
        common = [lax.optimization_barrier(take(row, units))[:, :, None] for row in self.common]
        return jnp.concatenate([take_in_rows(cut(self.own), units[:, :, None]), *common], axis=2)


class View(NamedTuple):
    """Whether a design needs the data's own level and scale. Taking out the rest keeps float32 exact enough."""

    level: bool
    scale: bool

    @classmethod
    def of(cls, design: Design) -> "View":
        is_users_function = (design.has_own_rule and design.has_users_scheme) or not design.balancing.is_built_in
        return cls(level=is_users_function, scale=is_users_function or design.distance != "mahalanobis")

    def of_past(self, values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
        """`values[..., units]` as the design sees them, without gaps. They have one scale across `axis`."""
        deviations, means, scale = standardize(fill_unreported(values), axis)
        if self.scale:
            deviations = deviations * scale
        return deviations + means if self.level else deviations


def is_plain(balancing: Balancing) -> bool:
    """Whether it has no code or weights of the user's."""
    return balancing.is_built_in and not balancing.has_weights


def first_memory(balancing: Balancing, history: Float[Tensor, "paths periods units"]) -> Tree:
    """Each path's state in the first period."""
    with users_promotion(), jax.default_matmul_precision("highest"):
        return jax.vmap(partial(_first, balancing))(jnp.swapaxes(history, 1, 2))


def later_memory(balancing: Balancing, memory: Tree, pasts: Pasts) -> Tree:
    """Each path's state in the period of these `pasts`, from that of the period before."""
    if memory is None:
        return None
    updated = _for_each_path(partial(_updated, balancing), balancing, memory, pasts)
    return jax.tree.map(lambda new, old: jnp.where(pasts.period > 0, new, old), updated, memory)


def balancing_variables(balancing: Balancing, memory: Tree, pasts: Pasts) -> tuple[Variables, Bool[Array, " paths"]]:
    """The variables, and for which paths one was finite for some units and not for others."""
    paths, _, units = pasts.outcomes.shape
    if balancing.takes_rows:
        rows = balancing.rows(pasts._replace(outcomes=jnp.asarray(pasts.outcomes)))
        own = jnp.concatenate([rows, pasts.treatments], axis=1)
        if pasts.covariate_axis is None:
            return Variables(own, jnp.reshape(pasts.covariates, (-1, units))), jnp.zeros(paths, bool)
        own = jnp.concatenate([own, jnp.reshape(pasts.covariates, (paths, -1, units))], axis=1)
        return Variables(own, own[0, :0]), jnp.zeros(paths, bool)

    def of_one_path(state: Tree, past: Past) -> Array:
        values = jnp.asarray(balancing.variables(state, past), past.outcomes.dtype)
        if values.ndim not in (1, 2) or len(values) != units:
            raise InputError(
                f"The balancing function returned shape {values.shape}. Return ({units},) or ({units}, d)."
            )
        return values.reshape(units, -1).T

    variables = _for_each_path(of_one_path, balancing, memory, pasts)
    finite = jnp.isfinite(variables)
    # A variable that is undefined for every unit, like the log of a lag that does not exist yet, is just absent.
    invalid = (finite.any(-1) & ~finite.all(-1)).any(-1)
    return Variables(jnp.where(finite, variables, 0), variables[0, :0]), invalid


def _for_each_path(function: Callable[[Tree, Past], Tree], balancing: Balancing, memory: Tree, pasts: Pasts) -> Tree:
    def of_one_path(state: Tree, outcomes: Array, treatments: Array, covariates: Array) -> Tree:
        past = pasts._replace(outcomes=outcomes[None], treatments=treatments[None], covariates=covariates).of_path(0)
        with nullcontext() if balancing.is_built_in else users_promotion():
            return function(state, past)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(of_one_path, (0, 0, 0, pasts.covariate_axis))(memory, *map(jnp.asarray, pasts[:3]))


def _first(balancing: Balancing, history: Array) -> Tree:
    return jax.tree.map(jnp.asarray, balancing.init(history))


def _updated(balancing: Balancing, state: Tree, past: Past) -> Tree:
    return same_state(state, balancing.update(state, past), "The balancing's update")


class Extent(NamedTuple):
    """The sizes of what a balancing is given. `history` counts the periods before the experiment."""

    units: int
    covariates: int
    window: Window
    history: int = 0

    @property
    def reported(self) -> Tree:
        """The shape of the history that the first period may see."""
        return shape_of(float, self.units, max(0, self.history - self.window.delay))

    @property
    def pasts(self) -> Pasts:
        """The shapes for one path."""
        units, covariates, window, _ = self
        by_unit = shape_of(float, window.forecasts, units)
        return Pasts(
            outcomes=shape_of(float, 1, window.outcomes, units),
            treatments=shape_of(float, 1, window.treatments, units),
            covariates=shape_of(float, window.covariates, covariates, units),
            period=shape_of(np.int32),
            known=shape_of(np.int32),
            forecast=Fitted(base=by_unit, weights=shape_of(float, window.forecasts, window.outcomes), usual=by_unit),
        )


@dataclass(frozen=True)
class _Pinned(Balancing):
    """A user's, as it was at one moment. Without a state, only its variables are traced."""

    traced_variables: Traced
    traced_init: Traced | None = None
    traced_update: Traced | None = None

    @property
    def has_state(self) -> bool:
        return self.traced_init is not None

    def init(self, history: Array) -> Tree:
        return self.traced_init and self.traced_init(history)

    def update(self, state: Tree, past: Past) -> Tree:
        return self.traced_update and self.traced_update(state, past)

    def variables(self, state: Tree, past: Past) -> Tree:
        return self.traced_variables(state, past)


def pinned_balancing(balancing: Balancing, extent: Extent) -> Balancing:
    """As it is now."""
    if balancing.is_built_in:
        return balancing
    past = jax.eval_shape(lambda pasts: pasts.of_path(0), extent.pasts)
    if not balancing.has_state:
        return _Pinned(traced_twice(balancing.variables, (None, past), "balancing function"))
    init = traced_twice(partial(_first, balancing), (extent.reported,), "balancing's init")
    update = traced_twice(partial(_updated, balancing), (init.results, past), "balancing's update")
    return _Pinned(traced_twice(balancing.variables, (init.results, past), "balancing function"), init, update)


def count_variables(balancing: Balancing, extent: Extent) -> int:
    """Only what cannot have changed since the last time is remembered."""
    is_settled = balancing.is_built_in or isinstance(balancing, _Pinned)
    return (_remembered_count if is_settled else _count)(balancing, extent)


def _count(balancing: Balancing, extent: Extent) -> int:
    def variables(history: Array, pasts: Pasts) -> Variables:
        memory = first_memory(balancing, history.T[None]) if balancing.has_state else None
        return balancing_variables(balancing, memory, pasts)[0]

    return jax.eval_shape(variables, extent.reported, extent.pasts).number


_remembered_count = lru_cache(maxsize=256)(_count)
