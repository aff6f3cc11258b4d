"""Where the t interval cannot be trusted, and the exact test decides. `analyze`, `simulate` and `plan` ask here."""

from collections.abc import Callable
from enum import Enum, auto
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import lax

from srsb_jax.computing.arrays import Tensor, namespace
from srsb_jax.data.panel import Panel
from srsb_jax.data.units import Strata, stratum_codes
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.estimator import Estimator
from srsb_jax.estimators.variance import ENOUGH_PERIODS

# A skewness g adds about g**2 / 4 to the size of a two-sided t test at 5%, by its Edgeworth expansion.
_MOST_SKEWNESS = 0.25
_FEW_UNITS = 10  # in the two arms that are compared
_FEW_EVENTS = 60
FEW_DRAWS = 10  # of a crossover; with fewer, the t interval is over a sixth wider than one that knows the variance
_FEW_DOMINANT = 6  # period estimates; so few have the same sign more often than the t distribution allows
_SIGN_PATTERNS = 1000
_PIECES = 16  # of a chunk's paths, of which only those with a suspect try the patterns
_HEAVY_TAILS = 4  # a kurtosis; the normal distribution's is 3


class Doubt(Enum):
    DEPENDENT = auto()
    FEW_DRAWS = auto()
    SKEWED = auto()
    SPARSE = auto()
    FEW_STAY = auto()
    FEW_PERIODS_COUNT = auto()


def may_be_skewed(design: Design) -> bool:
    """Between arms of equal shares, the estimate is symmetric whatever the outcomes."""
    return design.shares is not None or bool(design.phases) or design.has_own_rule


def check_sequential(design: Design) -> None:
    """Only the t distribution gives an interval that holds at any look."""
    if not design.independent_draws:
        raise InputError(
            f"The scheme {design.name!r} does not declare its draws independent, so only the exact test applies, and "
            "that holds at the planned end alone. Leave out horizon and sequential, and look once."
        )


def doubt_of_design(design: Design, estimator: Estimator, events: float, panel: Panel | None) -> Doubt | None:
    """What the design and the outcomes show, whichever path was drawn.

    Args:
        events: how many outcomes are not zero.
        panel: needed if the design `may_be_skewed`.
    """
    if not design.independent_draws:
        return Doubt.DEPENDENT
    estimand = estimator.estimand
    if design.crossovers and len(estimand.places(estimator.periods)) < FEW_DRAWS:
        return Doubt.FEW_DRAWS
    compared_units = estimator.data.units * 2 // len(design.arm_names)
    enough_events = _FEW_EVENTS * (2 if estimand.compares_some_units else 1)
    if events < min(enough_events, estimator.data.units * estimator.periods / 2):
        return Doubt.SPARSE
    if panel is not None and may_be_skewed(design) and abs(skewness(panel, design, estimand)) > _MOST_SKEWNESS:
        return Doubt.SKEWED
    if estimand.compares_some_units and not design.blocked and compared_units <= _FEW_UNITS:
        return Doubt.FEW_STAY
    return None


def rests_on_few_periods(
    estimates: np.ndarray, is_significant: np.ndarray, level: float | np.ndarray, signs: np.ndarray | None = None
) -> np.ndarray:
    """For each path of `estimates[path, draw]`: whether the t test finds an effect that may be a few signs' luck.

    Few of them count if many are zero, as with rare events, or if a few dwarf the others. Those number about
    (sum e**2)**2 / sum e**4. The t test is then held against one that gives the estimates random signs.

    Args:
        signs: the `random_signs`, which a compiled program takes as an argument.
    """
    xp = namespace(estimates)
    count = xp.isfinite(estimates).sum(1)
    estimates = xp.nan_to_num(estimates)
    largest = abs(estimates).max(1, keepdims=True)
    squares = xp.square(estimates / xp.where(largest > 0, largest, 1))
    not_zero = (squares > 1e-8).sum(1)
    dominant = xp.square(squares.sum(1)) / xp.maximum(xp.square(squares).sum(1), 1)
    is_sparse = (not_zero < ENOUGH_PERIODS) & (not_zero <= 0.75 * count)
    is_dominated = (dominant < _FEW_DOMINANT) & (count > _HEAVY_TAILS * dominant)

    def may_be_luck(rows: Tensor) -> Tensor:
        patterns = random_signs(rows.shape[1]) if signs is None else signs
        as_extreme = xp.abs(rows @ patterns.astype(np.float64)) >= (1 - 1e-4) * xp.abs(rows.sum(1, keepdims=True))
        return as_extreme.sum(1) / _SIGN_PATTERNS > 1 - level

    return _asked_of(is_significant & (is_sparse | is_dominated), may_be_luck, estimates)


@lru_cache(maxsize=8)
def random_signs(draws: int) -> np.ndarray:
    """`(draws, patterns)`, the same in every run."""
    return np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (draws, _SIGN_PATTERNS))


