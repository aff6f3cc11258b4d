"""Intervals and p-values by the t distribution: for one look or many, for a quotient, and for several at once."""

from typing import NamedTuple

import numpy as np

from srsb_jax.computing.arrays import TINY, Tensor, namespace
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.estimators.variance import Count, StandardError, average, cosine_error
from srsb_jax.output.figures import Interval

_USUAL_LENGTH = 28  # period estimates that the sequence is tuned for without a planned end
_WIDEST_AT_THE_END = 1.69


def anytime_multiplier(nu: np.ndarray, count: Count, planned: int | None, level: float | np.ndarray) -> np.ndarray:
    """Standard errors in half of the t confidence sequence of Lindon et al., after `count` period estimates.

    With nu degrees of freedom, r = g / (g + count) and q = (r alpha**2) ** (1 / (nu + 1)), it is
    sqrt(nu (1 - q) / (q - r)). The tuning g is a tenth of the `planned` count.
    """
    xp = namespace(nu)
    r = _weight_of_tuning(count, planned)
    q = (r * (1 - level) ** 2) ** (1 / (nu + 1))
    return xp.where(q > r, xp.sqrt(nu * (1 - q) / xp.maximum(q - r, TINY)), np.inf)


def sequential_multiplier(error: StandardError, count: int, planned: int | None, level: float) -> np.ndarray:
    """Standard errors in half of the sequential interval, after `count` period estimates.

    The sequence keeps error in reserve for looks without end. With few degrees of freedom that reserve is large, and
    the one look at the planned end spends some of it.
    """
    multiplier = anytime_multiplier(error.degrees_of_freedom, count, planned, level)
    if count == planned:
        return np.minimum(multiplier, _WIDEST_AT_THE_END * error.multiplier(level))
    return multiplier


def sequential_p_value(error: StandardError, estimate: float, count: int, planned: int | None) -> float:
    """The least alpha at which the interval of `sequential_multiplier` excludes zero, for one path."""
    nu = float(error.degrees_of_freedom[0])
    if not error.value[0] >= 0 or not abs(estimate) > 0:
        return 1.0
    r = _weight_of_tuning(count, planned)
    q = r + (1 - r) * nu * error.value[0] ** 2 / (nu * error.value[0] ** 2 + estimate**2)
    p_value = min(1.0, np.sqrt(q ** (nu + 1) / r))
    if count == planned:
        p_value = min(p_value, error.p_value(np.array(estimate / _WIDEST_AT_THE_END))[0])
    return float(p_value)


def _weight_of_tuning(count: Count, planned: int | None) -> float | Tensor:
    tuning = (planned or _USUAL_LENGTH) / 10
    return tuning / (tuning + count)


def quotient_interval(above: np.ndarray, below: np.ndarray, dependent: bool, multiplier: float) -> tuple[float, float]:
    """Fieller's interval for the mean of one series over that of another; unbounded if the second may be zero.

    It holds the quotients q + x with x**2 <= multiplier**2 Var(residual - x below), where q is the estimate, and the
    residual and `below` are in units of the mean of `below`.
    """
    numerator = float(average(above))
    denominator = float(average(below))
    if not denominator or not np.isfinite(numerator + denominator + multiplier):
        return -np.inf, np.inf
    quotient = numerator / denominator
    residual = (above - quotient * below) / denominator
    below = below / denominator
    errors = cosine_error(np.stack([residual, residual + below, residual - below, below]), dependent)
    of_residual, of_sum, of_difference, of_below = np.square(multiplier * errors.value)
    covariance = (of_sum - of_difference) / 4

    curvature = 1 - of_below
    if not curvature > 0:
        return -np.inf, np.inf
    reach = np.sqrt(covariance**2 + curvature * of_residual)
    return float(quotient + (-covariance - reach) / curvature), float(quotient + (reach - covariance) / curvature)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Adjusted for their number, whatever their dependence: the k-th smallest of m is multiplied by m - k + 1."""
    order = np.argsort(p_values)
    multiplied = p_values[order] * np.arange(len(order), 0, -1)
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.minimum(np.maximum.accumulate(multiplied), 1)
    return adjusted


class Effect(NamedTuple):
    """Period estimates `(draws,)`, and what the t distribution says of their mean under any hypothesis.

    Attributes:
        control: the outcome without treatment, `(draws,)`.
        dependent: whether neighbouring period estimates are correlated.
        error: by the cosines; NaN unless it `has_t_interval`.
        planned: how many period estimates there are at the horizon.
        is_sequential: whether intervals and p-values must hold at any look.
        has_t_interval: whether the t distribution applies.
        papers_error: by one of the paper's variances, which a single look then goes by.
    """

    estimates: np.ndarray
    control: np.ndarray
    dependent: bool
    error: StandardError
    planned: int | None
    is_sequential: bool
    has_t_interval: bool = True
    papers_error: StandardError | None = None

    @property
    def value(self) -> float:
        return float(average(self.estimates))

    @property
    def control_mean(self) -> float:
        return float(average(self.control))

    @property
    def relative_value(self) -> float:
        return self.value / self.control_mean if self.control_mean > 0 else np.nan

    @property
    def std_error(self) -> float:
        return float(self._error.value[0])

    @property
    def _error(self) -> StandardError:
        return self.error if self.is_sequential or self.papers_error is None else self.papers_error

    def with_estimates(self, estimates: np.ndarray) -> "Effect":
        """Another series of the same experiment."""
        error = cosine_error(estimates[None], self.dependent) if self.has_t_interval else self.error
        return self._replace(estimates=estimates, error=error, papers_error=None)

    def multiplier(self, hypothesis: Hypothesis) -> float:
        """Standard errors from the estimate to an end of the interval. A sequence spends its error on both sides."""
        if np.isnan(self.std_error):
            return np.inf
        if self.is_sequential:
            return float(sequential_multiplier(self.error, len(self.estimates), self.planned, hypothesis.level)[0])
        return float(self._error.multiplier(hypothesis.two_sided_level)[0])

    def interval(self, hypothesis: Hypothesis) -> Interval:
        multiplier = self.multiplier(hypothesis)
        half_width = multiplier * self.std_error if np.isfinite(multiplier) else np.inf
        return hypothesis.opened((self.value - half_width, self.value + half_width))

    def relative_interval(self, hypothesis: Hypothesis) -> Interval:
        """As shares of the control mean, which must be positive."""
        if not self.control_mean > 0:
            return np.nan, np.nan
        if self._error is not self.error:
            return self.as_shares(self.interval(hypothesis), treated_share=0.5)
        multiplier = self.multiplier(hypothesis)
        return hypothesis.opened(quotient_interval(self.estimates, self.control, self.dependent, multiplier))

    def as_shares(self, interval: Interval, treated_share: float) -> Interval:
        """Of any other `interval`. An effect above the estimate means that control happened to be the higher group."""
        if not self.control_mean > 0:
            return np.nan, np.nan

        def share(effect: float) -> float:
            if not np.isfinite(effect):
                return effect
            return effect / max(self.control_mean - treated_share * (effect - self.value), 1e-300)

        return share(interval[0]), share(interval[1])

    def p_value(self, hypothesis: Hypothesis) -> float:
        difference = self.value - hypothesis.effect
        if not self.is_sequential:
            return hypothesis.p_value(self.value, float(self._error.p_value(np.array(difference))[0]))
        if hypothesis.extremity(self.value) < 0:
            return 1.0
        return sequential_p_value(self.error, difference, len(self.estimates), self.planned)
