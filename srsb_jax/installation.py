"""Whether the package's source on disk is still the one that this process imported."""

import os
from pathlib import Path


def source_files() -> list[Path]:
    return sorted(Path(__file__).parent.rglob("*.py"))


def _stamps() -> list[tuple[object, ...]] | None:
    """Any write or replacement changes these. They are None while the files are being moved."""
    try:
        statuses = {path: os.stat(path) for path in source_files()}
    except OSError:
        return None
    return [(path, each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for path, each in statuses.items()]


# The package imports this module before any other that it compiles programs from.
_AT_IMPORT = _stamps()


def is_as_imported() -> bool:
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT
