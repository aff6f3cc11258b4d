"""Does a unit's treatment leave its neighbours alone? The usual estimate is that of a launch only if it does."""

from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.inference.parts import obstacle_to_parts
from srsb_jax.output.figures import p_statement

_ALARM = 0.01


def check(evidence: Evidence) -> Caveat | None:
    observed = evidence.observed
    if not evidence.arms or observed.panel.neighbours is None or observed.estimation.spillover:
        return None
    if obstacle := obstacle_to_parts(observed):
        return Caveat(f"Spillover could not be tested. {obstacle}")
    spilling = [arm for arm in evidence.arms if arm.spillover_p_value <= _ALARM]
    if not spilling:
        return None
    result = min(spilling, key=lambda arm: arm.spillover_p_value)
    change = "lowers" if result.parts["neighbours"].estimate < 0 else "raises"
    text = (
        f"Caution: there is spillover. Treating a unit {change} its neighbours' outcome "
        f"({p_statement(result.spillover_p_value)}), so this is not the effect of a full launch. For that, analyze "
        "again with spillover=True (--spillover)."
    )
    return Caveat(text, text, may_be_biased=True)
