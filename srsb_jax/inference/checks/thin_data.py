"""Are the data so thin that the Wald interval is known to cover too rarely?"""

import numpy as np

from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.simulation.cautions import EXACT_TEST

_FEW_UNITS = 10  # in the two arms that are compared
_FEW_EVENTS = 60


def check(evidence: Evidence) -> Caveat | None:
    if not evidence.has_wald_interval:
        return None
    design = evidence.observed.design
    outcomes = evidence.observed.panel.as_totals().outcomes
    compares_some_units = evidence.observed.estimand.emptiness is not None
    events = int(np.count_nonzero(outcomes))
    messages = []
    if compares_some_units and not design.blocked and len(outcomes) * 2 // len(design.arm_names) <= _FEW_UNITS:
        messages.append(
            f"With carryover, an unblocked design and {len(outcomes)} units, few units stay in their arm, and the "
            f"interval's coverage is too low. Go by the p-value of {EXACT_TEST}, and use a blocked design next time."
        )
    if 2 * events < outcomes.size and events < _FEW_EVENTS * (1 + compares_some_units):
        messages.append(
            f"The outcome is sparse: only {events} of {outcomes.size:,} values are not zero, and the interval's "
            f"coverage may be too low. Go by the p-value of {EXACT_TEST}, or use longer periods or more of them."
        )
    if not messages:
        return None
    return Caveat(" ".join(messages), "The interval may be too narrow, because the data are thin.")
