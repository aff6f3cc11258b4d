"""Things to know about a simulation or an analysis. Each function gives its message, or None."""

import itertools
import math

import jax
import numpy as np

from srsb_jax.design.spec import Design
from srsb_jax.design.variables import View
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.estimators.estimand import Estimand

EXACT_TEST = 'method="randomization" (--method randomization)'
_MOST_OVERFLOW = 1e-4


def fallback_caution(design: Design, rate: float, label: str | None = None) -> str | None:
    """Draws that reached the limit. `label`, here and below, is the user's own name for the design."""
    if rate <= 0.01:
        return None
    standard = "acceptance" if design.threshold is None else "threshold"
    return (
        f"{label or design.name}: in {rate:.0%} of periods no candidate met the threshold, and the best one was used. "
        f"The design then has few paths to choose from. Raise {standard} or max_draws, or balance on fewer variables."
    )


def overflow_caution(design: Design, overflow: float, label: str | None = None) -> str | None:
    if overflow <= _MOST_OVERFLOW:
        return None
    return (
        f"{label or design.name}: the fast search for many units had an overflow of {overflow:.1g}, so that share of "
        "its draws may depart from the design. A variable that is zero for nearly all units can cause this. "
        "Use independent=True (--independent), which is exact and slower."
    )


def empty_group_caution(design: Design, rate: float, label: str | None = None) -> str | None:
    if not rate:
        return None
    remedy = "More units would prevent that." if design.blocked else "A blocked design fixes the groups' sizes."
    return (
        f"{label or design.name}: in {rate:.2%} of periods a group to be compared was empty, and the period was left "
        f"out of the estimate. {remedy}"
    )


def precision_caution(design: Design, job: EstimatingJob) -> str | None:
    """Lags are centred before they reach float32, but a user's function must see the data's own level."""
    presentation = job.inputs.presentation
    of_outcomes = np.abs(presentation.offsets).max() / job.estimator.data.scale
    of_covariates = np.abs(presentation.covariate_offsets / presentation.covariate_gains).max(initial=0)
    level = max(of_outcomes, of_covariates)
    if not View.of(design).level or level < 1e4:
        return None
    return (
        f"The data's level is {level:.0e} times its spread across units, so the balancing function sees little "
        "of that spread. Subtract a constant from the data, or balance on Lags."
    )


def rounding_caution(job: EstimatingJob) -> str | None:
    """A user's statistic sees the outcomes at their own level."""
    data = job.estimator.data
    level = np.abs(data.levels).max() / data.scale
    if level * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps < 1e-3:
        return None
    return (
        f"The outcome's level is {level:.0e} times its spread across units, so rounding hides much of that spread from "
        'the statistic. Subtract a constant from the data, or call jax.config.update("jax_enable_x64", True) first.'
    )


def cycle_caution(estimand: Estimand, season: int | None) -> str | None:
    """A hold that keeps step with the calendar. Periods without dates may well be days."""
    season = 7 if season is None else season
    shared = math.gcd(estimand.hold, season)
    if not season or shared == 1 or season // shared > 3 or not estimand.carryover % estimand.hold % shared:
        return None
    name = "weekdays" if season == 7 else "parts of the cycle"
    return (
        f"A hold of {estimand.hold} with a carryover of {estimand.carryover} measures the same {name} every time, so "
        f"the estimate is the effect on those alone. Use a hold that has no factor in common with {season}, such as "
        f"{hold_out_of_step(estimand.carryover, season)}."
    )


def hold_out_of_step(carryover: int, season: int) -> int:
    """The shortest hold that outlasts the `carryover` and has no factor in common with the `season`."""
    return next(hold for hold in itertools.count(carryover + 1) if math.gcd(hold, season) == 1)


def coverage_caution(
    design: Design, coverage: float, replications: int, level: float, label: str | None = None
) -> str | None:
    mc_error = math.sqrt(level * (1 - level) / replications)
    if coverage >= level - max(0.03, 3 * mc_error):
        return None
    blocking = "" if design.blocked else "a blocked design, "
    return (
        f"{label or design.name}: the {100 * level:g}% interval had a coverage of only {coverage:.2f}. If there is "
        f"bias, allow for a longer carryover. Otherwise use {blocking}more units or periods, or the exact test."
    )
