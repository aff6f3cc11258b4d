"""Compile once for each program and shape."""

from collections.abc import Callable, Hashable
from functools import cache, lru_cache, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from srsb_jax.engine.scan import Program, Trace, run_paths

AXIS = "paths"


_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # the default stops at 256 bits
    # Chunks already keep every core busy, and XLA's own threading inside a chunk then nearly doubles the CPU time.
    # Sums are five times as fast when they are not cut into trees, and the last pass would remove our barriers.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter,cse_barrier_expander",
    "xla_cpu_experimental_ynn_fusion_type": "",  # library reductions, which run on a thread pool
    "xla_cpu_multi_thread_eigen": False,
    "xla_backend_optimization_level": 1,  # compiles a quarter faster, and runs as fast
}
# The older emitters compile in little more than half the time, and their code runs a third longer.
_BRIEF_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}


def jit(function: Callable[..., Any], platform: str | None = None, *, brief: bool = False, **options: Any) -> Any:
    """`jax.jit`, with the compiler options that suit the sampler. They apply to this function alone.

    A `brief` program runs for less time than it takes to compile.
    """
    on_cpu = (platform or jax.default_backend()) == "cpu"
    return jax.jit(function, compiler_options=_cpu_options(brief) if on_cpu else None, **options)


@cache
def _cpu_options(brief: bool) -> dict[str, Any]:
    """XLA's options come and go. Those that this release does not know are left out, at some cost in speed."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lax.optimization_barrier, compiler_options=options).lower(False).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = _CPU_OPTIONS | (_BRIEF_OPTIONS if brief else {})
    if known(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if known({name: value})}


def sharded(program: Program, paths: int, mesh: Mesh) -> Callable[..., Trace]:
    """`(inputs, key, chunks) -> Trace`. A row of `chunks` has a device's first replication, and how many it runs."""

    def on_device(inputs: Any, key: jax.Array, chunks: jax.Array) -> Trace:
        first, count = chunks[lax.axis_index(AXIS) if mesh.size > 1 else 0]
        return run_paths(program, paths, inputs, key, first, count)

    if mesh.size == 1:
        return on_device
    return jax.shard_map(on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(AXIS), check_vma=False)


def replicate(tree: Any, mesh: Mesh) -> Any:
    """A copy on every device of the mesh, in JAX's current precision."""
    everywhere = NamedSharding(mesh, PartitionSpec())
    if everywhere.is_fully_addressable:
        return jax.device_put(tree, everywhere)

    def place(value: Any) -> jax.Array:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(place(jax.random.key_data(value)), impl=jax.random.key_impl(value))
        host = np.asarray(value)
        host = host.astype(jax.dtypes.canonicalize_dtype(host.dtype), copy=False)
        return jax.make_array_from_callback(host.shape, everywhere, host.__getitem__)

    return jax.tree.map(place, tree)


def compiled(program: Program, paths: int, mesh: Mesh, inputs: Any, key: jax.Array) -> Callable[[np.ndarray], Trace]:
    """`chunks -> Trace` for replicated arguments. It is compiled now, so that threads can share it."""
    leaves, structure = jax.tree.flatten((inputs, key, replicate(np.zeros((mesh.size, 2), np.int32), mesh)))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding) for leaf in leaves)
    executable = partial(_compile(cast(Hashable, program), paths, mesh, structure, shapes), inputs, key)
    return lambda chunks: executable(replicate(chunks, mesh))


@lru_cache(maxsize=32)
def _compile(program: Program, paths: int, mesh: Mesh, structure: Any, shapes: tuple[Any, ...]) -> Any:
    function = jit(sharded(program, paths, mesh), mesh.devices.flat[0].platform, brief=program.follow)
    return function.lower(*jax.tree.unflatten(structure, shapes)).compile()
