"""Many lagged outcomes as one variable. Each further variable weakens the balance on the others; a mean does not."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srsb_jax.design.past import Past

if TYPE_CHECKING:
    from srsb_jax.computing.arrays import Tensor


@dataclass(frozen=True)
class Blend:
    """The mean of the lags, or with a season the mean of four guesses at the next outcome.

    The four are the mean of all lags, the last outcome, the mean of the last season, and the mean of the periods that
    lie whole seasons back. A guess that has no lag yet is left out.
    """

    season: int
    delay: int

    def weights(self, lags: int, known: "int | Tensor") -> "Tensor":
        """`(lags,)`, oldest first and adding up to 1, when only the last `known` lags exist."""
        back = np.arange(lags, 0, -1)
        guesses = [back > 0]
        if self.season:
            guesses += [back == 1, back <= self.season, (back + self.delay) % self.season == 0]
        used = (known >= back) * np.array(guesses, np.float32)
        weights = (used / used.sum(1, keepdims=True).clip(1)).sum(0)
        return weights / weights.sum().clip(1)

    def __call__(self, past: Past) -> "Tensor":
        """`(units, variables)`: the blend, then the treatments and the covariates as they are."""
        xp = past.outcomes.__array_namespace__()
        units, lags = past.outcomes.shape
        blend = (past.outcomes * self.weights(lags, past.known)).sum(1, keepdims=True)
        return xp.concat([blend, past.treatments, past.covariates.reshape(units, -1)], axis=1)
