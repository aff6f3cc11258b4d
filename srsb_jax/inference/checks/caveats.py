"""All the checks of assumptions, in the order in which they speak."""

from typing import NamedTuple

from srsb_jax.inference.checks import (
    carryover,
    disagreement,
    early_look,
    empty_groups,
    fallback,
    few_periods,
    hold_in_step,
    lost_strata,
    moved_covariate,
    overbalance,
    own_estimand,
    precision,
    ratio,
    silence,
    spillover,
    t_interval,
)
from srsb_jax.inference.checks.check import Check, Evidence

CHECKS: tuple[Check, ...] = (
    silence.check,
    moved_covariate.check,
    spillover.check,
    carryover.check,
    early_look.check,
    disagreement.check,
    t_interval.check,
    fallback.check,
    overbalance.check,
    empty_groups.check,
    lost_strata.check,
    precision.check,
    hold_in_step.check,
    ratio.check,
    own_estimand.check,
    few_periods.check,
)


class Caveats(NamedTuple):
    warnings: tuple[str, ...]
    headline: tuple[str, ...]
    may_be_biased: bool


def caveats_of(evidence: Evidence) -> Caveats:
    """The warnings end with the notes on which periods were left out."""
    found = [caveat for check in CHECKS if (caveat := check(evidence))]
    warnings = [caveat.warning for caveat in found if caveat.warning]
    headline = tuple(caveat.headline for caveat in found if caveat.headline)
    return Caveats((*warnings, *evidence.observed.notes), headline, any(each.may_be_biased for each in found))
