"""What `vmap` does with a draw.

Left to itself, `vmap` would run every search for as long as the slowest one takes. Here it hands all its members to
the batch kernel, whose lanes take the next problem as soon as they finish one.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.aliases import Tree
from srsb_jax.computing.jax_settings import lenient
from srsb_jax.design.standardizing import reported_mean
from srsb_jax.design.variables import Variables
from srsb_jax.kernels.batch import BatchKernel
from srsb_jax.kernels.meshes import on_each_device
from srsb_jax.samplers.bits.indexing import in_a_users_program
from srsb_jax.samplers.tiling import cores
from srsb_jax.schemes.batch import Address, Balance, Parameters, Split

_MOST_PARTS = 4
_LEAST_PATHS = 128  # in a part


class Paths(NamedTuple):
    """Experiments that have nothing in common but their design. Those that are not `due` keep their last split."""

    keys: UInt32[Array, "paths 2"]
    periods: Int[Array, " paths"]
    due: Bool[Array, " paths"]
    variables: Float[Array, "paths variables units"]
    previous: Split


def vectorized_draw(kernel: BatchKernel, parameters: Parameters) -> Callable[[Paths], tuple[Split, Balance]]:
    """The kernel's draw, as a function that stays one batch under any depth of `vmap`."""

    @custom_vmap
    @lenient()
    def draw(paths: Paths) -> tuple[Split, Balance]:
        return on_each_device(lambda own: _side_by_side(kernel, jax.tree.map(jnp.asarray, parameters), own), paths)

    @draw.def_vmap
    @lenient()  # JAX may call this after `assign` has returned
    def draw_as_one_batch(members: int, is_mapped: list[Paths], paths: Paths) -> tuple[Tree, Tree]:
        def merged(part: Array, mapped: bool) -> Array:
            if not mapped:
                part = jnp.broadcast_to(part, (members, *part.shape))
            return part.reshape(members * part.shape[1], *part.shape[2:])

        results = draw(jax.tree.map(merged, paths, is_mapped[0]))
        results = jax.tree.map(lambda part: part.reshape(members, -1, *part.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    # A draw has no derivative, and `custom_vmap` cannot be asked for one.
    return jax.jit(lambda paths: draw(paths._replace(variables=lax.stop_gradient(paths.variables))))


def _side_by_side(kernel: BatchKernel, parameters: Parameters, paths: Paths) -> tuple[Split, Balance]:
    """On a CPU, XLA runs loops that do not depend on each other on different cores. Each costs a compilation."""
    count = len(paths.keys)
    parts = 1 if kernel.search.workload.accelerator else min(cores(), _MOST_PARTS, count // _LEAST_PATHS)
    if parts <= 1:
        return _draw(kernel, parameters, paths)
    draw = jax.jit(partial(_draw, kernel))
    edges = np.linspace(0, count, parts + 1).astype(int)
    results = [draw(parameters, jax.tree.map(itemgetter(slice(*span)), paths)) for span in pairwise(edges)]
    return jax.tree.map(lambda *each: jnp.concatenate(each), *results)


def _draw(kernel: BatchKernel, parameters: Parameters, paths: Paths) -> tuple[Split, Balance]:
    """The paths that are in the same period are drawn together. As a rule, that is all of them."""
    count = len(paths.keys)
    values = paths.variables
    if kernel.scheme.rerandomizes:
        values = _within_float32(values, keeps_scale=parameters.rule.root is not None)
    variables = Variables(values, values[0, :0])

    def draw_earliest(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        waiting, results = state
        period = jnp.where(waiting, paths.periods, np.iinfo(np.int32).max).min()
        wanted = waiting & (paths.periods == period)
        address = Address(paths.keys, jnp.zeros(count, jnp.uint32), wanted, period)
        with in_a_users_program():
            drawn = kernel.draw(parameters, address, variables, paths.previous)

        def where_wanted(new: Array, old: Array) -> Array:
            return jnp.where(wanted.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        return waiting & ~wanted, jax.tree.map(where_wanted, drawn, results)

    start = paths.due, (paths.previous, Balance.undrawn(count))
    return lax.while_loop(lambda state: state[0].any(), draw_earliest, start)[1]


def _within_float32(values: Array, keeps_scale: bool) -> Array:
    """Without the level, and without a scale that the distance ignores. Float32 cannot square every scale."""
    values -= reported_mean(values)
    if keeps_scale:
        return values
    largest = jnp.abs(values).max(-1, keepdims=True)
    return values / jnp.where(largest > 0, largest, 1)
