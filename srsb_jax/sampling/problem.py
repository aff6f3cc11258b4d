"""What a sampler takes and gives."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32


class Pool(Protocol):
    """Numbered candidates of a base design, as packed bits. One that is not complete is passed over."""

    @property
    def units(self) -> int: ...

    @property
    def planes(self) -> int:
        """How many bits a candidate has for each unit."""

    @property
    def separable(self) -> bool:
        """Whether any run of its words can be scored by itself."""

    def contrasts(self, bits: Float[Array, "lanes bits batch"], units: int) -> Float[Array, "lanes units columns"]:
        """A batch of columns for each plane. A distance is the sum of the loadings' squared products with them."""

    def __call__(
        self, keys: UInt32[Array, "count 2"], numbers: UInt32[Array, " count"], sizes: Int[Array, " count"]
    ) -> tuple[UInt32[Array, "count words"], Bool[Array, " count"]]: ...


class Problems(NamedTuple):
    """Sets of units to split: one for each path and block. Those in a row share their candidates.

    A problem's units come first on the unit axis, and `loadings` is zero after them. A problem of size 0 is
    padding, and costs nothing.
    """

    keys: UInt32[Array, "rows 2"]
    loadings: Float[Array, "rows width variables units"]
    sizes: Int[Array, "rows width"]
    thresholds: Float[Array, "rows width"]


class Splits(NamedTuple):
    """Each problem's candidate, and how it was found."""

    words: UInt32[Array, "rows width words"]
    accepted: Bool[Array, "rows width"]
    draws: Int[Array, "rows width"]


def tie_margin(distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Distances this close are equal but for rounding, and the earlier candidate wins, as in exact arithmetic."""
    return 4e-6 * (distance + jnp.sqrt(distance)) + 1e-12
