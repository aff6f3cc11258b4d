"""Does a held design measure every part of the calendar?"""

from srsb_jax.data.labels import cycles_of
from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.simulation.cautions import cycle_caution


def check(evidence: Evidence) -> Caveat | None:
    panel = evidence.observed.panel
    warning = cycle_caution(evidence.observed.estimand, cycles_of(panel.periods), panel.outcomes.mean(0))
    if warning is None:
        return None
    return Caveat(
        warning,
        "The hold keeps step with a cycle, so the estimate holds only for the part of the calendar that was measured.",
    )