def _asked_of(suspects: np.ndarray, question: Callable[[Tensor], Tensor], rows: np.ndarray) -> np.ndarray:
    """`suspects & question(rows)`, for a costly question that is seldom asked."""
    if isinstance(rows, np.ndarray):
        answers = suspects.copy()
        if suspects.any():
            answers[suspects] = question(rows[suspects])
        return answers

    def of_piece(piece: tuple[Tensor, Tensor]) -> Tensor:
        own_suspects, own_rows = piece
        return lax.cond(own_suspects.any(), lambda: own_suspects & question(own_rows), lambda: own_suspects)

    paths, draws = rows.shape
    padding = -paths % _PIECES
    flags = jnp.pad(suspects, (0, padding)).reshape(_PIECES, -1)
    pieces = jnp.pad(rows, ((0, padding), (0, 0))).reshape(_PIECES, -1, draws)
    return lax.map(of_piece, (flags, pieces)).ravel()[:paths]


def skewness(panel: Panel, design: Design, estimand: Estimand) -> float:
    """That of the estimate over the design's draws, for the arm where it is largest.

    A value r counts r / p with the chance p that its unit is in the arm's group, and -r / q with the chance q that it
    is in control's. So the skewness is sum r**3 (1 / p**2 - 1 / q**2) / (sum r**2 (1 / p + 1 / q))**1.5. Balancing and
    adjustment take out each unit's usual level, so r is tried both with and without it.
    """
    if design.phases:
        return _skewness_in_phases(panel, estimand)
    shares = np.array(design.arm_shares)
    if design.has_own_rule and panel.assignments is not None and panel.assignments.any():
        shares = np.maximum(np.bincount(panel.assignments.ravel(), minlength=len(shares)), 1) / panel.assignments.size
    chances = shares ** (1 + estimand.memory if estimand.compares_some_units else 1)
    by_shares = (chances[1:] ** -2 - chances[0] ** -2) / (1 / chances[1:] + 1 / chances[0]) ** 1.5

    by_values = [
        abs(np.einsum("ud,ud,ud", cells, cells, cells)) / (np.einsum("ud,ud", cells, cells) ** 1.5 or 1)
        for cells in _by_draw(panel, estimand)
    ]
    return float(max(by_values) * np.abs(by_shares).max())


def _skewness_in_phases(panel: Panel, estimand: Estimand) -> float:
    """The same, where each draw has its own p and q. Its weight p q / (p + q) cancels the chances of 0."""
    chances = estimand.chances(len(panel.periods))[:, :: estimand.rhythm.span]
    q, p = chances[0], chances[1:]
    weights = p * q / (p + q)
    of_cubes = weights * (q - p) / (p + q)

    def of(cells: np.ndarray) -> float:
        cubes, squares = np.einsum("ud,ud,ud->d", cells, cells, cells), np.einsum("ud,ud->d", cells, cells)
        return float(np.max(np.abs(of_cubes @ cubes) / np.maximum(weights @ squares, 1e-100) ** 1.5))

    return max(map(of, _by_draw(panel, estimand)))


def has_a_handful_of_huge_values(panel: Panel, estimand: Estimand) -> bool:
    """Four or five that dwarf the rest. They all fall one way 1 time in 8 or 16, and the t interval then misses."""
    squares = np.square(_by_draw(panel, estimand)[1]).ravel()
    huge = squares[squares > squares.max() / 4]
    return len(huge) in (4, 5) and bool(huge.sum() > 0.8 * squares.sum())


def _by_draw(panel: Panel, estimand: Estimand) -> list[np.ndarray]:
    """`(units, draws)` sums of the measured deviations; and the same less each unit's usual level."""
    values = _deviations(panel)
    usual = np.median(values, axis=1, keepdims=True)
    surprises = values - usual * (usual.T @ values / (np.square(usual).sum() or 1))
    if estimand.rhythm.span == 1 and estimand.measured(values.shape[1]).all():
        return [values, surprises]
    periods = values.shape[1]
    starts = np.arange(0, periods, estimand.rhythm.span)
    signs = estimand.measured(periods) * estimand.rhythm.signs(np.arange(periods))
    return [np.add.reduceat(each * signs, starts, axis=1) for each in (values, surprises)]


def _deviations(panel: Panel) -> np.ndarray:
    """`(units, periods)` from the mean of the same period and stratum, and with each arm's overall effect taken out."""
    outcomes = panel.as_history().outcomes
    codes = stratum_codes(Strata.of(panel.strata), len(outcomes))
    if codes.any():
        means = np.array([outcomes[codes == code].mean(0) for code in range(codes.max() + 1)])
        values = outcomes - means[codes]
    else:
        values = outcomes - outcomes.mean(0)
    if panel.assignments is not None and panel.assignments.any():
        arms = panel.assignments.astype(np.intp)
        values -= (np.bincount(arms.ravel(), values.ravel()) / np.maximum(np.bincount(arms.ravel()), 1))[arms]
    if panel.counted is not None:
        values *= panel.counted
    values /= max(values.max(), -values.min()) or 1
    return values
