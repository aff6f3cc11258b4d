"""From a `Design` to its kernel and that kernel's arrays."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtr

from srsb_jax.aliases import Tree
from srsb_jax.computing.jax_settings import lenient
from srsb_jax.computing.tracing import Traced, is_ours, shape_of
from srsb_jax.data.strata import Strata
from srsb_jax.design.balancing import Balancing, Window
from srsb_jax.design.rule import Rule
from srsb_jax.design.slots import Slots, slots_of
from srsb_jax.design.spec import Design
from srsb_jax.design.variables import Extent, count_variables
from srsb_jax.kernels.arms import SlottedArms
from srsb_jax.kernels.arrangement import block_capacity
from srsb_jax.kernels.base import Base, Parameters, Search
from srsb_jax.kernels.batch import BatchKernel
from srsb_jax.kernels.halves import TwoHalves
from srsb_jax.kernels.strips import StripHalves
from srsb_jax.samplers.candidates.halves import Halves
from srsb_jax.samplers.candidates.mixing import mixing
from srsb_jax.samplers.candidates.orders import group_for, group_size, orders
from srsb_jax.samplers.problems import Problems
from srsb_jax.samplers.sampler import Sampler
from srsb_jax.samplers.strips.listing import LOWEST_ACCEPTANCE, Listing
from srsb_jax.samplers.tiling import Workload

STRIP_UNITS = 8192  # in a block; with fewer, a variable of 0 and 1 has so few sums that the search would overflow
_MOST_STRIP_VARIABLES = 12  # with more, the cap would be several times the usual count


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
    """

    units: int
    covariates: int
    window: Window
    strata: Strata | None = None
    sharing: Sharing = Sharing.POOLED
    blocks: np.ndarray | None = None
    history: int = 0

    @property
    def extent(self) -> Extent:
        return Extent(self.units, self.covariates, self.window, self.history)


class Built(NamedTuple):
    kernel: BatchKernel
    parameters: Parameters
    variables: int  # how many it balances


def build(design: Design, setting: Setting, balancing: Balancing) -> Built:
    """Check that the design fits the setting, and lay out its kernel without compiling anything."""
    variables = count_variables(balancing, setting.extent)
    slots = slots_of(design, setting.units, setting.strata, setting.blocks)
    rule = Rule.of(design, variables)
    base, group = _base(design, setting, slots)
    parameters = Parameters(rule, slots, None)
    if isinstance(base, TwoHalves) and takes_strips(design, rule, setting):
        smallest = min(_block_sizes(design, setting))
        base = StripHalves(base.block_capacity, base.may_be_whole, smallest)
        parameters = parameters._replace(mixing=mixing(setting.units), listing=Listing.of(smallest, rule.thresholds))
        group = 1
    workload = _workload(design, group, setting.sharing)
    if workload.group > 1:
        parameters = parameters._replace(orders=orders(setting.units))
    search = Search(design.search, workload, _version(design.search, setting.units, variables, workload))
    return Built(BatchKernel(setting.window, balancing, base, search), parameters, variables)


def takes_strips(design: Design, rule: Rule, setting: Setting) -> bool:
    """Whether two halves are drawn by the strip search. That depends on the problem alone, and not on how it is run."""
    variables = len(rule.thresholds) - 1
    if setting.sharing is Sharing.INDEPENDENT or not design.search.allows_strips or rule.root is not None:
        return False
    if not 1 <= variables <= _MOST_STRIP_VARIABLES:
        return False
    acceptance = chdtr(variables, rule.thresholds[-1])
    # A half stands for many candidates, so it cannot keep to a draw limit that is often reached.
    seldom_falls_back = acceptance * rule.max_draws >= 10
    sizes = _block_sizes(design, setting)
    are_even = min(sizes) >= 0.98 * max(sizes)
    return bool(seldom_falls_back and acceptance >= LOWEST_ACCEPTANCE and are_even and min(sizes) >= STRIP_UNITS)


def _block_sizes(design: Design, setting: Setting) -> tuple[int, int]:
    """Those of the two blocks that are furthest apart; of all units twice, if there are none."""
    units = setting.units
    if not design.blocked:
        return units, units
    second = block_capacity(units) if setting.blocks is None else int(np.count_nonzero(setting.blocks))
    return units - second, second


def build_for_one_draw(design: Design, setting: Setting, balancing: Balancing) -> Built:
    """For a single period. Without known blocks it is a first one, and the code for blocks is left out."""
    if setting.blocks is None:
        design = replace(design, blocked=False)
    return build(design, setting, balancing)


def search_of(design: Design, units: int, independent: bool = False) -> Search:
    """That of a design of plain halves. Designs that have the same draw the same candidates."""
    group = _base(design, Setting(units, 0, design.lags.window(1, 0)), None)[1]
    return Search(design.search, _workload(design, group, Sharing.of(independent)))


def _workload(design: Design, group: int, sharing: Sharing) -> Workload:
    if sharing is not Sharing.POOLED or not design.search.shares_pools:
        group = 1
    return Workload(group, accelerator=jax.default_backend() != "cpu")


def _base(design: Design, setting: Setting, slots: Slots | None) -> tuple[Base, int]:
    """The base design, and how many paths may share its pools."""
    units = setting.units
    if slots is not None:
        may_rank = setting.sharing is not Sharing.INDEPENDENT
        return SlottedArms(len(design.arm_names), slots.cells, may_rank), group_for(slots.splits())
    if not design.blocked:
        return TwoHalves(), group_size(units)
    if setting.blocks is None:
        return TwoHalves(block_capacity(units)), group_size(units // 2)
    sizes = np.bincount(setting.blocks.astype(bool))  # known blocks may have any size
    smallest = int(sizes[sizes > 0].min())
    return TwoHalves(int(sizes.max()), may_be_whole=False), group_size(min(smallest, units // 2))


def _version(sampler: Sampler, units: int, variables: int, workload: Workload) -> str | None:
    """A hash of what a user's sampler computes for one problem."""
    if is_ours(sampler):
        return None
    units = min(units, workload.segment)
    problems = Problems(
        shape_of(np.uint32, 1, 2),
        shape_of(float, 1, 1, variables, units),
        shape_of(np.int32, 1, 1),
        shape_of(float, 1, 1),
    )

    @lenient()
    def search(problems: Problems, max_draws: jax.Array) -> Tree:
        return sampler.search(Halves(units), problems, max_draws, workload)

    return Traced(search, (problems, shape_of(np.int32)), "sampler").digest
