"""Put a job's arrays on its devices. A large one is prepared and uploaded once, however many runs read it."""

import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from typing import Any, TypeGuard, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import ALIGNMENT, Tensor, aligned_empty
from srsb_jax.computing.tracing import is_key
from srsb_jax.engine.scan import Inputs

T = TypeVar("T")

_LARGE = 2**20  # bytes
_MOST_KEPT = 48  # the arrays of about three jobs
_kept: OrderedDict[tuple[int, Hashable], tuple[weakref.ref, Any]] = OrderedDict()


def once(array: Tensor, purpose: Hashable, make: Callable[[], T]) -> T:
    """What `make` derives from a large `array`, kept while that array lives and is among the last ones used.

    The array must never be edited, and the result must not be a view of it.
    """
    if not _is_large(array):
        return make()
    key = id(array), purpose
    if (entry := _kept.pop(key, None)) is None:
        # The callback holds all that it needs, since it may run while Python exits and this module is gone.
        entry = weakref.ref(array, partial(_kept.pop, key)), make()
    _kept[key] = entry
    if len(_kept) > _MOST_KEPT:
        with suppress(KeyError):  # another thread may have been sooner
            _kept.popitem(last=False)
    return entry[1]


def placed(inputs: Inputs, mesh: Mesh) -> Inputs:
    """The arrays of the population, the design and the first state are the package's own, and so safe to keep."""

    def kept(values: Tensor) -> Tensor:
        if not _is_large(values):
            return values
        dtype = jax.dtypes.canonicalize_dtype(values.dtype)
        if _is_one_cpu(mesh) and _is_ready(values):
            return values
        return once(values, (mesh, dtype), lambda: replicate(_aligned_copy(values), mesh))

    lasting = {name: getattr(inputs, name) for name in ("population", "parameters", "state")}
    return handed_over(inputs._replace(**jax.tree.map(kept, lasting)), mesh)


def handed_over(tree: Tree, mesh: Mesh) -> Tree:
    """As arguments for many calls. Small arrays reach one CPU sooner with each call than they can be placed there."""
    if not _is_one_cpu(mesh):
        return replicate(tree, mesh)
    if all(isinstance(leaf, np.ndarray) and not _is_large(leaf) for leaf in jax.tree.leaves(tree)):
        return tree
    return replicate(
        jax.tree.map(lambda leaf: _aligned_copy(leaf) if _is_large(leaf) and not _is_ready(leaf) else leaf, tree), mesh
    )


def replicate(tree: Tree, mesh: Mesh) -> Tree:
    """A copy on every device of the mesh, in JAX's current precision."""
    everywhere = NamedSharding(mesh, PartitionSpec())
    if everywhere.is_fully_addressable:
        return jax.device_put(tree, everywhere)

    def place(value: Tensor) -> jax.Array:
        if isinstance(value, jax.Array) and not value.is_fully_addressable:
            return value
        if is_key(value):
            return jax.random.wrap_key_data(place(jax.random.key_data(value)), impl=jax.random.key_impl(value))
        host = np.asarray(value)
        host = host.astype(jax.dtypes.canonicalize_dtype(host.dtype), copy=False)
        return jax.make_array_from_callback(host.shape, everywhere, host.__getitem__)

    return jax.tree.map(place, tree)


def _is_large(values: Tensor) -> TypeGuard[np.ndarray]:
    return isinstance(values, np.ndarray) and values.nbytes >= _LARGE


def _is_one_cpu(mesh: Mesh) -> bool:
    return mesh.size == 1 and mesh.devices.flat[0].platform == "cpu"


def _is_ready(values: np.ndarray) -> bool:
    """Whether a CPU can use it as it is."""
    has_our_type = values.dtype == jax.dtypes.canonicalize_dtype(values.dtype)
    return has_our_type and values.flags.c_contiguous and not values.ctypes.data % ALIGNMENT


def _aligned_copy(values: np.ndarray) -> np.ndarray:
    """In JAX's precision. That is quicker than to let XLA copy it."""
    copy = aligned_empty(values.shape, jax.dtypes.canonicalize_dtype(values.dtype))
    copy[...] = values
    return copy
