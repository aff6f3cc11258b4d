"""What to say of assignments that follow one another as the stated design would never let them.

`repeats` and `patterns` find them. Together they raise a false alarm less than once in 5,000 experiments, at any size.
"""

from typing import NoReturn

import numpy as np

from srsb_jax.errors import InputError, counted
from srsb_jax.inference.checks.draws import Draws, hold_advice
from srsb_jax.inference.checks.group_sizes import looks_blocked

LAGS = 14  # that are each looked at for a dependence
FOLLOWS_OUTCOMES = "the treatment follows the last period's outcomes"
SHIFTED = "each period's split is the last one, or that moved along the list of units"
_NO_DESIGN = (
    "No design here draws that, and its interval and p-value would be false. Check the treatment column and the "
    "periods; if they are right, analyze the experiment by the method that it was randomized for."
)


def depends_on(lag: int) -> str:
    return f"each period's split depends on that of {counted(lag, 'period')} before"


def refuse(draws: Draws, pattern: str, further_advice: str = "") -> NoReturn:
    """Name the `pattern`, or a plainer one if the assignments have it."""
    design = draws.design
    remedy = _NO_DESIGN + further_advice
    changed = (np.diff(draws.assignments) != 0).mean(0)
    if not changed.any():
        pattern = f"the same units are treated in all {len(draws.labels)} periods"
        remedy = (
            "That is a fixed split, not a switchback, and differences between the units would pass for an effect. "
            "Use a method for parallel geo tests, such as difference in differences or a synthetic control."
        )
    elif (changed[changed > 0] == 1).all():
        pattern = "there is only one split, whose two groups trade places"
    elif advice := hold_advice(draws.assignments, draws.labels, design.hold):
        pattern = "each split is held for several periods"
        remedy = advice
    elif not design.blocked and pattern != SHIFTED and looks_blocked(draws):
        pattern = "each arm is split anew in every period"
        if design.halves:
            pattern = "exactly half of each arm changes sides in every period"
        remedy = f"That is a blocked design: state blocked-{design.name}."
    raise InputError(f"The {design.name} design would practically never draw these assignments: {pattern}. {remedy}")
