"""Regression adjustment that stays unbiased.

Each period's outcomes are compared after subtracting a prediction. Its inputs and its coefficients come only from
before the assignments that the comparison rests on: up to t - 1, or t - 2 with a carryover of 1. Covariates are fixed,
so the current ones may be used. A wrong prediction can then cost precision but cannot add bias.

The prediction is (prior slope) * lag + change . features, where the features are that lag, the recent covariates and,
with fixed effects, each unit's mean so far. `change` is a ridge regression on the earlier periods.

A design's `Forecast` is subtracted first, if it has one. It too reads only periods from before those assignments. It
says how the units differ, but not by how much in a period as busy as this one, so its slope is fitted in each period.
Each arm has its own (Lin, 2013), or an effect that grows with a unit's size would bias the estimate. What bias remains
is of order 1 / units.

Under crossovers, all of a draw's periods are predicted from the same inputs, those that were known at the draw. The
predictions then share most of their error, and it cancels as the outcomes' own does.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.computing.arrays import Tensor, push
from srsb_jax.computing.linear import solve
from srsb_jax.computing.whitening import centre
from srsb_jax.design.forecast import Fitted, predict
from srsb_jax.design.forecast_fit import Basis, side_by_side
from srsb_jax.design.standardizing import Values, last_rows
from srsb_jax.estimators.recording import Outset, Period
from srsb_jax.samplers.tiling import MANY_UNITS

# What keeps the slopes of very small cells finite, counted in units with a typical forecast.
_PULL_TO_ZERO = 0.01
_PULL_TO_COMMON = 0.2
_FEW_COLUMNS = 6
_FURTHEST_AHEAD = 8  # periods; each takes a fit of its own


class FixedEffects(NamedTuple):
    """The history's part in a prediction that also uses each unit's mean so far."""

    means: Float[Tensor, " units"]
    periods: Float[Tensor, ""]
    moments: Float[Tensor, "3 3"]  # of the lag, that mean and what the prior leaves


class Prior(NamedTuple):
    """What is known before the experiment has data."""

    history: Float[Tensor, "age units"]
    slope: Float[Tensor, ""]  # the lag's coefficient
    fixed: FixedEffects | None = None


class Fit(NamedTuple):
    """Queues, oldest first. The oldest entry is the one that is safe to use.

    Attributes:
        outcomes: with the estimated effects taken out.
        moments: the sums of products so far, of the features and, last, of what the prior leaves.
        means: of all such outcomes so far.
        slope: the prior's.
    """

    outcomes: Float[Tensor, "age paths units"]
    moments: Float[Tensor, "age paths columns columns"]
    covariates: Float[Tensor, "age *paths covariates units"]
    means: Float[Tensor, "age paths units"] | None
    slope: Float[Tensor, "paths 1"]


def prior_from(history: Values, age: int, fixed_effects: bool) -> Prior:
    """From centred `history[period, unit]`, NumPy's or JAX's, for inputs that are `age` periods old.

    Without two periods that far apart, the slope is 1.
    """
    xp = history.__array_namespace__()
    earlier = history[:-age]
    later = history[age:]
    squares = xp.square(earlier).sum()
    slope = xp.where(squares > 0, (earlier * later).sum() / xp.where(squares > 0, squares, 1), 1)
    fixed = None
    if fixed_effects:
        means_so_far = earlier.cumsum(0) / np.arange(1, len(earlier) + 1)[:, None]
        columns = xp.stack([earlier, means_so_far, later - slope * earlier]).reshape(3, -1)
        means = history.sum(0) / max(len(history), 1)
        fixed = FixedEffects(means, np.asarray(float(len(history))), columns @ columns.T)
    return Prior(last_rows(history, age), slope, fixed)


def start_fit(prior: Prior, outset: Outset) -> Fit:
    """Paths that have a history of their own also have a prior of their own."""
    age = len(prior.history)
    dtype = prior.history.dtype
    columns = 2 + age * outset.sizes.covariates + (prior.fixed is not None)

    def of_path(history: Array | None) -> Fit:
        own = prior if history is None else prior_from(history, age, prior.fixed is not None)
        moments = jnp.zeros((age, columns, columns), dtype)
        means = None
        if own.fixed is not None:
            known = np.array([0, columns - 2, columns - 1])
            moments = moments.at[:, known[:, None], known].set(own.fixed.moments)
            means = jnp.broadcast_to(own.fixed.means, own.history.shape)
        return Fit(own.history, moments, jnp.zeros((age, *outset.covariate_shape), dtype), means, own.slope[None])

    axes = Fit(outcomes=1, moments=1, covariates=None, means=1, slope=0)  # type: ignore[arg-type]
    with jax.default_matmul_precision("highest"):
        return jax.vmap(of_path, out_axes=axes, axis_size=outset.paths)(outset.history)


def adjust(
    fit: Fit,
    known: Fit,
    prior: Prior,
    period: Period,
    outcomes: Float[Array, "paths units"],
    cells: list[Bool[Array, "..."]],
) -> tuple[Fit, Float[Array, "paths units"]]:
    """The fit with this period added, and the `outcomes` less their prediction.

    Args:
        known: the fit that the prediction goes by; the same, or an earlier one.
        cells: masks `(paths, units)` of the units that have the same effect. The fit uses deviations within them.
    """
    paths, units = outcomes.shape
    lagged = known.outcomes[0]
    covariates = push(fit.covariates, period.covariates)
    by_path = jnp.broadcast_to(jnp.moveaxis(covariates, 0, -3), (paths, len(covariates), *covariates.shape[-2:]))
    parts = [lagged[:, None], by_path.reshape(paths, -1, units)]
    if known.means is not None:
        parts.append(known.means[0][:, None])
    features = jnp.concatenate(parts, axis=1)

    observations = units * jnp.maximum(period.number, 1).astype(outcomes.dtype)
    change = _ridge_regression(jnp.asarray(known.moments[0]), observations)
    surprise = outcomes - fit.slope * lagged
    residuals = surprise - (change[..., None] * features).sum(1)

    def within_cells(values: Array) -> Array:
        return jnp.sum(jnp.stack([centre(values, cell[:, None]) for cell in cells]), axis=0)

    moments = fit.moments[-1] + _products([*parts, surprise[:, None]], within_cells)
    # A cell's mean residual estimates its effect. Left in, it would pollute the next period's lag.
    untreated = outcomes - residuals + within_cells(residuals[:, None])[:, 0]
    means = fit.means
    if means is not None and prior.fixed is not None:
        means = push(means, means[-1] + (untreated - means[-1]) / (prior.fixed.periods + period.number + 1))
    return Fit(push(fit.outcomes, untreated), push(fit.moments, moments), covariates, means, fit.slope), residuals


def _products(
    parts: list[Float[Array, "paths _ units"]], centred: Callable[[Array], Array]
) -> Float[Array, "paths n n"]:
    """Of the `centred` rows. For a few very long ones, a matrix product takes a CPU twenty times as long as sums."""
    if parts[0].shape[-1] < MANY_UNITS or sum(part.shape[1] for part in parts) > _FEW_COLUMNS:
        columns = centred(jnp.concatenate(parts, axis=1))
        return jnp.matmul(columns, columns.transpose(0, 2, 1), precision="highest")
    rows = [
        lax.optimization_barrier(centred(row[:, None]))[:, 0] for part in parts for row in jnp.unstack(part, axis=1)
    ]
    numbers = range(len(rows))
    sums = {(one, other): (rows[one] * rows[other]).sum(-1) for one in numbers for other in range(one + 1)}
    sums = lax.optimization_barrier(sums)
    return jnp.moveaxis(
        jnp.array([[sums[max(one, other), min(one, other)] for other in numbers] for one in numbers]), -1, 0
    )


def _ridge_regression(moments: Float[Array, "paths n+1 n+1"], observations: Array) -> Float[Array, "paths n"]:
    """Of the last column on the others, scaled to equal norms. The pull to zero is worth about one observation."""
    norms = jnp.sqrt(jnp.diagonal(moments, axis1=1, axis2=2)[:, :-1])
    inverse = jnp.where(norms > 1e-4, 1 / norms, 0)
    correlations = moments[:, :-1, :-1] * inverse[:, None] * inverse[..., None]
    ridge = (1e-5 + 1 / observations) * jnp.eye(norms.shape[1], dtype=norms.dtype)
    return inverse * solve(correlations + ridge, (inverse * moments[:, :-1, -1])[..., None])[..., 0]


class Forecaster(NamedTuple):
    """A fitted forecast, and the history's last periods, of which it reads the oldest."""

    fitted: Fitted
    history: Float[Tensor, "queue units"]

    @classmethod
    def of(cls, basis: Basis, standardized: np.ndarray, periods: int, age: int, span: int = 1) -> "Forecaster":
        """From outcomes that are at least `age` periods old. `standardized` is the history in the device's scale.

        A `span` of periods is predicted from what was known in its first. A long one goes by the forecast of that
        first period, and by how the units' usual pattern changes from there.
        """

        def ahead(further: int) -> Fitted:
            return basis._replace(forecast=replace(basis.forecast, span=1, delay=age - 1 + further)).fitted(periods)

        fitted = ahead(0)
        time = np.arange(periods)
        if span > _FURTHEST_AHEAD:
            first = fitted.at(time - time % span)
            fitted = Fitted(first.base + fitted.usual - first.usual, first.weights, fitted.usual)
        elif span > 1:
            fitted = Fitted(*(table[time, time % span] for table in side_by_side(map(ahead, range(span)))))
        return cls(fitted, last_rows(standardized, fitted.weights.shape[1] + age - 1))

    def start(self, paths: int) -> Float[Array, "paths queue units"]:
        return jnp.broadcast_to(self.history, (paths, *self.history.shape))

    def predict(self, queue: Float[Tensor, "paths queue units"], period: Int[Array, ""]) -> Float[Array, "paths units"]:
        lags = self.fitted.weights.shape[1]
        return jnp.asarray(predict(self.fitted.at(period), queue[:, :lags]))


