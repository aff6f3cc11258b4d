"""Traced programs on disk, by `jax.export`, in the folder of JAX's own cache and only when that is on.

JAX's cache holds the compiled code, but finds it by the traced program, and tracing ours takes longer than a short
run. These entries are found by what goes into the tracing, so they cannot serve programs that call a user's function.
"""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jaxlib
from jax import export

from srsb_jax import installation
from srsb_jax.aliases import Tree
from srsb_jax.estimators.totals import Totals
from srsb_jax.files import write_whole
from srsb_jax.kernels.base import Balance

_PREFIX = "srsb-"
_CHECKSUM = hashlib.sha256().digest_size
_MOST_BYTES = 64 * 2**20  # several hundred programs

for _record in (Totals, Balance):
    export.register_namedtuple_serialization(_record, serialized_name=f"srsb_jax/{_record.__name__}")


def exported(function: Callable[..., Tree], arguments: Tree, platform: str, description: str) -> Callable[..., Tree]:
    """`function`, from an earlier process's trace of it if there is one.

    Args:
        arguments: their shapes.
        description: must tell this program from every other that the package can make.
    """
    folder = _folder()
    # Entries go by the source on disk. After an upgrade under a running process, that is not the source that runs.
    if folder is None or not installation.is_as_imported():
        return function
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    about = repr((description, platform, _software(), settings))
    path = folder / (_PREFIX + hashlib.sha256(about.encode()).hexdigest())

    program = _load(path)
    if program is None:
        leaves, structure = jax.tree.flatten(arguments)
        of_leaves = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        program = export.export(of_leaves, platforms=[platform])(*shapes)
        if installation.is_as_imported():
            _store(path, program)
    return lambda *values: program.call(*jax.tree.leaves(values))


def _load(path: Path) -> export.Exported | None:
    """None for an entry that is absent or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_CHECKSUM:]).digest() == content[:_CHECKSUM]:
            with suppress(OSError):
                os.utime(path)  # the entries that were used longest ago go first
            return export.deserialize(bytearray(content[_CHECKSUM:]))
    return None


def _store(path: Path, program: export.Exported) -> None:
    """A cache that cannot be written costs only time."""
    with suppress(OSError, ValueError):
        content = bytes(program.serialize())
        write_whole(path, hashlib.sha256(content).digest() + content)
        _evict(path.parent)


def _evict(folder: Path) -> None:
    entries = {path: path.stat() for path in folder.glob(f"{_PREFIX}*")}
    kept_bytes = 0
    for path, status in sorted(entries.items(), key=lambda entry: -entry[1].st_mtime_ns):
        kept_bytes += status.st_size
        if kept_bytes > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _folder() -> Path | None:
    """An entry is a program that will run, so the folder must be one that nobody else can write to."""
    settings = jax.config.values
    name = settings["jax_compilation_cache_dir"]
    if not (settings["jax_enable_compilation_cache"] and name):
        return None
    with suppress(OSError):
        status = os.stat(name)
        if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            return Path(name)
    return None


@cache
def _software() -> str:
    """A hash of this package's source and of JAX's version."""
    digest = hashlib.sha256(f"{jax.__version__} {jaxlib.__version__}".encode())
    for source in installation.source_files():
        digest.update(source.read_bytes())
    return digest.hexdigest()
