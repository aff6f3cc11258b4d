"""Writing a file so that it is there whole or not at all."""

import os
from pathlib import Path

from srsb_jax.errors import InputError


def check_writable(path: Path) -> None:
    """Fail before the work is done, not after it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} does not exist or cannot be written to. Choose another path.")


def write_whole(path: Path, content: bytes, *, replace: bool = True) -> None:
    """Write beside `path`, flush to disk, then move into place. Without `replace`, raise `FileExistsError`."""
    check_writable(path)
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if replace else _move_to_new_name)(draft, path)
        if os.name == "posix":
            folder = os.open(path.parent, os.O_RDONLY)
            os.fsync(folder)
            os.close(folder)
    finally:
        draft.unlink(missing_ok=True)


def _move_to_new_name(draft: Path, path: Path) -> None:
    """Fails if the name exists, even when two processes race for it."""
    try:
        os.link(draft, path)
    except OSError:  # the name exists, or the file system has no links
        path.open("x").close()
        os.replace(draft, path)
