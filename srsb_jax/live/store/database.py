"""The experiment's SQLite file: its format, and opening it safely."""

import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath

from srsb_jax.errors import InputError, warn
from srsb_jax.output.files import write_whole

# The tables are those of format 2. The settings may have neighbours from 3 on, a forecast from 4 on, crossovers or a
# scheme from 5 on, and guardrails, segments, a cap or phases from 6 on.
FORMAT = 6
_WITH_EVENTS = 2
APPLICATION_ID = int.from_bytes(b"SRSB")
_SECONDS_TO_WAIT = 300
_SECONDS_OF_SILENCE = 2

# Format 1 lacks this table, and gets it with its next write.
_EVENTS = "CREATE TABLE events (entry INTEGER PRIMARY KEY, kind TEXT NOT NULL, json TEXT NOT NULL)"
# Rows are only ever added. Each belongs to a log entry, whose digest covers them and all earlier entries.
# Periods count from 0; the history has negative ones.
_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE settings (json TEXT NOT NULL);
CREATE TABLE log (entry INTEGER PRIMARY KEY, kind TEXT NOT NULL, time TEXT NOT NULL, digest TEXT NOT NULL);
CREATE TABLE observations (
    name TEXT NOT NULL, period INTEGER NOT NULL, unit INTEGER NOT NULL, entry INTEGER NOT NULL, value REAL NOT NULL,
    PRIMARY KEY (name, period, unit, entry)
) WITHOUT ROWID;
CREATE TABLE assignments (
    period INTEGER PRIMARY KEY, entry INTEGER NOT NULL, treatment TEXT NOT NULL, balance TEXT NOT NULL,
    sampler INTEGER NOT NULL
);
{_EVENTS};
"""


def check_new(path: Path) -> None:
    for taken in (path, path.with_name(f"{path.name}-journal")):
        if taken.exists() or taken.is_symlink():
            raise InputError(f"{taken} already exists, and start never overwrites. Choose another name.", code="exists")


@contextmanager
def create(path: Path) -> Iterator[sqlite3.Connection]:
    """An empty database, which appears at `path` whole or not at all. It holds the seed, so it is private."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / "draft"
        with _explained(path), closing(sqlite3.connect(draft, isolation_level=None)) as connection:
            connection.executescript(f"PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF; {_SCHEMA} BEGIN;")
            yield connection
            connection.execute("COMMIT")
        check_new(path)
        try:
            write_whole(path, draft.read_bytes(), replace=False, private=True)
        except FileExistsError:
            check_new(path)
            raise


@contextmanager
def transaction(path: Path, *, write: bool = False) -> Iterator[sqlite3.Connection]:
    """One consistent view. With `write`, other writers wait, and all is on disk or undone when the block ends."""
    if not path.is_file():
        raise InputError(
            f"There is no experiment at {path}. Check the path, or create one with `srsb start`.", code="no_experiment"
        )
    uri = address(path.resolve())
    # A first look that cannot write: merely opening another program's database may recover or checkpoint it.
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(f"{uri}?immutable=1", uri=True)) as peek:
        _check_format(path, peek)
    with (
        _explained(path),
        closing(sqlite3.connect(f"{uri}?mode=rw", uri=True, timeout=0.1, isolation_level=None)) as connection,
    ):
        begin = "BEGIN IMMEDIATE" if write else "BEGIN"
        _patiently(path, connection, "PRAGMA synchronous = EXTRA", "PRAGMA fullfsync = ON", begin, "PRAGMA page_count")
        _check_format(path, connection)
        # In WAL mode the latest pages are in another file.
        logged = connection.execute("PRAGMA journal_mode").fetchone()[0] == "wal"
        if not logged and path.stat().st_size < _pragma(connection, "page_count") * _pragma(connection, "page_size"):
            raise damaged(path, "its end is cut off")
        yield connection
        _patiently(path, connection, "COMMIT")


def has_events(connection: sqlite3.Connection) -> bool:
    return _pragma(connection, "user_version") >= _WITH_EVENTS


def migrate(connection: sqlite3.Connection) -> None:
    """Within the transaction of a write, so that both happen or neither."""
    if not has_events(connection):
        connection.execute(_EVENTS)
        connection.execute(f"PRAGMA user_version = {_WITH_EVENTS}")


def require_format(connection: sqlite3.Connection) -> None:
    """Before a write that earlier releases would pass over, and so misread the file."""
    migrate(connection)
    connection.execute(f"PRAGMA user_version = {FORMAT}")


def address(path: PurePath) -> str:
    """SQLite takes no host in a URI, so the server of a Windows network path goes into its path."""
    uri = path.as_uri()
    if uri.startswith("file:///"):
        return uri
    return f"file://{uri.removeprefix('file:')}"


def _patiently(path: Path, connection: sqlite3.Connection, *statements: str) -> None:
    """SQLite's own wait for a lock would be silent, and deaf to Ctrl-C."""
    began = time.monotonic()
    told = False
    waiting = list(statements)
    while waiting:
        try:
            connection.execute(waiting[0]).fetchall()
            del waiting[0]
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise
            if (waited := time.monotonic() - began) > _SECONDS_TO_WAIT:
                raise TimeoutError(
                    f"{path} is still locked by another program. Nothing was changed. Close that program, such as a "
                    "database browser, or let it finish; then repeat the command."
                ) from None
            if waited > _SECONDS_OF_SILENCE and not told:
                warn([f"Waiting for another program that has locked {path}. Ctrl-C stops, and changes nothing."])
                told = True
            time.sleep(0.01)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
            raise damaged(path, str(error)) from None
        raise OSError(
            f"{path} could not be used: {error}. What it held is safe. Check the disk's free space and the file's "
            "permissions, then repeat the command."
        ) from None


def damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged or not an experiment ({cause}). It was left untouched; restore it from a backup.",
        code="damaged",
    )


def _pragma(connection: sqlite3.Connection, name: str) -> int:
    return int(connection.execute(f"PRAGMA {name}").fetchone()[0])


def _check_format(path: Path, connection: sqlite3.Connection) -> None:
    if _pragma(connection, "application_id") != APPLICATION_ID:
        raise InputError(f"{path} is not an srsb experiment, and was left untouched. Give a file made by `srsb start`.")
    if (version := _pragma(connection, "user_version")) > FORMAT:
        raise InputError(
            f"{path} has format {version}, newer than this release's {FORMAT}. Upgrade srsb-jax to open it."
        )
