"""The kernel in a program that spreads its arrays over a mesh of devices.

Experiments may be spread, and each device then draws its own. One experiment's units are gathered, since every
candidate split reads them all. JAX has three kinds of mesh axis. An *auto* axis is the compiler's business. An
*explicit* one shows in an array's type. Inside `shard_map` an axis is *manual*, and a type says whether the array
varies along it.
"""

from collections.abc import Callable

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from srsb_jax.aliases import Tree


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
    meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)]
    mesh = next((each for each in meshes if each.explicit_axes or each.manual_axes), None)
    if mesh is None:
        return function(arguments)

    def unchecked(own: Tree) -> Tree:
        """The arguments keep their manual axes until an operation has read them."""
        return function(jax.tree.map(lambda leaf: lax.select(True, leaf, leaf), own))

    spec = PartitionSpec(next(filter(None, (each.sharding.spec[0] for each in types)), None))
    with jax.sharding.use_abstract_mesh(mesh):
        if mesh.explicit_axes:
            arguments = jax.reshard(arguments, spec)
        # Unchecked, since the searches' loops start from constants, which vary along no axis.
        results = jax.shard_map(unchecked, in_specs=(spec,), out_specs=spec, check_vma=False)(arguments)
    return _varying(results, frozenset().union(*(each.manual_axis_type.varying for each in types)))


def _varying(tree: Tree, axes: frozenset[str]) -> Tree:
    def cast(leaf: jax.Array) -> jax.Array:
        missing = axes - jax.typeof(leaf).manual_axis_type.varying
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree)
