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
from srsb_jax.samplers.bits.indexing import gathered, put, running_count, take, written_in_rows
from srsb_jax.samplers.bits.packing import flip_arms, unpack
from srsb_jax.samplers.candidates.mixing import Mixing, mixing
from srsb_jax.samplers.candidates.one_deal import Deal, one_deal
from srsb_jax.samplers.problems import Halving
from srsb_jax.samplers.sampler import Sampler, SearchSize
from srsb_jax.samplers.strips.crowding import by_few_values
from srsb_jax.samplers.strips.listing import LOWEST_ACCEPTANCE, Listing
from srsb_jax.samplers.strips.search import Found, Problem, cap_of, search
from srsb_jax.samplers.strips.stages import Layout, Reached, Staging, all_at_once, in_blocks, one_at_a_time
from srsb_jax.samplers.strips.tables import Rows
from srsb_jax.samplers.tiling import MANY_UNITS, Footprint, Workload

_MOST_VARIABLES = 32  # times contrasts; with more, the cap would be many times the usual count
_LEAST_IN_A_GROUP = 256
_LEAST_IN_A_CELL = 128  # up to 31 of its units are never moved, which raises the cap
_MOST_CELLS = 128


@dataclass(frozen=True)
class Strips(Sampler):
    """It has the law of plain rejection, and stands in for any sampler that `allows_strips`.

    Attributes:
        smallest_block: the fewest units that a block can have.
        shuffles: whether the units may have an order of their own.
    """

    smallest_block: int
    shuffles: bool = True

    name = "strips"
    uniform = True
    halves_by_itself = True

    @staticmethod
    def suits(sizes: list[int], thresholds: np.ndarray, max_draws: int) -> bool:
        """For blocks of these `sizes`. That depends on the problem alone, and not on how it is run."""
        are_even = min(sizes) >= 0.98 * max(sizes)
        return are_even and min(sizes) >= MANY_UNITS and _suits_rule(thresholds, 1, max_draws)

    @staticmethod
    def suits_stages(sizes: Int[np.ndarray, "stages cells groups"], thresholds: np.ndarray, max_draws: int) -> bool:
        """The same for groups of these `sizes`. Even without variables, it deals them faster than a pool does."""
        are_large = sizes.sum(1).min() >= _LEAST_IN_A_GROUP and sizes.sum(2).min() >= _LEAST_IN_A_CELL
        is_worth_it = sizes.sum((1, 2)).max() >= MANY_UNITS and sizes.shape[1] <= _MOST_CELLS
        suits_rule = len(thresholds) == 1 or _suits_rule(thresholds, sizes.shape[2] - 1, max_draws)
        return bool(are_large and is_worth_it) and suits_rule

    def tables(self, units: int, thresholds: np.ndarray) -> tuple[Listing, Mixing | None]:
        size = np.array([self.smallest_block])
        moved = 32 * Rows.of(self.smallest_block, units, False).moved_words
        return Listing.of(size, size - moved, thresholds), mixing(units) if self.shuffles else None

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
                treated = unpack(flip_arms(found.planes[0], coin))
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

    def deal(self, dealing: "Dealing", workload: Workload) -> tuple[Array, Reached]:
        """Each unit's slot, `(paths, units)`, under a design with strata, arms or shares."""
        order, places = dealing.mixing or (None, None)
        order = None if order is None else jnp.asarray(order)
        way = all_at_once if dealing.blocks is None else in_blocks
        if dealing.one_at_a_time:
            way = one_at_a_time

        def one_path(own: Array, blocks: Array | None, keys: Array, needed: Array, wanted: Array) -> tuple:
            limits = dealing.thresholds, dealing.max_draws, wanted, workload.accelerator
            variables = [*own, *dealing.common] or [jnp.zeros(own.shape[1], own.dtype)]
            slots, reached = way(Staging(variables, order, blocks, dealing.layout, keys, needed, *limits))
            return _at(slots, places), reached

        by_path = dealing.own, dealing.blocks, dealing.keys, dealing.needed, dealing.wanted
        return _each(one_path, workload.accelerator, *by_path)

    def footprint(self, size: SearchSize, workload: Workload) -> Footprint:
        """The gathered values, their basis if they need one, and the blocks' indices."""
        searching = (4 * size.variables + (6 if size.blocks > 1 else 1)) * padded_size(size.units) + 2**16
        if workload.accelerator:
            return Footprint(0, searching)
        return Footprint(searching, 0)


def _suits_rule(thresholds: np.ndarray, contrasts: int, max_draws: int) -> bool:
    dimensions = contrasts * (len(thresholds) - 1)
    if not 1 <= dimensions <= _MOST_VARIABLES:
        return False
    acceptance = chdtr(dimensions, thresholds[-1])
    # A split stands for many candidates, so it cannot keep to a draw limit that is often reached.
    seldom_falls_back = acceptance * max_draws >= 10
    return bool(seldom_falls_back and acceptance >= LOWEST_ACCEPTANCE)


class Dealing(NamedTuple):
    """A period's draw of slots.

    Attributes:
        own, common, wanted, thresholds, mixing: as in a `Halving`.
        blocks: the last draw's slots, if each is split by itself.
        needed: whether each stage has any bearing on the arms.
        one_at_a_time: whether the slots are cut off in turn, as for unequal shares.
    """

    own: Float[Array, "paths own units"]
    common: Float[Array, "common units"]
    blocks: Int[Array, "paths units"] | None
    keys: UInt32[Array, "paths stages 2"]
    wanted: Bool[Array, " paths"]
    needed: Bool[Array, "paths stages"]
    thresholds: Float[Array, " ranks"]
    max_draws: Int[Array, ""]
    layout: Layout
    one_at_a_time: bool
    mixing: Mixing | None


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


def _each(function: Callable[..., Tree], accelerator: bool, *arguments: Tree) -> Tree:
    """Map over the first axis: all at once on an accelerator, and in turn on a CPU."""
    if len(arguments[0]) == 1:
        return jax.tree.map(lambda part: part[None], function(*jax.tree.map(lambda each: each[0], arguments)))
    if accelerator:
        return jax.vmap(function)(*arguments)
    return lax.map(lambda parts: function(*parts), arguments)


def _padded(variables: list[Float[Array, " capacity"]], size: Int[Array, ""], rows: Rows) -> Array:
    """`(variables, places)`: the first `size` values, and then zeros."""
    moved = 32 * rows.moved_words
    values = written_in_rows(variables, padded_size(rows.capacity))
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

    def uniform_half(number: UInt32[Array, ""]) -> UInt32[Array, "1 words"]:
        return one_deal(key, number, Deal.of_halves(size, rows.words), rows.accelerator)

    crowding = by_few_values(values[:, : 32 * rows.moved_words], 2 * jnp.diagonal(scaling), rank, threshold)
    cap = cap_of(listing, rank, threshold, crowding)
    problem = Problem(key, uniform_half, None, values, scaling, shift, threshold, cap, wanted)
    return search(problem, rows, listing, halving.max_draws), threshold, rank


def _at(values: Shaped[Array, " n"], index: Int[Tensor, " m"] | None) -> Shaped[Array, " m"]:
    """Without an index, all the values."""
    return values if index is None else gathered(values, index)


def _on_the_way(values: Shaped[Array, " n"], index: Int[Tensor, " m"] | None) -> Shaped[Array, " m"]:
    """The same gather, for `_padded` to fuse with its copy."""
    if index is None:
        return values
    return take(*lax.optimization_barrier((values, jnp.asarray(index))))
