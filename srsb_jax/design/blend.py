"""Many lagged outcomes as one variable. Each further variable weakens the balance on the others; a mean does not."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from srsb_jax.design.past import Past
    from srsb_jax.sampling.arrays import Tensor


@dataclass(frozen=True)
class Blend:
    """The mean of the lags. With a season, the mean of four guesses at the next outcome: that, the last outcome, the
    mean of the last season, and the mean of the periods that lie whole seasons back.
    """

    season: int
    delay: int

    def weights(self, lags: int, known: "int | Tensor") -> "Tensor":
        """Oldest first, when only the last `known` lags exist."""
        back = np.arange(lags, 0, -1)
        parts = [back > 0]
        if self.season:
            parts += [back == 1, back <= self.season, (back + self.delay) % self.season == 0]
        real = (known >= back) * np.array(parts, np.float32)
        weights = (real / real.sum(1, keepdims=True).clip(1)).sum(0)
        return weights / weights.sum().clip(1)

    def __call__(self, past: "Past") -> "Tensor":
        xp = past.outcomes.__array_namespace__()
        (units, lags) = past.outcomes.shape
        blend = (past.outcomes * self.weights(lags, past.known)).sum(1, keepdims=True)
        return xp.concat([blend, past.treatments, past.covariates.reshape(units, -1)], axis=1)
