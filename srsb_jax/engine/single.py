"""The step outside a scan: for `draw`, and for one period of a live experiment."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from srsb_jax.design.past import Variables, View, Visible, balancing_variables, fill_unreported, standardize
from srsb_jax.design.rule import Rule
from srsb_jax.design.spec import Design
from srsb_jax.design.step import Address, Balance, Method, measure, step
from srsb_jax.engine.compiling import jit
from srsb_jax.engine.job import method_of
from srsb_jax.engine.layout import chunks_of, cores
from srsb_jax.sampling.orders import group_size, orders


def draw_many(
    design: Design,
    variables: np.ndarray,
    previous: np.ndarray | None,
    count: int,
    key: np.ndarray,
    independent: bool = False,
) -> tuple[np.ndarray, Balance]:
    """`count` assignments for `variables[variable, unit]`, within the blocks of `previous` if given."""
    units = variables.shape[1]
    treated = np.zeros(units, bool) if previous is None else previous.astype(bool)
    method = _method(design, treated, first=previous is None, independent=independent or count == 1)
    standard, _, scale = standardize(variables if design.rerandomizes else variables[:0], 1)
    seen = standard * scale if design.distance != "mahalanobis" else standard
    rule, table = Rule.of(design, len(seen)), orders(units) if method.group > 1 else None
    threads = 1 if method.accelerator else cores()
    room = (2**26 if method.accelerator else 2**24) // (threads * units * (4 + len(seen)))
    paths = 1 if count == 1 else min(2**14 if method.accelerator else 1024, room, max(64, 2 * -(-count // threads) - 1))
    paths = 1 << max(1, paths).bit_length() - 1

    def address(first: int, wanted: int) -> Address:
        return Address(key, table, *np.int32([first, wanted, previous is not None]))  # type: ignore

    execute = _compiled_draws(method, paths, (rule, address(0, 0), seen, treated))
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def one_chunk(chunk: tuple[int, int]) -> tuple[np.ndarray, Balance]:
        with jax.enable_x64(x64):
            return jax.tree.map(
                lambda part: np.asarray(part)[: chunk[1]], execute(rule, address(*chunk), seen, treated)
            )

    with ThreadPoolExecutor(threads) as pool:
        return jax.tree.map(
            lambda *parts: np.concatenate(parts), *pool.map(one_chunk, chunks_of(0, count, paths, method.group))
        )


def _compiled_draws(method, paths, arguments):
    return _jitted(_repeated_step, 2, brief=paths == 1).lower(method, paths, *arguments).compile()


def assign_one(design: Design, past: Visible, previous: np.ndarray, key: np.ndarray) -> tuple[np.ndarray, Balance]:
    """Replication 0 of the engine for one period. `past` is in the data's own units, with NaN where unreported."""
    variables = _variables(design, past)
    address = Address(key, None, np.int32(0), np.int32(1), past.period)  # type: ignore[arg-type]
    method, rule = (
        _method(design, previous.astype(bool), first=bool(past.period == 0), independent=True),
        Rule.of(design, len(variables)),
    )
    drawn = _jitted(_repeated_step, 2)(method, 1, rule, address, variables, previous.astype(bool))
    return jax.tree.map(lambda part: np.asarray(part)[0], drawn)


def measure_one(design: Design, past: Visible, previous: np.ndarray, assignment: np.ndarray) -> Balance:
    """The balance of a given assignment."""
    variables = _variables(design, past)
    arguments = Variables(variables[None], variables[:0]), previous[None].astype(bool), assignment[None].astype(bool)
    balance = _jitted(measure, 0)(Rule.of(design, len(variables)), past.period, *arguments)
    return jax.tree.map(lambda part: np.asarray(part)[0], balance)


def _method(design: Design, previous: np.ndarray, *, first: bool, independent: bool) -> Method:
    """The blocks are known, and may have any size."""
    method = method_of(design, len(previous), independent)
    sizes = np.bincount(previous, minlength=2)
    if first or not design.blocked:
        return method._replace(block_capacity=0)
    group = min(method.group, group_size(int(sizes[sizes > 0].min())))
    return method._replace(block_capacity=int(sizes.max()), group=group, may_be_whole=False)


def _variables(design: Design, past: Visible) -> np.ndarray:
    def in_view(values: Any, axis: tuple[int, ...]) -> np.ndarray:
        standard, _, scale = standardize(fill_unreported(values), axis)
        return standard * scale if View.of(design).scale else standard

    seen = past._replace(outcomes=in_view(past.outcomes, (0, 1, 2)), covariates=in_view(past.covariates, (0, 2)))  # type: ignore
    return np.asarray(_jitted(_balancing_variables, 1)(design.lags.transform, seen))[0]


def _balancing_variables(transform: Callable[[Any], Any] | None, past: Visible) -> jax.Array:
    return balancing_variables(past, transform)[0].stacked()


def _repeated_step(
    method: Method, paths: int, rule: Rule, address: Address, variables: jax.Array, previous: jax.Array
) -> tuple[jax.Array, Balance]:
    common = Variables(jnp.zeros((paths, 0, len(previous)), variables.dtype), variables)
    return step(method, rule, address, common, jnp.broadcast_to(previous, (paths, len(previous))))


@cache
def _jitted(function: Callable[..., Any], static: int, brief: bool = True) -> Any:
    """Made on first use, because choosing compiler options starts the backend."""
    return jit(function, brief=brief, static_argnums=tuple(range(static)))
