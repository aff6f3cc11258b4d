"""Regression adjustment on a design's `Forecast`.

The forecast reads only periods from before the assignments that a comparison rests on. It says how the units differ,
but not by how much in a period as busy as this one, so its slope is fitted in each period. Each arm has its own (Lin,
2013), or an effect that grows with a unit's size would bias the estimate. What bias remains is of order 1 / units.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.whitening import centre
from srsb_jax.design.forecast import Fitted, predict
from srsb_jax.design.forecast_fit import Basis
from srsb_jax.design.standardizing import last_rows

# What keeps the slopes of very small cells finite, counted in units with a typical forecast.
_PULL_TO_ZERO = 0.01
_PULL_TO_COMMON = 0.2


class Forecaster(NamedTuple):
    """A fitted forecast, and the history's last periods, of which it reads the oldest."""

    fitted: Fitted
    history: Float[Tensor, "queue units"]

    @classmethod
    def of(cls, basis: Basis, standardized: np.ndarray, periods: int, age: int) -> "Forecaster":
        """From outcomes that are at least `age` periods old. `standardized` is the history in the device's scale."""
        fitted = basis._replace(forecast=replace(basis.forecast, span=1, delay=age - 1)).fitted(periods)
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
