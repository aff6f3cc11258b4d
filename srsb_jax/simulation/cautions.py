"""Things to know about a result. Each function returns its messages, often none."""

import math

import numpy as np

from srsb_jax.design.past import View
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Job
from srsb_jax.estimators.estimands import Estimand
from srsb_jax.estimators.variance import ENOUGH_PERIODS

_EXACT = 'method="randomization" (--method randomization)'
_FEW_STAYERS = 10
_FEW_EVENTS = 60


def fallback_caution(design: Design, rate: float, label: str | None = None) -> list[str]:
    """`label`, here and below, is the user's own name for the design."""
    if rate <= 0.01:
        return []
    standard = "acceptance" if design.threshold is None else "threshold"
    return [
        f"{label or design.name}: in {rate:.0%} of periods no candidate met the threshold, and the best one was used. "
        f"The design then has few paths to choose from. Raise {standard} or max_draws, or balance on fewer variables."
    ]


def empty_group_caution(design: Design, rate: float, label: str | None = None) -> list[str]:
    if not rate:
        return []
    if design.blocked:
        remedy = "More units would prevent that."
    else:
        remedy = "A blocked design fixes the groups' sizes."
    return [
        f"{label or design.name}: in {rate:.2%} of periods a group to be compared was empty, and the period was left "
        f"out of the estimate. {remedy}"
    ]


def few_periods_caution(assignments: int, hold: int = 1) -> list[str]:
    if assignments >= ENOUGH_PERIODS:
        return []
    what = "periods" if hold == 1 else f"holds of {hold} periods"
    return [
        f"A Wald interval relies on many {what}, not {assignments}: its coverage "
        f"is established from {ENOUGH_PERIODS}. The exact test holds at any length: use {_EXACT}."
    ]


def precision_caution(design: Design, job: Job) -> list[str]:
    """Lags are centred before they reach float32, but a user's function must see the data's own level."""
    lens = job.inputs.lens
    level = max(
        np.abs(lens.offsets).max() / job.scale,
        np.abs(lens.covariate_offsets / lens.covariate_gains).max(initial=0),
    )
    if not View.of(design).level or level < 1e4:
        return []
    return [
        f"The data's level is {level:.0e} times its spread across units, so the balancing function sees little "
        "of that spread. Subtract a constant from the data, or balance on Lags."
    ]


def cycle_caution(design: Design, estimand: Estimand, season: int | None) -> list[str]:
    """A hold that keeps step with the calendar. Periods without dates may well be days."""
    if season is None:
        season = 7
    shared = math.gcd(design.hold, season)
    if not season or shared == 1 or season // shared > 3 or not estimand.carryover % design.hold % shared:
        return []
    name = "weekdays" if season == 7 else "parts of the cycle"
    return [
        f"A hold of {design.hold} with a carryover of {estimand.carryover} measures the same {name} every time, so the "
        f"estimate is the effect on those alone. Use a hold that has no factor in common with {season}, such as "
        f"{next(hold for hold in range(estimand.carryover + 1, 10**6) if math.gcd(hold, season) == 1)}."
    ]


def coverage_caution(
    design: Design, coverage: float, replications: int, level: float, label: str | None = None
) -> list[str]:
    if coverage >= min(level - 0.03, level - 3 * math.sqrt(level * (1 - level) / replications)):
        return []
    blocking = "" if design.blocked else "a blocked design, "
    return [
        f"{label or design.name}: the {100 * level:g}% interval had a coverage of only {coverage:.2f}. If there is "
        f"bias, allow for a longer carryover. Otherwise use {blocking}more units or periods, or the exact test."
    ]


def thin_data_caution(design: Design, estimand: Estimand, outcomes: np.ndarray) -> list[str]:
    """Cases in which the Wald interval is known to cover too rarely."""
    units = len(outcomes) * 2 // len(design.arm_names)
    events = int(np.count_nonzero(outcomes))
    messages = []
    if estimand.stays and not design.blocked and units <= _FEW_STAYERS:
        messages.append(
            f"With carryover, an unblocked design and {len(outcomes)} units, few units stay in their arm, and the "
            f"interval's coverage is too low. Go by the p-value of {_EXACT}, and use a blocked design next time."
        )
    if 2 * events < outcomes.size and events < _FEW_EVENTS * (1 + estimand.stays):
        messages.append(
            f"The outcome is sparse: only {events} of {outcomes.size:,} values are not zero, and the interval's "
            f"coverage may be too low. Go by the p-value of {_EXACT}, or use longer periods or more of them."
        )
    return messages
