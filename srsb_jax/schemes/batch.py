"""What a scheme is given and gives when it draws for many replications at once.

Every random word has an address: seed, replication, period and search.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.tracing import Traced
from srsb_jax.data.units import Strata
from srsb_jax.design.balancing import Pasts, Window
from srsb_jax.design.rule import Rule
from srsb_jax.design.scheme import Scheme
from srsb_jax.design.slots import SlotSizes
from srsb_jax.design.spec import Design
from srsb_jax.design.variables import Extent, Variables
from srsb_jax.samplers.bits.threefry import RESERVED, random_words
from srsb_jax.samplers.candidates.mixing import Mixing
from srsb_jax.samplers.candidates.orders import Orders, orders
from srsb_jax.samplers.problems import Pool, Problems, Splits
from srsb_jax.samplers.sampler import Sampler
from srsb_jax.samplers.tiling import Footprint, Workload

Seen = tuple[Variables, Bool[Array, " paths"]]  # and for which paths they are invalid


class Sharing(Enum):
    """How replications come by their candidates. Each has the design's exact law in all three ways."""

    POOLED = auto()  # a group of them meets the same candidates, each in its own order of the units
    INDEPENDENT = auto()  # each draws one candidate after another, as the paper does
    SEPARATE = auto()  # each has its own, by whichever search is fastest

    @classmethod
    def of(cls, independent: bool) -> "Sharing":
        return cls.INDEPENDENT if independent else cls.POOLED


class Setting(NamedTuple):
    """What a kernel depends on, beside the design.

    Attributes:
        units, covariates: how many there are.
        window: the part of the past that the design sees.
        strata: if there are any.
        blocks: `(units,)`, if the kernel is for a single draw within these known blocks.
        history: how many periods of outcomes there are before the experiment.
        periods: the experiment's, if they are known.
        enrolled: `(units, periods)`, who takes part, if some units join later.
        in_random_order: whether the units are known to come so.
    """

    units: int
    covariates: int
    window: Window
    strata: Strata | None = None
    sharing: Sharing = Sharing.POOLED
    blocks: np.ndarray | None = None
    history: int = 0
    periods: int | None = None
    in_random_order: bool = False
    enrolled: np.ndarray | None = None

    @property
    def extent(self) -> Extent:
        return Extent(self.units, self.covariates, self.window, self.history)


class Fault(IntEnum):
    """What a function of the user's got wrong in a period. 0 is for nothing."""

    BALANCING = 1  # it was finite for some units and not for others
    ARM = 2
    CHANCES = 3


def fault_message(fault: Fault, period: int) -> str:
    when = f"in period {period} (counted from 0)"
    return {
        Fault.BALANCING: f"The balancing function is not finite for some units {when}. Guard it, for example with "
        "jnp.where or log1p.",
        Fault.ARM: f"The scheme gave an unknown arm {when}. Return whole numbers from 0 to one less than the number of "
        "arms, and state more than two with Design(arms=...).",
        Fault.CHANCES: f"The scheme's chances {when} are not all above 0, or do not add up to 1. Every unit needs some "
        "chance of every arm.",
    }[fault]


class Split(NamedTuple):
    """A draw's result.

    Attributes:
        assignment: true or false for two arms, and the arm's number for more.
        slots: the equal parts that the arms are made of; `None` for plain halves.
        state: the scheme's own, with the paths first.
        weights: one over each unit's chance of its own arm, if those differ.
        fault: a `Fault`, if the scheme can have one.
    """

    assignment: Shaped[Tensor, "paths units"]
    slots: Int[Tensor, "paths units"] | None
    state: Tree = None
    weights: Float[Tensor, "paths units"] | None = None
    fault: Int[Tensor, " paths"] | None = None

    @property
    def blocks(self) -> Tensor:
        """What the next draw of a blocked design blocks on."""
        return self.assignment if self.slots is None else self.slots


class Randomness(NamedTuple):
    """Each path's random words for one search.

    Attributes:
        pool_keys: the key of its group's pool.
        coins: decide which part of the split gets which arm.
        picks: decide its order of the units.
        spare: for when the coin is a miss.
        leads: a group's first path keeps the natural order, and so draws what a group of one would.
    """

    pool_keys: UInt32[Array, "*searches paths 2"]
    coins: UInt32[Array, "*searches paths"]
    picks: UInt32[Array, "*searches paths"]
    spare: UInt32[Array, "*searches paths"]
    leads: Bool[Array, " paths"]


