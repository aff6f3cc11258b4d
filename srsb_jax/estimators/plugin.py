"""The paper's plug-in variance of one period's estimate, after Li, Ding and Rubin (2018)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax.scipy.special import gammainc
from jaxtyping import Array, Float

from srsb_jax.computing.whitening import centre, project, whiten
from srsb_jax.estimators.recording import Period, Recorder, Sizes
from srsb_jax.schemes.batch import Balance


@dataclass(frozen=True)
class PluginVariances(Recorder):
    """Records each period's variance."""

    def update(self, data: None, state: None, period: Period) -> tuple[None, Float[Array, " paths"]]:
        return None, _variance(period)

    def floats(self, sizes: Sizes) -> int:
        return super().floats(sizes) + 12 * (1 + sizes.variables) * sizes.units


def _variance(period: Period) -> Float[Array, " paths"]:
    """V (1 - (1 - v) R**2) / N from sample moments, for each block, added up by squared block shares."""
    outcomes = period.outcomes
    members = period.blocks if period.counted is None else period.blocks & period.counted
    by_block = jnp.stack([period.variables.stacked()] * 2, axis=1)
    size = members.sum(-1, dtype=outcomes.dtype)
    basis = whiten(by_block, members)[0]

    unexplained = explained = jnp.zeros_like(size)
    covariances = []
    for arm in (members & period.assignment[:, None], members & ~period.assignment[:, None]):
        count = jnp.maximum(arm.sum(-1, dtype=outcomes.dtype), 2)
        values = centre(outcomes[:, None], arm)
        fitted = project(values, whiten(by_block, arm)[0])
        unexplained += jnp.square(values - fitted).sum(-1) / (count * (count - 1))
        explained += jnp.square(fitted).sum(-1) / (count * (count - 1))
        covariances.append((basis * values[..., None, :]).sum(-1) / (count - 1)[..., None])
    of_effects = jnp.square(covariances[0] - covariances[1]).sum(-1) * (size - 1) / jnp.maximum(size, 1)

    variance = unexplained + _share_left(period.balance) * jnp.maximum(explained - of_effects, 0)
    shares = size / jnp.maximum(size.sum(-1, keepdims=True), 1)
    return (jnp.square(shares) * variance).sum(-1)


def _share_left(balance: Balance) -> Float[Array, "paths 2"]:
    """The paper's v = P(chi2(d + 2) < c) / P(chi2(d) < c): what balancing leaves of the explained variance."""
    rank = jnp.maximum(balance.rank, 1).astype(balance.threshold.dtype)
    truncated = gammainc(rank / 2 + 1, balance.threshold / 2) / gammainc(rank / 2, balance.threshold / 2)
    # After a fallback the threshold says nothing about the imbalance; the distance reached does.
    return jnp.where(balance.accepted, jnp.where(jnp.isinf(balance.threshold), 1, truncated), balance.distance / rank)
