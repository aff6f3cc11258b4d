"""The step outside a scan: for `draw`, and for one period of a live experiment."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srsb_jax.design.past import View, Visible, balancing_variables, fill_unreported, standardize
from srsb_jax.design.rule import Rule
from srsb_jax.design.spec import Design
from srsb_jax.design.step import Address, Balance, Method, measure, step
from srsb_jax.engine.compiling import jit
from srsb_jax.engine.job import method_of


def draw_many(
    design: Design, variables: np.ndarray, previous: np.ndarray | None, count: int, key: np.ndarray
) -> tuple[np.ndarray, Balance]:
    """`count` independent assignments for `variables[variable, unit]`, within the blocks of `previous` if given."""
    units = variables.shape[1]
    treated = np.zeros(units, bool) if previous is None else previous.astype(bool)
    method = _method(design, treated, first=previous is None)
    standard, _, scale = standardize(variables if design.rerandomizes else variables[:0], 1)
    seen = standard * scale if design.distance != "mahalanobis" else standard
    rule = Rule.of(design, len(seen))
    room = max(1, (2**24 if method.accelerator else 2**21) // (units * (4 + len(seen))))
    paths = min(1 if count == 1 else 2**14 if method.accelerator else 256, room)
    chunks = []
    for first in range(0, count, paths):
        address = Address(key, *np.int32([first, min(paths, count - first), previous is not None]))  # type: ignore
        chunks.append(_jitted(_repeated_step, 2, brief=False)(method, paths, rule, address, seen, treated))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


def assign_one(design: Design, past: Visible, previous: np.ndarray, key: np.ndarray) -> tuple[np.ndarray, Balance]:
    """Replication 0 of the engine for one period. `past` is in the data's own units, with NaN where unreported."""
    variables = _variables(design, past)
    address = Address(key, np.int32(0), np.int32(1), past.period)  # type: ignore[arg-type]
    method, rule = _method(design, previous.astype(bool), first=bool(past.period == 0)), Rule.of(design, len(variables))
    drawn = _jitted(_repeated_step, 2)(method, 1, rule, address, variables, previous.astype(bool))
    return jax.tree.map(lambda part: np.asarray(part)[0], drawn)


def measure_one(design: Design, past: Visible, previous: np.ndarray, assignment: np.ndarray) -> Balance:
    """The balance of a given assignment."""
    variables = _variables(design, past)
    arguments = variables[None], previous[None].astype(bool), assignment[None].astype(bool)
    balance = _jitted(measure, 1)(design.blocked, Rule.of(design, len(variables)), past.period, *arguments)
    return jax.tree.map(lambda part: np.asarray(part)[0], balance)


def _method(design: Design, previous: np.ndarray, first: bool) -> Method:
    capacity = int(max(previous.sum(), (~previous).sum())) if design.blocked and not first else 0
    return method_of(design, len(previous))._replace(block_capacity=capacity, may_be_first=False)


def _variables(design: Design, past: Visible) -> np.ndarray:
    def in_view(values: Any, axis: tuple[int, ...]) -> np.ndarray:
        standard, _, scale = standardize(fill_unreported(values), axis)
        return standard * scale if View.of(design).scale else standard

    seen = past._replace(outcomes=in_view(past.outcomes, (0, 1, 2)), covariates=in_view(past.covariates, (0, 2)))  # type: ignore
    return np.asarray(_jitted(_balancing_variables, 1)(design.lags.transform, seen))[0]


def _balancing_variables(transform: Callable[[Any], Any] | None, past: Visible) -> jax.Array:
    return balancing_variables(past, transform)[0]


def _repeated_step(
    method: Method, paths: int, rule: Rule, address: Address, variables: jax.Array, previous: jax.Array
) -> tuple[jax.Array, Balance]:
    variables, previous = (jnp.broadcast_to(x, (paths, *x.shape)) for x in (variables, previous))
    return step(method, rule, address, variables, previous)


@cache
def _jitted(function: Callable[..., Any], static: int, brief: bool = True) -> Any:
    """Made on first use, because choosing compiler options starts the backend."""
    return jit(function, brief=brief, static_argnums=tuple(range(static)))
