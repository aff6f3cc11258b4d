"""The shape of a scheme. Importing it does not load JAX, because a `Design` holds one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from srsb_jax.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from jax.typing import ArrayLike
    from jaxtyping import Array, Float, Int

    from srsb_jax.aliases import Tree


@dataclass(frozen=True)
class Scheme:
    """How arms are drawn over a whole experiment. Subclass it as a frozen dataclass, and pass `Design(scheme=...)`.

    A subclass defines `assign`, for one replication, in JAX. Under a hold or crossovers, its periods are the draws:
    12 periods with a hold of 3 are 4 to the scheme.

    Attributes:
        name: what results call it.
        independent_draws: declare that, whatever was drawn and seen before, all units have the same chance of an arm,
            or the one that `chances` gives. Only then is the t interval used; otherwise the exact test decides.
        rerandomizes: whether it reads the design's acceptance, sampler, blocks and shares, as the package's own do.
        reads_variables: if not, nothing is balanced, and `variables` has no columns.
        wording: completes "Each period, ..." in reports. `{balanced}` in it stands for the variables.

    Example:
        >>> @dataclass(frozen=True)
        ... class Bernoulli(srsb.Scheme):
        ...     name = "coins"
        ...     independent_draws = True
        ...
        ...     def assign(self, key, state, period, variables):
        ...         return state, jax.random.bernoulli(key, 0.5, (len(variables),))
        >>> population = srsb.populations.autoregressive(45, 4)
        >>> srsb.simulate(population, srsb.Design(scheme=Bernoulli()), replications=4).name
        'coins'
    """

    name: ClassVar[str] = "custom"
    independent_draws: ClassVar[bool] = False
    rerandomizes: ClassVar[bool] = False
    reads_variables: ClassVar[bool] = True
    wording: ClassVar[str | None] = None

    def for_experiment(self, shares: tuple[float, ...], strata: np.ndarray) -> Scheme:
        """Define it to go by the design's `shares` and the units' `strata`, `(units,)` from 0. Return a copy."""
        return self

    def init(self, key: Array, units: int, periods: int) -> Tree:
        """The first state, any pytree of arrays, from a `key` and the numbers of `units` and `periods`."""
        return None

    def assign(
        self, key: Array, state: Tree, period: Int[Array, ""], variables: Float[Array, "units d"]
    ) -> tuple[Tree, ArrayLike]:
        """The next state, and each unit's arm `(units,)`, with 0 for control.

        Args:
            key: a new one for every draw.
            state: from `init`, or from the last draw.
            period: from 0.
            variables: as the design's `balance` gives them, in the data's own units.
        """
        raise InputError(f"{type(self).__name__} must define assign(self, key, state, period, variables).")

    def chances(self, period: Int[Array, ""], variables: Float[Array, "units d"]) -> ArrayLike | None:
        """Define it if units differ in their chances. The estimator then weighs each by one over that of its own arm.

        Args:
            period, variables: as in `assign`. There is no state, since a finished table does not show it.

        Returns:
            `(units, arms)`, or with two arms the chances of treatment `(units,)`. None may be 0.
        """
        return None

    def fault(self, assignments: np.ndarray) -> str | None:
        """Why it cannot have drawn these `assignments`, `(units, draws)`, if so. `analyze` then refuses them."""
        return None

    @property
    def takes_shares(self) -> bool:
        return type(self).for_experiment is not Scheme.for_experiment

    @property
    def states_chances(self) -> bool:
        return type(self).chances is not Scheme.chances
