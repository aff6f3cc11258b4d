"""The shape of a sampler. Importing it does not load JAX, because a `Design` holds one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

if TYPE_CHECKING:
    import numpy as np
    from jaxtyping import Array, Float, Int

    from srsb_jax.aliases import Tree
    from srsb_jax.samplers.problems import Halving, Pool, Problems, Splits

from srsb_jax.samplers.tiling import Footprint, Workload

_MISSES_AT_THE_LIMIT = 20  # a rejection search then fails with a chance of exp(-20)


class SearchSize(NamedTuple):
    """What a search's memory depends on."""

    units: int
    variables: int
    blocks: int


@dataclass(frozen=True)
class Sampler:
    """A search for a balanced split. Subclass it as a frozen dataclass, and pass one as `Design(sampler=...)`.

    A sampler that picks one of several uniform candidates only defines `choose`. One that moves between splits, or
    that solves many problems at once, defines `search`. The arms are given to the parts of the split at random
    afterwards, so every unit keeps its arm's share as its chance under any sampler.

    Attributes:
        name: what results call it.
        uniform: whether it has the paper's law: uniform over the acceptable splits, or the best at the draw limit.
        shares_pools: whether several replications may be given the same candidates, each in its own order of units.
        allows_strips: whether the strip search, which has the paper's law, may stand in for it with very many units.
        needs_halves: whether it works only on two equal arms without strata.
        halves_by_itself: whether it defines `halve` in place of `search`, as the strip search does. It is then taken
            to be for very many units, and to work on one replication at a time.
        wording: completes "The split is ... until it is among the best 1%".

    Example:
        >>> @dataclass(frozen=True)
        ... class BestOfEight(srsb.Sampler):
        ...     def choose(self, distance_of, threshold, max_draws):
        ...         return jax.vmap(distance_of)(jnp.arange(8)).argmin(), 8
        >>> int(srsb.draw(srsb.Design(sampler=BestOfEight()), np.arange(30.0)).draws)
        8
    """

    name: ClassVar[str] = "custom"
    uniform: ClassVar[bool] = False
    shares_pools: ClassVar[bool] = False
    allows_strips: ClassVar[bool] = False
    needs_halves: ClassVar[bool] = False
    halves_by_itself: ClassVar[bool] = False
    wording: ClassVar[str] = "tried again"

    def draw_limit(self, acceptance: float) -> float:
        """The design's `max_draws` if it sets none, given the `acceptance`, the share of candidates that pass."""
        return _MISSES_AT_THE_LIMIT / acceptance

    def choose(
        self,
        distance_of: Callable[[Int[Array, ""]], Float[Array, ""]],
        threshold: Float[Array, ""],
        max_draws: Int[Array, ""],
    ) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """Choose among the independent, uniform candidates 0, 1, ..., `max_draws` - 1, in JAX.

        Args:
            distance_of: gives a candidate's imbalance, from its number.
            threshold: a split with a lower distance counts as accepted.
            max_draws: the draw limit.

        Returns:
            The chosen candidate's number, and how many were tried.
        """
        raise NotImplementedError(f"{type(self).__name__} must define choose or search.")

    def search(self, pool: Pool, problems: Problems, max_draws: Int[Array, ""], workload: Workload) -> Splits:
        """Solve all the `problems` with up to `max_draws` candidates from `pool`. `workload` cuts up the work."""
        from srsb_jax.samplers.one_by_one import search

        return search(self.choose, pool, problems, max_draws)

    def tables(self, units: int, thresholds: np.ndarray) -> tuple[Tree, Tree]:
        """For `halve`: arrays that follow from the `units` and the `thresholds`, and the order to put the units in."""
        return None, None

    def halve(self, halving: Halving, workload: Workload) -> tuple[Array, tuple[Array, ...]]:
        """Whom this `halving` treats, `(paths, units)`, and the fields of its `Balance`, under this `workload`."""
        raise NotImplementedError(f"{type(self).__name__} must define halve.")

    def footprint(self, size: SearchSize, workload: Workload) -> Footprint:
        """A generous count of the numbers that a search of this `size` holds under this `workload`."""
        return Footprint(0, 64 * size.units)
