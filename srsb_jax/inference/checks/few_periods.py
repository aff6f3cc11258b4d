"""Has the t interval enough draws to rest on?"""

from srsb_jax.estimators.trust import has_a_handful_of_huge_values
from srsb_jax.estimators.variance import ENOUGH_PERIODS
from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.inference.checks.repeats import has_one_split
from srsb_jax.simulation.cautions import EXACT_TEST


def check(evidence: Evidence) -> Caveat | None:
    if not evidence.has_wald_interval:
        return None
    if has_one_split(evidence.observed.draws):
        headline = (
            "Caution: no unit ever changed its arm, so differences between the units pass for an effect. Do not rely "
            "on this interval."
        )
        return Caveat(f"{headline} If the split was fixed, use a method for parallel geo tests.", headline, True)
    if evidence.exact_interval_wanted:
        return Caveat(f"{_case(evidence)} the p-value is exact, but the t interval beside it needs many periods.")
    draws = len(evidence.observed.job.draws)
    if draws >= ENOUGH_PERIODS or evidence.arms[0].method == "randomization":
        return None
    hold = evidence.observed.design.hold
    what = "periods" if hold == 1 else f"holds of {hold} periods"
    warning = (
        f"The t interval relies on many {what}, not {draws}: its coverage "
        f"is established from {ENOUGH_PERIODS}. The exact test holds at any length: use {EXACT_TEST}."
    )
    if not has_a_handful_of_huge_values(evidence.observed.panel, evidence.observed.estimand):
        return Caveat(warning)
    headline = f"With only {draws} {what} and a handful of huge values, the interval may be too narrow."
    return Caveat(warning, headline, may_be_biased=True)


def _case(evidence: Evidence) -> str:
    """Why the test cannot be inverted."""
    estimator = evidence.observed.estimator
    if estimator.estimand.carryover:
        return "With carryover"
    if estimator.is_fixed_by_one_effect:
        return "For a metric that the design did not balance"
    if estimator.estimand.is_fixed_by_one_effect:
        return "With several arms or a ratio"
    return "For this estimand"
