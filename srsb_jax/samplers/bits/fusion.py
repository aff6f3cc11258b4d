"""Keeping XLA from computing a value again in every operation that reads it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array, Bool

Result = TypeVar("Result")
_is_embedded = ContextVar("is_embedded", default=False)


@contextmanager
def in_a_users_program() -> Iterator[None]:
    """What is traced within will be compiled without our compiler options."""
    token = _is_embedded.set(True)
    try:
        yield
    finally:
        _is_embedded.reset(token)


def computed_once(function: Callable[[], Result], always: Bool[Array, ""]) -> Result:
    """What `function` gives, written out to memory.

    A barrier does that, but on a CPU only under our own compiler options. In a user's program a branch does, which
    takes longer to compile.

    Args:
        always: true, but not so that the compiler can tell.
    """
    if not _is_embedded.get():
        return lax.optimization_barrier(function())
    traced_once = jax.jit(function)

    def in_a_branch() -> Result:
        shapes = traced_once.eval_shape()
        return lax.cond(always, traced_once, lambda: jax.tree.map(lambda x: lax.empty(x.shape, x.dtype), shapes))

    return lax.platform_dependent(cpu=in_a_branch, default=lambda: lax.optimization_barrier(traced_once()))