class Address(NamedTuple):
    """The paths of one draw. They are a whole number of groups, or lie within one.

    Attributes:
        key: the seed's; or one for each path.
        replications: each path's number.
        wanted: false for paths that are padding. Their search costs nothing, and their result means nothing.
        period: from 0.
    """

    key: UInt32[Array, "*paths 2"]
    replications: UInt32[Array, " paths"]
    wanted: Bool[Array, " paths"]
    period: Int[Array, ""]

    def own_keys(self, search: int | Array, searches: int) -> UInt32[Array, "*searches paths 2"]:
        """The words of a key for each path, for these of the period's `searches`."""
        return jnp.stack(random_words(self.key, self.replications, self._streams(search, searches)), axis=-1)

    def _streams(self, search: int | Array, searches: int) -> UInt32[Array, "*searches 1"]:
        return jnp.asarray(searches * self.period + search).astype(jnp.uint32)[..., None]

    def randomness(self, group: int, search: int | Array, searches: int) -> Randomness:
        """For these of the period's `searches`, when `group` paths share a pool."""
        leaders = self.replications & ~np.uint32(group - 1)
        own_keys = self.own_keys(search, searches)
        pool_keys = self._replace(replications=leaders).own_keys(search, searches)
        coins, picks = random_words(own_keys, RESERVED, RESERVED)
        # Fused into a gather's index, Threefry takes the LLVM of JAX 0.11.1 exponential time to compile.
        coins, picks, spare = map(lax.optimization_barrier, (coins, picks, own_keys[..., 0]))
        return Randomness(pool_keys, coins, picks, spare, self.replications == leaders)


class Parameters(NamedTuple):
    """The kernel's arrays. Other values of the same shapes compile nothing."""

    rule: Rule
    slots: SlotSizes | None  # None for plain halves
    orders: Orders | None  # None for groups of one
    tables: Tree = None  # the sampler's
    mixing: Mixing | None = None  # the order that it wants the units in, unless they are in it already

    @classmethod
    def of(cls, rule: Rule, search: "Search", units: int, slots: SlotSizes | None = None) -> "Parameters":
        own_orders = orders(units) if search.workload.group > 1 else None
        return cls(rule, slots, own_orders, *search.sampler.tables(units, rule.thresholds))


class Balance(NamedTuple):
    """How well each block of halves was balanced, by previous treatment. In other cases the first has the total."""

    distance: Float[Array, "paths 2"]
    threshold: Float[Array, "paths 2"]
    accepted: Bool[Array, "paths 2"]
    rank: Int[Array, "paths 2"]
    draws: Int[Array, "paths 2"]
    excess: Float[Array, "paths 2"]  # over the cap of a sampler that has one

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
        version: for a user's sampler or batch scheme, a hash of what it computes now, so that no older program runs
            in its place.
    """

    sampler: Sampler
    workload: Workload
    version: str | None = None

    @classmethod
    def of(cls, sampler: Sampler, setting: Setting, group: int = 1) -> "Search":
        """At most `group` paths may share their candidates."""
        if setting.sharing is not Sharing.POOLED or not sampler.shares_pools:
            group = 1
        workload = Workload(group, accelerator=jax.default_backend() != "cpu")
        return cls(sampler, workload)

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


class Fitting(NamedTuple):
    """A scheme for one design and setting."""

    scheme: "BatchScheme"
    search: Search
    parameters: Parameters


@dataclass(frozen=True)
class BatchScheme(Scheme):
    """A scheme that draws for many replications, or *paths*, at once, in place of defining `assign`.

    It shapes the compiled program, so it is hashable and holds no arrays.
    """

    @property
    def traced(self) -> tuple[Traced, ...]:
        """The user's functions that it runs."""
        return ()

    def fitted(self, design: Design, setting: Setting, rule: Rule) -> Fitting:
        """With the sizes of this `setting`, and the arrays that its draws need."""
        raise NotImplementedError

    def split_of(self, assignment: np.ndarray, slots: np.ndarray) -> Split:
        """One path's `(units,)` arms and slots, in the types that `draw` gives."""
        raise NotImplementedError

    def seen(self, parameters: Parameters, pasts: Pasts, variables_of: Callable[[Pasts], Seen]) -> Seen:
        """What a balancing of the package's own makes of the `pasts`."""
        return variables_of(pasts)

    def draw(
        self, search: Search, parameters: Parameters, address: Address, variables: Variables, previous: Split
    ) -> tuple[Split, Balance]:
        """Each path's split, within the blocks of `previous` if the design is blocked."""
        raise NotImplementedError

    def follow(self, period: Array, variables: Variables, previous: Split, assignment: Array) -> Split:
        """The split that has these arms `(paths, units)`, which were not drawn here."""
        return previous._replace(assignment=assignment.astype(previous.assignment.dtype))

    def measure(
        self, parameters: Parameters, period: Array, variables: Variables, previous: Array, assignment: Array
    ) -> Balance:
        """The balance of given arms `(paths, units)`, under the rule that `draw` goes by."""
        raise NotImplementedError

    def footprint(self, search: Search, units: int, variables: int) -> Footprint:
        """A generous count of the numbers that `draw` holds, those of the search included."""
        raise NotImplementedError
