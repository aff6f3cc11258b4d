"""Control over which operations XLA fuses into one loop."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def computed_once(*arrays: Array) -> tuple[Array, ...]:
    """The same arrays, of one shape, from one loop that XLA neither splits nor repeats where they are used.

    `optimization_barrier` is removed before the CPU compiler fuses. A reduction stays, and it alone can have several
    outputs, so this takes the union of each array's bits with themselves. A single array may still be fused into a
    loop that reads each of its elements once.
    """
    floats = [jnp.issubdtype(array.dtype, jnp.floating) for array in arrays]
    bits = [x.view(f"uint{8 * x.itemsize}") if real else x for x, real in zip(arrays, floats, strict=True)]
    unions = lax.reduce(
        [jnp.broadcast_to(x, (2, *x.shape)) for x in bits],
        [np.zeros((), x.dtype) for x in bits],
        lambda xs, ys: [x | y for x, y in zip(xs, ys, strict=True)],
        (0,),
    )
    return tuple(union.view(array.dtype) for union, array in zip(unions, arrays, strict=True))


def sum_rows(rows: Array) -> Array:
    """`rows.sum(0)`, eight rows at a time: XLA vectorizes across the columns only where it unrolls the sum."""
    if len(rows) <= 8:
        return rows.sum(0, dtype=rows.dtype)
    whole = len(rows) // 8 * 8
    groups = jnp.split(rows[:whole], 8)
    first, second = computed_once(reduce(jnp.add, groups[:4]), reduce(jnp.add, groups[4:]))
    return sum_rows(first + second) + sum_rows(rows[whole:])
