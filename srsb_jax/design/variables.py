"""The balancing variables, the paper's H, from the past of many paths at once."""

from contextlib import nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.jax_settings import users_promotion
from srsb_jax.computing.tracing import is_ours
from srsb_jax.design.blend import Blend
from srsb_jax.design.forecast import Fitted, predict
from srsb_jax.design.lags import Transform
from srsb_jax.design.past import Past
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.spec import Design
from srsb_jax.design.standardizing import fill_unreported, standardize
from srsb_jax.errors import InputError
from srsb_jax.samplers.bits.indexing import Cut, take, take_in_rows


class Pasts(NamedTuple):
    """A `Past` for each path, with the units on the last axis, where XLA vectorizes."""

    outcomes: Float[Tensor, "paths lags units"]
    treatments: Float[Tensor, "paths treatment_lags units"]
    covariates: Float[Tensor, "*paths covariate_lags covariates units"]
    period: Int[Tensor, ""]
    known: Int[Tensor, ""]
    forecast: Fitted | None = None  # this period's rows

    @property
    def covariate_axis(self) -> int | None:
        """For `vmap`: 0 if each path has covariates of its own."""
        return 0 if self.covariates.ndim == 4 else None

    def of_path(self, path: int | Array) -> Past:
        covariates = self.covariates if self.covariate_axis is None else self.covariates[path]
        parts = self.outcomes[path].T, self.treatments[path].T, covariates.transpose(2, 0, 1)
        return Past(*parts, self.period, self.known)  # type: ignore[arg-type]


class Variables(NamedTuple):
    """Balancing variables: each path's own, and then those that all paths have in common."""

    own: Float[Array, "paths own units"]
    common: Float[Array, "common units"]

    @property
    def number(self) -> int:
        return self.own.shape[1] + len(self.common)

    def stacked(self) -> Float[Array, "paths variables units"]:
        common = jnp.broadcast_to(self.common, (len(self.own), *self.common.shape))
        return jnp.concatenate([self.own, common], axis=1)

    def arranged(self, cut: Cut, units: Int[Array, "blocks paths n"]) -> Float[Array, "blocks paths variables n"]:
        """Some paths' values for these units. The common ones are gathered from their one copy, in the cache."""
        units = lax.optimization_barrier(units)
        common = [lax.optimization_barrier(take(row, units))[:, :, None] for row in self.common]
        return jnp.concatenate([take_in_rows(cut(self.own), units[:, :, None]), *common], axis=2)


class View(NamedTuple):
    """Whether a design needs the data's own level and scale. Taking out the rest keeps float32 exact enough."""

    level: bool
    scale: bool

    @classmethod
    def of(cls, design: Design) -> "View":
        is_users_function = not isinstance(design.lags.transform, LearnedScore | Blend | None)
        return cls(level=is_users_function, scale=is_users_function or design.distance != "mahalanobis")

    def of_past(self, values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
        """`values[..., units]` as the design sees them, without gaps. They have one scale across `axis`."""
        deviations, means, scale = standardize(fill_unreported(values), axis)
        if self.scale:
            deviations = deviations * scale
        return deviations + means if self.level else deviations


def balancing_variables(pasts: Pasts, transform: Transform | None) -> tuple[Variables, Bool[Array, " paths"]]:
    """What `transform` gives; without one, the outcomes or their forecast, treatments, then covariates, oldest first.

    Returns:
        The variables, and for which paths a variable was finite for some units and not for others.
    """
    paths, _, units = pasts.outcomes.shape
    if transform is None:
        outcomes = pasts.outcomes
        if pasts.forecast is not None:
            outcomes = predict(pasts.forecast, jnp.asarray(outcomes))[:, None]
        own = jnp.concatenate([outcomes, pasts.treatments], axis=1)
        if pasts.covariate_axis is None:
            return Variables(own, jnp.reshape(pasts.covariates, (-1, units))), jnp.zeros(paths, bool)
        own = jnp.concatenate([own, jnp.reshape(pasts.covariates, (paths, -1, units))], axis=1)
        return Variables(own, own[0, :0]), jnp.zeros(paths, bool)

    def of_one_path(outcomes: Array, treatments: Array, covariates: Array) -> Array:
        past = pasts._replace(outcomes=outcomes[None], treatments=treatments[None], covariates=covariates).of_path(0)
        with nullcontext() if is_ours(transform) else users_promotion():
            values = transform(past)
        values = jnp.asarray(values, outcomes.dtype)
        if values.ndim not in (1, 2) or len(values) != units:
            raise InputError(
                f"The balancing function returned shape {values.shape}. Return ({units},) or ({units}, d)."
            )
        return values.reshape(units, -1).T

    with jax.default_matmul_precision("highest"):
        variables = jax.vmap(of_one_path, (0, 0, pasts.covariate_axis))(*map(jnp.asarray, pasts[:3]))
    finite = jnp.isfinite(variables)
    # A variable that is undefined for every unit, like the log of a lag that does not exist yet, is just absent.
    invalid = (finite.any(-1) & ~finite.all(-1)).any(-1)
    return Variables(jnp.where(finite, variables, 0), variables[0, :0]), invalid
