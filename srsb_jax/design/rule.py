"""The acceptance rule: from balancing variables to a sampler's problems."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int
from scipy.special import chdtr, gammaincinv

from srsb_jax.computing.tracing import Traced, shape_of, traced_twice
from srsb_jax.computing.whitening import centre, whiten
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError

_POINTS_THAT_PASS = 64  # of those that a criterion is calibrated on
_FEWEST_POINTS, _MOST_POINTS = 2**11, 2**16
_WORST = 1e30
_LOWEST_IMPLIED_ACCEPTANCE = 1e-5  # so that a threshold that nothing meets has a draw limit all the same
_ASSUMED_ACCEPTANCE = 0.01  # of a threshold on another distance, whose real one depends on the data


class Rule(NamedTuple):
    """A design's numbers. They are arguments of the compiled kernel, so changing them compiles nothing.

    Attributes:
        thresholds: by the rank of the variables. That of rank 0 is infinite.
        max_draws: the draw limit.
        balance_first: whether the first period is balanced too.
        blocked: whether each arm of the last draw is split by itself.
        root: R' R is the quadratic form; `None` for the Mahalanobis distance.
        acceptance: set when the threshold is calibrated in each period, as for any distance but Mahalanobis's.
        normals: the points that a criterion is then calibrated on.
    """

    thresholds: np.ndarray
    max_draws: np.ndarray
    balance_first: np.ndarray
    blocked: np.ndarray
    root: np.ndarray | None
    acceptance: np.ndarray | None
    normals: np.ndarray | None

    @classmethod
    def of(cls, design: Design, variables: int) -> "Rule":
        """The threshold is a quantile of chi-squared, with a degree of freedom for each variable and contrast."""
        contrasts = 1 if design.shares else len(design.arm_names) - 1
        is_chi_squared = design.distance == "mahalanobis" or not variables
        if design.acceptance is not None:
            acceptance = design.acceptance
            thresholds = 2 * gammaincinv(contrasts * np.arange(1, variables + 1) / 2, acceptance)
        else:
            thresholds = np.full(variables, design.threshold)
            acceptance = _ASSUMED_ACCEPTANCE
            if is_chi_squared:
                acceptance = max(chdtr(contrasts * max(variables, 1), design.threshold), _LOWEST_IMPLIED_ACCEPTANCE)
        is_calibrated = not is_chi_squared and design.acceptance is not None
        return cls(
            thresholds=np.r_[np.inf, thresholds],
            max_draws=np.asarray(design.max_draws or math.ceil(design.search.draw_limit(acceptance)), np.int32),
            balance_first=np.asarray(design.first_period == "rerandomize"),
            blocked=np.asarray(design.blocked),
            root=None if is_chi_squared or design.criterion else _root(design, variables),
            acceptance=np.asarray(acceptance) if is_calibrated else None,
            normals=_normals(variables, acceptance) if is_calibrated and design.criterion else None,
        )

    @property
    def variables(self) -> int:
        return len(self.thresholds) - 1

    def in_force(self, period: Int[Array, ""], thresholds: Array) -> Array:
        """The `thresholds`, or infinity in a first period that is not balanced."""
        return jnp.where((period > 0) | self.balance_first, thresholds, jnp.inf)


class Posed(NamedTuple):
    """The rule applied to groups of units. Distances times `unit` are in the design's own terms."""

    loadings: Float[Array, "*groups variables units"]
    thresholds: Float[Array, "*groups"]
    unit: Float[Array, "*groups"]
    rank: Int[Array, "*groups"]


def pose(
    rule: Rule,
    distance: Distance | None,
    period: Int[Array, ""],
    variables: Float[Array, "*groups variables units"],
    members: Bool[Array, "*#groups units"],
) -> Posed:
    """Loadings whose sum over an arm has the distance as its squared norm, or is what a criterion's `distance` takes.

    For a group of n split into n1 and n0, the difference of means is n / (n1 n0) times the centred sum over an arm,
    and its covariance is taken as (1 / n1 + 1 / n0) times the variables'. For even n this is the paper's 4 / n**2 rule.
    """
    size = members.sum(-1, dtype=variables.dtype)
    size_product = jnp.maximum(jnp.floor(size / 2) * jnp.ceil(size / 2), 1)
    group = _Group(variables, members, size, size_product, *whiten(variables, members))
    if distance is not None:
        posed = _by_criterion(rule, distance, group)
    elif rule.root is not None:
        posed = _by_quadratic_form(rule, rule.root, group)
    else:
        posed = _by_mahalanobis(rule, group)
    return posed._replace(thresholds=rule.in_force(period, posed.thresholds))


class _Group(NamedTuple):
    """Units to be halved. `size_product` is n1 n0, and `basis` is an orthonormal one of the centred variables."""

    variables: Float[Array, "*groups variables units"]
    members: Bool[Array, "*#groups units"]
    size: Float[Array, "*#groups"]
    size_product: Float[Array, "*#groups"]
    basis: Float[Array, "*groups variables units"]
    rank: Int[Array, "*groups"]


