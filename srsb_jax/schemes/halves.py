"""The paper's scheme: two halves of all units (Algorithm 1), or of each arm of the last draw (Algorithm 3)."""

from dataclasses import dataclass, replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from srsb_jax.computing.tracing import Traced
from srsb_jax.design.rule import Distance, Posed, Rule, pose
from srsb_jax.design.spec import Design
from srsb_jax.design.variables import Variables
from srsb_jax.errors import InputError
from srsb_jax.samplers.bits.indexing import Cut, in_pieces, take_in_rows
from srsb_jax.samplers.bits.packing import flip_arms, unpack
from srsb_jax.samplers.candidates.halves import UniformHalves
from srsb_jax.samplers.candidates.orders import group_size
from srsb_jax.samplers.problems import Halving, Pool, distance_of_sums
from srsb_jax.samplers.sampler import SearchSize
from srsb_jax.samplers.strips.sampler import Strips
from srsb_jax.samplers.tiling import Footprint, Workload
from srsb_jax.schemes.arrangement import Arrangement, block_capacity, in_blocks, in_own_order
from srsb_jax.schemes.batch import Address, Balance, BatchScheme, Fitting, Parameters, Search, Setting, Sharing, Split

_ALL_PATHS = 2**20


@dataclass(frozen=True)
class Halves(BatchScheme):
    """A fair coin says which half is treated.

    That makes every sampler symmetric between the arms, and gives an odd block's extra unit to either of them.

    Attributes:
        block_capacity: the most units that a block can hold; 0 if there are never blocks.
        may_be_whole: if not, there are always blocks, and the code for a draw without them is left out.
        distance, points: a criterion's, and how many points it is calibrated on.
    """

    block_capacity: int = 0
    may_be_whole: bool = True
    distance: Distance | None = None
    points: int = 0

    name = "halves"
    independent_draws = True
    rerandomizes = True

    @property
    def traced(self) -> tuple[Traced, ...]:
        return (self.distance.traced,) if self.distance else ()

    def fitted(self, design: Design, setting: Setting, rule: Rule) -> Fitting:
        if not design.halves or setting.strata is not None:
            raise InputError("Halves draws two equal arms without strata. Build on Slots in its place.")
        units = setting.units
        points = 0 if rule.normals is None else rule.normals.shape[1]
        scheme = replace(self, distance=Distance.of(design, rule.variables), points=points)
        sizes = [units]
        if design.blocked and setting.blocks is None:
            scheme = replace(scheme, block_capacity=block_capacity(units))
            sizes = [units - scheme.block_capacity, scheme.block_capacity]
        elif design.blocked and setting.blocks is not None:  # known blocks may have any size
            sizes = np.bincount(setting.blocks.astype(bool), minlength=2).tolist()
            scheme = replace(scheme, block_capacity=max(sizes), may_be_whole=False)
        # The smallest block has the fewest splits, which limits how many paths may share them.
        smallest = units // 2 if design.blocked else units
        if design.blocked and setting.blocks is not None:
            smallest = min(smallest, *filter(None, sizes))

        sampler = design.search
        may_stand_in = setting.sharing is not Sharing.INDEPENDENT and design.distance == "mahalanobis"
        if may_stand_in and sampler.allows_strips and Strips.suits(sizes, rule.thresholds, int(rule.max_draws)):
            sampler = Strips(smallest_block=min(sizes), shuffles=not setting.in_random_order)
        search = Search.of(sampler, setting, group_size(smallest))
        return Fitting(scheme, search, Parameters.of(rule, search, units))

    def split_of(self, assignment: np.ndarray, slots: np.ndarray) -> Split:
        return Split(assignment[None].astype(bool), None)

    def draw(
        self, search: Search, parameters: Parameters, address: Address, variables: Variables, previous: Split
    ) -> tuple[Split, Balance]:
        way = self._by_halving if search.sampler.halves_by_itself else self._by_searching
        draw = partial(way, search, parameters, address, variables, jnp.asarray(previous.assignment))
        if not (self.block_capacity and self.may_be_whole):
            return draw(self.block_capacity)
        has_blocks = parameters.rule.blocked & (address.period > 0)
        return lax.cond(has_blocks, partial(draw, self.block_capacity), partial(draw, 0))

    def _by_halving(
        self,
        search: Search,
        parameters: Parameters,
        address: Address,
        variables: Variables,
        previous: Bool[Array, "paths units"],
        capacity: int,
    ) -> tuple[Split, Balance]:
        """Hand the sampler the variables as they are."""
        rule = parameters.rule
        random = address.randomness(1, lax.iota(np.int32, 2 if capacity else 1), searches=2)
        halving = Halving(
            own=variables.own,
            common=variables.common,
            previous=previous,
            capacity=capacity,
            keys=random.pool_keys.swapaxes(0, 1),
            coins=random.coins.T,
            wanted=address.wanted,
            thresholds=rule.in_force(address.period, jnp.asarray(rule.thresholds)),
            max_draws=jnp.asarray(rule.max_draws),
            tables=parameters.tables,
            mixing=parameters.mixing,
        )
        assignment, balance = search.sampler.halve(halving, search.workload)
        return Split(assignment, None), Balance.of_blocks(*(part.T for part in balance))

    def _by_searching(
        self,
        search: Search,
        parameters: Parameters,
        address: Address,
        variables: Variables,
        previous: Bool[Array, "paths units"],
        capacity: int,
    ) -> tuple[Split, Balance]:
        """In two blocks of this `capacity`, or with 0 as a whole."""
        paths, units = previous.shape
        blocks = 2 if capacity else 1
        pool = UniformHalves(capacity or units, self.distance)
        random = address.randomness(search.workload.group, lax.iota(np.int32, blocks), searches=2)
        piece = _piece_size(paths, variables.number, units, search.workload.accelerator)

        def arrange(cut: Cut) -> Arrangement:
            ordered = in_own_order(parameters.orders, units, cut(random.picks[0]), cut(random.leads))
            return in_blocks(ordered, cut(previous), capacity) if capacity else ordered

        def pose_piece(cut: Cut) -> tuple[Posed, Array, Array | None]:
            arranged = arrange(cut)
            members = lax.iota(np.int32, pool.units) < arranged.sizes[..., None]
            test = pose(
                parameters.rule, self.distance, address.period, variables.arranged(cut, arranged.units), members
            )
            test = test._replace(loadings=_padded(test.loadings, search.workload))
            # The places of a whole are cheaper to work out again than to keep.
            kept_places = arranged.places[None] if capacity else None
            return test, jnp.broadcast_to(arranged.sizes, test.rank.shape), kept_places

        test, sizes, kept_places = in_pieces(pose_piece, paths, piece)
        sizes = jnp.where(address.wanted, sizes, 0)
        found = search.solve(pool, random.pool_keys, test.loadings, sizes, test.thresholds, parameters.rule)
        treated = flip_arms(found.words, random.coins).swapaxes(0, 1).reshape(paths, -1)

        def in_natural_order(cut: Cut) -> Array:
            places = arrange(cut).places if kept_places is None else cut(kept_places[0])
            return take_in_rows(unpack(cut(treated)), places)[None]

        assignment = in_pieces(in_natural_order, paths, piece)[0]
        distance = _distance(pool, test.loadings[..., : pool.units], unpack(found.words, pool.units))
        return Split(assignment, None), _balance(test, distance, found.accepted, found.draws)

    def measure(
        self, parameters: Parameters, period: Array, variables: Variables, previous: Array, assignment: Array
    ) -> Balance:
        members = block_members(parameters.rule, previous).swapaxes(0, 1)
        test = pose(parameters.rule, self.distance, period, jnp.stack([variables.stacked()] * 2), members)
        distance = _distance(UniformHalves(assignment.shape[1], self.distance), test.loadings, assignment)
        return _balance(test, distance, distance < test.thresholds, jnp.zeros_like(test.rank))

    def footprint(self, search: Search, units: int, variables: int) -> Footprint:
        blocks = 2 if self.block_capacity else 1
        searching = search.sampler.footprint(SearchSize(units, variables, blocks), search.workload)
        if search.sampler.halves_by_itself:
            return searching
        padded_units = units + 2048 * (units > 2048)
        kept = Footprint(0, (variables + blocks - 1) * padded_units + 64 + 4 * blocks * (1 + variables) * self.points)
        arranging = 4 * (variables + blocks) * units
        piece = _piece_size(_ALL_PATHS, variables, units, search.workload.accelerator)
        if piece == _ALL_PATHS:
            return searching + kept + Footprint(0, arranging)
        return searching + kept + Footprint(2 * piece * arranging, 0)


