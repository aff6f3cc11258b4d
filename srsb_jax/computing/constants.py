"""The NumPy arrays that a user's function reads, as they are at the moment of its trace.

JAX treats such an array in two ways, and both go wrong when it is edited in place. One that has JAX's type already is
shared, so the edit changes earlier traces. Any other is converted once, and that conversion is reused for as long as
some trace holds it, so later traces miss the edit.
"""

import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from srsb_jax.errors import warn

Trace = ClosedJaxpr | Jaxpr


def body_of(trace: Trace) -> Jaxpr:
    return trace.jaxpr if isinstance(trace, ClosedJaxpr) else trace


def nested_in(equation: JaxprEqn) -> list[Trace]:
    parameters = jax.tree.leaves(list(equation.params.values()))
    return [each for each in parameters if isinstance(each, Trace)]


def constants_of(trace: Trace) -> Iterator[Any]:
    """Those of nested traces too. A trace's text leaves out the values of arrays."""
    for each in _with_nested(trace):
        yield from getattr(each, "consts", ())
        yield from (literal.val for literal in _literals_of(each))


def current_traces(trace_anew: Callable[[], ClosedJaxpr], role: str) -> tuple[ClosedJaxpr, ClosedJaxpr]:
    """Two traces that have their own copies of the arrays as they are now.

    Once a trace has its copies, JAX's conversions are freed. One that both traces were given all the same is held by an
    older trace, and may be out of date. Clearing JAX's caches lets go of that trace.

    Args:
        role: what messages call the function.
    """
    traces, reused = _twice(trace_anew)
    if not reused:
        return traces
    jax.clear_caches()
    gc.collect()
    if any(each() is not None for each in reused):
        message = (
            f"The {role} reads a NumPy array that a trace of your own still holds. If you edited it in place since, "
            "JAX goes on with its old values. Make a new array then, as with table = table.copy()."
        )
        warn([message])
    return _twice(trace_anew)[0]


def _twice(trace_anew: Callable[[], ClosedJaxpr]) -> tuple[tuple[ClosedJaxpr, ClosedJaxpr], list[weakref.ref]]:
    """The traces, and the arrays that both were given."""
    first = trace_anew()
    given = _swap_for_copies(first)
    second = trace_anew()
    given_again = {id(each) for each in constants_of(second)}
    reused = [each for each in given if each() is not None and id(each()) in given_again]
    _swap_for_copies(second)
    return (first, second), reused


def _with_nested(trace: Trace) -> Iterator[Trace]:
    yield trace
    for equation in body_of(trace).eqns:
        for nested in nested_in(equation):
            yield from _with_nested(nested)


def _literals_of(trace: Trace) -> list[Literal]:
    body = body_of(trace)
    operands = [*body.outvars, *(operand for equation in body.eqns for operand in equation.invars)]
    return [operand for operand in operands if isinstance(operand, Literal)]


def _swap_for_copies(trace: Trace) -> list[weakref.ref]:
    """In place, so that the traces which JAX has cached on the way let go too. Returns what was swapped."""
    swapped = []

    def copy_of(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        swapped.append(weakref.ref(value))
        return value.copy()

    for each in {id(each): each for each in _with_nested(trace)}.values():
        if getattr(each, "consts", None):
            each.consts[:] = map(copy_of, each.consts)  # type: ignore[union-attr]
        for literal in _literals_of(each):
            literal.val = copy_of(literal.val)
    return swapped
