"""An orthonormal basis of the centred balancing variables, whatever their rank."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# A variable adds nothing if less than this share of its norm is new. It is about 100 float32 roundings, and the
# same in float64 so that both precisions run the same design.
NEGLIGIBLE = 1e-5
_UNROLLED = 3  # variables


def centre(values: Float[Array, "*batch units"], members: Bool[Array, "*#batch units"]) -> Array:
    """Deviations from the members' mean, and zero outside them."""
    values = jnp.where(members, values, 0)
    count = jnp.maximum(members.sum(-1, keepdims=True, dtype=values.dtype), 1)
    return jnp.where(members, values - values.sum(-1, keepdims=True) / count, 0)


def project(values: Float[Array, "*batch units"], basis: Float[Array, "*batch rows units"]) -> Array:
    """The part of `values` that the orthonormal rows of `basis` explain."""
    return ((basis * values[..., None, :]).sum(-1, keepdims=True) * basis).sum(-2)


def whiten(
    variables: Float[Array, "*batch variables units"], members: Bool[Array, "*#batch units"]
) -> tuple[Float[Array, "*batch variables units"], Int[Array, "*batch"]]:
    """The basis, with a row of zeros for each variable that the earlier ones explain, and its rank.

    This is Gram-Schmidt with every projection done twice. It never forms the covariance, whose condition number is
    the square of the variables' and beyond float32 for successive lags of a persistent outcome.
    """
    count = variables.shape[-2]
    variables = jnp.where(members[..., None, :], variables, 0)
    rank = jnp.zeros(variables.shape[:-2], jnp.int32)
    if count <= _UNROLLED:
        basis = variables[..., :0, :]
        for index in range(count):
            row, is_new = _next_row(variables[..., index, :], basis, members)
            basis = jnp.concatenate([basis, row[..., None, :]], axis=-2)
            rank += is_new
        return basis, rank

    def add_row(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, rank = state
        row, is_new = _next_row(variables[..., index, :], basis, members)
        return basis.at[..., index, :].set(row), rank + is_new

    return lax.fori_loop(0, count, add_row, (jnp.zeros_like(variables), rank))


def _next_row(
    values: Float[Array, "*batch units"], earlier: Float[Array, "*batch rows units"], members: Array
) -> tuple[Float[Array, "*batch units"], Bool[Array, "*batch"]]:
    """What the `earlier` rows leave of `values`, with a norm of 1; and whether anything was left."""
    floor = NEGLIGIBLE**2 * jnp.square(values).sum(-1, keepdims=True)
    for _ in range(2):
        values = centre(values, members)
        if earlier.shape[-2]:
            values -= project(values, earlier)
    squared_norm = jnp.square(values).sum(-1, keepdims=True)
    is_new = squared_norm > floor
    return values * jnp.where(is_new, lax.rsqrt(squared_norm), 0), is_new[..., 0]
