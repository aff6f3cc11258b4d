"""Small linear systems, one for each path."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def solve(gram: Float[Array, "paths n n"], targets: Float[Array, "paths n m"]) -> Float[Array, "paths n m"]:
    """Gauss-Jordan elimination, which a positive definite matrix allows without pivoting.

    LAPACK would be called once for each path, and a TPU has no LU decomposition in float64.
    """

    def eliminate(index: Array, system: Array) -> Array:
        row = system[index] / system[index, index]
        is_pivot = jnp.arange(len(system)) == index
        # With `.at[index].set`, XLA rounds the other rows in a way that depends on the number of paths.
        return jnp.where(is_pivot[:, None, None], row, system - system[:, index, None] * row)

    system = jnp.concatenate([gram, targets], axis=2).transpose(1, 2, 0)
    return lax.fori_loop(0, len(system), eliminate, system)[:, len(system) :].transpose(2, 0, 1)
