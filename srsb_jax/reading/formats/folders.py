"""A folder of part files, as Spark and warehouses write a table. A subfolder named `key=value` gives a column."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.table import Column, Table, from_cells


def parts_of(folder: Path) -> list[Path]:
    """Without empty files, and without those that writers keep for themselves, such as `_SUCCESS`."""
    if any((folder / log).exists() for log in ("_delta_log", ".hoodie", "metadata")):
        raise InputError(f"{folder} is a versioned table, whose files hold old rows too. Export its current rows.")
    if (folder / "_temporary").exists():
        raise InputError(f"{folder} is still being written. Wait until the export has finished, and repeat.")
    files = [path for path in sorted(folder.rglob("*")) if path.is_file() and path.stat().st_size]
    parts = [path for path in files if not any(name[0] in "._" and "=" not in name for name in _steps(folder, path))]
    if not parts:
        raise InputError(f"The folder {folder} has no part files. Give the table's own file or folder.")
    if len(kinds := {part.suffix.lower() for part in parts if part.suffix[1:].isalpha()}) > 1:
        raise InputError(f"The folder {folder} has files of several kinds: {some(sorted(kinds))}. Give one file.")
    return parts


def joined(folder: Path, parts: list[Path], read: Callable[[Path], Table], notes: list[str]) -> Table:
    tables = []
    for part in parts:
        try:
            tables.append(_with_keys(read(part), _steps(folder, part)[:-1]))
        except InputError as error:
            raise InputError(f"In the part {part}: {error}") from None
        if tables[-1].names != tables[0].names:
            raise InputError(
                f"The files {some([parts[0].name, part.name])} in {folder} have different columns or no header, so "
                "they are not parts of one table. Give one file."
            )
    notes[:] = [*dict.fromkeys(notes), f"Read {counted(len(parts), 'file')} of the folder as one table."]
    column = partial(_stacked, [table.column for table in tables])
    labels = partial(_stacked, [table.labels for table in tables])
    return Table(tables[0].names, cache(column), labels, tables[0].delimiter)


def _steps(folder: Path, path: Path) -> tuple[str, ...]:
    return path.relative_to(folder).parts


def _with_keys(table: Table, subfolders: tuple[str, ...]) -> Table:
    """The keys stay text, so that 007 keeps its zeros."""
    pairs = [[unquote(half) for half in name.split("=", 1)] for name in subfolders if "=" in name]
    keys = {key: value for key, value in pairs if key not in table.names}

    def column(own: Callable[[int], Column], place: int) -> Column:
        if place < len(table.names):
            return own(place)
        return pa.repeat([*keys.values()][place - len(table.names)], len(table.column(0)))

    return Table([*table.names, *keys], partial(column, table.column), partial(column, table.labels), table.delimiter)


def _stacked(parts: list[Callable[[int], Column]], place: int) -> Column:
    columns = [part(place) for part in parts]
    if len({column.type for column in columns}) > 1:
        return from_cells([cell for column in columns for cell in column.to_pylist()])
    return pa.concat_tables(pa.table([column], ["values"]) for column in columns)["values"]
