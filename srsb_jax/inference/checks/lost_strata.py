"""Does every stratum have a part in the estimate?"""

import numpy as np

from srsb_jax.errors import some
from srsb_jax.inference.checks.check import Caveat, Evidence


def check(evidence: Evidence) -> Caveat | None:
    observed = evidence.observed
    strata = observed.estimator.data.strata
    if strata is None:
        return None
    (is_left_out,) = observed.estimator.strata_left_out(observed.trace[observed.job.program.recorders[0]])
    if not is_left_out.any():
        return None
    names = some(strata.names[code] for code in np.flatnonzero(is_left_out))
    return Caveat(
        f"No period has units in both groups within the strata {names}, which are too small. Run for longer, or merge "
        "them with others next time.",
        f"The estimate leaves out the strata {names}, in which there was nothing to compare.",
        may_be_biased=True,
    )