def _by_mahalanobis(rule: Rule, group: _Group) -> Posed:
    thresholds = jnp.asarray(rule.thresholds)[group.rank]
    loadings = group.basis * (group.size / jnp.sqrt(group.size_product))[..., None, None]
    return Posed(loadings, thresholds, jnp.ones_like(thresholds), group.rank)


def _by_quadratic_form(rule: Rule, root: np.ndarray, group: _Group) -> Posed:
    members = group.members[..., None, :]
    rotated = jnp.matmul(root, centre(centre(group.variables, members), members), precision="highest")
    covariance = jnp.matmul(rotated, jnp.swapaxes(rotated, -1, -2), precision="highest")
    trace = jnp.trace(covariance, axis1=-2, axis2=-1)
    varies = (trace > 0) & (group.rank > 0)
    trace = jnp.where(varies, trace, 1)
    unit = trace / group.size_product
    if rule.acceptance is None:
        thresholds = jnp.asarray(rule.thresholds)[group.rank] / unit
    else:
        weights = jnp.linalg.eigvalsh(covariance / trace[..., None, None])
        thresholds = weighted_chi2_quantile(weights, jnp.asarray(rule.acceptance))
    loadings = rotated * (group.size / jnp.sqrt(group.size_product * trace))[..., None, None]
    return Posed(loadings, jnp.where(varies, thresholds, jnp.inf), unit, group.rank)


def _by_criterion(rule: Rule, distance: Distance, group: _Group) -> Posed:
    """The sums are standardized differences. Over random halves their variance is n**2 / (n1 n0 (n - 1))."""
    size, size_product = group.size[..., None, None], group.size_product[..., None, None]
    rows = whiten(group.variables[..., None, :], group.members[..., None, :])[0][..., 0, :]  # each of norm 1
    thresholds = jnp.asarray(rule.thresholds)[group.rank]
    if rule.normals is not None:
        root_of_correlations = jnp.matmul(rows, jnp.swapaxes(group.basis, -1, -2), precision="highest")
        root = root_of_correlations * size / jnp.sqrt(size_product * jnp.maximum(size - 1, 1))
        differences = jnp.matmul(root, rule.normals, precision="highest")
        quantiles = sample_quantile(distance(jnp.swapaxes(differences, -1, -2)), jnp.asarray(rule.acceptance))
        thresholds = jnp.where(group.rank > 0, quantiles.astype(thresholds.dtype), jnp.inf)
    return Posed(rows * size**1.5 / size_product, thresholds, jnp.ones_like(thresholds), group.rank)


@dataclass(frozen=True)
class Distance:
    """A user's criterion as it was at one moment, for any number of splits at once."""

    traced: Traced

    @classmethod
    def of(cls, design: Design, variables: int) -> "Distance | None":
        """`None` where the distance is a squared norm."""
        if design.criterion is None or not variables:
            return None
        traced = traced_twice(design.criterion.distance, (shape_of(float, variables),), "criterion's distance")
        if getattr(traced.results, "shape", None) != ():
            raise InputError("The criterion's distance must return one number. Reduce it, for example with max().")
        return cls(traced)

    def __call__(self, differences: Float[Array, "*splits variables"]) -> Float[Array, "*splits"]:
        """What is not a number of 0 or more counts as the worst."""
        rows = differences.reshape(-1, differences.shape[-1])
        either_way = jax.vmap(lambda row: jnp.maximum(self.traced(row), self.traced(-row)))(rows).astype(rows.dtype)
        distances = jnp.where(either_way >= 0, jnp.minimum(jnp.abs(either_way), _WORST), _WORST)
        return distances.reshape(differences.shape[:-1])


@lru_cache(maxsize=4)
def _normals(variables: int, acceptance: float) -> np.ndarray:
    """`(variables, points)`: standard normal vectors that are spread more evenly than random ones."""
    from scipy.stats import norm, qmc  # which takes half a second to load

    if acceptance * _MOST_POINTS < _POINTS_THAT_PASS / 2:
        raise InputError(
            f"A criterion of your own cannot be calibrated for an acceptance below "
            f"{_POINTS_THAT_PASS / 2 / _MOST_POINTS:.1g}. Give a threshold in its place."
        )
    points = np.clip(_POINTS_THAT_PASS / acceptance, _FEWEST_POINTS, _MOST_POINTS)
    return np.asarray(norm.ppf(qmc.Sobol(variables, seed=0).random_base2(math.ceil(math.log2(points)))).T)


def _root(design: Design, variables: int) -> np.ndarray:
    if design.distance == "euclidean":
        return np.eye(variables)
    form = np.array(design.distance)
    if len(form) != variables:
        raise InputError(
            f"The distance matrix has {len(form)} rows, but there are {variables} balancing variables. "
            "Give one row for each: outcomes, treatments, then covariates, each oldest first."
        )
    values, vectors = np.linalg.eigh(form)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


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
