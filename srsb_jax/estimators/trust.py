"""Where the t interval cannot be trusted, and the exact test decides. `analyze`, `simulate` and `plan` ask here."""

from enum import Enum, auto

import numpy as np

from srsb_jax.design.spec import Design
from srsb_jax.design.strata import Strata, stratum_codes
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.estimator import Estimator
from srsb_jax.estimators.variance import ENOUGH_PERIODS
from srsb_jax.panel import Panel

# A skewness g adds about g**2 / 4 to the size of a two-sided t test at 5%, by its Edgeworth expansion.
_MOST_SKEWNESS = 0.25
_FEW_UNITS = 10  # in the two arms that are compared
_FEW_EVENTS = 60
_FEW_DOMINANT = 6  # period estimates; so few have the same sign more often than the t distribution allows
_SIGN_PATTERNS = 1000
_HEAVY_TAILS = 4  # a kurtosis; the normal distribution's is 3


class Doubt(Enum):
    SKEWED = auto()
    SPARSE = auto()
    FEW_STAY = auto()
    FEW_PERIODS_COUNT = auto()


def level_for_each(level: float, arms: int) -> float:
    """Bonferroni's level for each of so many arms against control."""
    return 1 - (1 - level) / arms


def may_be_skewed(design: Design) -> bool:
    """Between arms of equal shares, the estimate is symmetric whatever the outcomes."""
    return design.shares is not None


def doubt_of_design(design: Design, estimator: Estimator, events: float, panel: Panel | None) -> Doubt | None:
    """What the design and the outcomes show, whichever path was drawn.

    Args:
        events: how many outcomes are not zero.
        panel: needed if the design `may_be_skewed`.
    """
    estimand = estimator.estimand
    compared_units = estimator.data.units * 2 // len(design.arm_names)
    enough_events = _FEW_EVENTS * (2 if estimand.compares_some_units else 1)
    if events < min(enough_events, estimator.data.units * estimator.periods / 2):
        return Doubt.SPARSE
    if panel is not None and may_be_skewed(design) and abs(skewness(panel, design, estimand)) > _MOST_SKEWNESS:
        return Doubt.SKEWED
    if estimand.compares_some_units and not design.blocked and compared_units <= _FEW_UNITS:
        return Doubt.FEW_STAY
    return None


def rests_on_few_periods(estimates: np.ndarray, is_significant: np.ndarray, level: float) -> np.ndarray:
    """For each path of `estimates[path, draw]`: whether the t test finds an effect that may be a few signs' luck.

    Few of them count if many are zero, as with rare events, or if a few dwarf the others. Those number about
    (sum e**2)**2 / sum e**4. The t test is then held against one that gives the estimates random signs.
    """
    found = np.flatnonzero(is_significant)
    count = np.isfinite(estimates[found]).sum(1)
    squares = np.square(np.nan_to_num(estimates[found]))
    squares /= np.maximum(squares.max(1, keepdims=True, initial=0), 1e-300)
    not_zero = (squares > 1e-8).sum(1)
    dominant = np.square(squares.sum(1)) / np.maximum(np.square(squares).sum(1), 1)
    is_sparse = (not_zero < ENOUGH_PERIODS) & (not_zero <= 0.75 * count)
    is_dominated = (dominant < _FEW_DOMINANT) & (count > _HEAVY_TAILS * dominant)
    result = np.zeros(len(estimates), bool)
    suspects = found[is_sparse | is_dominated]
    if len(suspects):
        result[suspects] = _by_random_signs(np.nan_to_num(estimates[suspects])) > 1 - level
    return result


def _by_random_signs(estimates: np.ndarray) -> np.ndarray:
    """Each path's two-sided p-value. The signs are the same in every call."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (estimates.shape[1], _SIGN_PATTERNS))
    observed = np.abs(estimates.sum(1, keepdims=True))
    return np.asarray((np.abs(estimates @ signs) >= (1 - 1e-4) * observed).mean(1))


def skewness(panel: Panel, design: Design, estimand: Estimand) -> float:
    """That of the estimate over the design's draws, for the arm where it is largest.

    A value r counts r / p with the chance p that its unit is in the arm's group, and -r / q with the chance q that it
    is in control's. So the skewness is sum r**3 (1 / p**2 - 1 / q**2) / (sum r**2 (1 / p + 1 / q))**1.5. Balancing and
    adjustment take out each unit's usual level, so r is tried both with and without it.
    """
    chances = np.array(design.arm_shares) ** (1 + estimand.memory if estimand.compares_some_units else 1)
    by_shares = (chances[1:] ** -2 - chances[0] ** -2) / (1 / chances[1:] + 1 / chances[0]) ** 1.5

    by_values = [
        abs((cells**2 * cells).sum()) / (np.square(cells).sum() ** 1.5 or 1) for cells in _by_draw(panel, estimand)
    ]
    return float(max(by_values) * np.abs(by_shares).max())


def has_a_handful_of_huge_values(panel: Panel, estimand: Estimand) -> bool:
    """Four or five that dwarf the rest. They all fall one way 1 time in 8 or 16, and the t interval then misses."""
    squares = np.square(_by_draw(panel, estimand)[1]).ravel()
    huge = squares[squares > squares.max() / 4]
    return len(huge) in (4, 5) and bool(huge.sum() > 0.8 * squares.sum())


def _by_draw(panel: Panel, estimand: Estimand) -> list[np.ndarray]:
    """`(units, draws)` sums of the measured deviations; and the same less each unit's usual level."""
    values = _deviations(panel)
    usual = np.median(values, axis=1, keepdims=True)
    surprises = values - usual * (usual * values).sum(0) / (np.square(usual).sum() or 1)
    periods = values.shape[1]
    starts = np.arange(0, periods, estimand.hold)
    return [np.add.reduceat(each * estimand.measured(periods), starts, axis=1) for each in (values, surprises)]


def _deviations(panel: Panel) -> np.ndarray:
    """`(units, periods)` from the mean of the same period and stratum, and with each arm's overall effect taken out."""
    values = np.array(panel.as_history().outcomes)
    codes = stratum_codes(Strata.of(panel.strata), len(values))
    for code in range(codes.max() + 1):
        values[codes == code] -= values[codes == code].mean(0)
    if panel.assignments is not None:
        arms = panel.assignments.astype(np.intp)
        values -= (np.bincount(arms.ravel(), values.ravel()) / np.maximum(np.bincount(arms.ravel()), 1))[arms]
    if panel.counted is not None:
        values *= panel.counted
    return values / (np.abs(values).max() or 1)
