"""What a sampler takes and gives."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32


class Problems(NamedTuple):
    """Independent groups to split in half: one for each path and block.

    A group's units come first on the unit axis, and `loadings` is zero after them. The distance of a split is the
    squared norm of the loadings summed over either half.
    """

    keys: UInt32[Array, "problems 2"]
    loadings: Float[Array, "problems variables units"]
    sizes: Int[Array, " problems"]
    thresholds: Float[Array, " problems"]


class Splits(NamedTuple):
    """The larger half of each group, and how it was found."""

    words: UInt32[Array, "problems words"]
    distance: Float[Array, " problems"]
    accepted: Bool[Array, " problems"]
    draws: Int[Array, " problems"]


def tie_margin(distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Distances this close are equal but for rounding, and the earlier candidate wins, as in exact arithmetic."""
    return 4e-6 * (distance + jnp.sqrt(distance)) + 1e-12
