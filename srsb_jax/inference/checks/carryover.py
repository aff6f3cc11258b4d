"""Does the effect end when the analysis assumes that it does?"""

from srsb_jax.errors import counted
from srsb_jax.figures import figure
from srsb_jax.inference.checks.check import Caveat, Evidence


def check(evidence: Evidence) -> Caveat | None:
    p_value = min((arm.carryover_p_value for arm in evidence.arms), default=1.0)
    if not p_value <= 0.05:
        return None
    carryover = evidence.observed.estimand.carryover
    text = (
        f"Caution: the effect seems to outlast the assumed carryover of {counted(carryover, 'period')} "
        f"(p = {figure(p_value, 2)}), so a lasting launch may do more or less than this. Analyze "
        f"again with --carryover {carryover + 1} or more."
    )
    return Caveat(text, text)
