"""How many times as often a split's candidates may pass as the threshold says. The cap is raised by that factor.

The threshold takes the imbalance to be normal. It is not with few different values, or with large units in a small
group. Neither factor looks at a split, so all candidates still have the same chance.
"""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.computing.whitening import by_moments

_WORDS_READ = 512  # to find the steps between values
_LARGEST_STEP = 2  # that of a variable which is zero for all but one unit
_LARGEST_SQUARE = 2  # of what one unit adds to an imbalance, for it to count in full
_HARMLESS = 0.1  # as a share of that; units below it leave the imbalance normal
_NARROWEST = 0.1  # the least share of a variable's spread that is taken to count


def by_few_values(
    values: Float[Array, "variables places"],
    scales: Float[Array, " variables"],
    dimensions: Int[Array, ""],
    threshold: Float[Array, ""],
) -> Float[Array, ""]:
    """For one contrast. The sums of a variable such as 0 and 1 lie on a lattice, and one of them may be near zero.

    If the lattice's step is x widths of the acceptable ball, that gives up to (1 + x**p)**(1 / p) times the normal
    chance, where p = (dimensions + 1) / 2 is the order to which a sum over the lattice approaches the integral.

    Args:
        values: of whole words, each of one cell or empty.
        scales: what the imbalance changes by when a unit with a value of 1 changes its group.
    """
    words = values[:, : 32 * _WORDS_READ].reshape(len(values), -1, 32)
    gaps = _bits(jnp.abs(words - words[..., :1]))
    # Less one, a gap of zero wraps round to the largest number. A CPU finds the least five times as fast word by word.
    by_word = lax.optimization_barrier((gaps - 1).min(2))
    smallest = (by_word.min(1) + 1).view(jnp.float32)
    steps = jnp.where(smallest > 0, jnp.minimum(smallest * scales, _LARGEST_STEP), _LARGEST_STEP)
    order = (dimensions + 1).astype(values.dtype) / 2
    widths = jnp.where(scales > 0, steps, 0) * jnp.sqrt(order / (np.pi * threshold))
    return jnp.exp((jnp.logaddexp(0, order * jnp.log(widths)) / order).sum())


def largest_square(variables: Sequence[Float[Array, " places"]]) -> Float[Array, ""]:
    """The largest squared norm of a unit."""
    return lax.optimization_barrier(_bits(_squares(variables))).max().view(jnp.float32)


def by_large_units(
    values: Float[Array, "variables places"],
    is_used: Bool[Array, " variables"],
    largest: Float[Array, ""],
    left: Float[Array, ""],
    share: Float[Array, ""],
) -> Float[Array, ""]:
    """For a group with this `share` of a stage, which has the share `left` of all the units.

    A large unit is mostly outside the group, or has gone to an earlier slot, and the others then spread less than the
    threshold assumes. This is one over the volume that they take up, with each unit cut down to a size that counts.

    Args:
        values: of variables that are orthonormal over all the units, or else zero.
        largest: the `largest_square` among all the units.
    """
    weight = 1 / (left * share * (1 - share) * _LARGEST_SQUARE)

    def measured() -> Array:
        shrinking = lax.optimization_barrier(lax.rsqrt(jnp.maximum(weight * _squares(list(values)), 1)))
        inverse_norms = jnp.diagonal(by_moments(values * shrinking, jnp.int32(values.shape[1])).scaling)
        narrowing = jnp.where(inverse_norms > 0, inverse_norms * jnp.sqrt(left), 1 / _NARROWEST)
        return jnp.where(is_used, narrowing, 1).prod()

    return lax.cond(weight * largest > _HARMLESS, measured, lambda: jnp.ones((), values.dtype))


def _squares(variables: Sequence[Float[Array, " places"]]) -> Float[Array, " places"]:
    return reduce(jnp.add, map(jnp.square, variables))


def _bits(sizes: Float[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """They have the order of the `sizes`, none of which is negative, and a CPU finds their extremes far sooner."""
    return sizes.astype(jnp.float32).view(jnp.uint32)
