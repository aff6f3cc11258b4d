"""Did the draws meet their threshold? If not, does the limit on candidates explain that?"""

from srsb_jax.inference.checks.balance import BALANCE_REMEDY
from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.simulation.cautions import fallback_caution


def check(evidence: Evidence) -> Caveat | None:
    observed = evidence.observed
    if observed.unbalanced:
        return Caveat(
            f"{observed.unbalanced} The t interval holds all the same if the arms were drawn at random. "
            f"{BALANCE_REMEDY}"
        )
    rate = 1 - float(observed.balance.accepted.all(-1).mean())
    return Caveat(fallback_caution(observed.design, rate, observed.panel.outcomes))
