"""An orthonormal basis of the centred balancing variables, whatever their rank.

`whiten` rewrites the variables several times. `whitened` goes by sums of products, and so reads very many units once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# A variable adds nothing if less than this share of its norm is new. It is about 100 float32 roundings, and the
# same in float64 so that both precisions run the same design.
NEGLIGIBLE = 1e-5
_UNROLLED = 3  # variables
_BAND = 4  # variables
_PIECE = 2**10  # units that are summed first; one long sum in float32 would lose its digits
# Rounding errs by 1e-6 of a sum of squares. That is 1e-4 of what is left after this share, and less would not do.
_LEAST_NEW_SHARE = 1e-2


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


class Whitened(NamedTuple):
    """`scaling @ (values - means)` has orthonormal rows over the members, and rows of zeros for what adds nothing."""

    values: Float[Array, "variables places"]
    means: Float[Array, " variables"]
    scaling: Float[Array, "variables variables"]
    rank: Int[Array, ""]
    is_precise: Bool[Array, ""]


def whitened(values: Float[Array, "variables places"], size: Int[Array, ""]) -> Whitened:
    """Of the first `size` places; the others must be zero.

    Variables that are nearly collinear, or far from zero, are first replaced by an orthonormal basis.
    """
    members = lax.iota(np.int32, values.shape[1]) < size

    def precondition(rough: Whitened) -> Whitened:
        return by_moments(whiten(rough.values, members)[0], size)._replace(is_precise=jnp.array(True))

    # This loop runs at most once. Unlike a branch, it does not copy the values when there is nothing to do.
    with jax.named_scope("preconditioning"):
        return lax.while_loop(lambda result: ~result.is_precise, precondition, by_moments(values, size))


def by_moments(values: Float[Array, "variables places"], size: Int[Array, ""]) -> Whitened:
    """As `whitened`, precise or not: Gram-Schmidt on the coefficients, by the centred sums of products."""
    count = len(values)
    sums, products = _moments(values)
    means = sums / jnp.maximum(size, 1).astype(values.dtype)
    scatter = products - sums[:, None] * means

    def add_row(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        scaling, is_precise = state
        explained = (scaling * scatter[index]).sum(1)
        left = scatter[index, index] - jnp.square(explained).sum()
        row = (lax.iota(np.int32, count) == index) - (explained[:, None] * scaling).sum(0)
        is_new = left > _LEAST_NEW_SHARE * products[index, index]
        is_absent = products[index, index] == 0
        row = jnp.where(is_new, row * lax.rsqrt(left), 0)
        return scaling.at[index].set(row), is_precise & (is_new | is_absent)

    start = jnp.zeros_like(scatter), jnp.array(True)
    scaling, is_precise = lax.fori_loop(np.int32(0), np.int32(count), add_row, start)
    return Whitened(values, means, scaling, (jnp.diagonal(scaling) != 0).sum(dtype=jnp.int32), is_precise)


def _moments(
    values: Float[Array, "variables places"],
) -> tuple[Float[Array, " variables"], Float[Array, "variables variables"]]:
    count = len(values)
    pieces = values.reshape(count, -1, _PIECE)

    # Plain sums, since a matrix product of so few rows is slow. A band of rows at a time covers the lower triangle.
    by_piece = pieces.swapaxes(0, 1)
    bands = []
    for end in range(_BAND, count + _BAND, _BAND):
        terms = by_piece[:, end - _BAND : end, None] * by_piece[:, None, :end]
        sums = lax.optimization_barrier(terms.sum(-1)).sum(0)
        bands.append(jnp.pad(sums, ((0, 0), (0, max(0, count - end)))))
    lower = jnp.concatenate(bands)
    return lax.optimization_barrier(pieces.sum(-1)).sum(-1), jnp.where(np.tri(count, dtype=bool), lower, lower.T)


def padded_size(units: int) -> int:
    """How many places the values of this many units need."""
    return units + -units % _PIECE
