"""The paper's plug-in variance of one period's estimate, after Li, Ding and Rubin (2018)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax.scipy.special import gammainc
from jaxtyping import Array, Float

from srsb_jax.estimators.recording import Period, Recorder, Sizes
from srsb_jax.sampling.whitening import centre, whiten


@dataclass(frozen=True)
class PluginVariances(Recorder):
    def update(self, data: None, state: None, period: Period) -> tuple[None, Float[Array, " paths"]]:
        return None, _variance(period)

    def floats(self, sizes: Sizes) -> int:
        return super().floats(sizes) + 12 * (1 + sizes.variables) * sizes.units


def _variance(period: Period) -> Float[Array, " paths"]:
    """V (1 - (1 - v) R**2) / N from sample moments, for each block, added up by squared block shares."""
    variables = period.variables
    outcomes = period.outcomes
    assignment = period.assignment
    balance = period.balance
    if period.counted is None:
        members = period.blocks
    else:
        members = period.blocks & period.counted
    by_block = jnp.stack([variables.stacked()] * 2, axis=1)
    size = members.sum(-1, dtype=outcomes.dtype)
    basis = whiten(by_block, members)[0]
    unexplained = 0.0
    explained = 0.0
    covariances = []
    for arm in (members & assignment[:, None], members & ~assignment[:, None]):
        count = jnp.maximum(arm.sum(-1, dtype=outcomes.dtype), 2)
        values = centre(outcomes[:, None], arm)
        arm_basis = whiten(by_block, arm)[0]
        fitted = ((arm_basis * values[..., None, :]).sum(-1, keepdims=True) * arm_basis).sum(-2)
        unexplained += jnp.square(values - fitted).sum(-1) / (count * (count - 1))  # type: ignore[assignment]
        explained += jnp.square(fitted).sum(-1) / (count * (count - 1))  # type: ignore[assignment]
        covariances.append((basis * values[..., None, :]).sum(-1) / (count - 1)[..., None])
    effects = jnp.square(covariances[0] - covariances[1]).sum(-1) * (size - 1) / jnp.maximum(size, 1)

    rank = jnp.maximum(balance.rank, 1).astype(outcomes.dtype)
    truncated = gammainc(rank / 2 + 1, balance.threshold / 2) / gammainc(rank / 2, balance.threshold / 2)
    # After a fallback the threshold says nothing about the imbalance; the distance reached does.
    left = jnp.where(balance.accepted, jnp.where(jnp.isinf(balance.threshold), 1, truncated), balance.distance / rank)
    variance = unexplained + left * jnp.maximum(explained - effects, 0)
    return (jnp.square(size / jnp.maximum(size.sum(-1, keepdims=True), 1)) * variance).sum(-1)
