"""What a sampler takes and gives, and how a candidate is scored."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.samplers.bits.packing import BITS
from srsb_jax.samplers.candidates.mixing import Mixing


class Pool(Protocol):
    """Numbered candidates of a base design, as packed bits.

    Making a candidate takes a fixed number of steps, which is sometimes too few. Such a candidate is *incomplete*: it
    is passed over, and is no draw. The complete ones are independent and exactly uniform.
    """

    @property
    def units(self) -> int:
        """The most units that a candidate can split."""

    @property
    def planes(self) -> int:
        """How many bits a candidate has for each unit."""

    @property
    def separable(self) -> bool:
        """Whether any run of its words can be scored by itself."""

    @property
    def distance(self) -> Callable[[Float[Array, "*splits variables"]], Float[Array, "*splits"]] | None:
        """From the loadings' sums over a half to its distance, if that is not their squared norm."""

    def contrasts(self, bits: Float[Array, "lanes bits batch"], units: int) -> Float[Array, "lanes units columns"]:
        """From the `bits` of this many `units`, a batch of columns for each plane, to multiply the loadings by."""

    def __call__(
        self, keys: UInt32[Array, "count 2"], numbers: UInt32[Array, " count"], sizes: Int[Array, " count"]
    ) -> tuple[UInt32[Array, "count words"], Bool[Array, " count"]]:
        """The candidates with these numbers under these keys, among the first `sizes` units; and which are complete."""


class Problems(NamedTuple):
    """Sets of units to split: one for each path and block. Those in a row share their candidates.

    Attributes:
        keys: of each row's pool.
        loadings: a half's distance follows from their sum over its units; see `distances`. A problem's units come
            first on the last axis, and the loadings are zero after them.
        sizes: how many units each has. A problem of size 0 is padding, and costs nothing.
        thresholds: a candidate with a lower distance is acceptable.
    """

    keys: UInt32[Array, "rows 2"]
    loadings: Float[Array, "rows width variables units"]
    sizes: Int[Array, "rows width"]
    thresholds: Float[Array, "rows width"]

    def distances(self, pool: Pool, words: UInt32[Array, "rows width words"]) -> Float[Array, "rows width"]:
        """Of one candidate from this `pool` for each problem, given as its `words`."""
        rows, width, variables, _ = self.loadings.shape
        loadings = self.loadings[..., : pool.units].reshape(rows * width, 1, variables, pool.units)
        sums = imbalances(pool, loadings, words.reshape(rows * width, -1, 1)).reshape(rows, width, -1)
        return distance_of_sums(pool, sums)


class Splits(NamedTuple):
    """Each problem's candidate, whether it is below the threshold, and how many were tried."""

    words: UInt32[Array, "rows width words"]
    accepted: Bool[Array, "rows width"]
    draws: Int[Array, "rows width"]


class Halving(NamedTuple):
    """A period's draw as it comes, for a sampler that orders and whitens the units itself.

    Attributes:
        own, common: the balancing variables of each path, and those that all paths have in common.
        previous: the last assignment, whose arms are the blocks.
        capacity: the most units that a block can hold; 0 for a draw without blocks.
        coins: their highest bit says which half is treated.
        wanted: false for paths that are padding.
        thresholds: on the Mahalanobis distance, by the rank of the variables.
        tables, mixing: what `Sampler.tables` gave. The second is `None` if the units are in that order already.
    """

    own: Float[Array, "paths own units"]
    common: Float[Array, "common units"]
    previous: Bool[Array, "paths units"]
    capacity: int
    keys: UInt32[Array, "paths blocks 2"]
    coins: UInt32[Array, "paths blocks"]
    wanted: Bool[Array, " paths"]
    thresholds: Float[Array, " ranks"]
    max_draws: Int[Array, ""]
    tables: Tree
    mixing: Mixing | None


def overflow_of(excess: Tensor) -> float:
    """For a sampler that caps the number A of candidates that pass: E (A - cap)+ / E A.

    The `excess` is (A - cap)+ / cap of the halves that were taken.
    A half is taken with the chance min(A, cap) / cap, so their mean m is E (A - cap)+ / E min(A, cap).
    """
    mean = float(np.asarray(excess, np.float64).mean()) if np.size(excess) else 0.0
    return mean / (1 + mean)


def tie_margin(distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Distances this close are equal but for rounding, and the earlier candidate wins, as in exact arithmetic."""
    return 4e-6 * (distance + jnp.sqrt(distance)) + 1e-12


def contrasts_of(
    pool: Pool, candidates: UInt32[Array, "lanes words batch"], units: int, real: np.dtype
) -> Float[Array, "lanes units planes*batch"]:
    lanes, _, batch = candidates.shape
    bits = (candidates[:, :, None] >> BITS[:, None] & 1).astype(jnp.int32).reshape(lanes, -1, batch)
    return pool.contrasts(bits.astype(real), units)


def products(
    loadings: Float[Array, "lanes tile variables units"], contrasts: Float[Array, "lanes units columns"]
) -> Float[Array, "lanes tile*variables columns"]:
    return jnp.matmul(loadings.reshape(len(contrasts), -1, loadings.shape[-1]), contrasts, precision="highest")


def imbalances(
    pool: Pool, loadings: Float[Array, "lanes tile variables units"], candidates: UInt32[Array, "lanes words batch"]
) -> Float[Array, "lanes tile*variables planes*batch"]:
    """The product of each lane's loadings with its candidates' contrasts."""
    return products(loadings, contrasts_of(pool, candidates, loadings.shape[-1], loadings.dtype))


def distance_of_sums(pool: Pool, sums: Float[Array, "*splits terms"]) -> Float[Array, "*splits"]:
    return jnp.square(sums).sum(-1) if pool.distance is None else pool.distance(sums)


def distances_in_batch(pool: Pool, sums: Float[Array, "lanes tile terms batch"]) -> Float[Array, "lanes tile batch"]:
    if pool.distance is not None:
        return pool.distance(sums.swapaxes(2, 3))
    # A reduction over this short axis would not be vectorized.
    return reduce(jnp.add, map(jnp.square, jnp.unstack(sums, axis=2)))
