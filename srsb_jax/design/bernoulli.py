"""The simplest rival design. JAX is loaded only by a draw, because a `Design` holds a scheme."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srsb_jax.design.arms import arms_of_slots
from srsb_jax.design.scheme import Scheme

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int


@dataclass(frozen=True)
class Bernoulli(Scheme):
    """Each unit gets its arm by a toss of its own, with the `shares` as its chances. The arms' sizes therefore vary."""

    shares: tuple[float, ...] = (0.5, 0.5)

    name = "bernoulli"
    wording = "each unit gets its arm by a toss of its own"
    independent_draws = True
    reads_variables = False

    def for_experiment(self, shares: tuple[float, ...], strata: np.ndarray) -> Bernoulli:
        return Bernoulli(shares)

    def assign(
        self, key: Array, state: None, period: Int[Array, ""], variables: Float[Array, "units d"]
    ) -> tuple[None, Int[Array, " units"]]:
        import jax

        arms = jax.numpy.asarray(arms_of_slots(self.shares))
        with jax.threefry_partitionable(True):  # a stored experiment must draw the same under any setting
            slots = jax.random.randint(key, (len(variables),), 0, len(arms), np.int32)
        return None, arms[slots]
