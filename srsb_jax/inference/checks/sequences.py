"""Do the assignments follow one another as the stated design would let them?

`check_repeats` needs no knowledge of what was balanced:

1. Coins. Every design gives each unit its arm's share as its chance in each draw, whatever came before.
2. Overlaps. A design of plain halves picks one of at most `max_draws` uniform candidates, so it comes close to a
   given split at most that many times as often as complete randomization does.
3. One split throughout. Its chance is known exactly, so it shows in experiments that are too small for the others.

`check_patterns` does. Given the past, the assignment that ran is exchangeable with further draws of the design. A bet
on a statistic of it is then fair, and its winnings multiplied over the periods are rarely large (Ville's inequality).

Together they raise a false alarm less than once in 5,000 experiments, at any size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from srsb_jax.data.units import stratum_codes
from srsb_jax.engine.layout import Replications
from srsb_jax.engine.one_period import draw_many
from srsb_jax.errors import InputError, counted, some
from srsb_jax.inference.checks.balance import joint_chance
from srsb_jax.inference.checks.draws import Draws
from srsb_jax.inference.checks.group_sizes import looks_blocked

_LAGS = 14  # that are each looked at for a dependence
_FOLLOWS_OUTCOMES = "the treatment follows the last period's outcomes"
_SHIFTED = "each period's split is the last one, or that moved along the list of units"
_NO_DESIGN = (
    "No design here draws that, and its interval and p-value would be false. Check the treatment column and the "
    "periods; if they are right, analyze the experiment by the method that it was randomized for."
)
_FALSE_ALARMS = 1e-5  # of each of the first two
_FIXED_SPLIT_ALARMS = 5e-5
_OVERLAP_LAGS = 400
_PATTERN_ALARMS = 3e-5
_STAKES = np.array([-30, -6, -2, -0.7, -0.25, 0.25, 0.7, 2, 6], np.float32)
_RIVALS = 511
_FEW_UNITS = 20
_MOST_UNITS = 4096  # that a pattern is looked for in
_REMEMBERED_DRAWS = 64


def _depends_on(lag: int) -> str:
    return f"each period's split depends on that of {counted(lag, 'period')} before"


_PATTERNS = (
    *(_depends_on(lag) for lag in range(1, _LAGS + 1) for _ in ("signed", "squared")),
    "how often each unit is treated is more even, or less so, than chance makes it",
    "groups of units change arms together",
    "the same few splits come up again and again",
    _FOLLOWS_OUTCOMES,
)
# How the money is shared among the patterns.
_SHARES = np.r_[np.repeat(np.arange(1, _LAGS + 1) ** -1.5, 2), [0.5] * 4]
_SHARES /= _SHARES.sum()


def _refuse(draws: Draws, pattern: str, further_advice: str = "") -> NoReturn:
    """Name the `pattern`, or a plainer one if the assignments have it."""
    design = draws.design
    remedy = _NO_DESIGN + further_advice
    changed = (np.diff(draws.assignments) != 0).mean(0)
    if not changed.any() and not design.crossovers:
        pattern = f"the same units are treated in all {len(draws.labels)} periods"
        remedy = (
            "That is a fixed split, not a switchback, and differences between the units would pass for an effect. "
            "Use a method for parallel geo tests, such as difference in differences or a synthetic control."
        )
    elif (changed[changed > 0] == 1).all():
        pattern = "there is only one split, whose two groups trade places"
        remedy = draws.advice or remedy
    elif draws.advice:
        pattern = "each split lasts for several periods"
        remedy = draws.advice
    elif not design.blocked and pattern != _SHIFTED and looks_blocked(draws):
        pattern = "each arm is split anew in every period"
        if design.halves:
            pattern = "exactly half of each arm changes sides in every period"
        remedy = f"That is a blocked design: state blocked-{design.name}."
    raise InputError(f"The {design.name} design would practically never draw these assignments: {pattern}. {remedy}")


def check_repeats(draws: Draws, max_draws: int) -> None:
    """Refuse assignments that fail any of the three."""
    arms = np.ascontiguousarray(draws.assignments.T)
    if len(arms) < 2:
        return
    candidates = max_draws if draws.design.rerandomizes else 1
    if log_chance_of_one_split(draws, candidates) < np.log(_FIXED_SPLIT_ALARMS):
        _refuse(draws, _depends_on(1))
    if draws.design.halves and not draws.strata:
        _check_overlaps(draws, 2 * arms - 1, candidates)
    control_share = draws.design.arm_shares[0]
    _check_coins(draws, arms > 0, 1 - control_share, "is treated", 2)
    if draws.design.shares:  # the chance of a repeat depends on the arm
        return
    for lag in range(1, min(len(arms), _LAGS + 1)):
        what = f"repeats its arm of {counted(lag, 'period')} before"
        _check_coins(draws, arms[lag:] == arms[:-lag], control_share, what, 2 * _LAGS)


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
        _refuse(draws, f"the unit {some([draws.units[unit]])} {what} in {totals[unit]} of {count} periods")


def _check_overlaps(draws: Draws, signs: np.ndarray, candidates: int) -> None:
    """`signs[draw, unit]` against earlier splits, the last outcomes' upper half, and the last split moved along."""
    count, units = signs.shape
    lags = range(1, min(count, _OVERLAP_LAGS + 1))
    overlaps = {_depends_on(lag): (signs[lag:] * signs[:-lag]).sum(1, dtype=int) for lag in lags}
    ranks = np.argsort(np.argsort(draws.outcomes.T[:-1]))
    overlaps[_FOLLOWS_OUTCOMES] = (signs[1:] * (2 * (ranks >= units // 2) - 1)).sum(1)
    spectra = np.fft.rfft(signs)
    by_shift = np.fft.irfft(spectra[1:] * spectra[:-1].conj(), units)
    overlaps[_SHIFTED] = np.abs(by_shift).max(1).round().astype(int)

    advantage = float(candidates) ** 2 * units if draws.design.blocked else float(candidates)
    log_bounds = _log_tails(units) + np.log(advantage)
    for pattern, values in overlaps.items():
        shifts = units if pattern == _SHIFTED else 1
        log_chances = np.minimum(log_bounds[np.abs(values)] + np.log(shifts), 0)
        if 2 * joint_chance(log_chances) * len(overlaps) < _FALSE_ALARMS:
            _refuse(draws, pattern)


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


class _Products(NamedTuple):
    """Of some splits: with earlier splits `(splits, draws)`, and with the ranks of the last outcomes `(splits,)`."""

    with_earlier: np.ndarray
    with_ranks: np.ndarray

    @classmethod
    def of(cls, splits: np.ndarray, earlier: np.ndarray, ranks: np.ndarray) -> "_Products":
        """Not by BLAS, whose threads take milliseconds over each small product on a busy machine."""
        return cls(np.einsum("su,ud->sd", splits, earlier), np.einsum("su,u->s", splits, ranks))


def check_patterns(draws: Draws, variables: np.ndarray, as_balanced: bool) -> None:
    """Refuse assignments that win too much against the design's own draws on `variables[draw, variable, unit]`.

    If those are not `as_balanced`, few units may have had a few other splits. Mirror images are the rivals then.
    """
    design = draws.design
    units, count = draws.assignments.shape
    kept = slice(None, None, math.ceil(units / _MOST_UNITS))
    is_mirrored = not as_balanced and units < _FEW_UNITS
    has_hidden_blocks = design.blocked and design.shares  # slots, which a table does not show
    if count < 2 or has_hidden_blocks or (is_mirrored and not design.halves):
        return

    def signed(arms: ArrayLike) -> np.ndarray:
        return 2 * (np.greater(arms, 0) - np.float32(1 - design.arm_shares[0]))

    signs = signed(draws.assignments[kept])
    ranks = np.argsort(np.argsort(draws.outcomes[kept], axis=0), axis=0).astype(np.float32) - (len(signs) - 1) / 2

    def drawn(draw: int, earlier: slice) -> _Products:
        splits = -signs[None, :, draw]
        if not is_mirrored:
            rivals = Replications.checked(_RIVALS, draw, True, None)
            previous = draws.assignments[:, draw - 1]
            splits = signed(draw_many(design, variables[draw], previous, rivals, draws.strata)[0][:, kept])
        return _Products.of(splits, signs[:, earlier], ranks[:, draw - 1])

    # Drawing from the design takes a compilation, so shuffles say first whether there is anything to look into.
    shuffles = np.random.default_rng(0).permuted(np.tile(signs[:, 0], (_RIVALS // 2, 1)), axis=1)
    with_signs = shuffles @ signs
    with_ranks = shuffles @ ranks

    def shuffled(draw: int, earlier: slice) -> _Products:
        return _Products(with_signs[:, earlier], with_ranks[:, draw - 1])

    if _evidence(signs, ranks, shuffled, design.blocked).max() <= -0.6 * np.log(_PATTERN_ALARMS):
        return
    evidence = _evidence(signs, ranks, drawn, design.blocked)
    if evidence.max() > -np.log(_PATTERN_ALARMS):
        advice = " If the design balanced another column, name it with `balanced`: that may explain the pattern."
        _refuse(draws, _PATTERNS[int(evidence.argmax())], "" if as_balanced else advice)


def _evidence(
    signs: np.ndarray, ranks: np.ndarray, rivals: Callable[[int, slice], _Products], blocked: bool
) -> np.ndarray:
    """The log of the most that the bets on each pattern ever held.

    Args:
        signs, ranks: `(units, draws)`, of the arms and the outcomes.
        rivals: gives the products of other splits for a draw, with some earlier draws.
    """
    count = signs.shape[1]
    from_the_start, from_later, best = np.zeros((3, len(_PATTERNS), len(_STAKES)))
    for draw in range(1, count):
        earlier = slice(max(0, draw - _REMEMBERED_DRAWS), draw)
        own = _Products.of(signs[None, :, draw], signs[:, earlier], ranks[:, draw - 1])
        gains = _log_gains(_statistics(*map(np.concatenate, zip(own, rivals(draw, earlier), strict=True))))
        if blocked:  # blocking fixes the overlap with the last draw
            gains[:2] = 0
        # Half of the money is bet from the start, and the rest from each later period on.
        from_the_start = from_the_start + gains
        from_later = np.maximum(from_later, -np.log(count)) + gains
        best = np.maximum(best, np.maximum(from_the_start, from_later))
    return best.max(1) + np.log(_SHARES / (2 * len(_STAKES)))


def _statistics(with_earlier: np.ndarray, with_ranks: np.ndarray) -> np.ndarray:
    """`(patterns, splits)`, in the order of `_PATTERNS`."""
    overlaps = with_earlier.T[::-1]
    recent = np.pad(overlaps[:_LAGS], ((0, max(0, _LAGS - len(overlaps))), (0, 0)))
    by_lag = np.stack([recent, np.abs(recent)], axis=1).reshape(2 * _LAGS, -1)
    return np.vstack([by_lag, overlaps.sum(0), np.square(overlaps).sum(0), np.abs(overlaps).max(0), with_ranks])


def _log_gains(statistics: np.ndarray) -> np.ndarray:
    """What a bet of each size on the first split wins. Over the choice of the first, its mean is 1."""
    centred = statistics - statistics.mean(1, keepdims=True)
    scores = _STAKES[:, None] * (centred / (centred.std(1, keepdims=True) + 1e-3))[:, None]
    scores -= scores.max(-1, keepdims=True)
    gains = np.exp(scores[..., 0]) / np.exp(scores).mean(-1)
    return np.log(0.05 + 0.95 * gains)  # holding a little back lets a pattern survive its exceptions
