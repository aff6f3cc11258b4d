"""Standard errors and Wald intervals from the series of period estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # loads `fft` on first use
from scipy import special

from srsb_jax import validate

# With fewer periods than this, the coverage of the Wald intervals has not been established.
ENOUGH_PERIODS = 20

Predictor = str | Callable[[np.ndarray], float]


def average(values: np.ndarray) -> np.ndarray:
    """The mean over the last axis, of the values that are there; NaN where none is."""
    totals = values.sum(-1)
    if values.size and np.isfinite(totals).all():
        return np.asarray(totals / values.shape[-1])
    usable = np.isfinite(values).sum(-1)
    return np.where(usable > 0, np.nansum(values, axis=-1) / np.maximum(usable, 1), np.nan)


class StandardError(NamedTuple):
    """Standard errors, and the degrees of freedom of their t distribution (infinite for the normal)."""

    value: np.ndarray
    degrees_of_freedom: np.ndarray

    def multiplier(self, level: float) -> np.ndarray:
        """How many standard errors half of an interval has."""
        distinct, which = np.unique(self.degrees_of_freedom, return_inverse=True)  # a quantile takes microseconds
        return special.stdtrit(distinct, (1 + level) / 2)[which]

    def half_width(self, level: float) -> np.ndarray:
        return self.value * self.multiplier(level)

    def p_value(self, difference: np.ndarray) -> np.ndarray:
        """Two-sided, of an estimate that lies `difference` from the null."""
        with np.errstate(divide="ignore", invalid="ignore"):
            score = np.where((difference == 0) & (self.value == 0), 0, np.abs(difference) / self.value)
        return 2 * special.stdtr(self.degrees_of_freedom, -score)


@dataclass(frozen=True, kw_only=True)
class Variance:
    """The choice of variance estimator. `block_size` and `predictor` belong to `"prediction"`."""

    kind: str = "cosine"
    block_size: int = 8
    predictor: Predictor = "paper"

    def __post_init__(self) -> None:
        validate.one_of("variance", self.kind, ("cosine", "prediction", "plugin"))
        validate.whole("block_size", self.block_size, 1)
        if not callable(self.predictor):
            validate.one_of("predictor", self.predictor, ("paper", "mean", "last-block", "zero"))

    def __call__(self, estimates: np.ndarray, dependent: bool, plugin: np.ndarray | None) -> StandardError:
        """That of the mean of `estimates[path, period]`; `plugin` has the periods' own variances."""
        if self.kind == "cosine":
            return cosine_error(estimates, dependent)
        usable = np.maximum(np.isfinite(estimates).sum(-1), 1)
        total = self._prediction_errors(estimates, int(dependent)) if plugin is None else plugin.sum(-1)
        return StandardError(np.sqrt(total) / usable, np.full(len(estimates), np.inf))

    def _prediction_errors(self, estimates: np.ndarray, carryover: int) -> np.ndarray:
        """The paper's V_J**2. With carryover, each block's first period is left out to separate the blocks."""
        series = np.pad(estimates, ((0, 0), (carryover, 0)), constant_values=np.nan)
        total = np.zeros(len(series))
        for start in range(0, series.shape[1], self.block_size):
            block = series[:, start + carryover : start + self.block_size]
            total += np.nansum(block - self._predict(series[:, :start])[:, None], axis=1) ** 2
        return total

    def _predict(self, earlier: np.ndarray) -> np.ndarray:
        """`(paths,)` guesses at the next block's period estimates."""
        if callable(self.predictor):
            guesses = [self.predictor(row[np.isfinite(row)]) for row in earlier]
            return validate.array("The predictor's result", guesses, (len(earlier),))
        if self.predictor == "paper":  # as printed: the sum over t_j - 1, though period 1 may have no estimate
            return np.nansum(earlier, axis=1) / max(earlier.shape[1], 1)
        start = {"mean": 0, "last-block": -self.block_size, "zero": earlier.shape[1]}[self.predictor]
        return np.nan_to_num(average(earlier[:, start:]))


def cosine_error(estimates: np.ndarray, dependent: bool) -> StandardError:
    """Project `estimates[path, period]` on cosines, which are orthogonal to their mean, and average the squares.

    Without carryover the errors are uncorrelated, all cosines are used, and this is the one-sample t interval. With
    carryover they are correlated at lag one, by at most 1/2, so the spectrum at frequency w is at least
    cos(w / 2)**2 times the spectrum at 0. Dividing each square by that bound makes it conservative; only low
    frequencies are used, where the bound is close to 1. Effects that vary over time add to the squares.
    """
    count = estimates.shape[1]
    usable = np.isfinite(estimates).sum(-1)
    deviations = np.nan_to_num(estimates - average(estimates)[:, None])
    if dependent:
        cosines = min(count - 1, round(1.1 * count ** (2 / 3)))
        projections = scipy.fft.dct(deviations, norm="ortho")[:, 1 : cosines + 1]
        projections /= np.cos(np.pi * np.arange(1, cosines + 1) / (2 * count))
    else:
        cosines = count - 1
        projections = deviations  # all the projections together have the same sum of squares
    with np.errstate(divide="ignore", invalid="ignore"):
        # The last factor makes up for periods without an estimate.
        variance = np.square(projections).sum(-1) / cosines / usable * (count - 1) / (usable - 1)
    degrees_of_freedom = np.maximum(np.minimum(cosines, usable - 1), 1.0)
    return StandardError(np.where(usable > 1, np.sqrt(variance), np.nan), degrees_of_freedom)
