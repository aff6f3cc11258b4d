"""Compile once for each program and shape."""

from collections.abc import Callable, Hashable
from functools import cache, lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding
from jax.stages import Compiled

from srsb_jax.aliases import Tree
from srsb_jax.engine.job import Job
from srsb_jax.engine.scan import Inputs, Program, run_paths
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


def compiled(
    function: Callable[..., Tree], static: tuple[Hashable, ...], arguments: tuple[Tree, ...], *, brief: bool = False
) -> Compiled:
    """`function(*static, *arguments)` as a function of arguments like these. Threads can share it.

    A `brief` program runs for less time than it takes to compile.
    """

    def shape_of(leaf: Tensor) -> jax.ShapeDtypeStruct:
        if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding, weak_type=leaf.weak_type)
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))

    leaves, structure = jax.tree.flatten(arguments)
    return _compile(function, static, structure, tuple(map(shape_of, leaves)), brief)


@lru_cache(maxsize=64)
def _compile(
    function: Callable[..., Tree],
    static: tuple[Hashable, ...],
    structure: Hashable,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
    brief: bool,
) -> Compiled:
    placed = [shape.sharding for shape in shapes if shape.sharding is not None]
    platform = next(iter(placed[0].device_set)).platform if placed else jax.default_backend()
    jitted = jax.jit(function, static_argnums=range(len(static)), compiler_options=compiler_options(platform, brief))
    return jitted.lower(*static, *jax.tree.unflatten(structure, shapes)).compile()


@cache
def compiler_options(platform: str, brief: bool = False) -> Options | None:
    """For our programs alone. XLA's options come and go, so those that this release does not know are left out."""
    if platform != "cpu":
        return None
    example = jax.ShapeDtypeStruct((), bool, sharding=SingleDeviceSharding(jax.local_devices(backend="cpu")[0]))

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
    *fixed, chunks = replicate((job.inputs, key, np.zeros((mesh.size, 2), np.int32)), mesh)
    executable = compiled(scan_on_mesh, (job.program, paths, mesh), (*fixed, chunks), brief=job.brief)
    return lambda chunks: executable(*fixed, replicate(chunks, mesh))


def scan_on_mesh(program: Program, paths: int, mesh: Mesh, inputs: Inputs, key: jax.Array, chunks: jax.Array) -> Tree:
    if mesh.size == 1:
        return run_paths(program, paths, inputs, key, chunks[0])

    def on_device(inputs: Inputs, key: jax.Array, chunks: jax.Array) -> Tree:
        return run_paths(program, paths, inputs, key, chunks[lax.axis_index(AXIS)])

    everywhere, by_device = PartitionSpec(), PartitionSpec(AXIS)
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
