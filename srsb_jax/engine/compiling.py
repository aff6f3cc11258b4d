"""Compile once for each program and shape."""

from collections.abc import Callable, Hashable
from functools import cache, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding
from jax.stages import Compiled

from srsb_jax.aliases import Tree
from srsb_jax.design.blend import Blend
from srsb_jax.engine.job import Job
from srsb_jax.engine.scan import Inputs, Program, run_paths
from srsb_jax.engine.stored import stored_or_compiled
from srsb_jax.populations.source import Table
from srsb_jax.sampling.arrays import Tensor

AXIS = "paths"


Options = dict[str, int | str]

_CPU_OPTIONS: Options = {
    "xla_cpu_prefer_vector_width": 512,  # the default stops at 256 bits
    # Chunks already keep every core busy, and XLA's own threading inside a chunk then nearly doubles the CPU time.
    # Sums are five times as fast when they are not cut into trees, and the last pass would remove our barriers.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter,cse_barrier_expander",
    "xla_cpu_experimental_ynn_fusion_type": "",  # library reductions, which run on a thread pool
    "xla_cpu_multi_thread_eigen": False,
    "xla_backend_optimization_level": 1,  # compiles a quarter faster, and runs as fast
}
# The older emitters compile in little more than half the time, and their code runs a third longer.
_BRIEF_OPTIONS: Options = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}


class Target(NamedTuple):
    """Where a program runs, and how it is worth compiling."""

    mesh: Mesh
    brief: bool = False  # it runs for less time than it takes to compile
    storable: bool = True  # it calls no function of the user's

    @classmethod
    def on(cls, device: jax.Device | None = None, **options: bool) -> "Target":
        return cls(Mesh(np.array([device or jax.local_devices()[0]]), (AXIS,)), **options)


def compiled(function: Callable[..., Tree], static: tuple[Hashable, ...], arguments: Tree, target: Target) -> Compiled:
    """`function(*static, *arguments)` as a function of arguments like these. Threads can share it."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(
        (leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)) for leaf in leaves
    )
    return _compile(function, static, structure, shapes, target)


@lru_cache(maxsize=64)
def _compile(
    function: Callable[..., Tree],
    static: tuple[Hashable, ...],
    structure: Hashable,
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...],
    target: Target,
) -> Compiled:
    device = target.mesh.devices.flat[0]
    everywhere = NamedSharding(target.mesh, PartitionSpec())

    def compile_anew(ending: str = "") -> Compiled:
        arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each, sharding=everywhere) for each in shapes])
        options = compiler_options(device.platform, target.brief)

        def named(*arguments: Tree) -> Tree:
            return function(*static, *arguments)

        named.__name__ = function.__name__ + ending
        return jax.jit(named, compiler_options=options).lower(*arguments).compile()

    if not target.storable or target.mesh.size > 1:
        return compile_anew()
    description = function.__name__, static, structure, shapes, target.brief
    return stored_or_compiled(repr(description), device, compile_anew)


@cache
def compiler_options(platform: str, brief: bool = False) -> Options | None:
    """For our programs alone. XLA's options come and go, so those that this release does not know are left out."""
    if platform != "cpu":
        return None
    example = jax.ShapeDtypeStruct((), bool, sharding=make_single_device_sharding(jax.local_devices(backend="cpu")[0]))

    def known(options: Options) -> bool:
        try:
            jax.jit(lax.optimization_barrier, compiler_options=options).lower(example).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = _CPU_OPTIONS | (_BRIEF_OPTIONS if brief else {})
    if known(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if known({name: value})}


def compiled_scan(job: Job, paths: int, mesh: Mesh, key: np.ndarray) -> Callable[[np.ndarray], Tree]:
    """From a chunk for each device, `(devices, 2)`, to the records of all of them."""
    program = job.program
    arguments = (job.inputs, key)
    # Handed over with each call, small arrays reach a CPU sooner than they can be placed there.
    small = all(isinstance(leaf, np.ndarray) and leaf.nbytes < 2**20 for leaf in jax.tree.leaves(arguments))
    if not (small and mesh.size == 1 and mesh.devices.flat[0].platform == "cpu"):
        arguments = replicate(arguments, mesh)
    target = Target(
        mesh, job.brief, isinstance(program.mechanism, Table) and isinstance(program.transform, Blend | None)
    )
    executable = compiled(
        scan_on_mesh, (program, paths, mesh), (*arguments, np.zeros((mesh.size, 2), np.int32)), target
    )
    return lambda chunks: executable(*arguments, replicate(chunks, mesh) if mesh.size > 1 else chunks)


def scan_on_mesh(program: Program, paths: int, mesh: Mesh, inputs: Inputs, key: jax.Array, chunks: jax.Array) -> Tree:
    if mesh.size == 1:
        return run_paths(program, paths, inputs, key, chunks[0])

    def on_device(inputs: Inputs, key: jax.Array, chunks: jax.Array) -> Tree:
        return run_paths(program, paths, inputs, key, chunks[lax.axis_index(AXIS)])

    everywhere = PartitionSpec()
    by_device = PartitionSpec(AXIS)
    return jax.shard_map(on_device, mesh=mesh, in_specs=everywhere, out_specs=by_device, check_vma=False)(
        inputs, key, chunks
    )


def replicate(tree: Tree, mesh: Mesh) -> Tree:
    """A copy on every device of the mesh, in JAX's current precision."""
    everywhere = NamedSharding(mesh, PartitionSpec())
    if everywhere.is_fully_addressable:
        return jax.device_put(tree, everywhere)

    def place(value: Tensor) -> jax.Array:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(place(jax.random.key_data(value)), impl=jax.random.key_impl(value))
        host = np.asarray(value)
        host = host.astype(jax.dtypes.canonicalize_dtype(host.dtype), copy=False)
        return jax.make_array_from_callback(host.shape, everywhere, host.__getitem__)

    return jax.tree.map(place, tree)
