"""Thresholds that depend on the data: quantiles of a weighted sum of chi-squared variables, or of a sample."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float


def weighted_chi2_quantile(weights: Float[Array, "*batch terms"], level: Float[Array, ""]) -> Float[Array, "*batch"]:
    """The `level` quantile of sum(weights * Z ** 2) for standard normal Z, with weights that sum to 1.

    Barndorff-Nielsen's saddlepoint approximation keeps its relative accuracy far into the lower tail, where
    acceptance rates lie and where matching moments fails. Bisection finds the saddlepoint.
    """
    weights = jnp.maximum(weights, 0)
    largest = jnp.maximum(weights.max(-1, keepdims=True), 1e-30)
    target = ndtri(level)

    def evaluate(position: Array) -> tuple[Array, Array]:
        """The quantile and its normal score at the saddlepoint s = (1 - exp(position)) / (2 * largest weight)."""
        pull = jnp.expm1(position)[..., None] * weights / largest  # -2 s w
        share = pull / (1 + pull)
        root = -jnp.sign(position) * jnp.sqrt((jnp.log1p(pull) - share).sum(-1))
        score = -jnp.sign(position) * jnp.sqrt(jnp.square(share).sum(-1) / 2)
        # At the mean the formula is 0 / 0; its limit there is a sixth of the skewness.
        skewness = 8 * (weights**3).sum(-1) / (2 * jnp.square(weights).sum(-1)) ** 1.5
        correction = jnp.where(jnp.abs(position) < 0.05, skewness / 6, jnp.log(score / root) / root)
        return (weights / (1 + pull)).sum(-1), root + correction

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        """The score falls with the position."""
        low, high = bounds
        middle = (low + high) / 2
        above = evaluate(middle)[1] > target
        return jnp.where(above, middle, low), jnp.where(above, high, middle)

    zero = jnp.zeros(weights.shape[:-1], weights.dtype)
    low, high = lax.fori_loop(0, 24, halve, (zero - 8, zero + 60))
    return jnp.where(level < 1, evaluate((low + high) / 2)[0], jnp.inf)


def sample_quantile(values: Float[Array, "*batch points"], level: Float[Array, ""]) -> Float[Array, "*batch"]:
    """The least float32 that a share `level` of the `values` lie below. They must be 0 or more.

    Such floats have the order of their bits, which bisection finds in a tenth of the time that a sort takes.
    """
    bits = values.astype(jnp.float32).view(jnp.int32)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low) // 2
        is_enough = (bits < middle[..., None]).sum(-1) >= level * values.shape[-1]
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)

    zero = jnp.zeros(values.shape[:-1], jnp.int32)
    high = lax.fori_loop(0, 31, halve, (zero, zero + np.float32(np.inf).view(np.int32)))[1]
    # A CPU takes the smallest floats for zero, and a distance of exactly 0 must still lie below its threshold.
    return jnp.maximum(high.view(jnp.float32), 1e-30)
