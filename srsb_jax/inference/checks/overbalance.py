"""Were assignments that are stated as complete randomization in fact rerandomized?"""

import numpy as np
from scipy import special

from srsb_jax.inference.checks.balance import IMPLAUSIBLE
from srsb_jax.inference.checks.check import Caveat, Evidence

_LEAST_UNITS = 12  # for the distances to be chi-squared


def check(evidence: Evidence) -> Caveat | None:
    """The sum of the distances on the last outcome is far too small."""
    draws = evidence.observed.draws
    design = draws.design
    lagged = draws.outcomes[:, :-1] - draws.outcomes[:, :-1].mean(0)
    signs = 2.0 * draws.assignments[:, 1:] - 1
    varies = np.ptp(lagged, axis=0) > 0
    if design.rerandomizes or not design.halves or draws.strata or len(signs) < _LEAST_UNITS or not varies.any():
        return None
    distances = np.square((lagged * signs).sum(0)[varies]) / np.square(lagged).sum(0)[varies]
    if special.chdtr(len(distances), distances.sum()) > IMPLAUSIBLE:
        return None
    return Caveat(
        "The arms are far better balanced on the last outcome than complete randomization makes them. If they were "
        "rerandomized, state that design: the t interval is the same, but the exact test is not."
    )
