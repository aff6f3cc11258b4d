"""The past that a design may see, and the balancing variables made from it."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.design.blend import Blend
from srsb_jax.design.lags import Transform
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError
from srsb_jax.sampling.indexing import Cut, take, take_in_rows

Values = TypeVar("Values", np.ndarray, Array)


class Past(NamedTuple):
    """What a balancing function is given. It holds nothing from the future, so no function can look ahead.

    Time runs left to right: `outcomes[:, -1]` is the latest reported outcome and `covariates[:, -1]` the current
    period's covariates. Columns from before the record began are zero.

    Attributes:
        outcomes, treatments: `(units, lags)`.
        covariates: `(units, lags, p)`.
        period: the period being assigned, from 0.
        known: how many of the last columns of `outcomes` are real.
    """

    outcomes: Float[Array, "units lags"]
    treatments: Float[Array, "units treatment_lags"]
    covariates: Float[Array, "units covariate_lags covariates"]
    period: Int[Array, ""]
    known: Int[Array, ""]


class Visible(NamedTuple):
    """`Past` for many paths at once, with units on the last axis, where XLA vectorizes."""

    outcomes: Float[Array, "paths lags units"]
    treatments: Float[Array, "paths treatment_lags units"]
    covariates: Float[Array, "covariate_lags covariates units"]
    period: Int[Array, ""]
    known: Int[Array, ""]


class Variables(NamedTuple):
    """Balancing variables: each path's own, and then those that all paths have in common."""

    own: Float[Array, "paths own units"]
    common: Float[Array, "common units"]

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.own.shape[1] + len(self.common)

    def stacked(self) -> Float[Array, "paths variables units"]:
        return jnp.concatenate([self.own, jnp.broadcast_to(self.common, (len(self.own), *self.common.shape))], axis=1)

    def arranged(self, cut: Cut, units: Int[Array, "blocks paths n"]) -> Float[Array, "blocks paths variables n"]:
        """Some paths' values for these units. The common ones are gathered from their one copy, in the cache."""
        units = lax.optimization_barrier(units)
        common = [lax.optimization_barrier(take(row, units))[:, :, None] for row in self.common]
        return jnp.concatenate([take_in_rows(cut(self.own), units[:, :, None]), *common], axis=2)


class View(NamedTuple):
    """How much of the data's level and scale a design needs. Taking out the rest keeps float32 exact enough."""

    level: bool
    scale: bool

    @classmethod
    def of(cls, design: Design) -> "View":
        own_function = design.lags.transform is not None and not isinstance(design.lags.transform, LearnedScore | Blend)
        return cls(level=own_function, scale=own_function or design.distance != "mahalanobis")


def standardize(values: np.ndarray, axis: int | tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split `values[..., units]` in float64 into deviations of unit size, means, and one scale across `axis`."""
    if not values.size:
        return values, values.sum(-1, keepdims=True), np.ones_like(values.sum(axis, keepdims=True))
    means = values.mean(-1, keepdims=True)
    deviations = values - means
    # Differences at the level of float64 rounding are not variation, and must not be magnified into it.
    deviations *= np.ptp(values, axis=-1, keepdims=True) > 1e-15 * np.abs(means)
    scale = np.abs(deviations).mean(axis, keepdims=True)
    scale = np.where(scale > 0, scale, 1.0)
    return deviations / scale, means, scale


def last_rows(values: np.ndarray, count: int) -> np.ndarray:
    """The last `count` rows, after rows of zeros if there are too few."""
    kept = values[max(0, len(values) - count) :]
    return np.concatenate([np.zeros((count - len(kept), *values.shape[1:])), kept])


def reported_mean(values: Values) -> Values:
    """The mean of `values[..., units]` where they are not NaN, or 0. The array may be NumPy's or JAX's."""
    xp = values.__array_namespace__()
    return xp.nansum(values, axis=-1, keepdims=True) / xp.maximum((~xp.isnan(values)).sum(-1, keepdims=True), 1)


def fill_unreported(values: Values) -> Values:
    """Put each NaN at the mean of the units that did report, where it weighs on neither arm."""
    xp = values.__array_namespace__()
    return xp.where(xp.isnan(values), reported_mean(values), values)


def balancing_variables(past: Visible, transform: Transform | None) -> tuple[Variables, Bool[Array, " paths"]]:
    """The paper's H: outcomes, treatments, then covariates, each oldest first. Also which paths were not finite."""
    paths, _, units = past.outcomes.shape
    if transform is None:
        own = jnp.concatenate([past.outcomes, past.treatments], axis=1)
        return Variables(own, past.covariates.reshape(-1, units)), jnp.zeros(paths, bool)

    def one_path(outcomes: Array, treatments: Array) -> Array:
        seen = Past(outcomes.T, treatments.T, past.covariates.transpose(2, 0, 1), past.period, past.known)
        values = jnp.asarray(transform(seen), outcomes.dtype)
        if values.ndim not in (1, 2) or len(values) != units:
            raise InputError(
                f"The balancing function returned shape {values.shape}. Return ({units},) or ({units}, d)."
            )
        return values.reshape(units, -1).T

    with jax.default_matmul_precision("highest"):
        variables = jax.vmap(one_path)(past.outcomes, past.treatments)
    finite = jnp.isfinite(variables)
    # A variable that is undefined for every unit, like the log of a lag that does not exist yet, is just absent.
    return Variables(jnp.where(finite, variables, 0), variables[0, :0]), (finite.any(-1) & ~finite.all(-1)).any(-1)
