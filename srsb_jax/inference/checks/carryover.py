"""Does the effect end when the analysis assumes that it does? `effect_by_lag` tests every later lag that it can."""

from srsb_jax.errors import counted
from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.inference.effect_by_lag import ALARM
from srsb_jax.output.figures import p_statement


def check(evidence: Evidence) -> Caveat | None:
    lasting = [arm for arm in evidence.arms if arm.carryover_p_value <= ALARM]
    if not lasting:
        return None
    p_value = min(arm.carryover_p_value for arm in lasting)
    needed = max(arm.carryover_needed for arm in lasting)
    text = (
        f"Caution: the effect seems to outlast the assumed carryover of {counted(lasting[0].carryover, 'period')} "
        f"({p_statement(p_value)}), so a lasting launch may do more or less than this. Analyze "
        f"again with --carryover {needed} or more."
    )
    return Caveat(text, text, may_be_biased=True)
