"""Things to know about a simulation or an analysis. Each function gives its message, or None."""

import itertools
import math

import jax
import numpy as np
import scipy  # loads `special` on first use

from srsb_jax.design.spec import Design
from srsb_jax.design.variables import View
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.variance import cosine_error

EXACT_TEST = "`method='randomization'`"
SPILLOVER_REMEDY = "Units that affect each other also cause bias: give their neighbours, and use `spillover=True`."
_MOST_OVERFLOW = 1e-4


def fallback_caution(design: Design, rate: float, values: np.ndarray | None, label: str | None = None) -> str | None:
    """Draws that reached the limit. `label`, here and below, is the user's own name for the design.

    The `values`, `(units, k)`, are like those that were balanced, if any are known.
    """
    if rate <= 0.01:
        return None
    standard = "acceptance" if design.threshold is None else "threshold"
    cause = None if values is None else _obstacle_to_balance(design, values, standard)
    # A limit of ten times the expected number of candidates is as good as never reached by bad luck.
    is_ample = design.acceptance and design.search.uniform and (design.max_draws or np.inf) * design.acceptance >= 10
    remedy = f"Raise {standard}{'' if is_ample else ' or max_draws'}, or balance on fewer variables."
    return (
        f"{label or design.label}: in {rate:.0%} of periods no candidate met the threshold, and the best one was used. "
        + (cause or f"The design then has few splits to choose from. {remedy}")
    )


def _obstacle_to_balance(design: Design, values: np.ndarray, standard: str) -> str | None:
    """What keeps every split from the threshold in most of the last columns of `values`, with its remedy."""
    ordered = np.sort(values[:, -50:], axis=0)
    ordered = ordered[:, ordered[-1] > ordered[0]]
    if not ordered.size:
        return None
    units = len(ordered)
    share = min(design.arm_shares)
    centred = ordered - ordered.mean(0)
    # Even with the smallest units for company, the largest one lifts its arm above the mean.
    outweighs = centred[-1] + centred[: max(round(share * units), 1) - 1].sum(0) > 0
    if outweighs.mean() > 0.5:
        return (
            f"The largest unit outweighs an arm with {share:.0%} of the units, so no split that puts it there is "
            "balanced. Leave that unit out, split it into smaller ones, or give the arm a larger share."
        )
    gaps = np.diff(ordered, axis=0)
    step = np.where(gaps > 0, gaps, np.inf).min(0)
    half_a_step = (step / 2) ** 2 / (units * share * (1 - share) * centred.var(0))  # as a distance
    threshold = design.threshold or 2 * scipy.special.gammaincinv(0.5, design.acceptance)
    if ((half_a_step > threshold) & ((gaps == 0).mean(0) > 0.25)).mean() > 0.5:
        return (
            "The balanced values move in steps, as counts and yes-or-no outcomes do, and the closest split can be half "
            f"a step off. No search can change that. Raise {standard} to accept such splits."
        )
    return None


def overflow_caution(design: Design, overflow: float, label: str | None = None) -> str | None:
    if overflow <= _MOST_OVERFLOW:
        return None
    return (
        f"{label or design.label}: the fast search for many units had an overflow of {overflow:.1g}, so that share of "
        "its draws may depart from the design. A variable that is zero for nearly all units can cause this. "
        "Use `independent=True`, which is exact and slower."
    )


def empty_group_caution(design: Design, rate: float, label: str | None = None) -> str | None:
    if not rate:
        return None
    remedy = "More units would prevent that." if design.blocked else "A blocked design fixes the groups' sizes."
    if design.has_own_rule:
        remedy = "The estimate is the effect in the other periods."
    return (
        f"{label or design.label}: in {rate:.2%} of periods a group to be compared was empty, and the period was left "
        f"out of the estimate. {remedy}"
    )


