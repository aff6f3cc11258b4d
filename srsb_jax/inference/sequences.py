"""Would the stated design have let these assignments follow one another?

Three tests share a false-alarm rate of 1 in 20,000. Each bounds its own rate, in any sample size.

1. Coins. Every design gives each unit its arm's share as its chance in each draw, whatever came before.
2. Repeats. A design of plain halves picks one of at most `max_draws` uniform candidates, so it comes close to a
   given split at most that many times as often as complete randomization does.
3. Patterns. Given the past, the assignment that ran is exchangeable with further draws of the design. A bet on a
   statistic of it is then fair, and its winnings multiplied over the periods are rarely large (Ville's inequality).
"""

from collections.abc import Callable
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from srsb_jax.engine.job import Job
from srsb_jax.engine.replications import Replications
from srsb_jax.engine.single import draw_many
from srsb_jax.errors import InputError, counted, some
from srsb_jax.inference.audit import Draws, hold_advice
from srsb_jax.inference.group_sizes import looks_blocked

_COINS = 1e-5
_REPEATS = 1e-5
_PATTERNS = 3e-5
_LAGS = 14
_REPEAT_LAGS = 400
_STAKES = np.array([-30, -6, -2, -0.7, -0.25, 0.25, 0.7, 2, 6], np.float32)
_RIVALS = 511
_FEW_UNITS = 20
_MOST_UNITS = 4096  # that a pattern is looked for in
_NO_DESIGN = (
    "No design here draws that, and its interval and p-value would be false. Check the treatment column and the "
    "periods; if they are right, analyze the experiment by the method that it was randomized for."
)


def check_repeats(draws: Draws, job: Job) -> None:
    """Coins and repeats, which need nothing of what was balanced."""
    design = draws.design
    arms = np.ascontiguousarray(draws.assignments.T)
    if len(arms) < 2:
        return
    if design.halves and not draws.strata:
        _check_overlaps(draws, 2 * arms - 1, job)
    for lag in range(min(len(arms), _LAGS + 1)):
        if lag and design.shares:  # the chance of a repeat depends on the arm
            break
        tosses = arms[lag:] == arms[:-lag] if lag else arms > 0
        share = design.arm_shares[0] if lag else 1 - design.arm_shares[0]
        totals = tosses.sum(0)
        chances = 2 * np.minimum(
            special.bdtr(totals.min(), len(tosses), share), special.bdtrc(totals.max() - 1, len(tosses), share)
        )
        if chances * len(totals) * (2 * _LAGS if lag else 2) < _COINS:
            unit = np.abs(totals - share * len(tosses)).argmax()
            if lag:
                what = f"repeats its arm of {counted(lag, 'period')} before"
            else:
                what = "is treated"
            _refuse(draws, f"the unit {some([draws.units[unit]])} {what} in {totals[unit]} of {len(tosses)} periods")


