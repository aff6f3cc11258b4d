"""Make a trace read NumPy arrays as they are now, and keep copies of them.

JAX converts a NumPy array once, and reuses that conversion for as long as any trace holds it, even after the array was
edited in place. An array that needs no conversion is shared instead, so that a later edit changes the old trace. JAX
has no public switch for either, so this is the one place that reaches into `jax._src`.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from jax._src import dtypes

from srsb_jax.errors import warn

_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def fresh_arrays() -> Iterator[None]:
    """Within this, JAX converts a new copy of each NumPy array that the current thread hands it."""
    if not hasattr(dtypes, "canonicalize_value"):
        message = (
            "With this release of JAX, your function may read old values from a NumPy array that you edited in place. "
            "Make a new array instead, or upgrade srsb-jax."
        )
        warn([message])
        yield
        return

    thread = threading.get_ident()
    copies: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # the original is kept too, so that its id stays its own

    with _ONE_AT_A_TIME:
        convert = dtypes.canonicalize_value

        def convert_a_copy(value: Any) -> Any:
            if type(value) is not np.ndarray or threading.get_ident() != thread:
                return convert(value)
            if id(value) not in copies:
                copies[id(value)] = value, value.copy()
            return convert(copies[id(value)][1])

        dtypes.canonicalize_value = convert_a_copy
        try:
            yield
        finally:
            dtypes.canonicalize_value = convert
