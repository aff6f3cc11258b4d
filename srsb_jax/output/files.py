"""Writing a file so that it is there whole or not at all."""

import glob
import os
import stat
from contextlib import suppress
from pathlib import Path

from srsb_jax.errors import InputError


def check_writable(path: Path) -> None:
    """Fail before the work is done, not after it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.is_symlink():
        folder = Path(os.path.realpath(path)).parent
    else:
        folder = path.parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"The folder {folder} does not exist or cannot be written to. Choose another path.")


def write_whole(path: Path, content: bytes, *, replace: bool = True, private: bool = False) -> None:
    """Write beside `path`, flush to disk, then move into place. Without `replace`, raise `FileExistsError`.

    A symbolic link is followed, and a file that is replaced keeps its permissions and, if possible, its owner.
    """
    check_writable(path)
    path = Path(os.path.realpath(path))
    before = path.stat() if replace and path.exists() else None
    if before and not stat.S_ISREG(before.st_mode):  # a pipe or a device
        path.write_bytes(content)
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    draft.unlink(missing_ok=True)
    _remove_abandoned_drafts(path)
    try:
        with open(
            draft, "xb", opener=lambda name, how: os.open(name, how, 0o600 if private or before else 0o666)
        ) as file:
            file.write(content)
            file.flush()
            _sync(file.fileno())
        if before:
            for owner in ((-1, before.st_gid), (before.st_uid, -1)):
                with suppress(AttributeError, OSError):
                    os.chown(draft, *owner)
            with suppress(OSError):  # some file systems have no permissions
                draft.chmod(stat.S_IMODE(before.st_mode))
        (os.replace if replace else _move_to_new_name)(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # the file is in place, and not every folder can be opened or synced
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _remove_abandoned_drafts(path: Path) -> None:
    """Those that a killed process left. Only POSIX can ask whether a process lives without disturbing it."""
    if os.name != "posix":
        return
    for draft in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
        writer = draft.name[len(path.name) + 2 : -len(".part")]
        with suppress(OSError, OverflowError, ValueError):
            try:
                os.kill(int(writer), 0)
            except ProcessLookupError:
                draft.unlink()


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    with suppress(ImportError, AttributeError, OSError):  # on macOS, fsync stops at the drive's cache
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # type: ignore[attr-defined]


def _move_to_new_name(draft: Path, path: Path) -> None:
    """Fails if the name exists, even when two processes race for it."""
    try:
        os.link(draft, path)
    except OSError:  # the name exists, or the file system has no links
        path.open("x").close()
        os.replace(draft, path)