def _check_overlaps(draws: Draws, signs: np.ndarray, job: Job) -> None:
    design = draws.design
    units = signs.shape[1]
    lags = range(1, min(len(signs), _REPEAT_LAGS + 1))
    overlaps = {_like(lag): (signs[lag:] * signs[:-lag]).sum(1, dtype=int) for lag in lags}
    tops = 2 * (np.argsort(np.argsort(draws.outcomes.T[:-1])) >= units // 2) - 1
    overlaps[_FOLLOWS_OUTCOMES] = (signs[1:] * tops).sum(1)
    spectra = np.fft.rfft(signs)
    shifted = np.abs(np.fft.irfft(spectra[1:] * spectra[:-1].conj(), units)).max(1).round().astype(int)
    overlaps[_SHIFTED] = shifted
    if design.rerandomizes:
        tries = float(job.inputs.rule.max_draws)
    else:
        tries = 1.0
    log_bound = _log_tails(units) + np.log(tries**2 * units if design.blocked else tries)
    for pattern, values in overlaps.items():
        logs = np.minimum(log_bound[np.abs(values)] + np.log(units) * (pattern == _SHIFTED), 0)
        # One period alone may be beyond belief, or all of them together (Fisher's method).
        chance = min(np.exp(logs.min()) * len(logs), special.chdtrc(2 * len(logs), -2 * logs.sum()))
        if 2 * chance * len(overlaps) < _REPEATS:
            _refuse(draws, pattern)


def _log_tails(units: int) -> np.ndarray:
    """The log chance that a uniform half agrees or disagrees with a given one by at least 0, 1, ... units."""
    small = units // 2
    large = -(-units // 2)
    moved = np.arange(small + 1)

    def log_choose(n: int, k: np.ndarray | int) -> np.ndarray:
        return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)

    logs = np.full(units + 1, -np.inf)
    chances = log_choose(small, moved) + log_choose(large, moved) - log_choose(units, small)
    np.logaddexp.at(logs, np.abs(units - 4 * moved), chances)
    return np.logaddexp.accumulate(logs[::-1])[::-1]


def _like(lag: int) -> str:
    return f"each period's split depends on that of {counted(lag, 'period')} before"


_FOLLOWS_OUTCOMES = "the treatment follows the last period's outcomes"
_SHIFTED = "each period's split is the last one, or that moved along the list of units"
_NAMES = (
    *(_like(lag) for lag in range(1, _LAGS + 1) for _ in ("signed", "squared")),
    "how often each unit is treated is more even, or less so, than chance makes it",
    "groups of units change arms together",
    "the same few splits come up again and again",
    _FOLLOWS_OUTCOMES,
)
_SHARES = np.r_[np.repeat(np.arange(1, _LAGS + 1) ** -1.5, 2), [0.5] * 4]
_SHARES /= _SHARES.sum()


def check_patterns(draws: Draws, variables: np.ndarray, as_balanced: bool) -> None:
    """Against the design's own draws. Other `variables` may give few units a few other splits: use mirror images."""
    design = draws.design
    assignments = draws.assignments
    kept = slice(None, None, -(-len(draws.units) // _MOST_UNITS))
    mirrored = not as_balanced and len(assignments) < _FEW_UNITS
    # Unequal shares are blocked on slots, which a table does not show.
    if assignments.shape[1] < 2 or (design.blocked and design.shares) or (mirrored and not design.halves):
        return

    def signed(arms: ArrayLike) -> np.ndarray:
        return 2 * (np.greater(arms, 0) - np.float32(1 - design.arm_shares[0]))

    signs = signed(assignments[kept])
    ranks = np.argsort(np.argsort(draws.outcomes[kept], axis=0), axis=0).astype(np.float32) - (len(signs) - 1) / 2

    def strongest(rivals: Callable[[int], np.ndarray], margin: float) -> str | None:
        wealth, late, best = np.zeros((3, len(_NAMES), len(_STAKES)))
        for period in range(1, signs.shape[1]):
            field = np.vstack([signs[:, period], rivals(period)])
            gains = _log_gains(_statistics(field, signs[:, max(0, period - 64) : period], ranks[:, period - 1]))
            gains[:2] *= not design.blocked
            # Half of the money is bet from the start, and the rest from each later period on.
            wealth = wealth + gains
            late = np.maximum(late, -np.log(signs.shape[1])) + gains
            best = np.maximum(best, np.maximum(wealth, late))
        evidence = best.max(1) + np.log(_SHARES / (2 * len(_STAKES)))
        if evidence.max() > -margin * np.log(_PATTERNS):
            return _NAMES[int(evidence.argmax())]
        return None

    def drawn(period: int) -> np.ndarray:
        if mirrored:
            return -signs[None, :, period]
        paths = Replications.checked(_RIVALS, period, True, None)
        return signed(
            draw_many(design, variables[period], assignments[:, period - 1], paths, draws.strata).assignment[:, kept]
        )

    # Drawing from the design takes a compilation, so shuffles say first whether there is anything to look into.
    shuffles = np.random.default_rng(0).permuted(np.tile(signs[:, 0], (_RIVALS // 2, 1)), axis=1)
    if strongest(lambda _: shuffles, 0.6) and (pattern := strongest(drawn, 1.0)):
        other = " If the design balanced another column, name it with --balanced: that may explain the pattern."
        _refuse(draws, pattern, other * (not as_balanced))


def _statistics(field: np.ndarray, earlier: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """`(patterns, splits)`, in the order of `_NAMES`."""
    overlaps = (field @ earlier).T[::-1]
    recent = np.pad(overlaps[:_LAGS], ((0, max(0, _LAGS - len(overlaps))), (0, 0)))
    by_lag = np.stack([recent, np.abs(recent)], axis=1).reshape(2 * _LAGS, -1)
    return np.vstack([by_lag, overlaps.sum(0), np.square(overlaps).sum(0), np.abs(overlaps).max(0), field @ ranks])


def _log_gains(statistics: np.ndarray) -> np.ndarray:
    """What a bet of each size on the first split wins. Over the choice of the first, its mean is 1."""
    centred = statistics - statistics.mean(1, keepdims=True)
    scores = _STAKES[:, None] * (centred / (centred.std(1, keepdims=True) + 1e-3))[:, None]
    scores -= scores.max(-1, keepdims=True)
    gains = np.exp(scores[..., 0]) / np.exp(scores).mean(-1)
    return np.log(0.05 + 0.95 * gains)  # holding a little back lets a pattern survive its exceptions


def _refuse(draws: Draws, pattern: str, otherwise: str = "") -> NoReturn:
    design = draws.design
    periods = len(draws.labels)
    remedy = _NO_DESIGN + otherwise
    changed = (np.diff(draws.assignments) != 0).mean(0)
    switches = 1 + np.flatnonzero(changed)
    if not len(switches):
        pattern = f"the same units are treated in all {periods} periods"
        remedy = (
            "That is a fixed split, not a switchback, and differences between the units would pass for an effect. "
            "Use a method for parallel geo tests, such as difference in differences or a synthetic control."
        )
    elif (changed[switches - 1] == 1).all():
        pattern = "there is only one split, whose two groups trade places"
    elif advice := hold_advice(draws.assignments, draws.labels, design.hold):
        pattern = "each split is held for several periods"
        remedy = advice
    elif not design.blocked and pattern != _SHIFTED and looks_blocked(draws):
        if design.halves:
            pattern = "exactly half of each arm changes sides in every period"
        else:
            pattern = "each arm is split anew in every period"
        remedy = f"That is a blocked design: state blocked-{design.name}."
    raise InputError(f"The {design.name} design would practically never draw these assignments: {pattern}. {remedy}")
