"""The samplers that a design can name. Their searches load JAX, so each is imported when it is first used."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from srsb_jax.samplers.sampler import Sampler, SearchSize
from srsb_jax.samplers.tiling import Footprint, Workload, rejection_footprint

if TYPE_CHECKING:
    from jaxtyping import Array

    from srsb_jax.samplers.problems import Pool, Problems, Splits


@dataclass(frozen=True)
class Rejection(Sampler):
    """The paper's: the first acceptable candidate, or the best one at the draw limit."""

    name = "rejection"
    uniform = True
    shares_pools = True
    allows_strips = True

    def search(self, pool: Pool, problems: Problems, max_draws: Array, workload: Workload) -> Splits:
        from srsb_jax.samplers.rejection import search

        return search(pool, problems, max_draws, workload)

    def footprint(self, size: SearchSize, workload: Workload) -> Footprint:
        return rejection_footprint(size.units, size.variables, size.blocks, workload)


@dataclass(frozen=True)
class Swap(Sampler):
    """Exchanges of one treated unit for one control, which reach far lower thresholds."""

    name = "swap"
    needs_halves = True
    wording = "improved by swaps"

    def draw_limit(self, acceptance: float) -> float:
        return 20_000

    def search(self, pool: Pool, problems: Problems, max_draws: Array, workload: Workload) -> Splits:
        from srsb_jax.samplers.swap import search

        return search(pool, problems, max_draws, workload)

    def footprint(self, size: SearchSize, workload: Workload) -> Footprint:
        loadings_by_unit = Footprint(0, size.variables * size.units)
        return rejection_footprint(size.units, size.variables, size.blocks, workload) + loadings_by_unit


SAMPLERS: dict[str, Sampler] = {sampler.name: sampler for sampler in (Rejection(), Swap())}