def block_members(rule: Rule, previous: Array) -> Bool[Array, "paths 2 units"]:
    """The previous controls and the previously treated; without blocking, all units and none."""
    is_second = previous.astype(bool) & rule.blocked
    return jnp.stack([~is_second, is_second], axis=1)


def _piece_size(paths: int, variables: int, units: int, accelerator: bool) -> int:
    """How many paths' variables are ordered and whitened at once."""
    size = units * max(1, variables)
    if accelerator or size <= 2**12:
        return paths
    return max(2, 2**16 // size)


def _padded(loadings: Float[Array, "*problems units"], workload: Workload) -> Float[Array, "*problems padded"]:
    """To whole segments, if there is more than one. In a user's program only whole words are unpacked quickly."""
    units = loadings.shape[-1]
    multiple = 32 if workload.embedded else 1
    if units > workload.segment:
        multiple = workload.segment
    return jnp.pad(loadings, [(0, 0)] * (loadings.ndim - 1) + [(0, -units % multiple)])


def _distance(
    pool: Pool, loadings: Float[Array, "blocks paths variables units"], half: Bool[Array, "*#blocks paths units"]
) -> Float[Array, "blocks paths"]:
    return distance_of_sums(pool, jnp.where(half[..., None, :], loadings, 0).sum(-1))


def _balance(test: Posed, distance: Array, accepted: Array, draws: Array) -> Balance:
    return Balance.of_blocks(distance * test.unit, test.thresholds * test.unit, accepted, test.rank, draws)
