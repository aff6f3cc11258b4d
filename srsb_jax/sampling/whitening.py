"""An orthonormal basis of the centred balancing variables, whatever their rank."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# A variable adds nothing if less than this share of its norm is new. It is about 100 float32 roundings, and the
# same in float64 so that both precisions run the same design.
_NEGLIGIBLE = 1e-5
_UNROLLED = 3

Variables = Float[Array, "*batch variables units"]


def centre(values: Float[Array, "*batch units"], members: Bool[Array, "*#batch units"]) -> Array:
    """Deviations from the members' mean, and zero outside them."""
    values = jnp.where(members, values, 0)
    count = jnp.maximum(members.sum(-1, keepdims=True, dtype=values.dtype), 1)
    return jnp.where(members, values - values.sum(-1, keepdims=True) / count, 0)


def whiten(variables: Variables, members: Bool[Array, "*#batch units"]) -> tuple[Variables, Int[Array, "*batch"]]:
    """The basis, with a row of zeros for each variable that the earlier ones explain, and its rank.

    This is Gram-Schmidt with every projection done twice. It never forms the covariance, whose condition number is
    the square of the variables' and beyond float32 for successive lags of a persistent outcome.
    """
    count = variables.shape[-2]
    variables = jnp.where(members[..., None, :], variables, 0)

    def next_row(values: Array, earlier: Array) -> tuple[Array, Array]:
        floor = _NEGLIGIBLE**2 * jnp.square(values).sum(-1, keepdims=True)
        for _ in range(2):
            values = centre(values, members)
            if earlier.shape[-2]:
                values -= ((earlier * values[..., None, :]).sum(-1, keepdims=True) * earlier).sum(-2)
        norm = jnp.square(values).sum(-1, keepdims=True)
        new = norm > floor
        return values * jnp.where(new, lax.rsqrt(norm), 0), new[..., 0]

    rank = jnp.zeros(variables.shape[:-2], jnp.int32)
    if count <= _UNROLLED:
        basis = variables[..., :0, :]
        for index in range(count):
            row, new = next_row(variables[..., index, :], basis)
            basis = jnp.concatenate([basis, row[..., None, :]], axis=-2)
            rank = rank + new
        return basis, rank

    def add_row(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, rank = state
        row, new = next_row(variables[..., index, :], basis)
        return basis.at[..., index, :].set(row), rank + new

    return lax.fori_loop(0, count, add_row, (jnp.zeros_like(variables), rank))
