"""Compile the scan and its reduction, once for each program and shape."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding
from jax.stages import Compiled

from srsb_jax.aliases import Tree
from srsb_jax.computing.jax_settings import own_settings
from srsb_jax.engine.job import Effort, Job
from srsb_jax.engine.placing import handed_over, placed, replicate
from srsb_jax.engine.reducing import Packed, Records, Reduction, reduce, unreduced
from srsb_jax.engine.replays import run_with_replays
from srsb_jax.engine.scan import Inputs, Program
from srsb_jax.estimators.recording import Trace
from srsb_jax.kernels.meshes import by_device

AXIS = "paths"
Options = dict[str, int | str]
Shapes = tuple[tuple[tuple[int, ...], Any], ...]  # with their dtypes
# From a chunk for each device, `(devices, 2)`, to the trace of them all and what `reduce` made of it, if anything.
Scan = Callable[[np.ndarray], tuple[Trace, Packed | None]]

_FEWEST_REDUCED = 8  # paths; for fewer, some CPUs add in another order, and the last digit would depend on the chunks
_HARMFUL_PASSES = (
    "cpu-parallel-task-assigner",  # chunks keep every core busy, and threads inside one nearly double the CPU time
    "tree_reduction_rewriter",  # sums are five times as fast when they are not cut into trees
    "cse_barrier_expander",  # it would remove our barriers
    "small-while-loop-hoisting",  # a barrier in a loop that it takes aborts the process
)
_CPU_OPTIONS: Options = {
    "xla_cpu_prefer_vector_width": 512,  # the default stops at 256 bits
    "xla_disable_hlo_passes": ",".join(_HARMFUL_PASSES),
    "xla_cpu_experimental_ynn_fusion_type": "",  # library reductions, which run on a thread pool
    "xla_cpu_multi_thread_eigen": False,
    "xla_backend_optimization_level": 1,  # compiles a quarter faster, and runs as fast
}
_OLDER_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
_BY_EFFORT: dict[Effort, Options] = {
    Effort.FULL: {},
    Effort.HALF: _OLDER_EMITTERS,
    Effort.LEAST: _OLDER_EMITTERS | {"xla_backend_optimization_level": 0},
}


class _Signature(NamedTuple):
    """All that a compiled scan depends on."""

    program: Program
    paths: int
    structure: Hashable  # of the arguments
    shapes: Shapes


def mesh_of(device: jax.Device) -> Mesh:
    return Mesh(np.array([device]), (AXIS,))


@own_settings()
def compiled_scan(job: Job, paths: int, mesh: Mesh, key: np.ndarray, reduction: Reduction | None = None) -> Scan:
    """Threads can share it."""
    executable = compile_job(job, paths, mesh)
    recorders = job.program.recorders
    if reduction is not None:
        shapes = Records.of(dict(zip(recorders, executable.out_info, strict=True)))
        reducing = compile_reduction(reduction, shapes, job.periods, mesh)
        with jax.enable_x64(True):
            reduction = handed_over(reduction, mesh)
    arguments = placed(job.inputs, mesh), handed_over(key, mesh)

    def execute(chunks: np.ndarray) -> tuple[Trace, Packed | None]:
        records = executable(*arguments, replicate(chunks, mesh) if mesh.size > 1 else chunks)
        trace = dict(zip(recorders, records, strict=True))
        if reduction is None:
            return trace, None
        with jax.enable_x64(True):
            return unreduced(trace), reducing(reduction, Records.of(trace))

    return execute


def compile_job(job: Job, paths: int, mesh: Mesh) -> Compiled:
    """A function of the job's inputs, a key and the chunks."""
    leaves, structure = jax.tree.flatten((job.inputs, np.zeros(2, np.uint32), np.zeros((mesh.size, 2), np.int32)))
    shapes = tuple(
        (leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)) for leaf in leaves
    )
    return _compile(_Signature(job.program, paths, structure, shapes), mesh, job.effort)


@lru_cache(maxsize=64)
def _compile(signature: _Signature, mesh: Mesh, effort: Effort) -> Compiled:
    platform = mesh.devices.flat[0].platform
    everywhere = NamedSharding(mesh, PartitionSpec())
    shapes = [jax.ShapeDtypeStruct(*each, sharding=everywhere) for each in signature.shapes]
    arguments = jax.tree.unflatten(signature.structure, shapes)

    def scan(*arguments: Tree) -> Tree:
        return _scan_on_mesh(signature.program, signature.paths, mesh, *arguments)

    return jax.jit(scan, compiler_options=compiler_options(platform, effort)).lower(*arguments).compile()


def compile_reduction(reduction: Reduction, records: Records, periods: int, mesh: Mesh) -> Compiled:
    """A function of the reduction and of records with these shapes, which each device applies to its own paths."""
    leaves, structure = jax.tree.flatten((reduction, records))
    return _compile_reduction(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), periods, mesh)


@lru_cache(maxsize=64)
def _compile_reduction(structure: Hashable, shapes: Shapes, periods: int, mesh: Mesh) -> Compiled:
    """Always with the same effort, so that it rounds alike whichever program made the records."""

    def summarize(reduction: Reduction, records: Records) -> Tree:
        paths = len(records.faults)
        if paths >= _FEWEST_REDUCED:
            return reduce(reduction, records, periods)
        repeated = jax.tree.map(lambda part: part[np.arange(_FEWEST_REDUCED) % paths], records)
        packed = lax.optimization_barrier(reduce(reduction, lax.optimization_barrier(repeated), periods))
        return replace(packed, values=packed.values[:paths])

    specs = PartitionSpec(), PartitionSpec(AXIS if mesh.size > 1 else None)
    function = summarize
    if mesh.size > 1:
        function = by_device(summarize, specs, specs[1], mesh)
    options = compiler_options(mesh.devices.flat[0].platform, Effort.HALF)
    shardings = tuple(NamedSharding(mesh, spec) for spec in specs)
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in shapes])
        return jax.jit(function, in_shardings=shardings, compiler_options=options).lower(*arguments).compile()


def forget_programs() -> None:
    """Those that this process has compiled."""
    _compile.cache_clear()
    _compile_reduction.cache_clear()


def _scan_on_mesh(program: Program, paths: int, mesh: Mesh, inputs: Inputs, key: jax.Array, chunks: jax.Array) -> Tree:
    if mesh.size == 1:
        return run_with_replays(program, paths, inputs, key, chunks[0])

    def on_device(inputs: Inputs, key: jax.Array, chunks: jax.Array) -> Tree:
        return run_with_replays(program, paths, inputs, key, chunks[lax.axis_index(AXIS)])

    return by_device(on_device, PartitionSpec(), PartitionSpec(AXIS), mesh)(inputs, key, chunks)


@cache
def compiler_options(platform: str, effort: Effort = Effort.FULL) -> Options | None:
    """For our programs alone. XLA's options come and go, so those that this release does not know are left out."""
    if platform != "cpu":
        return None
    example = jax.ShapeDtypeStruct((), bool, sharding=make_single_device_sharding(jax.local_devices(backend="cpu")[0]))

    def are_known(options: Options) -> bool:
        try:
            jax.jit(lax.optimization_barrier, compiler_options=options).lower(example).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = _CPU_OPTIONS | _BY_EFFORT[effort]
    if are_known(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if are_known({name: value})}
