"""Keep a user's JAX settings for the user's own functions.

People make JAX strict to catch their own slips. The package broadcasts, mixes types and marks what is undefined with
NaN on purpose, so its code runs under JAX's defaults.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import jax

_users_promotion: ContextVar[tuple[str, str] | None] = ContextVar("users_promotion", default=None)


@contextmanager
def lenient() -> Iterator[None]:
    """Without the checks that a user may have turned on. It also works inside a user's `jit`."""
    token = _users_promotion.set(_promotion_of_the_user())
    try:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
            jax.disable_jit(False),
        ):
            yield
    finally:
        _users_promotion.reset(token)


@contextmanager
def own_settings() -> Iterator[None]:
    """For whole programs of the package's own, which also choose their devices: `lenient`, and outside any mesh."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with lenient(), jax.set_mesh(None) if has_mesh else nullcontext():
        yield


@contextmanager
def users_promotion() -> Iterator[None]:
    """For tracing a function of the user's, whose slips in shapes and types should still be caught."""
    rank, dtype = _promotion_of_the_user()
    with jax.numpy_rank_promotion(rank), jax.numpy_dtype_promotion(dtype):
        yield


def _promotion_of_the_user() -> tuple[str, str]:
    return _users_promotion.get() or (jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value)
