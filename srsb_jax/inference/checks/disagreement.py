"""Do the exact test and the t interval that stands beside it say the same?"""

from srsb_jax.inference.checks.check import Caveat, Evidence


def check(evidence: Evidence) -> Caveat | None:
    if not evidence.has_wald_interval or evidence.arms[0].method != "randomization":
        return None
    for arm in evidence.arms:
        lower, upper = arm.verdict.interval
        if arm.significant == (lower <= 0 <= upper):
            return Caveat(headline="The exact test and the t interval disagree; the verdict is the test's.")
    return None
