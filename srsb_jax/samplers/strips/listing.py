"""The strip search's lists of rearrangements and its cap, worked out on the host."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtr

from srsb_jax.computing.arrays import Tensor
from srsb_jax.samplers.candidates.mixing import RUNS_IN_A_WINDOW
from srsb_jax.samplers.seeds import generator

STRIPS = 16
PARTS = 2  # the rows are cut into two parts, each with a table and a list of its own
LOWEST_ACCEPTANCE = 1e-6  # below it the lists would be too long
_FEWEST_PASSING, _MOST_PASSING = 100, 2000  # of a half's candidates, on average
_DEVIATIONS = 4  # how far the cap lies above the usual number of passing candidates


class Listing(NamedTuple):
    """A half has length**2 candidates: every pair of an entry from each list.

    Attributes:
        sources: the strip whose bits go to each strip.
        caps: by the rank of the variables.
    """

    sources: Int[Tensor, "2 strips length"]
    caps: Int[Tensor, " ranks"]

    @classmethod
    def of(cls, units: int, thresholds: Float[np.ndarray, " ranks"]) -> "Listing":
        """For blocks of about this many `units`, and `thresholds` on a distance that is chi-squared."""
        ranks = np.arange(len(thresholds))
        acceptances = chdtr(np.maximum(ranks, 1), thresholds)
        length = _length(units, float(acceptances.min()))
        in_order = np.broadcast_to(np.arange(STRIPS, dtype=np.int32)[:, None], (PARTS, STRIPS, length))
        return cls(generator(0).permuted(in_order, axis=1), _caps(length, ranks, acceptances))

    @property
    def length(self) -> int:
        return self.sources.shape[-1]


def _length(units: int, acceptance: float) -> int:
    """A longer list allows a lower cap, and so fewer halves, until scoring it costs as much as reading the units."""
    candidates = np.clip(units / 2, _FEWEST_PASSING / acceptance, _MOST_PASSING / acceptance)
    return min(4096, max(32, 2 ** round(math.log2(candidates) / 2)))


def _caps(length: int, ranks: np.ndarray, acceptances: np.ndarray) -> np.ndarray:
    """How many candidates of one half pass at most, with all but a negligible chance.

    All of them have in common what the rows' means give, a share rho of the variance. Where that part is zero, the
    acceptance peaks at (1 - rho)**(-rank / 2) times its mean. The count varies around that for three reasons.
    """
    rho = 1 / STRIPS + 1 / RUNS_IN_A_WINDOW
    at_the_peak = length**2 * acceptances * (1 - rho) ** (-ranks / 2)
    by_chance = 1 / at_the_peak
    by_shared_entries = 2 / length * ((4 / 3) ** (ranks / 2) - 1)
    by_the_tables_spread = ranks / (2 * PARTS * (STRIPS - 1) ** 2)
    log_deviation = np.sqrt(by_chance + by_shared_entries + by_the_tables_spread)
    return np.ceil(np.minimum(length**2, at_the_peak * np.exp(_DEVIATIONS * log_deviation))).astype(np.int32)
