"""The paper's populations, drawn anew for each replication. `paper.py` states their models."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, UInt32

from srsb_jax.aliases import Seed, Tree
from srsb_jax.computing.arrays import Tensor
from srsb_jax.populations.factors import BURN_IN, FactorModel
from srsb_jax.populations.model import Step, StepOnCovariates
from srsb_jax.populations.noise import normal, random_bits
from srsb_jax.populations.population import Population
from srsb_jax.samplers.bits.threefry import random_words
from srsb_jax.samplers.seeds import seed_key

_STREAMS = 3  # in each period: the covariate, the noise and the coins


class Autoregression(NamedTuple):
    """U = persistence U' + rho X + e, and the outcome is U plus an effect.

    Attributes:
        effects: by previous and current arm.
        doubled: 2 if each effect is doubled or absent by a fair coin, and else `None`.
        shape: it is empty, and only its shape counts.
    """

    key: UInt32[Tensor, " 2"]
    persistence: float
    rho: float
    effects: Float[Tensor, "2 2"]
    doubled: float | None
    shape: Float[Tensor, "units history 0"]


def autoregression(model: Autoregression, periods: int, carryover: int) -> Population:
    units, history, _ = model.shape.shape
    return Population.from_model(
        StepOnCovariates(_step),
        units=units,
        periods=periods,
        sample=Partial(_with_own_key, model),
        state=_state,
        covariates=_covariate,
        history=_history if history else None,
        carryover=carryover,
    )


def _with_own_key(model: Tree, key: Array) -> Tree:
    """The population's seed and the replication's key both count."""
    return model._replace(key=jnp.stack(random_words(model.key, *jax.random.key_data(key))))


def _noise(model: Autoregression, period: Array, stream: int) -> Array:
    """The history's periods are negative."""
    return normal(model.key, _STREAMS * period + stream, len(model.shape)).astype(float)  # type: ignore[arg-type]


def _covariate(period: Array, model: Autoregression) -> Array:
    return _noise(model, period, 0)


def _untreated(last: Array, covariate: Array, period: Array, model: Autoregression) -> Array:
    return model.persistence * last + model.rho * covariate + 0.5 * _noise(model, period, 1)


def _history(model: Autoregression) -> Float[Array, "units history"]:
    units, history, _ = model.shape.shape

    def one_period(last: Array, period: Array) -> tuple[Array, Array]:
        untreated = _untreated(last, _covariate(period, model), period, model)
        return untreated, untreated

    return lax.scan(one_period, jnp.zeros(units), jnp.arange(-history, 0, dtype=jnp.int32))[1].T


def _state(model: Autoregression) -> tuple[Array, Array]:
    """The last untreated outcomes, and the last assignment."""
    units, history, _ = model.shape.shape
    return _history(model)[:, -1] if history else jnp.zeros(units), jnp.zeros(units)


def _step(
    state: tuple[Array, Array], assignment: Array, period: Array, model: Autoregression, covariates: Array
) -> tuple[tuple[Array, Array], Array]:
    last, previous = state
    untreated = _untreated(last, covariates[0], period, model)
    after_control, after_treatment = (jnp.where(assignment > 0, row[1], row[0]) for row in model.effects)
    effect = jnp.where(previous > 0, after_treatment, after_control)
    if model.doubled is not None:
        coins = random_bits(model.key, _STREAMS * period + 2, len(last))  # type: ignore[arg-type]
        cell = (2 * previous + assignment).astype(jnp.uint32)
        effect *= model.doubled * (coins >> cell & 1)
    return (untreated, assignment), untreated + effect


class Factors(NamedTuple):
    """A `FactorModel` in standard units, and the numbers that a step reads beside it."""

    key: UInt32[Tensor, " 2"]
    factors: Float[Tensor, "periods units"]
    earlier_factors: Float[Tensor, "history units"]
    coefficients: Float[Tensor, " 2"]
    innovation: Float[Tensor, " units"]
    parameters: dict[str, Tree]


def on_factors(
    step: Step, fitted: FactorModel, history: int, seed: Seed, parameters: dict[str, Tree], carryover: int
) -> Population:
    """The step's data has the `parameters`, and `(periods, units)` tables: the `base`, `shocks` and `noise`."""
    factors = fitted.factors.T
    model = Factors(
        seed_key(seed), factors[history:], factors[:history], fitted.coefficients, fitted.innovation, parameters
    )
    return Population.from_model(
        step,
        units=factors.shape[1],
        periods=len(factors) - history,
        sample=Partial(_factor_tables, model),
        state=np.zeros(factors.shape[1]),
        history=_earlier,
        carryover=carryover,
    )


def _factor_tables(model: Factors, key: Array) -> dict[str, Tree]:
    """XLA leaves out the tables that a step does not read."""
    own = _with_own_key(model, key).key
    periods, units = model.factors.shape
    history = len(model.earlier_factors)

    def table(stream: int, rows: int) -> Array:
        return normal(own, stream, rows * units).reshape(rows, units).astype(float)

    def autoregress(lags: tuple[Array, Array], shock: Array) -> tuple[tuple[Array, Array], Array]:
        noise = model.coefficients[0] * lags[0] + model.coefficients[1] * lags[1] + shock
        return (noise, lags[0]), noise

    shocks = table(0, BURN_IN + history + periods) * model.innovation
    noise = lax.scan(autoregress, (jnp.zeros(units), jnp.zeros(units)), shocks)[1][BURN_IN:]
    return model.parameters | {
        "earlier": model.earlier_factors + noise[:history],
        "base": model.factors + noise[history:],
        "shocks": table(1, periods),
        "noise": table(2, periods),
    }


def _earlier(data: dict[str, Array]) -> Array:
    return data["earlier"].T


def factor_step(previous: Array, assignment: Array, period: Array, data: dict[str, Array]) -> tuple[Array, Array]:
    return assignment, data["base"][period] + data["tau"] * assignment * (1 + data["carryover"] * previous)


def markov_step(carried: Array, assignment: Array, period: Array, data: dict[str, Array]) -> tuple[Array, Array]:
    latent = carried + 0.4 * data["shocks"][period] * (period > 0)
    base = data["base"][period] + 0.4 * data["noise"][period]
    return data["rho"] * latent + assignment, base + 0.5 * (1 + assignment) * jnp.tanh(latent)
