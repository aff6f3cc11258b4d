"""Did every period that could be measured have units in both groups?"""

import numpy as np

from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.simulation.cautions import empty_group_caution
from srsb_jax.simulation.imputing import counted_cells


def check(evidence: Evidence) -> Caveat | None:
    observed = evidence.observed
    estimand = observed.estimand
    if estimand.emptiness is None:
        return None
    measurable = np.asarray(counted_cells(observed.panel, estimand).any(0))
    estimates = observed.series.estimates[..., measurable[estimand.places(len(measurable))]]
    return Caveat(empty_group_caution(observed.design, np.isnan(estimates).mean()))
