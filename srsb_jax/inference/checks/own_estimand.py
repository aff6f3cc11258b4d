"""Is the estimate that of a launch, as readers of a headline assume?"""

from srsb_jax.errors import some
from srsb_jax.inference.checks.check import Caveat, Evidence


def check(evidence: Evidence) -> Caveat | None:
    estimand = evidence.observed.estimand
    if estimand.is_launch_effect:
        return None
    return Caveat(headline=f"This is the estimand {some([estimand.name])}, and not the effect of a full launch.")
