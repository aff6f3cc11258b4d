"""The acceptance rule: from balancing variables to a sampler's problems."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import chdtr, gammaincinv

from srsb_jax.computing.whitening import centre, whiten
from srsb_jax.design.quantiles import weighted_chi2_quantile
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError

_LOWEST_IMPLIED_ACCEPTANCE = 1e-5  # so that a threshold that nothing meets has a draw limit all the same
_ASSUMED_ACCEPTANCE = 0.01  # of a threshold on a quadratic form, whose real one depends on the data


class Rule(NamedTuple):
    """A design's numbers. They are arguments of the compiled kernel, so changing them compiles nothing.

    Attributes:
        thresholds: by the rank of the variables. That of rank 0 is infinite.
        max_draws: the draw limit.
        balance_first: whether the first period is balanced too.
        blocked: whether each arm of the last draw is split by itself.
        root: R' R is the quadratic form; `None` for the Mahalanobis distance.
        acceptance: set when a quadratic form's threshold is calibrated in each period.
    """

    thresholds: np.ndarray
    max_draws: np.ndarray
    balance_first: np.ndarray
    blocked: np.ndarray
    root: np.ndarray | None
    acceptance: np.ndarray | None

    @classmethod
    def of(cls, design: Design, variables: int) -> "Rule":
        """The threshold is a quantile of chi-squared, with a degree of freedom for each variable and contrast."""
        contrasts = 1 if design.shares else len(design.arm_names) - 1
        root = _root(design, variables) if variables else None
        if design.acceptance is not None:
            acceptance = design.acceptance
            thresholds = 2 * gammaincinv(contrasts * np.arange(1, variables + 1) / 2, acceptance)
        else:
            thresholds = np.full(variables, design.threshold)
            acceptance = _ASSUMED_ACCEPTANCE
            if root is None:
                acceptance = max(chdtr(contrasts * max(variables, 1), design.threshold), _LOWEST_IMPLIED_ACCEPTANCE)
        is_calibrated = root is not None and design.acceptance is not None
        return cls(
            thresholds=np.r_[np.inf, thresholds],
            max_draws=np.asarray(design.max_draws or math.ceil(design.search.draw_limit(acceptance)), np.int32),
            balance_first=np.asarray(design.first_period == "rerandomize"),
            blocked=np.asarray(design.blocked),
            root=root,
            acceptance=np.asarray(acceptance) if is_calibrated else None,
        )

    @property
    def variables(self) -> int:
        return len(self.thresholds) - 1

    def in_force(self, period: Int[Array, ""], thresholds: Array) -> Array:
        """The `thresholds`, or infinity in a first period that is not balanced."""
        return jnp.where((period > 0) | self.balance_first, thresholds, jnp.inf)


class Criterion(NamedTuple):
    """The rule applied to groups of units. Distances times `unit` are in the design's own terms."""

    loadings: Float[Array, "*groups variables units"]
    thresholds: Float[Array, "*groups"]
    unit: Float[Array, "*groups"]
    rank: Int[Array, "*groups"]


def criterion(
    rule: Rule,
    period: Int[Array, ""],
    variables: Float[Array, "*groups variables units"],
    members: Bool[Array, "*#groups units"],
) -> Criterion:
    """Loadings whose sum over an arm has the distance as its squared norm.

    For a group of n split into n1 and n0, the difference of means is n / (n1 n0) times the centred sum over an arm,
    and its covariance is taken as (1 / n1 + 1 / n0) times the variables'. For even n this is the paper's 4 / n**2 rule.
    """
    size = members.sum(-1, dtype=variables.dtype)
    size_product = jnp.maximum(jnp.floor(size / 2) * jnp.ceil(size / 2), 1)
    basis, rank = whiten(variables, members)
    thresholds = jnp.asarray(rule.thresholds)[rank]
    if rule.root is None:
        loadings = basis * (size / jnp.sqrt(size_product))[..., None, None]
        return Criterion(loadings, rule.in_force(period, thresholds), jnp.ones_like(thresholds), rank)

    centred = centre(centre(variables, members[..., None, :]), members[..., None, :])
    rotated = jnp.matmul(rule.root, centred, precision="highest")
    covariance = jnp.matmul(rotated, jnp.swapaxes(rotated, -1, -2), precision="highest")
    trace = jnp.trace(covariance, axis1=-2, axis2=-1)
    varies = (trace > 0) & (rank > 0)
    trace = jnp.where(varies, trace, 1)
    unit = trace / size_product
    if rule.acceptance is None:
        thresholds /= unit
    else:
        weights = jnp.linalg.eigvalsh(covariance / trace[..., None, None])
        thresholds = weighted_chi2_quantile(weights, jnp.asarray(rule.acceptance))
    loadings = rotated * (size / jnp.sqrt(size_product * trace))[..., None, None]
    return Criterion(loadings, rule.in_force(period, jnp.where(varies, thresholds, jnp.inf)), unit, rank)


def _root(design: Design, variables: int) -> np.ndarray | None:
    if isinstance(design.distance, str):
        return np.eye(variables) if design.distance == "euclidean" else None
    form = np.array(design.distance)
    if len(form) != variables:
        raise InputError(
            f"The distance matrix has {len(form)} rows, but there are {variables} balancing variables. "
            "Give one row for each: outcomes, treatments, then covariates, each oldest first."
        )
    values, vectors = np.linalg.eigh(form)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
