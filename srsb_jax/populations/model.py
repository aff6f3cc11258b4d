"""A user's own outcome model, run inside the scan."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor, with_rows
from srsb_jax.computing.jax_settings import own_settings
from srsb_jax.computing.tracing import Traced, pinned
from srsb_jax.errors import InputError
from srsb_jax.populations.source import PathData, Response, Scales, Situation, Source, standard_covariates

Step = Callable[[Tree, Array, Array, Tree], tuple[Tree, Array]]
Covariates = Callable[[Array, Tree], Array]
_UNMEASURED = np.zeros(0)


@dataclass(frozen=True)
class StepOnCovariates:
    """A step that gets the period's `(covariates, units)` as a fifth argument. XLA would generate them twice."""

    function: Callable[[Tree, Array, Array, Tree, Array], tuple[Tree, Array]]

    def __call__(self, *arguments: Tree) -> tuple[Tree, Array]:
        return self.function(*arguments)


class ModelData(NamedTuple):
    state: Tree
    given: Tree
    covariates: Float[Tensor, "periods covariates units"]  # standardized; none if a function makes them
    # What standardizing takes out; the defaults serve the first run, which measures it.
    levels: Float[Tensor, " periods"] = _UNMEASURED
    scale: Float[Tensor, ""] = _UNMEASURED
    covariate_levels: Float[Tensor, "periods covariates 1"] = _UNMEASURED
    covariate_scales: Float[Tensor, "covariates 1"] = _UNMEASURED


class Model(NamedTuple):
    """A `Mechanism` that calls the user's functions. The `raw_` methods give their values as they are."""

    step: Step
    make_covariates: Covariates | None
    units: int
    arms: int = 2

    @property
    def is_table(self) -> bool:
        return False

    @property
    def is_sampled(self) -> bool:
        return False

    def pinned(self, data: ModelData) -> "Model":
        """With the user's functions as they are now."""
        period = np.int32(0)
        step = pinned(self.step, (data.state, np.zeros(self.units), period, data.given), "model's step")
        covariates = self.make_covariates
        if covariates is not None:
            covariates = pinned(covariates, (period, data.given), "covariate function")
        return self._replace(step=step, make_covariates=covariates)

    @property
    def traced(self) -> list[Traced]:
        return [function for function in (self.step, self.make_covariates) if isinstance(function, Traced)]

    def floats(self, data: ModelData) -> int:
        """The state, before a period and after it."""
        return 2 * count_numbers(data.state)

    def padded(self, data: ModelData, periods: int) -> ModelData:
        by_period = ("covariates", "levels", "covariate_levels")
        return data._replace(**{name: with_rows(getattr(data, name), periods) for name in by_period})

    def for_paths(self, data: ModelData, keys: Array) -> PathData:
        return PathData(data)

    def start(self, data: ModelData) -> Tree:
        return data.state

    def raw_covariates(self, data: ModelData, period: Array) -> Array:
        if self.make_covariates is None:
            return data.covariates[period]
        with jax.default_matmul_precision("highest"):
            values = jnp.asarray(self.make_covariates(period, data.given), float)
        if values.ndim not in (1, 2) or len(values) != self.units:
            raise InputError(f"The covariate function returned shape {values.shape}. Return ({self.units}, p).")
        return values.reshape(self.units, -1).T

    def raw_outcomes(
        self, data: ModelData, state: Tree, assignment: Array, period: Array, covariates: Array
    ) -> tuple[Tree, Array]:
        arguments = [state, assignment.astype(float), period, data.given]
        if isinstance(self.step, StepOnCovariates):
            arguments.append(covariates)
        with jax.default_matmul_precision("highest"):
            result = self.step(*arguments)
        if not isinstance(result, tuple) or len(result) != 2 or np.shape(result[1]) != (self.units,):
            raise InputError(f"The model's step must return (state, outcomes), with outcomes of shape ({self.units},).")
        _check_state(state, result[0])
        return result[0], jnp.asarray(result[1], float)

    def covariates(self, data: ModelData, period: Array) -> Array:
        values = self.raw_covariates(data, period)
        if self.make_covariates:
            return (values - data.covariate_levels[period]) / data.covariate_scales
        return values

    def respond(self, data: ModelData, state: Tree, situation: Situation) -> tuple[Tree, Response]:
        period = situation.period
        covariates = situation.covariates * data.covariate_scales + data.covariate_levels[period]
        state, outcomes = self.raw_outcomes(data, state, situation.assignment, period, covariates)
        standardized = (outcomes - data.levels[period]) / data.scale
        return state, Response(standardized, standardized, outcomes)


def count_numbers(tree: Tree) -> int:
    return sum(int(np.size(leaf)) for leaf in jax.tree.leaves(tree))


