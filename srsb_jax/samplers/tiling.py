"""How the samplers cut up their work. A CPU wants steps that stay in its cache, an accelerator few and large ones."""

import math
import os
from dataclasses import dataclass
from typing import NamedTuple

MANY_UNITS = 2000  # from this many in a block, the strip search is the faster one
MASSIVE_UNITS = 2**15


class Workload(NamedTuple):
    """What decides the shapes of a search, beside the size of its problems."""

    group: int  # consecutive paths that share their pools
    accelerator: bool
    embedded: bool = False  # in a user's program, and so without our compiler options

    @property
    def segment(self) -> int:
        """The most units in one product; a multiple of 32."""
        return 2**14 if self.accelerator else 2**11


@dataclass(frozen=True)
class Footprint:
    """A count of numbers in memory: those that a chunk holds anyway, and those for each of its paths."""

    fixed: int = 0
    per_path: int = 0

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(self.fixed + other.fixed, self.per_path + other.per_path)


class Tiling(NamedTuple):
    """The shapes of the rejection search."""

    lanes: int  # rows at once
    stretch: int  # candidates drawn at once; a multiple of the batch
    batch: int  # candidates in one product
    tile: int  # problems in one product
    segment: int  # units in one product; a multiple of 32
    late_tile: int = 0  # if set, all that follows a stretch's first batch is one product, with so many problems
    keeps_contrasts: bool = False  # a batch is unpacked once for all its tiles

    def for_long_candidates(self) -> "Tiling":
        """Those that cannot be cut into segments. Few of them, and few places in a tile, should then go unused."""
        return self._replace(stretch=min(self.stretch, 2 * self.batch), tile=min(self.tile, 16), keeps_contrasts=True)


def rejection_tiling(rows: int, width: int, variables: int, units: int, workload: Workload) -> Tiling:
    """For `rows` of `width` problems.

    On a CPU a product's shape, and so its rounding, does not depend on how many paths run at once.
    """
    group = workload.group
    if not variables:  # the first complete candidate wins
        stretch = 8 if workload.accelerator and group > 1 else 2
        return Tiling(lanes=rows, stretch=stretch, batch=1, tile=1, segment=workload.segment)
    if workload.accelerator:
        batch = min(512, max(32, power_of_two(64 * width // variables)))
        tiling = Tiling(lanes=rows, stretch=2 * batch, batch=batch, tile=math.ceil(width / 2), segment=workload.segment)
        if batch < 512 or units > workload.segment:
            return tiling
        # The host waits at every test of a loop, so one stretch should be enough, and one loop should finish it.
        return tiling._replace(stretch=4 * batch, late_tile=math.ceil(width / 16))
    if units >= MASSIVE_UNITS:
        return Tiling(lanes=1, stretch=128, batch=64, tile=min(group, 8), segment=workload.segment)

    if workload.embedded:  # XLA would spread a larger step over its threads, which costs more than it gains
        lanes = min(rows, 12, max(1, 28 // math.ceil(units / 32)))
        return Tiling(lanes=lanes, stretch=64, batch=64, tile=1, segment=workload.segment)

    product_rows = 64 if 100 <= units < 500 else 128
    tile = min(group, power_of_two(max(8, product_rows // variables)))
    lanes = max(1, min(16, 64 // group, 2**14 // units))
    if rows * width <= 2:
        lanes = 1
    if group >= 64:
        stretch = 512
    elif group > 1:
        stretch = 256
    else:
        stretch = 128
    return Tiling(lanes=lanes, stretch=stretch, batch=64, tile=tile, segment=workload.segment)


def rejection_footprint(units: int, variables: int, blocks: int, workload: Workload) -> Footprint:
    tiling = rejection_tiling(2 * blocks, workload.group, variables, units, workload)
    in_product = min(units, tiling.segment)
    packed = tiling.stretch * (6 * math.ceil(units / 32) + 64)  # with the generator's own arrays
    unpacked = 2 * (tiling.stretch if tiling.late_tile else tiling.batch) * in_product
    lane = packed + unpacked
    product = 2 * variables * (tiling.batch + in_product)
    if workload.accelerator:
        return Footprint(2**18 + blocks * lane, blocks * (math.ceil(lane / workload.group) + product))
    return Footprint(2**16 + tiling.lanes * (lane + tiling.tile * product), 0)


def power_of_two(at_most: int) -> int:
    """The largest one, and at least 1."""
    return 1 << (max(1, at_most).bit_length() - 1)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
