"""The kernel in a program that spreads its arrays over a mesh of devices.

Experiments may be spread, and each device then draws its own. One experiment's units are gathered, since every
candidate split reads them all. JAX has three kinds of mesh axis. An *auto* axis is the compiler's business. An
*explicit* one shows in an array's type. Inside `shard_map` an axis is *manual*, and a type says whether the array
varies along it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor

# The identity, with a result whose type varies along no manual axis. The searches' loops start from constants, which
# vary along none either, and a loop must keep its type. What is computed from it is marked as varying again.
_as_local = Primitive("as_local")
_as_local.def_impl(lambda values: values)
_as_local.def_abstract_eval(lambda values: jax.core.ShapedArray(values.shape, values.dtype))
mlir.register_lowering(_as_local, lambda _, values: [values])


def gathered(values: jax.Array) -> jax.Array:
    """Whole on every device. An axis that `vmap` hides stays spread."""
    sharding = jax.typeof(values).sharding
    if not any(sharding.spec):
        return values
    return jax.reshard(values, NamedSharding(sharding.mesh, PartitionSpec()))


def as_a_carry(state: Tree) -> Tree:
    """The state with the same types before a draw as after one, so that `scan` can carry it.

    Inside a `shard_map` of several axes, only the user knows along which of them the keys vary.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.explicit_axes:
        state = jax.reshard(state, PartitionSpec())
    return _varying(state, frozenset(mesh.manual_axes)) if len(mesh.manual_axes) == 1 else state


def on_each_device(function: Callable[[Tree], Tree], arguments: Tree) -> Tree:
    """For a `function` that treats each entry of its arrays' first axis alone. It then sees plain arrays."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    manual_axes = frozenset().union(*(each.manual_axis_type.varying for each in types))
    meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
    mesh = next((each for each in meshes if each.explicit_axes or each.manual_axes), None)

    def on_own(own: Tree) -> Tree:
        return function(jax.tree.map(_as_local.bind, own) if manual_axes else own)

    if mesh is None or not mesh.explicit_axes:
        return _varying(on_own(arguments), manual_axes)
    spec = PartitionSpec(next(filter(None, (each.sharding.spec[0] for each in types)), None))
    with jax.sharding.use_abstract_mesh(mesh):
        arguments = jax.reshard(arguments, spec)
        if any(spec):
            results = by_device(on_own, (spec,), spec)(arguments)
        else:
            results = jax.sharding.auto_axes(on_own, axes=mesh.explicit_axes, out_sharding=spec)(arguments)
    return _varying(results, manual_axes)


def by_device(
    function: Callable[..., Tree], in_specs: Tree, out_specs: Tree, mesh: Mesh | None = None
) -> Callable[..., Tree]:
    """`shard_map`, without its check of what varies.

    jaxlib 0.11 crashes when it compiles one that takes an empty array. So such an array goes in with a length of one,
    and is cut back inside; and `jit` keeps the function's constants from becoming arguments.
    """

    def mapped(*arguments: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(arguments)

        @jax.jit
        def on_device(*own: Tree) -> Tree:
            restored = map(_emptied_like, jax.tree.leaves(own), leaves)
            return function(*jax.tree.unflatten(structure, restored))

        spread = jax.shard_map(on_device, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)
        return spread(*jax.tree.map(_not_empty, arguments))

    return mapped


def as_jax(values: Tensor, dtype: DTypeLike | None = None) -> jax.Array:
    """An empty array is made in place. As a constant, it would be taken by the user's `shard_map`; see `by_device`."""
    converted = jnp.asarray(values, dtype)
    return converted if converted.size else jnp.zeros(converted.shape, converted.dtype)


def _not_empty(values: jax.Array) -> jax.Array:
    if values.size:
        return values
    return jnp.pad(values, [(0, int(length == 0)) for length in values.shape])


def _emptied_like(values: jax.Array, whole: jax.Array) -> jax.Array:
    if whole.size:
        return values
    return values[tuple(slice(None if length else 0) for length in whole.shape)]


def _varying(tree: Tree, axes: frozenset[str]) -> Tree:
    def cast(leaf: jax.Array) -> jax.Array:
        missing = axes - jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree)