def precision_caution(design: Design, job: EstimatingJob) -> str | None:
    """Lags are centred before they reach float32, but a user's function must see the data's own level."""
    rescaling = job.inputs.rescaling
    of_outcomes = np.abs(rescaling.offsets).max() / job.estimator.data.scale
    of_covariates = np.abs(rescaling.covariate_offsets / rescaling.covariate_gains).max(initial=0)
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


def cycle_caution(estimand: Estimand, cycles: list[int], levels: np.ndarray | None = None) -> str | None:
    """A hold that keeps step with one of the calendar's `cycles`, or with one that the periods' mean `levels` show."""
    if estimand.crossovers and estimand.memory:
        return _first_holds_in_step(estimand, cycles)
    hold = estimand.hold
    unmeasured = estimand.carryover % hold
    # The measured periods of a hold cover a cycle evenly only if they are a whole number of the common factor.
    in_step = [cycle for cycle in cycles if unmeasured % math.gcd(hold, cycle)]
    start = f"A hold of {hold} with a carryover of {estimand.carryover} measures"
    if in_step:
        name = "weekdays" if in_step[0] == 7 else f"parts of the cycle of {in_step[0]} periods"
        return (
            f"{start} the same {name} every time, so the estimate is the effect on those alone. Use a hold that has no "
            f"factor in common with {max(cycles)}, such as {hold_out_of_step(estimand.carryover, max(cycles))}."
        )
    if levels is None or not unmeasured or not _differ_within_holds(levels, hold, unmeasured):
        return None
    return (
        f"{start} periods whose outcomes differ from the others', so the estimate is the effect on those alone. The "
        f"data seem to have a cycle in step with the hold. Use another, such as {hold_out_of_step(hold, 6 * hold)}."
    )


def _first_holds_in_step(estimand: Estimand, cycles: list[int]) -> str | None:
    span = estimand.rhythm.span
    measured = int(estimand.measured(2 * span).sum())
    in_step = [cycle for cycle in cycles if measured % math.gcd(span, cycle)]
    if not in_step:
        return None
    return (
        f"With a carryover of {estimand.carryover}, only the start of each draw is measured. That is the same part of "
        f"the cycle of {in_step[0]} periods every time, so the estimate is the effect on that part alone. Next time, "
        f"use `hold={hold_out_of_step(estimand.carryover, max(cycles))}`."
    )


def _differ_within_holds(levels: np.ndarray, hold: int, unmeasured: int) -> bool:
    """By a t test over the holds, and by more than a trend or a twentieth of the level would explain."""
    holds = len(levels) // hold
    if holds < 3:
        return False
    time = np.arange(holds * hold)
    detrended = (levels[time] - np.polyval(np.polyfit(time, levels[time], 1), time)).reshape(holds, hold)
    gaps = detrended[:, unmeasured:].mean(1) - detrended.mean(1)
    p_value = cosine_error(gaps[None], dependent=False).p_value(gaps.mean())[0]
    return bool(p_value < 0.01 and abs(gaps.mean()) > 0.05 * np.abs(levels).mean())


def hold_out_of_step(carryover: int, season: int) -> int:
    """The shortest hold that outlasts the `carryover` and has no factor in common with the `season`."""
    return next(hold for hold in itertools.count(carryover + 1) if math.gcd(hold, season) == 1)


def coverage_caution(
    design: Design, coverage: float, replications: int, level: float, label: str | None = None, may_spill: bool = False
) -> str | None:
    """`may_spill` is for a model, in which units can affect each other."""
    mc_error = math.sqrt(level * (1 - level) / replications)
    if not coverage < level - max(0.03, 3 * mc_error):
        return None
    blocking = "" if design.blocked or design.has_own_rule else "a blocked design, "
    spilling = f" {SPILLOVER_REMEDY}" if may_spill else ""
    return (
        f"{label or design.label}: the {100 * level:g}% interval had a coverage of only {coverage:.2f}. If there is "
        f"bias, allow for a longer carryover.{spilling} Otherwise use {blocking}more units or periods, or the "
        "exact test."
    )
