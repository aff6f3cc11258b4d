"""The sampler for very many units. `search.py` explains it. Paths share nothing, and run one by one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32
from scipy.special import chdtr

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.whitening import padded_size, whitened
from srsb_jax.samplers.bits.indexing import put, running_count, take
from srsb_jax.samplers.bits.packing import flip_arms
from srsb_jax.samplers.candidates.mixing import Mixing, mixing
from srsb_jax.samplers.problems import Halving
from srsb_jax.samplers.sampler import Sampler, SearchSize
from srsb_jax.samplers.strips.listing import LOWEST_ACCEPTANCE, Listing
from srsb_jax.samplers.strips.search import Found, Problem, search
from srsb_jax.samplers.strips.tables import Rows, by_place
from srsb_jax.samplers.tiling import MANY_UNITS, Footprint, Workload

_MOST_VARIABLES = 12  # with more, the cap would be several times the usual count


@dataclass(frozen=True)
class Strips(Sampler):
    """It has the law of plain rejection, and stands in for any sampler that `allows_strips`.

    Attributes:
        smallest_block: the fewest units that a block can have.
    """

    smallest_block: int

    name = "strips"
    uniform = True
    needs_halves = True
    halves_by_itself = True

    @staticmethod
    def suits(sizes: list[int], thresholds: np.ndarray, max_draws: int) -> bool:
        """For blocks of these `sizes`. That depends on the problem alone, and not on how it is run."""
        variables = len(thresholds) - 1
        if not 1 <= variables <= _MOST_VARIABLES:
            return False
        acceptance = chdtr(variables, thresholds[-1])
        # A half stands for many candidates, so it cannot keep to a draw limit that is often reached.
        seldom_falls_back = acceptance * max_draws >= 10
        are_even = min(sizes) >= 0.98 * max(sizes)
        return bool(seldom_falls_back and acceptance >= LOWEST_ACCEPTANCE and are_even and min(sizes) >= MANY_UNITS)

    def tables(self, units: int, thresholds: np.ndarray) -> tuple[Listing, Mixing]:
        return Listing.of(self.smallest_block, thresholds), mixing(units)

    def halve(self, halving: Halving, workload: Workload) -> tuple[Array, tuple[Array, ...]]:
        units = halving.previous.shape[1]
        capacity = halving.capacity
        accelerator = workload.accelerator
        rows = Rows.of(self.smallest_block if capacity else units, capacity or units, accelerator)
        order, places = halving.mixing or (None, None)
        common = [_at(each, order) for each in halving.common]

        def one_path(own: Array, before: Array, keys: Array, coins: Array, wanted: Array) -> tuple[Array, Tree]:
            shuffled = _at if capacity else _on_the_way
            mixed = [*(shuffled(each, order) for each in own), *common]

            def one_block(members: Array | None, size: Array, key: Array, coin: Array) -> tuple[Array, Tree]:
                values = _padded([_on_the_way(each, members) for each in mixed], size, rows)
                found, threshold, rank = _split(halving, rows, key, values, size, wanted)
                treated = by_place(flip_arms(found.words, coin), rows)
                return treated, (found.distance, threshold, found.accepted, rank, found.draws, found.excess)

            if not capacity:
                treated, balance = _each(
                    partial(one_block, None), accelerator, jnp.full(1, units, jnp.int32), keys, coins
                )
                return _at(treated[0, :units], places), balance
            blocks = _Blocks.of(_at(before, order), rows)
            treated, balance = _each(one_block, accelerator, blocks.members, blocks.sizes, keys, coins)
            return _at(_at(treated.ravel(), blocks.places), places), balance

        by_path = halving.own, halving.previous, halving.keys, halving.coins, halving.wanted
        return _each(one_path, accelerator, *by_path)

    def footprint(self, size: SearchSize, workload: Workload) -> Footprint:
        """The gathered values, their basis if they need one, and the blocks' indices."""
        searching = (4 * size.variables + (6 if size.blocks > 1 else 1)) * padded_size(size.units) + 2**16
        if workload.accelerator:
            return Footprint(0, searching)
        return Footprint(searching, 0)


