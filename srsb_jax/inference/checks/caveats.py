"""All the checks of assumptions, in the order in which they speak."""

from typing import NamedTuple

from srsb_jax.inference.checks import (
    carryover,
    disagreement,
    early_look,
    empty_groups,
    fallback,
    few_periods,
    going_dark,
    hold_in_step,
    lost_strata,
    overbalance,
    own_estimand,
    precision,
    thin_data,
)
from srsb_jax.inference.checks.check import Check, Evidence

CHECKS: tuple[Check, ...] = (
    carryover.check,
    early_look.check,
    disagreement.check,
    thin_data.check,
    fallback.check,
    overbalance.check,
    empty_groups.check,
    lost_strata.check,
    precision.check,
    hold_in_step.check,
    going_dark.check,
    own_estimand.check,
    few_periods.check,
)


class Caveats(NamedTuple):
    warnings: tuple[str, ...]
    headline: tuple[str, ...]


def caveats_of(evidence: Evidence) -> Caveats:
    """The warnings end with the notes on which periods were left out."""
    found = [caveat for check in CHECKS if (caveat := check(evidence))]
    warnings = [caveat.warning for caveat in found if caveat.warning]
    return Caveats((*warnings, *evidence.observed.notes), tuple(each.headline for each in found if each.headline))
