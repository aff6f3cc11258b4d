"""The shape of a base design: how the units are split, before anything is balanced."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from srsb_jax.design.rule import Rule
from srsb_jax.design.slots import Slots
from srsb_jax.design.variables import Variables
from srsb_jax.kernels.addresses import Address
from srsb_jax.kernels.state import Split
from srsb_jax.samplers.candidates.mixing import Mixing
from srsb_jax.samplers.candidates.orders import Orders
from srsb_jax.samplers.problems import Pool, Problems, Splits
from srsb_jax.samplers.sampler import Sampler
from srsb_jax.samplers.strips.listing import Listing
from srsb_jax.samplers.tiling import Footprint, Workload


class Parameters(NamedTuple):
    """The kernel's arrays. Other values of the same shapes compile nothing."""

    rule: Rule
    slots: Slots | None  # None for plain halves
    orders: Orders | None  # None for groups of one
    listing: Listing | None = None  # for the strip search
    mixing: Mixing | None = None  # for it too, unless the units are in that order already


class Balance(NamedTuple):
    """How well each block of halves was balanced, by previous treatment. In other cases the first has the total."""

    distance: Float[Array, "paths 2"]
    threshold: Float[Array, "paths 2"]
    accepted: Bool[Array, "paths 2"]
    rank: Int[Array, "paths 2"]
    draws: Int[Array, "paths 2"]
    excess: Float[Array, "paths 2"]  # over the strip search's cap; 0 under any other search

    @classmethod
    def of_blocks(cls, *parts: Shaped[Array, "blocks paths"]) -> "Balance":
        """From the fields of at most two blocks. The `excess` may be left out."""
        of_no_block = (0, np.inf, True, 0, 0, 0)
        if len(parts) < len(of_no_block):
            parts = (*parts, jnp.zeros_like(parts[0]))
        pairs = zip(parts, of_no_block, strict=True)
        return cls(*(jnp.pad(part.T, ((0, 0), (0, 2 - len(part))), constant_values=empty) for part, empty in pairs))

    @classmethod
    def undrawn(cls, paths: int) -> "Balance":
        """That of a period which keeps the last assignment."""
        return cls.of_blocks(*(jnp.zeros((0, paths), kind) for kind in (float, float, bool, jnp.int32, jnp.int32)))


class Search(NamedTuple):
    """A sampler, and how its work is cut up.

    Attributes:
        version: for a user's sampler, a hash of what it computes now, so that no older program runs in its place.
    """

    sampler: Sampler
    workload: Workload
    version: str | None = None

    def solve(
        self,
        pool: Pool,
        keys: UInt32[Array, "blocks paths 2"],
        loadings: Float[Array, "blocks paths variables units"],
        sizes: Int[Array, "blocks paths"],
        thresholds: Float[Array, "blocks paths"],
        rule: Rule,
    ) -> Splits:
        """Hand the sampler a row for each block and group. The results have the axes `(blocks, paths)` again."""
        blocks, paths = sizes.shape
        width = min(paths, self.workload.group)
        rows = blocks * paths // width
        in_rows = (part.reshape(rows, width, *part.shape[2:]) for part in (loadings, sizes, thresholds))
        problems = Problems(keys[:, ::width].reshape(rows, 2), *in_rows)
        found = self.sampler.search(pool, problems, jnp.asarray(rule.max_draws), self.workload)
        return jax.tree.map(lambda part: part.reshape(blocks, paths, *part.shape[2:]), found)


class Base(Protocol):
    """It shapes the compiled program, so it is hashable and holds no arrays."""

    def __hash__(self) -> int: ...

    def split_of(self, assignment: np.ndarray, slots: np.ndarray) -> Split:
        """One path's `(units,)` arms and slots, in the types that `draw` gives."""

    def draw(
        self, search: Search, parameters: Parameters, address: Address, variables: Variables, previous: Split
    ) -> tuple[Split, Balance]:
        """Each path's balanced split, within the blocks of `previous` if the design is blocked."""

    def measure(
        self, parameters: Parameters, period: Array, variables: Variables, previous: Array, assignment: Array
    ) -> Balance:
        """The balance of given arms `(paths, units)`, under the rule that `draw` goes by."""

    def footprint(self, search: Search, units: int, variables: int) -> Footprint:
        """A generous count of the numbers that `draw` holds, those of the search included."""
