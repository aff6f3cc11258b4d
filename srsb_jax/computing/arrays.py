"""What compiled programs take, and small operations that several layers use on it."""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# NumPy's arrays on the host, and JAX's inside a program.
Tensor: TypeAlias = np.ndarray | jax.Array
ALIGNMENT = 64  # bytes
TINY = 1e-37  # keeps a divisor from being zero; a TPU's float64 has only the range of float32


def namespace(values: Tensor) -> Any:
    """NumPy or `jax.numpy`, whichever the `values` belong to."""
    return jnp if isinstance(values, jax.Array) else np


def static_field() -> Any:
    """A field of a dataclass that shapes the compiled program, where the others are its arguments."""
    return field(metadata={"static": True})


def push(queue: Tensor, value: Tensor, axis: int = 0) -> Tensor:
    """Drop the oldest entry along `axis` and append `value`. Two NumPy arrays give a NumPy array."""
    xp = np if isinstance(queue, np.ndarray) and isinstance(value, np.ndarray) else jnp
    joined = xp.concatenate([queue, xp.expand_dims(value, axis).astype(queue.dtype)], axis=axis)
    return joined[(slice(None),) * (axis % joined.ndim) + (slice(1, None),)]


def by_arm(values: jax.Array | Sequence[jax.Array], assignment: jax.Array) -> jax.Array:
    """Each unit's entry of `values[arm, ...]` for its own arm. The last entry also stands for all later arms."""
    chosen = values[0]
    for arm in range(1, len(values)):
        is_reached = assignment if assignment.dtype == bool else assignment >= arm
        chosen = jnp.where(is_reached, values[arm], chosen)
    return chosen


def with_rows(table: Tensor, rows: int) -> np.ndarray:
    """With zeros after its own rows, up to this many."""
    return np.pad(table, [(0, rows - len(table))] + [(0, 0)] * (table.ndim - 1))


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that XLA can use on a CPU without a copy. A large one also gets huge pages from NumPy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)
