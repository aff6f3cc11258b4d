"""Does every arm have a denominator, so that there is a ratio to compare?"""

from srsb_jax.errors import some
from srsb_jax.inference.checks.check import Caveat, Evidence


def check(evidence: Evidence) -> Caveat | None:
    if not evidence.observed.estimator.method.of_numerator:
        return None
    columns = evidence.observed.panel.columns
    above = some([columns.outcome])
    below = some([columns.denominator or "denominator"])
    return Caveat(headline=f"An arm has no {below}, and so no ratio: this is the effect on {above} itself.")
