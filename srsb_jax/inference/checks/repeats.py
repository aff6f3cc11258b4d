"""Do units keep their arms, or splits come back, more often than the stated design allows?

1. Coins. Every design gives each unit its arm's share as its chance in each draw, whatever came before.
2. Overlaps. A design of plain halves picks one of at most `max_draws` uniform candidates, so it comes close to a
   given split at most that many times as often as complete randomization does.

3. One split throughout. Its chance is known exactly, so it shows in experiments that are too small for the others.

None needs to know what was balanced.
"""

import numpy as np
from scipy import special

from srsb_jax.data.strata import stratum_codes
from srsb_jax.errors import counted, some
from srsb_jax.inference.checks.balance import joint_chance
from srsb_jax.inference.checks.draws import Draws
from srsb_jax.inference.checks.refusal import FOLLOWS_OUTCOMES, LAGS, SHIFTED, depends_on, refuse

_FALSE_ALARMS = 1e-5  # of each of the first two
_FIXED_SPLIT_ALARMS = 5e-5
_OVERLAP_LAGS = 400


def check_repeats(draws: Draws, max_draws: int) -> None:
    """Refuse assignments that fail any of the three."""
    arms = np.ascontiguousarray(draws.assignments.T)
    if len(arms) < 2:
        return
    candidates = max_draws if draws.design.rerandomizes else 1
    if log_chance_of_one_split(draws, candidates) < np.log(_FIXED_SPLIT_ALARMS):
        refuse(draws, depends_on(1))
    if draws.design.halves and not draws.strata:
        _check_overlaps(draws, 2 * arms - 1, candidates)
    control_share = draws.design.arm_shares[0]
    _check_coins(draws, arms > 0, 1 - control_share, "is treated", 2)
    if draws.design.shares:  # the chance of a repeat depends on the arm
        return
    for lag in range(1, min(len(arms), LAGS + 1)):
        what = f"repeats its arm of {counted(lag, 'period')} before"
        _check_coins(draws, arms[lag:] == arms[:-lag], control_share, what, 2 * LAGS)


def has_one_split(draws: Draws) -> bool:
    """Whether every unit keeps its arm through two or more draws."""
    return len(draws.labels) > 1 and not np.diff(draws.assignments).any()


def log_chance_of_one_split(draws: Draws, candidates: int) -> float:
    """A bound on the chance that the first split, or its mirror image, is drawn every time; 0 if it was not.

    A draw picks one of `candidates` uniform splits, and then gives its parts to the arms at random.
    """
    first = draws.assignments[:, :1]
    is_same = (draws.assignments == first).all(0)
    is_mirrored = (draws.assignments == 1 - first).all(0) & draws.design.halves
    if not (is_same | is_mirrored).all():
        return 0.0
    sizes = np.zeros((len(draws.units), len(draws.design.arm_names)))
    np.add.at(sizes, (stratum_codes(draws.strata, len(first)), first[:, 0]), 1)
    log_splits = special.gammaln(sizes.sum(1) + 1).sum() - special.gammaln(sizes + 1).sum()
    log_chance = np.log(candidates) - log_splits
    if is_same.all():
        log_chance = min(log_chance, np.log(min(draws.design.arm_shares)))
    else:
        log_chance += np.log(2)
    return float(min(log_chance, 0) * (len(draws.labels) - 1))


def _check_coins(draws: Draws, tosses: np.ndarray, chance: float, what: str, tests: int) -> None:
    """Each unit's `tosses[draw, unit]` are binomial. The error is shared among that many `tests`."""
    count, units = tosses.shape
    totals = tosses.sum(0)
    tail = min(special.bdtr(totals.min(), count, chance), special.bdtrc(totals.max() - 1, count, chance))
    if 2 * tail * units * tests < _FALSE_ALARMS:
        unit = np.abs(totals - chance * count).argmax()
        refuse(draws, f"the unit {some([draws.units[unit]])} {what} in {totals[unit]} of {count} periods")


def _check_overlaps(draws: Draws, signs: np.ndarray, candidates: int) -> None:
    """`signs[draw, unit]` against earlier splits, the last outcomes' upper half, and the last split moved along."""
    count, units = signs.shape
    lags = range(1, min(count, _OVERLAP_LAGS + 1))
    overlaps = {depends_on(lag): (signs[lag:] * signs[:-lag]).sum(1, dtype=int) for lag in lags}
    ranks = np.argsort(np.argsort(draws.outcomes.T[:-1]))
    overlaps[FOLLOWS_OUTCOMES] = (signs[1:] * (2 * (ranks >= units // 2) - 1)).sum(1)
    spectra = np.fft.rfft(signs)
    by_shift = np.fft.irfft(spectra[1:] * spectra[:-1].conj(), units)
    overlaps[SHIFTED] = np.abs(by_shift).max(1).round().astype(int)

    advantage = float(candidates) ** 2 * units if draws.design.blocked else float(candidates)
    log_bounds = _log_tails(units) + np.log(advantage)
    for pattern, values in overlaps.items():
        shifts = units if pattern == SHIFTED else 1
        log_chances = np.minimum(log_bounds[np.abs(values)] + np.log(shifts), 0)
        if 2 * joint_chance(log_chances) * len(overlaps) < _FALSE_ALARMS:
            refuse(draws, pattern)


def _log_tails(units: int) -> np.ndarray:
    """The log chance that a uniform half agrees or disagrees with a given one by at least 0, 1, ... units."""
    small = units // 2
    moved = np.arange(small + 1)
    log_chances = _log_choose(small, moved) + _log_choose(units - small, moved) - _log_choose(units, small)
    by_overlap = np.full(units + 1, -np.inf)
    np.logaddexp.at(by_overlap, np.abs(units - 4 * moved), log_chances)
    return np.logaddexp.accumulate(by_overlap[::-1])[::-1]


def _log_choose(n: int, k: np.ndarray | int) -> np.ndarray:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
