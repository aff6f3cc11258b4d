"""The strip search's lists of rearrangements and its cap, worked out on the host."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtr, chndtr, roots_genlaguerre

from srsb_jax.computing.arrays import Tensor
from srsb_jax.samplers.candidates.mixing import RUNS_IN_A_WINDOW
from srsb_jax.samplers.seeds import generator

STRIPS = 16
PARTS = 2  # the rows are cut into two parts, each with a table and a list of its own
LOWEST_ACCEPTANCE = 1e-6  # below it the lists would be too long
_FEWEST_PASSING, _MOST_PASSING = 40, 2000  # of a split's candidates, on average
_DEVIATIONS = 4  # how far the cap lies above the usual number of passing candidates
_NODES = 32  # of a quadrature


class Listing(NamedTuple):
    """A split has length**2 candidates: every pair of an entry from each list.

    Attributes:
        sources: the strip whose bits go to each strip.
        caps: by the rank of the variables, if their sums are normal.
    """

    sources: Int[Tensor, "2 strips length"]
    caps: Float[Tensor, "stages ranks"]

    @classmethod
    def of(
        cls,
        units: Int[np.ndarray, " stages"],
        unmoved: Int[np.ndarray, " stages"],
        thresholds: Float[np.ndarray, " ranks"],
        contrasts: int = 1,
    ) -> "Listing":
        """For searches of so many `units`, and `thresholds` on a distance that is chi-squared, by rank."""
        dimensions = np.maximum(contrasts * np.arange(len(thresholds)), 1)
        length = _length(int(units.max()), float(chdtr(dimensions, thresholds).min()))
        in_order = np.broadcast_to(np.arange(STRIPS, dtype=np.int32)[:, None], (PARTS, STRIPS, length))
        caps = [_caps(length, units, unmoved, *each) for each in zip(dimensions, thresholds, strict=True)]
        return cls(generator(0).permuted(in_order, axis=1), np.stack(caps, axis=1))

    @property
    def length(self) -> int:
        return self.sources.shape[-1]


def _length(units: int, acceptance: float) -> int:
    """A longer list allows a lower cap, and so fewer splits, until scoring it costs as much as reading the units."""
    quickest = 30 * units**0.65  # fitted to timings on a CPU
    candidates = np.clip(quickest, _FEWEST_PASSING / acceptance, _MOST_PASSING / acceptance)
    return min(4096, max(32, 2 ** round(math.log2(candidates) / 2)))


def _caps(length: int, units: np.ndarray, unmoved: np.ndarray, dimensions: int, threshold: float) -> np.ndarray:
    """How many candidates of one split pass at most, with all but a negligible chance.

    The count is about lognormal, and varies for four reasons. The last is what all candidates have in common: the
    rows' means and the unmoved units, a share rho of the variance. It does the most where it is zero.
    """
    if not np.isfinite(threshold):
        return np.full(len(units), float(length**2))
    mean = length**2 * chdtr(dimensions, threshold)
    rho = 1 / STRIPS + 1 / RUNS_IN_A_WINDOW + unmoved / units
    by_chance = 1 / mean
    by_shared_entries = 2 / length * _variance_given(np.array([0.5]), dimensions, threshold)
    by_the_tables_spread = dimensions / 2 * (1 / (PARTS * (STRIPS - 1) ** 2) + 1 / units)
    variance = by_chance + by_shared_entries + by_the_tables_spread
    at_the_peak = length**2 * chdtr(dimensions, threshold / (1 - rho))
    return np.minimum(
        at_the_peak * np.exp(_DEVIATIONS * np.sqrt(variance)),
        mean * np.exp(_DEVIATIONS * np.sqrt(variance + _variance_given(rho, dimensions, threshold))),
    )


def _variance_given(shares: np.ndarray, dimensions: int, threshold: float) -> np.ndarray:
    """The relative variance of the chance to pass, given parts of the imbalance with these `shares` of variance."""
    nodes, weights = roots_genlaguerre(_NODES, dimensions / 2 - 1)  # for half of a chi-squared variable
    left = 1 - shares[:, None]
    chances = chndtr(threshold / left, dimensions, 2 * nodes * (1 - left) / left) / chdtr(dimensions, threshold)
    return np.square(chances - 1) @ weights / weights.sum()
