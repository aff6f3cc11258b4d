"""Does a held design measure every part of the calendar?"""

from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.labels import season_of
from srsb_jax.simulation.cautions import cycle_caution


def check(evidence: Evidence) -> Caveat | None:
    warning = cycle_caution(evidence.observed.estimand, season_of(evidence.observed.panel.periods))
    if warning is None:
        return None
    return Caveat(warning, "The estimate holds only for the part of the calendar that was measured.")
