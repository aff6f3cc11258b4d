"""Standard errors and Wald intervals from the series of period estimates, which may be NumPy's or JAX's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # loads `fft` on first use
from jax import lax
from scipy import special

from srsb_jax import validate
from srsb_jax.computing.arrays import Tensor, namespace

# With fewer periods than this, the coverage of the Wald intervals has not been established.
ENOUGH_PERIODS = 20

_COSINES_AT_ONCE = 128  # on a device

Predictor = str | Callable[[np.ndarray], float]
Count = int | Tensor  # an array only inside a compiled loop


def average(values: np.ndarray) -> np.ndarray:
    """The mean over the last axis, of the values that are there; NaN where none is."""
    xp = namespace(values)
    if xp is np and values.size and np.isfinite(totals := values.sum(-1)).all():
        return np.asarray(totals / values.shape[-1])
    usable = xp.isfinite(values).sum(-1)
    return xp.where(usable > 0, xp.nansum(values, axis=-1) / xp.maximum(usable, 1), np.nan)


def first_estimates(estimates: np.ndarray, count: Count) -> np.ndarray:
    """Of `estimates[path, period]`. A device needs shapes that stay the same, so there the later ones become NaN."""
    if isinstance(count, int):
        return estimates[:, :count]
    return namespace(estimates).where(np.arange(estimates.shape[1]) < count, estimates, np.nan)


class StandardError(NamedTuple):
    """Standard errors, and the degrees of freedom of their t distribution (infinite for the normal)."""

    value: np.ndarray
    degrees_of_freedom: np.ndarray

    def multiplier(self, level: float) -> np.ndarray:
        """How many standard errors half of an interval has."""
        freedom = self.degrees_of_freedom  # a quantile takes microseconds, so each is worked out once
        if freedom.size and freedom.min() == freedom.max():
            return np.broadcast_to(special.stdtrit(freedom.min(), (1 + level) / 2), freedom.shape)
        distinct, which = np.unique(freedom, return_inverse=True)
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
        xp = namespace(estimates)
        usable = xp.maximum(xp.isfinite(estimates).sum(-1), 1)
        total = self._prediction_errors(estimates, int(dependent)) if plugin is None else plugin.sum(-1)
        return StandardError(xp.sqrt(total) / usable, xp.full(len(estimates), np.inf))

    def _prediction_errors(self, estimates: np.ndarray, carryover: int) -> np.ndarray:
        """The paper's V_J**2. With carryover, each block's first period is left out to separate the blocks."""
        xp = namespace(estimates)
        paths, count = estimates.shape
        size = min(self.block_size, carryover + count)
        series = xp.pad(estimates, ((0, 0), (carryover, -(carryover + count) % size)), constant_values=np.nan)
        blocks = series.reshape(paths, -1, size)
        errors = xp.nansum(blocks[..., carryover:] - self._predictions(blocks)[..., None], axis=-1)
        return xp.square(errors).sum(-1)

    def _predictions(self, blocks: np.ndarray) -> np.ndarray:
        """`(paths, blocks)` guesses at the period estimates of `blocks[path, block, period]`, from the earlier ones."""
        paths, count, size = blocks.shape
        if callable(self.predictor):
            earlier = (blocks[:, :block].reshape(paths, -1) for block in range(count))
            guesses = [[self.predictor(row[np.isfinite(row)]) for row in rows] for rows in earlier]
            return np.stack([validate.array("The predictor's result", each, (paths,)) for each in guesses], axis=1)
        xp = namespace(blocks)
        if self.predictor == "zero":
            return xp.zeros((paths, count))

        # Of the block before each; the first has none.
        totals = xp.pad(xp.nansum(blocks[:, :-1], axis=-1), ((0, 0), (1, 0)))
        usable = xp.pad(xp.isfinite(blocks[:, :-1]).sum(-1), ((0, 0), (1, 0)))
        if self.predictor == "last-block":
            return totals / xp.maximum(usable, 1)
        if self.predictor == "mean":
            return totals.cumsum(1) / xp.maximum(usable.cumsum(1), 1)
        # As the paper prints it: the sum over t_j - 1, though period 1 may have no estimate.
        return totals.cumsum(1) / np.maximum(size * np.arange(count), 1)


def cosine_error(estimates: np.ndarray, dependent: bool, count: Count | None = None) -> StandardError:
    """Project `estimates[path, period]` on cosines, which are orthogonal to their mean, and average the squares.

    Without carryover the errors are uncorrelated, all cosines are used, and this is the one-sample t interval. With
    carryover they are correlated at lag one, by at most 1/2, so the spectrum at frequency w is at least
    cos(w / 2)**2 times the spectrum at 0. Dividing each square by that bound makes it conservative; only low
    frequencies are used, where the bound is close to 1. Effects that vary over time add to the squares.

    Args:
        count: how many estimates there are, if they come from `first_estimates`.
    """
    xp = namespace(estimates)
    count = estimates.shape[1] if count is None else count
    usable = xp.isfinite(estimates).sum(-1)
    deviations = xp.nan_to_num(estimates - average(estimates)[:, None])
    if not dependent:  # all the projections together have the same sum of squares as the deviations
        cosines, projections = count - 1, deviations
    elif xp is np:
        cosines, projections = _low_projections(deviations)
    else:
        cosines, projections = _low_projections_on_a_device(deviations, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The last factor makes up for periods without an estimate.
        variance = xp.square(projections).sum(-1) / cosines / usable * (count - 1) / (usable - 1)
    degrees_of_freedom = xp.maximum(xp.minimum(cosines, usable - 1), 1).astype(np.float64)
    return StandardError(xp.where(usable > 1, xp.sqrt(variance), np.nan), degrees_of_freedom)


def _low_cosines(count: int) -> int:
    return min(count - 1, round(1.1 * count ** (2 / 3)))


def _low_projections(deviations: np.ndarray) -> tuple[Count, np.ndarray]:
    """How many cosines are used, and the `(paths, cosines)` projections over the root of their bound."""
    count = deviations.shape[1]
    cosines = _low_cosines(count)
    projections = scipy.fft.dct(deviations, norm="ortho")[:, 1 : cosines + 1]
    return cosines, projections / np.cos(np.pi * np.arange(1, cosines + 1) / (2 * count))


def _low_projections_on_a_device(deviations: np.ndarray, count: Count) -> tuple[Count, np.ndarray]:
    """The same of the first `count` deviations, followed by zeros. A Fourier transform would need a fixed length."""
    length = deviations.shape[1]
    cosines = jnp.asarray([_low_cosines(each) for each in range(length + 1)])[count]

    def projection(number: Tensor) -> Tensor:
        frequency = np.pi * number / count
        weight = jnp.where(number <= cosines, jnp.sqrt(2 / count) / jnp.cos(frequency / 2), 0)
        # Without the barrier, the cosine would be worked out again for every path.
        wave = lax.optimization_barrier(weight * jnp.cos(frequency * (np.arange(length) + 0.5)))
        return (deviations * wave).sum(-1)

    numbers = jnp.arange(1, max(1, _low_cosines(length)) + 1)
    return cosines, lax.map(projection, numbers, batch_size=min(len(numbers), _COSINES_AT_ONCE)).T