def less_forecast(
    forecast: Float[Array, "paths units"],
    outcomes: Float[Array, "paths units"],
    cells: list[Bool[Array, "paths units"]],
    strata: Float[Tensor, "units strata"] | None,
) -> tuple[Float[Array, "paths units"], Float[Array, "paths units"]]:
    """The `outcomes` less their prediction; and the same without the estimated effects, for later forecasts to read.

    Args:
        cells: masks of the units that count and have the same effect.
    """
    present = jnp.stack(cells).any(0)
    forecast = _within_strata(forecast, present, strata)
    deviations = [centre(forecast, cell) for cell in cells]
    without_effects = jnp.stack([centre(outcomes, cell) for cell in cells]).sum(0)
    targets = _within_strata(without_effects, present, strata)
    squares = jnp.stack([jnp.square(each).sum(-1, keepdims=True) for each in deviations])
    products = jnp.stack([(each * targets).sum(-1, keepdims=True) for each in deviations])

    unit = jnp.square(forecast * present).sum(-1, keepdims=True) / jnp.maximum(present.sum(-1, keepdims=True), 1)
    unit = jnp.where(unit > 0, unit, 1)
    common = products.sum(0) / (squares.sum(0) + _PULL_TO_ZERO * unit)
    slopes = (products + _PULL_TO_COMMON * unit * common) / (squares + _PULL_TO_COMMON * unit)
    residuals = outcomes - (slopes * jnp.stack(cells)).sum(0) * forecast
    noise = jnp.stack([centre(residuals, cell) for cell in cells]).sum(0)
    return residuals, common * forecast + noise


def _within_strata(values: Array, present: Array, strata: Tensor | None) -> Array:
    """Less the mean of the units that are present in the stratum."""
    members = jnp.ones((values.shape[1], 1), values.dtype) if strata is None else jnp.asarray(strata)
    with jax.default_matmul_precision("highest"):
        means = jnp.where(present, values, 0) @ members / jnp.maximum(present @ members, 1)
        return values - (means if strata is None else means @ members.T)
