"""Taking level and scale out of data, so that float32 holds what is left. The units are on the last axis."""

from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax

Values = TypeVar("Values", np.ndarray, "jax.Array")


class Standardized(NamedTuple):
    """The data are `means + scale * deviations`."""

    deviations: np.ndarray
    means: np.ndarray
    scale: np.ndarray


def standardize(values: np.ndarray, axis: int | tuple[int, ...]) -> Standardized:
    """Centre `values[..., units]` in float64, and divide by their mean absolute deviation across `axis`."""
    if not values.size:
        return Standardized(values, values.sum(-1, keepdims=True), np.ones_like(values.sum(axis, keepdims=True)))
    means = values.mean(-1, keepdims=True)
    deviations = values - means
    # Differences at the level of float64 rounding are not variation, and must not be magnified into it.
    deviations *= np.ptp(values, axis=-1, keepdims=True) > 1e-15 * np.abs(means)
    scale = np.abs(deviations).mean(axis, keepdims=True)
    scale = np.where(scale > 0, scale, 1.0)
    return Standardized(deviations / scale, means, scale)


def last_rows(values: Values, count: int) -> Values:
    """The last `count` rows, after rows of zeros if there are too few."""
    kept = values[max(0, len(values) - count) :]
    return values.__array_namespace__().concat([np.zeros((count - len(kept), *values.shape[1:]), values.dtype), kept])


def reported_mean(values: Values) -> Values:
    """The mean of `values[..., units]` where they are not NaN, or 0. The array may be NumPy's or JAX's."""
    xp = values.__array_namespace__()
    reported = (~xp.isnan(values)).sum(-1, keepdims=True)
    # A power of two changes no digit, and keeps the sum of values near float32's limit finite.
    shrinking = 0.5 ** values.shape[-1].bit_length()
    return xp.nansum(values * shrinking, axis=-1, keepdims=True) / (xp.maximum(reported, 1) * shrinking)


def fill_unreported(values: Values) -> Values:
    """Put each NaN at the mean of the units that did report, where it weighs on neither arm."""
    xp = values.__array_namespace__()
    return xp.where(xp.isnan(values), reported_mean(values), values)


def scores_of(values: Values) -> tuple[Values, Values]:
    """Of `values[..., units]`: the deviations from their mean over their standard deviation, and that `(..., 1)`."""
    xp = values.__array_namespace__()
    deviations = values - values.mean(-1, keepdims=True)
    spreads = xp.sqrt(xp.square(deviations).mean(-1, keepdims=True))
    return deviations / xp.where(spreads > 0, spreads, 1), spreads
