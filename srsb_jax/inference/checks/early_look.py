"""Is this the one look at the planned end?"""

from srsb_jax.inference.checks.check import Caveat, Evidence


def check(evidence: Evidence) -> Caveat | None:
    if not evidence.arms or not evidence.arms[0].is_early:
        return None
    result = evidence.arms[0]
    when = "The length was not fixed in advance"
    if result.horizon is not None and result.periods < result.horizon:
        when = f"This look comes after {result.periods} of {result.horizon} planned periods"
    return Caveat(headline=f"{when}, so intervals and p-values are the stricter ones that hold at any look.")
