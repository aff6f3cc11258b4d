"""A model whose data are drawn anew for each replication, on the device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from srsb_jax import validate
from srsb_jax.aliases import Tree
from srsb_jax.computing.tracing import Traced, is_ours, pinned, traced_twice
from srsb_jax.errors import InputError
from srsb_jax.populations.model import Model, ModelData, count_numbers, mean_effect
from srsb_jax.populations.source import PathData, Response, Situation, Source
from srsb_jax.samplers.seeds import population_keys

Sample = Callable[[Array], Tree]
OfData = Callable[[Tree], Tree]

# The example from which the outcomes' level and scale are taken. No replication has this number.
_EXAMPLE = np.uint32(2**32 - 2)


class Beginning(NamedTuple):
    """What one replication starts from. The `history` is `(units, k)`."""

    data: Tree
    state: Tree
    history: Array | None


class Sampling(NamedTuple):
    """The user's functions. Where `state` or `history` is `None`, all replications have the same.

    Attributes:
        sample: `(arguments, key) -> data`, where the arguments are those that a `Partial` had bound.
    """

    sample: Callable[[Tree, Array], Tree]
    state: OfData | None
    history: OfData | None

    def begin(self, arguments: Tree, state: Tree, key: Array) -> Beginning:
        with jax.default_matmul_precision("highest"):
            data = jax.tree.map(jnp.asarray, self.sample(arguments, key))
            if self.state is not None:
                state = jax.tree.map(jnp.asarray, self.state(data))
            history = None if self.history is None else jnp.asarray(self.history(data), float)
        return Beginning(data, state, history)


def pinned_sampling(sample: Sample, state: Tree, history: object) -> tuple[Sampling, Tree, Beginning]:
    """The functions as they are now, the arguments of `sample`, and an example of what they give."""
    validate.instance("sample", sample, Callable, "a JAX function of a key")  # type: ignore[arg-type]
    key = population_keys(np.zeros(2, np.uint32), _EXAMPLE)
    bound = sample if isinstance(sample, Partial) else Partial(sample)
    arguments = jax.tree.map(jnp.array, (bound.args, bound.keywords))
    traced: Callable[[Tree, Array], Tree] = _Unbound(bound.func)
    if not is_ours(bound.func):
        traced = traced_twice(traced, (arguments, key), "sample function")
    data = jax.eval_shape(traced, arguments, key)
    if not jax.tree.leaves(data):
        raise InputError("The sample function returned nothing. Return the arrays that the step reads as `data`.")
    sampling = Sampling(
        sample=traced,
        state=pinned(state, (data,), "state function") if is_function(state) else None,
        history=pinned(history, (data,), "history function") if callable(history) else None,
    )
    return sampling, arguments, begin(sampling, arguments, None if sampling.state else state, key)


@dataclass(frozen=True)
class _Unbound:
    function: Callable[..., Tree]

    def __call__(self, arguments: tuple[tuple[Tree, ...], dict[str, Tree]], key: Array) -> Tree:
        positional, named = arguments
        return self.function(*positional, key, **named)


def is_function(state: Tree) -> bool:
    """A pytree that can be called, such as a neural network, is a state all the same."""
    return callable(state) and jax.tree_util.all_leaves([state])


begin = jax.jit(Sampling.begin, static_argnums=0)


class SampledModel(NamedTuple):
    """A `Mechanism`. The `given` of its data are the arguments of `sample`, until `for_paths` has drawn from them.

    Beside each path, it follows the same population with every arm kept for good, which gives that path's truth.
    """

    model: Model
    sampling: Sampling

    @property
    def arms(self) -> int:
        return self.model.arms

    @property
    def is_table(self) -> bool:
        return False

    @property
    def is_sampled(self) -> bool:
        return True

    @property
    def traced(self) -> list[Traced]:
        return [*self.model.traced, *(each for each in self.sampling if isinstance(each, Traced))]

    def floats(self, data: ModelData) -> int:
        key = jax.eval_shape(population_keys, np.zeros(2, np.uint32), _EXAMPLE)
        beginning = begin.eval_shape(self.sampling, data.given, data.state, key)
        courses = 1 + self.arms
        working = sum(function.floats for function in self.model.traced) + 4 * self.model.units
        drawing = sum(each.floats for each in self.sampling if isinstance(each, Traced))
        kept = count_numbers(beginning.data) + 6 * count_numbers(beginning.history)
        return drawing + 2 * kept + courses * (2 * count_numbers(beginning.state) + working)

    def padded(self, data: ModelData, periods: int) -> ModelData:
        return self.model.padded(data, periods)

    def for_paths(self, data: ModelData, keys: Array) -> PathData:
        given, state, history = jax.vmap(self.sampling.begin, (None, None, 0))(data.given, data.state, keys)
        axes = dict.fromkeys(ModelData._fields) | {"state": 0, "given": 0}
        return PathData(
            data=data._replace(state=state, given=given),
            axes=ModelData(**axes),  # type: ignore[arg-type]
            covariate_axis=None if self.model.make_covariates is None else 0,
            history=None if history is None else history.reshape(len(keys), self.model.units, -1).swapaxes(1, 2),
        )

    def start(self, data: ModelData) -> Tree:
        """The path's own state, and then one for each arm."""
        return jax.tree.map(lambda part: jnp.broadcast_to(part, (1 + self.arms, *part.shape)), data.state)

    def covariates(self, data: ModelData, period: Array) -> Array:
        return self.model.covariates(data, period)

    def respond(self, data: ModelData, state: Tree, situation: Situation) -> tuple[Tree, Response]:
        # Under one vmap, the noise that does not depend on the assignment is drawn once for all.
        kept_for_good = jnp.arange(self.arms, dtype=jnp.int8)[:, None].repeat(self.model.units, axis=1)
        assignments = jnp.concatenate([situation.assignment[None].astype(jnp.int8), kept_for_good])
        respond = jax.vmap(self.model.respond, (None, 0, Situation(None, None, None, 0)))  # type: ignore[arg-type]
        state, responses = respond(data, state, situation._replace(assignment=assignments))
        outcomes = responses.modelled
        assert outcomes is not None
        own = jax.tree.map(lambda part: part[0], responses)
        return state, own._replace(effects=mean_effect(outcomes[2:], outcomes[1]))


def sampled_source(example: Source, sampling: Sampling, arguments: Tree) -> Source:
    """From the source of one example, whose level and scale serve every replication."""
    model = example.mechanism
    assert isinstance(model, Model)
    data = example.data._replace(given=arguments, state=None if sampling.state else example.data.state)
    return example._replace(mechanism=SampledModel(model, sampling), data=data)
