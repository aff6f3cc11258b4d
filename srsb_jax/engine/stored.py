"""Compiled programs on disk, beside JAX's own cache and only when that is on.

JAX finds an entry by the traced program, and tracing ours takes longer than a short run. These entries are found by
what goes into the tracing, so they cannot serve programs that call a user's function.
"""

import hashlib
import os
import pickle
import platform
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.sharding import make_single_device_sharding
from jax.stages import Compiled

from srsb_jax import installation
from srsb_jax.files import write_whole

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


def stored_or_compiled(description: str, device: jax.Device, compile_anew: Callable[[str], Compiled]) -> Compiled:
    """`description` must tell this program from every other that the package can make.

    `compile_anew` is given an ending for the program's name.
    """
    folder = _folder()
    # Entries go by the source on disk. After an upgrade under a running process, that is not the source that runs.
    if folder is None or not installation.is_as_imported():
        return compile_anew("")
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    about = description, _software(), settings, device.id, device.device_kind, device.client.platform_version
    path = folder / f"srsb-{hashlib.sha256(repr(about).encode()).hexdigest()}"
    with suppress(Exception):  # an entry that is absent, damaged or unfit is replaced
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            if b"lapack" in content:  # JAX links LAPACK only when it lowers a call to it, and would crash without
                jax.jit(jax.numpy.linalg.cholesky).lower(
                    jax.ShapeDtypeStruct((1, 1), "float32", sharding=make_single_device_sharding(device))
                )
            code, inputs, outputs = pickle.loads(content[32:])
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, backend=device.client, execution_devices=[device]
            )

    least = jax.config.values[_LEAST_SECONDS]
    jax.config.update(_LEAST_SECONDS, float("inf"))  # or JAX would keep a second copy
    try:
        # A program that came out of JAX's cache loses its code when it is stored again. No entry has a new name.
        program = compile_anew(f"_{secrets.token_hex(8)}")
    finally:
        jax.config.update(_LEAST_SECONDS, least)
    if installation.is_as_imported():
        with suppress(Exception):
            content = pickle.dumps(serialize_executable.serialize(program))
            write_whole(path, hashlib.sha256(content).digest() + content)
    return program


def _folder() -> Path | None:
    """Loading an entry runs it, so the folder must be one that nobody else can write to."""
    settings = jax.config.values
    if settings["jax_enable_compilation_cache"] and (name := settings["jax_compilation_cache_dir"]):
        with suppress(OSError):
            status = os.stat(name)
            if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
                return Path(name)
    return None


@cache
def _software() -> str:
    """This package's source, the compiler, and the processor that it compiles for."""
    digest = hashlib.sha256(f"{jax.__version__} {jaxlib.__version__} {os.environ.get('XLA_FLAGS')}".encode())
    for source in installation.source_files():
        digest.update(source.read_bytes())
    processor = [platform.node(), platform.machine()]
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = [next(line for line in lines if line.startswith(("flags", "Features")))]
    return f"{digest.hexdigest()} {processor}"
