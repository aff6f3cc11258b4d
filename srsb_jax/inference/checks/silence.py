"""Do units fail to report as often in one arm as in another? Filling or leaving out their values assumes so.

Given how many of a draw's periods each unit was silent in, the arms are a random split. So the silence in an arm has
the mean and the variance of a sample without replacement.
"""

import numpy as np
from scipy import special

from srsb_jax.errors import some
from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.output.figures import p_statement
from srsb_jax.simulation.imputing import skipped_periods

_ALARM = 0.01


def check(evidence: Evidence) -> Caveat | None:
    observed = evidence.observed
    panel = observed.panel
    assert panel.assignments is not None
    silent = panel.silent
    if silent is None and panel.counted is not None:
        silent = ~panel.counted & panel.counted.any(0)
    if silent is None or not silent.any():
        return None
    runs = ~skipped_periods(panel)
    starts = np.arange(0, len(runs), observed.design.hold)
    by_draw = np.add.reduceat((silent & runs).astype(float), starts, axis=1)
    names = observed.design.arm_names
    scores = np.array([_score(by_draw, panel.assignments[:, starts] == arm) for arm in range(len(names))])
    tests = len(names) if len(names) > 2 else 1
    p_value = tests * 2 * float(special.ndtr(-np.abs(scores).max()))
    if p_value > _ALARM:
        return None

    rates = [silent[:, runs][panel.assignments[:, runs] == arm].mean() for arm in range(len(names))]
    most, least = (_called(names, int(arm)) for arm in (np.argmax(rates), np.argmin(rates)))
    headline = (
        f"Caution: units were silent more often in {most} ({max(rates):.1%} of the time) than in {least} "
        f"({min(rates):.1%}; {p_statement(p_value)}). The estimate misses whatever they lost then, and may be far off."
    )
    remedy = "If a silent unit had no outcome, observe those tables again with --missing zero --confirm-zeros."
    return Caveat(f"{headline} {remedy}", headline, may_be_biased=True)


def _score(silence: np.ndarray, in_arm: np.ndarray) -> float:
    """By how many standard deviations the arm's silence exceeds its share. Both are `(units, draws)`."""
    units = len(silence)
    size = in_arm.sum(0)
    excess = float((silence * in_arm).sum() - (size * silence.mean(0)).sum())
    variance = (size * (units - size) / units * silence.var(0, ddof=1)).sum()
    # Half a value is taken off, since so few are counted.
    return float(np.sign(excess) * max(abs(excess) - 0.5, 0) / np.sqrt(variance)) if variance else 0.0


def _called(names: tuple[str, ...], arm: int) -> str:
    if names == ("0", "1"):
        return ("control", "treatment")[arm]
    return f"arm {some([names[arm]])}"
