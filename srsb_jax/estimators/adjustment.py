"""Regression adjustment that stays unbiased.

Each period's outcomes are compared after subtracting a prediction. Its inputs and its coefficients come only from
before the assignments that the contrast rests on: up to t - 1, or t - 2 with carryover. Covariates are fixed, so the
current ones may be used. A wrong prediction can then cost precision but cannot add bias.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from srsb_jax.design.lens import push
from srsb_jax.design.past import last_rows
from srsb_jax.estimators.contrasts import Contrasts, Totals, cell_members, cell_totals
from srsb_jax.estimators.recording import Period, Sizes
from srsb_jax.sampling.arrays import Tensor
from srsb_jax.sampling.whitening import centre


class FixedEffects(NamedTuple):
    """For a prediction that also uses each unit's mean so far."""

    means: Float[Tensor, " units"]
    periods: Float[Tensor, ""]
    moments: Float[Tensor, "3 3"]  # the history's, of the lag, that mean and what the prior leaves


class Prior(NamedTuple):
    """What is known before the experiment has data."""

    history: Float[Tensor, "queue units"]
    slope: Float[Tensor, ""]  # the lag's coefficient
    fixed: FixedEffects | None = None


class Fit(NamedTuple):
    """Queues of length 1 + carryover, oldest first; the oldest entry is the one that is safe to use."""

    outcomes: Float[Array, "queue paths units"]  # with the estimated effects taken out
    moments: Float[Array, "queue paths columns columns"]  # of the features and, last, what the prior leaves
    covariates: Float[Array, "queue covariates units"]
    means: Float[Array, "queue paths units"] | None  # of all such outcomes so far


@dataclass(frozen=True)
class AdjustedContrasts(Contrasts):
    """The `Totals` of the outcomes less their prediction."""

    def start(self, data: Prior, paths: int, sizes: Sizes) -> Fit:
        return start_fit(data, paths, sizes)

    def update(self, data: Prior, state: Fit, period: Period) -> tuple[Fit, Totals]:
        members = cell_members(self.cells, period)
        fit, values = adjusted(state, data, period, members)
        return fit, cell_totals(values, members)

    def floats(self, sizes: Sizes) -> int:
        return super().floats(sizes) + 16 * (1 + sizes.covariates) * sizes.units


def prior_from(history: np.ndarray, carryover: int, fixed_effects: bool = False) -> Prior:
    """From centred `history[period, unit]`. Without two periods that far apart, the slope is 1."""
    earlier = history[: -1 - carryover]
    later = history[1 + carryover :]
    if earlier.any():
        slope = (earlier * later).sum() / np.square(earlier).sum()
    else:
        slope = 1.0
    fixed = None
    if fixed_effects:
        means = earlier.cumsum(0) / np.arange(1, len(earlier) + 1)[:, None]
        columns = np.stack([earlier, means, later - slope * earlier]).reshape(3, -1)
        fixed = FixedEffects(
            history.sum(0) / max(len(history), 1), np.asarray(float(len(history))), columns @ columns.T
        )
    return Prior(last_rows(history, 1 + carryover), np.asarray(slope), fixed)


def start_fit(prior: Prior, paths: int, sizes: Sizes) -> Fit:
    (queue, units) = prior.history.shape
    dtype = prior.history.dtype
    columns = 2 + queue * sizes.covariates + (prior.fixed is not None)
    moments = jnp.zeros((columns, columns), dtype)
    own = np.array([0, columns - 2, columns - 1])
    if prior.fixed is not None:
        moments = moments.at[np.ix_(own, own)].set(prior.fixed.moments)
    return Fit(
        jnp.broadcast_to(prior.history[:, None], (queue, paths, units)),
        jnp.broadcast_to(moments, (queue, paths, columns, columns)),
        jnp.zeros((queue, sizes.covariates, units), dtype),
        None if prior.fixed is None else jnp.broadcast_to(prior.fixed.means, (queue, paths, units)),
    )


def adjusted(fit: Fit, prior: Prior, period: Period, members: list[Array]) -> tuple[Fit, Float[Array, "paths units"]]:
    """The fit with this period added, and its outcomes less their prediction."""
    outcomes = period.residuals
    covariates = period.covariates
    age = period.number
    paths, units = outcomes.shape
    lagged = fit.outcomes[0]
    moments = fit.moments[0]
    recent = push(fit.covariates, covariates)
    features = jnp.concatenate([lagged[:, None], recent.reshape(1, -1, units).repeat(paths, axis=0)], axis=1)
    if fit.means is not None:
        features = jnp.concatenate([features, fit.means[0][:, None]], axis=1)

    # Ridge regression towards the prior, worth about one observation, on features of equal norm.
    norms = jnp.sqrt(jnp.diagonal(moments, axis1=1, axis2=2)[:, :-1])
    inverse = jnp.where(norms > 1e-4, 1 / norms, 0)
    ridge = 1e-5 + 1 / (units * jnp.maximum(age, 1).astype(outcomes.dtype))
    gram = moments[:, :-1, :-1] * inverse[:, None] * inverse[..., None] + ridge * jnp.eye(
        norms.shape[1], dtype=norms.dtype
    )
    change = inverse * _solved(gram, inverse * moments[:, :-1, -1])
    surprise = outcomes - prior.slope * lagged
    residuals = surprise - (change[..., None] * features).sum(1)

    def within_cells(values: Array) -> Array:
        return jnp.sum(jnp.stack([centre(values, cell[:, None]) for cell in members]), axis=0)

    columns = within_cells(jnp.concatenate([features, surprise[:, None]], axis=1))
    moments = fit.moments[-1] + jnp.matmul(columns, columns.transpose(0, 2, 1), precision="highest")
    # A cell's mean residual estimates its effect. Left in, it would pollute the next period's lag.
    untreated = outcomes - residuals + within_cells(residuals[:, None])[:, 0]
    means = fit.means
    if means is not None and prior.fixed is not None:
        means = push(means, means[-1] + (untreated - means[-1]) / (prior.fixed.periods + age + 1))
    return Fit(push(fit.outcomes, untreated), push(fit.moments, moments), recent, means), residuals


def _solved(gram: Float[Array, "paths n n"], target: Float[Array, "paths n"]) -> Float[Array, "paths n"]:
    """Gauss-Jordan elimination, which a positive definite matrix allows without pivoting.

    LAPACK would be called once for each path, and a TPU has no LU decomposition in float64.
    """

    def eliminate(index: Array, system: Array) -> Array:
        row = system[index] / system[index, index]
        return (system - system[:, index, None] * row).at[index].set(row)

    system = jnp.concatenate([gram, target[..., None]], axis=2).transpose(1, 2, 0)
    return lax.fori_loop(0, len(system), eliminate, system)[:, -1].T
