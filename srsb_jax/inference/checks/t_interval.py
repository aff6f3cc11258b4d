"""Are the estimates near enough to normal for the t interval? `estimators/trust.py` has the rule."""

from srsb_jax.estimators.trust import Doubt
from srsb_jax.inference.checks.check import Caveat, Evidence

_CAUSES = {
    Doubt.SKEWED: "With unequal shares, a few very large values make the estimates too skewed for the t interval",
    Doubt.FEW_PERIODS_COUNT: "The estimate rests on so few periods that the t interval cannot be trusted",
    Doubt.SPARSE: "The outcome is so sparse that the t interval cannot be trusted",
    Doubt.FEW_STAY: "So few units stay in their arm that the t interval cannot be trusted",
}
_REMEDIES = {
    Doubt.SKEWED: "Cap the largest values, or use equal shares next time.",
    Doubt.FEW_PERIODS_COUNT: "Run for longer, or cap the largest values.",
    Doubt.SPARSE: "Use longer periods or more of them.",
    Doubt.FEW_STAY: "Use a blocked design next time.",
}


def check(evidence: Evidence) -> Caveat | None:
    doubt = evidence.observed.doubt if evidence.arms else None
    if doubt is None:
        return None
    result = evidence.arms[0]
    is_exact = result.method == "randomization" and not result.is_early
    if not is_exact:
        ending = ", and the exact test does not apply here. Do not rely on this verdict."
    elif evidence.has_wald_interval:
        ending = ". The verdict comes from the exact test, and the interval may be too narrow."
    else:
        ending = ", so the verdict comes from the exact test."
    text = _CAUSES[doubt] + ending
    return Caveat(f"{text} {_REMEDIES[doubt]}", text, may_be_biased=evidence.has_wald_interval or not is_exact)
