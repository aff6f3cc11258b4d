"""How the strata add up to one estimate for each period.

In a small stratum, a period may leave one of the compared groups empty. Leaving the stratum out there would give it too
little weight. So it is estimated by its mean m over the periods that have both groups, a share c of them. Its value x
in such a period becomes m + (x - m) / c, and in the others m, which keeps both its weight and its variance right.
"""

from typing import NamedTuple

import numpy as np

from srsb_jax.arrays import TINY, Tensor, namespace


class Weighting(NamedTuple):
    """The arrays are `(exposures, strata, paths, periods)`.

    Attributes:
        weights: they add up to 1 over the strata, or are NaN in a period without an estimate.
        has_both: whether both groups have units.
        measured: `(periods,)`; `None` if there is one stratum, which has nothing to make up for.
    """

    weights: np.ndarray
    has_both: Tensor
    measured: np.ndarray | None

    @classmethod
    def of(cls, sizes: np.ndarray, has_both: Tensor, measured: np.ndarray) -> "Weighting":
        """`sizes` is `(strata, periods or 1)`. A stratum that never has both groups gets no weight."""
        xp = namespace(has_both)
        if len(sizes) == 1:
            return cls(xp.where(has_both, 1.0, np.nan), has_both, None)
        has_both = has_both & (sizes > 0)[:, None]
        has_estimate = has_both.any(1, keepdims=True)
        is_ever_compared = (has_both & measured).any(-1, keepdims=True)
        weights = sizes[:, None] * (has_estimate & is_ever_compared)
        total = weights.sum(1, keepdims=True)
        return cls(weights / xp.where(total > 0, total, np.nan), has_both, measured)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the strata of `values[series, exposure, stratum, path, period]`."""
        if self.measured is not None:
            values = self._filled(values)
        return (values * self.weights).sum(2)

    def _filled(self, values: np.ndarray) -> np.ndarray:
        xp = namespace(values)
        wanted = xp.nan_to_num(self.weights) * self.measured
        given = wanted * self.has_both
        total_wanted, total_given = (xp.maximum(each.sum(-1, keepdims=True), TINY) for each in (wanted, given))
        mean = (values * given).sum(-1, keepdims=True) / total_given
        is_whole = (wanted == given).all(-1, keepdims=True)
        return xp.where(is_whole, values, mean + (values - mean) * self.has_both * total_wanted / total_given)
