"""Could the user's balancing function see the differences between the units?"""

from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.simulation.cautions import precision_caution


def check(evidence: Evidence) -> Caveat | None:
    return Caveat(precision_caution(evidence.observed.design, evidence.observed.job))
