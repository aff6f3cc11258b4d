"""Regression adjustment that stays unbiased.

Each period's outcomes are compared after subtracting a prediction. Its inputs and its coefficients come only from
before the assignments that the contrast rests on: up to t - 1, or t - 2 with carryover. Covariates are fixed, so the
current ones may be used. A wrong prediction can then cost precision but cannot add bias.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srsb_jax.sampling.whitening import centre


class Fit(NamedTuple):
    """Queues of length 1 + carryover, oldest first; the oldest entry is the one that is safe to use."""

    outcomes: Float[Array, "queue paths units"]  # with the estimated effects taken out
    moments: Float[Array, "queue paths columns columns"]  # of the features and, last, what the prior leaves
    covariates: Float[Array, "queue covariates units"]


def prior_slope(history: np.ndarray, carryover: int) -> float:
    """The lag's coefficient before the experiment has data: from centred `history[period, unit]`, or else 1."""
    earlier, later = history[: -1 - carryover], history[1 + carryover :]
    return float((earlier * later).sum() / np.square(earlier).sum()) if earlier.any() else 1.0


def start_fit(history: Float[Array, "queue units"], paths: int, covariates: int) -> Fit:
    queue, units = history.shape
    columns = 2 + queue * covariates
    return Fit(
        jnp.broadcast_to(history[:, None], (queue, paths, units)),
        jnp.zeros((queue, paths, columns, columns), history.dtype),
        jnp.zeros((queue, covariates, units), history.dtype),
    )


def adjust(
    fit: Fit, slope: Array, outcomes: Float[Array, "paths units"], covariates: Array, members: list[Array], age: Array
) -> tuple[Fit, Float[Array, "paths units"]]:
    """Outcomes less their prediction, and the fit with this period added. `age` counts the periods so far."""
    paths, units = outcomes.shape
    lagged, moments = fit.outcomes[0], fit.moments[0]
    recent = push(fit.covariates, covariates)
    features = jnp.concatenate([lagged[:, None], recent.reshape(1, -1, units).repeat(paths, axis=0)], axis=1)

    # Ridge regression towards the prior, worth about one observation, on features of equal norm.
    norms = jnp.sqrt(jnp.diagonal(moments, axis1=1, axis2=2)[:, :-1])
    inverse = jnp.where(norms > 1e-4, 1 / norms, 0)
    ridge = 1e-5 + 1 / (units * jnp.maximum(age, 1).astype(outcomes.dtype))
    gram = moments[:, :-1, :-1] * inverse[:, None] * inverse[..., None] + ridge * jnp.eye(
        norms.shape[1], dtype=norms.dtype
    )
    change = inverse * jnp.linalg.solve(gram, (inverse * moments[:, :-1, -1])[..., None])[..., 0]
    surprise = outcomes - slope * lagged
    residuals = surprise - (change[..., None] * features).sum(1)

    def within_cells(values: Array) -> Array:
        return jnp.sum(jnp.stack([centre(values, cell[:, None]) for cell in members]), axis=0)

    columns = within_cells(jnp.concatenate([features, surprise[:, None]], axis=1))
    moments = fit.moments[-1] + jnp.matmul(columns, columns.transpose(0, 2, 1), precision="highest")
    # A cell's mean residual estimates its effect. Left in, it would pollute the next period's lag.
    untreated = outcomes - residuals + within_cells(residuals[:, None])[:, 0]
    return Fit(push(fit.outcomes, untreated), push(fit.moments, moments), recent), residuals


def push(queue: Array, value: Array, axis: int = 0) -> Array:
    """Drop the oldest entry along `axis` and append `value`."""
    joined = jnp.concatenate([queue, jnp.expand_dims(value, axis).astype(queue.dtype)], axis=axis)
    return joined[(slice(None),) * axis + (slice(1, None),)]
