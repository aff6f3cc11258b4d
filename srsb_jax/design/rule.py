"""The acceptance rule: from balancing variables to a sampler's problems."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import chdtr, gammaincinv

from srsb_jax.design.slots import Slots
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError
from srsb_jax.sampling.quantiles import weighted_chi2_quantile
from srsb_jax.sampling.whitening import centre, whiten

_SWAP_DRAWS = 20_000
_MOST_DEFAULT_DRAWS = 2_000_000


class Rule(NamedTuple):
    """A design's numbers. They are arguments of the compiled step, so changing them compiles nothing."""

    thresholds: np.ndarray  # by the rank of the variables
    max_draws: np.ndarray
    balance_first: np.ndarray
    blocked: np.ndarray
    root: np.ndarray | None  # root' root is the quadratic form; None for Mahalanobis
    acceptance: np.ndarray | None  # set when a quadratic form's threshold is calibrated in each period
    slots: Slots | None  # None for plain halves

    @classmethod
    def of(cls, design: Design, variables: int, slots: Slots | None = None) -> "Rule":
        contrasts = 1 if design.shares else len(design.arm_names) - 1
        root = _root(design, variables) if variables else None
        if design.acceptance is not None:
            rate = design.acceptance
            thresholds = 2 * gammaincinv(contrasts * np.arange(1, variables + 1) / 2, rate)
            default = math.ceil(20 / rate)
        else:
            thresholds = np.full(variables, design.threshold)
            if root is None:
                rate = chdtr(contrasts * max(variables, 1), design.threshold)
            else:
                rate = 0.01
            default = math.ceil(20 / max(rate, 20 / _MOST_DEFAULT_DRAWS))
        return cls(
            thresholds=np.r_[np.inf, thresholds],
            max_draws=np.asarray(design.max_draws or (_SWAP_DRAWS if design.sampler == "swap" else default), np.int32),
            balance_first=np.asarray(design.first_period == "rerandomize"),
            blocked=np.asarray(design.blocked),
            root=root,
            acceptance=None if root is None or design.acceptance is None else np.asarray(rate),
            slots=slots,
        )


class Criterion(NamedTuple):
    """The rule applied to groups of units. Distances times `unit` are in the design's own terms."""

    loadings: Float[Array, "*groups variables units"]
    thresholds: Float[Array, "*groups"]
    unit: Float[Array, "*groups"]
    rank: Int[Array, "*groups"]


def criterion(
    rule: Rule, variables: Float[Array, "*groups variables units"], members: Bool[Array, "*#groups units"]
) -> Criterion:
    """Loadings whose sum over an arm has the distance as its squared norm.

    For a group of n split into n1 and n0, the difference of means is n / (n1 n0) times the centred sum over an arm,
    and its covariance is taken as (1 / n1 + 1 / n0) times the variables'. For even n this is the paper's 4 / n**2 rule.
    """
    size = members.sum(-1, dtype=variables.dtype)
    spread = jnp.maximum(jnp.floor(size / 2) * jnp.ceil(size / 2), 1)
    basis, rank = whiten(variables, members)
    thresholds = jnp.asarray(rule.thresholds)[rank]
    if rule.root is None:
        return Criterion(
            basis * (size / jnp.sqrt(spread))[..., None, None], thresholds, jnp.ones_like(thresholds), rank
        )

    centred = centre(centre(variables, members[..., None, :]), members[..., None, :])
    rotated = jnp.matmul(rule.root, centred, precision="highest")
    covariance = jnp.matmul(rotated, jnp.swapaxes(rotated, -1, -2), precision="highest")
    trace = jnp.trace(covariance, axis1=-2, axis2=-1)
    varies = (trace > 0) & (rank > 0)
    trace = jnp.where(varies, trace, 1)
    unit = trace / spread
    if rule.acceptance is None:
        thresholds /= unit
    else:
        weights = jnp.linalg.eigvalsh(covariance / trace[..., None, None])
        thresholds = weighted_chi2_quantile(weights, jnp.asarray(rule.acceptance))
    loadings = rotated * (size / jnp.sqrt(spread * trace))[..., None, None]
    return Criterion(loadings, jnp.where(varies, thresholds, jnp.inf), unit, rank)


def _root(design: Design, variables: int) -> np.ndarray | None:
    if isinstance(design.distance, str):
        if design.distance == "euclidean":
            return np.eye(variables)
        return None
    form = np.array(design.distance)
    if len(form) != variables:
        raise InputError(
            f"The distance matrix has {len(form)} rows, but there are {variables} balancing variables. "
            "Give one row for each: outcomes, treatments, then covariates, each oldest first."
        )
    values, vectors = np.linalg.eigh(form)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
