"""Do the assignments follow a pattern that the design's own draws lack?

Given the past, the assignment that ran is exchangeable with further draws of the design. A bet on a statistic of it is
then fair, and its winnings multiplied over the periods are rarely large (Ville's inequality).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax.engine.one_period import draw_many
from srsb_jax.engine.replications import Replications
from srsb_jax.inference.checks.draws import Draws
from srsb_jax.inference.checks.refusal import FOLLOWS_OUTCOMES, LAGS, depends_on, refuse

_FALSE_ALARMS = 3e-5
_STAKES = np.array([-30, -6, -2, -0.7, -0.25, 0.25, 0.7, 2, 6], np.float32)
_RIVALS = 511
_FEW_UNITS = 20
_MOST_UNITS = 4096  # that a pattern is looked for in
_REMEMBERED_DRAWS = 64
_PATTERNS = (
    *(depends_on(lag) for lag in range(1, LAGS + 1) for _ in ("signed", "squared")),
    "how often each unit is treated is more even, or less so, than chance makes it",
    "groups of units change arms together",
    "the same few splits come up again and again",
    FOLLOWS_OUTCOMES,
)
# How the money is shared among the patterns.
_SHARES = np.r_[np.repeat(np.arange(1, LAGS + 1) ** -1.5, 2), [0.5] * 4]
_SHARES /= _SHARES.sum()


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

    if _evidence(signs, ranks, shuffled, design.blocked).max() <= -0.6 * np.log(_FALSE_ALARMS):
        return
    evidence = _evidence(signs, ranks, drawn, design.blocked)
    if evidence.max() > -np.log(_FALSE_ALARMS):
        advice = " If the design balanced another column, name it with --balanced: that may explain the pattern."
        refuse(draws, _PATTERNS[int(evidence.argmax())], "" if as_balanced else advice)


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
    recent = np.pad(overlaps[:LAGS], ((0, max(0, LAGS - len(overlaps))), (0, 0)))
    by_lag = np.stack([recent, np.abs(recent)], axis=1).reshape(2 * LAGS, -1)
    return np.vstack([by_lag, overlaps.sum(0), np.square(overlaps).sum(0), np.abs(overlaps).max(0), with_ranks])


def _log_gains(statistics: np.ndarray) -> np.ndarray:
    """What a bet of each size on the first split wins. Over the choice of the first, its mean is 1."""
    centred = statistics - statistics.mean(1, keepdims=True)
    scores = _STAKES[:, None] * (centred / (centred.std(1, keepdims=True) + 1e-3))[:, None]
    scores -= scores.max(-1, keepdims=True)
    gains = np.exp(scores[..., 0]) / np.exp(scores).mean(-1)
    return np.log(0.05 + 0.95 * gains)  # holding a little back lets a pattern survive its exceptions