class _Blocks(NamedTuple):
    """The previous controls and the previously treated.

    Attributes:
        members: the unit in each place of each block.
        places: of each unit, in the blocks' words laid end to end.
    """

    members: Int[Array, "2 places"]
    places: Int[Array, " units"]
    sizes: Int[Array, " 2"]

    @classmethod
    def of(cls, is_second: Bool[Array, " units"], rows: Rows) -> "_Blocks":
        units = lax.iota(np.int32, len(is_second))
        width = 32 * rows.words
        seconds_so_far = running_count(is_second[None])[0]
        places = lax.optimization_barrier(jnp.where(is_second, width + seconds_so_far - 1, units - seconds_so_far))
        members = put(jnp.zeros(2 * width, jnp.int32), places, units).reshape(2, width)
        seconds = seconds_so_far[-1]
        return cls(members[:, : rows.capacity], places, jnp.stack([len(units) - seconds, seconds]))


def _each(function: Callable[..., Tree], accelerator: bool, *arguments: Array) -> Tree:
    """Map over the first axis: all at once on an accelerator, and in turn on a CPU."""
    if len(arguments[0]) == 1:
        return jax.tree.map(lambda part: part[None], function(*(each[0] for each in arguments)))
    if accelerator:
        return jax.vmap(function)(*arguments)
    return lax.map(lambda parts: function(*parts), arguments)


def _padded(variables: list[Float[Array, " capacity"]], size: Int[Array, ""], rows: Rows) -> Array:
    """`(variables, places)`: the first `size` values, and then zeros.

    Each variable is written straight into its row. Without the barriers XLA would pad them, ten times as slowly.
    """
    moved = 32 * rows.moved_words
    width = padded_size(rows.capacity)
    values = lax.optimization_barrier(jnp.zeros(len(variables) * width, variables[0].dtype))
    for row, each in enumerate(variables):
        values = lax.optimization_barrier(lax.dynamic_update_slice_in_dim(values, each, row * width, 0))
    values = values.reshape(len(variables), width)
    is_member = moved + lax.iota(np.int32, rows.capacity - moved) < size
    unmoved = jnp.where(is_member, values[:, moved : rows.capacity], 0)
    if not unmoved.size:
        return values
    return lax.dynamic_update_slice_in_dim(values, lax.optimization_barrier(unmoved), moved, 1)


def _split(
    halving: Halving,
    rows: Rows,
    key: UInt32[Array, " 2"],
    values: Float[Array, "variables places"],
    size: Int[Array, ""],
    wanted: Bool[Array, ""],
) -> tuple[Found, Float[Array, ""], Int[Array, ""]]:
    """A block's split, threshold and rank. The distance is Mahalanobis's.

    The centred sum over the half is (the signed sum - (n1 - n0) mean) / 2, and counts n / sqrt(n1 n0) times.
    """
    listing = halving.tables
    values, means, scaling, rank, _ = whitened(values, size)
    larger, smaller = (((size + extra) // 2).astype(values.dtype) for extra in (1, 0))
    scaling *= (larger + smaller) / (2 * jnp.sqrt(larger * smaller))
    shift = (scaling * means).sum(1) * (size % 2)
    threshold = halving.thresholds[rank]
    cap = jnp.where(jnp.isfinite(threshold), jnp.asarray(listing.caps)[rank], listing.length**2)
    problem = Problem(key, values, size, scaling, shift, _within_rounding(threshold), cap, wanted)
    return search(problem, rows, listing, halving.max_draws), threshold, rank


def _within_rounding(threshold: Float[Array, ""]) -> Float[Array, ""]:
    """The threshold to search by, so that an accepted split also meets the stated one in exact arithmetic.

    An imbalance adds up 32 entries of about 1, and errs by up to 8 eps. That matters only where the threshold is tiny.
    """
    radius = jnp.sqrt(threshold)
    inside = jnp.maximum(radius - 8 * jnp.finfo(threshold.dtype).eps, radius / 5)
    return jnp.where(radius < 1e-4, jnp.square(inside), threshold)


def _at(values: Shaped[Array, " n"], index: Int[Tensor, " m"] | None) -> Shaped[Array, " m"]:
    """A gather by itself, which would keep its neighbours from being vectorized; without an index, all the values."""
    if index is None:
        return values
    return lax.optimization_barrier(_on_the_way(values, index))


def _on_the_way(values: Shaped[Array, " n"], index: Int[Tensor, " m"] | None) -> Shaped[Array, " m"]:
    """The same gather, for `_padded` to fuse with its copy."""
    if index is None:
        return values
    return take(*lax.optimization_barrier((values, jnp.asarray(index))))