def mean_effect(treated: Float[Array, "*arms units"], control: Float[Array, " units"]) -> Float[Array, "*arms"]:
    """The second pass takes out what a long sum in float32 has lost."""
    effects = treated - control
    rough = effects.mean(-1, keepdims=True)
    return rough[..., 0] + (effects - rough).mean(-1)


def model_source(
    model: Model, periods: int, state: Tree, given: Tree, covariates: np.ndarray | None
) -> tuple[Source, np.ndarray]:
    """The source, and the true effects `(arms - 1, periods)`: treating always against treating never."""
    standard, covariate_scales, covariate_levels = standard_covariates(covariates, model.units, periods)
    # Copies, because JAX may share a NumPy array's memory, and the user may go on to change the array.
    state, given = jax.tree.map(jnp.array, (state, given))
    data = jax.tree.map(jnp.asarray, ModelData(state, given, standard))
    model = model.pinned(data)
    effects, levels, spreads, x_levels, x_spreads = (np.asarray(x, np.float64) for x in _survey(model, periods, data))
    if not all(np.isfinite(x).all() for x in (effects, levels, x_levels)):
        raise InputError("The model gives outcomes or covariates that are not finite. Check its step and its data.")
    if model.make_covariates:
        covariate_levels = x_levels
        covariate_scales = np.where(x_spreads.any(0), x_spreads.mean(0), 1.0)
    scale = float(spreads.mean()) or 1.0
    data = data._replace(
        levels=levels, scale=np.asarray(scale), covariate_levels=covariate_levels, covariate_scales=covariate_scales
    )
    return Source(model, data, Scales(scale, levels[:, None], covariate_scales, covariate_levels)), effects.T


@own_settings()
def follow(source: Source, assignments: np.ndarray) -> np.ndarray:
    """A model's outcomes `(units, periods)` along one path."""
    model = source.mechanism
    data = source.data
    assert isinstance(model, Model)
    return np.asarray(_follow(model, data, assignments.T), np.float64).T


@own_settings()
def made_covariates(source: Source) -> np.ndarray | None:
    """`(units, periods, p)`, if a model's function makes them."""
    model = source.mechanism
    if not isinstance(model, Model) or model.make_covariates is None:
        return None
    return np.asarray(_covariates(model, source.data), np.float64).transpose(2, 0, 1)


@partial(jax.jit, static_argnums=0)
def _covariates(model: Model, data: ModelData) -> Array:
    return lax.map(partial(model.raw_covariates, data), jnp.arange(len(data.levels), dtype=jnp.int32))


@partial(jax.jit, static_argnums=0)
def _follow(model: Model, data: ModelData, assignments: Array) -> Array:
    def one_period(state: Tree, period: Array) -> tuple[Tree, Array]:
        return model.raw_outcomes(data, state, assignments[period], period, model.raw_covariates(data, period))

    return lax.scan(one_period, data.state, jnp.arange(len(assignments), dtype=jnp.int32))[1]


@partial(jax.jit, static_argnums=(0, 1))
def _survey(model: Model, periods: int, data: ModelData) -> tuple[Array, ...]:
    """By period: each arm's effect when kept for good, and the mean and deviation of control and of the covariates."""

    def one_period(states: list[Tree], period: Array) -> tuple[list[Tree], tuple[Array, ...]]:
        x = model.raw_covariates(data, period)
        ends = [model.raw_outcomes(data, own, jnp.full(model.units, arm), period, x) for arm, own in enumerate(states)]
        control = ends[0][1]
        summary = jnp.stack([mean_effect(treated, control) for _, treated in ends[1:]]), control.mean(), control.std()
        return [state for state, _ in ends], (*summary, x.mean(-1, keepdims=True), x.std(-1, keepdims=True))

    return lax.scan(one_period, [data.state] * model.arms, jnp.arange(periods, dtype=jnp.int32))[1]


def _check_state(before: Tree, after: Tree) -> None:
    """A scan carries a state of one structure, shape and type."""

    def entries(state: Tree) -> dict[str, str]:
        leaves = jax.tree.leaves_with_path(state)
        return {
            f"state{jax.tree_util.keystr(path)}": f"{jnp.asarray(leaf).dtype} of shape {jnp.shape(leaf)}"
            for path, leaf in leaves
        }

    given = entries(before)
    returned = entries(after)
    changes = [
        f"{name} starts as {given.get(name, 'absent')} and is returned as {returned.get(name, 'absent')}"
        for name in given | returned
        if given.get(name) != returned.get(name)
    ]
    structures: list[object] = [jax.tree.structure(before), jax.tree.structure(after)]
    if not changes and structures[0] != structures[1]:
        changes = ["it starts as {} and is returned as {}".format(*structures)]
    if changes:
        raise InputError(
            f"The model's step changes the shape or type of its state: {'; '.join(changes[:5])}. Start `state` as the "
            "step returns it."
        )
