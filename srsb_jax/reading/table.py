"""A table before its values mean anything: named columns of text, or of the types that the source gave."""

import datetime
import decimal
import unicodedata
import zoneinfo
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError, counted, missing_package, some

Column: TypeAlias = pa.Array | pa.ChunkedArray
# From the first rows of a text or a sheet to the names of the columns, and the place of the first row of data.
HeaderFinder: TypeAlias = Callable[[list[list[str]]], tuple[list[str], int]]
# Cells of one of these sets of types make a typed column. Arrow would take other mixtures too, and change them.
_ALIKE = ({str}, {bool}, {int, float}, {bytes}, {decimal.Decimal}, {datetime.date}, {datetime.datetime, pd.Timestamp})


class Table(NamedTuple):
    """A column is converted when it is asked for, so one that is not used cannot be at fault."""

    names: list[str]
    column: Callable[[int], Column]
    labels: Callable[[int], Column]  # a column of names, in which a number is written as it is shown
    delimiter: str | None = None


def plain_name(name: object) -> str:
    """A header without its case, spacing and underscores."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("_", " ").casefold().lstrip("'").split())


def is_text(column: Column) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def is_time(column: Column) -> bool:
    return bool(pa.types.is_timestamp(column.type) or pa.types.is_date(column.type))


def as_text(column: Column) -> Column:
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"A column holds {column.type} values, which cannot be read. Choose another column.") from None


def narrowed(text: Column) -> Column:
    """With full-width digits and signs as the usual ones."""
    if pc.all(pc.string_is_ascii(text)).as_py() is not False:
        return text
    return pc.utf8_normalize(text, "NFKC")


def distinct(column: Column, with_null: bool = False) -> pa.DictionaryArray:
    """The column's different values as `dictionary`, and each row's place among them as `indices`."""
    if is_text(column) and not column.null_count and len(getattr(column, "chunks", [])) > 1:
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            return pa.concat_arrays(list(pool.map(pc.dictionary_encode, column.chunks)))
    encoded = pc.dictionary_encode(column, "encode" if with_null else "mask")
    if isinstance(encoded, pa.ChunkedArray):
        return encoded.combine_chunks()
    return encoded


def header_row(wanted: Sequence[str], notes: list[str], rows: list[list[str]]) -> tuple[list[str], int]:
    """The first row that names the wanted columns, or else the first that is as full as the data below a title."""
    names = set(map(plain_name, wanted))
    filled = [[at for at, cell in enumerate(row) if cell.strip()] for row in rows]
    header = next((i for i, row in enumerate(rows) if len(names) > 1 and names <= set(map(plain_name, row))), None)
    if header is None:
        counts = [len(places) for places in filled if len(places) > 1]
        if not counts:
            raise InputError(
                "The file has no table with two or more columns. Give columns for unit, period and outcome; or say "
                "what separates them, with `delimiter`."
            )
        usual = max(set(counts), key=lambda count: (counts.count(count), count))
        # A saved DataFrame leaves the header of its index empty.
        header = next(i for i, at in enumerate(filled) if len(at) > 1 and len(at) + (at[0] == 1) >= usual)
    if above := [rows[index][places[0]] for index, places in enumerate(filled[:header]) if places]:
        notes.append(f"Left out {counted(len(above), 'row')} above the header: {some(above, 2)}.")
    return [name.strip() for name in rows[header]], header + 1


def label_text(value: object) -> str:
    """A typed cell as people would write it."""
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value, trim="-")
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex()
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(value)


def cell_text(value: object) -> str:
    """A typed cell among text cells. A fraction gets an exponent, so that no decimal convention can misread it."""
    if isinstance(value, float | np.floating | decimal.Decimal) and np.isfinite(float(value)) and value % 1:
        return np.format_float_scientific(float(value))
    return label_text(value)


def from_cells(cells: Sequence[object], spell: Callable[[object], str] = cell_text) -> Column:
    """An Arrow array, of text where the cells have no one type."""
    kinds = set(map(type, cells)) - {type(None), type(pd.NA), type(pd.NaT)}
    if kinds & _ALIKE[-1]:
        zones = {getattr(cell, "tzinfo", None) for cell in cells}
    else:
        zones = set()
    if any(kinds <= alike for alike in _ALIKE) and len(zones) < 2:
        try:
            return from_arrow(pa.array(cells, from_pandas=True))
        except (pa.ArrowException, OverflowError, ValueError):
            pass
    return pa.array([spell(cell).encode(errors="replace") for cell in cells], pa.string())


def require_time_zones() -> None:
    """A bare machine may have no database of them."""
    try:
        zoneinfo.ZoneInfo("UTC")
    except zoneinfo.ZoneInfoNotFoundError:
        raise InputError(f"This machine knows no time zones: {missing_package('tzdata')}.") from None


def from_arrow(column: Column) -> Column:
    """In one of the few types that the reader works on: text, numbers, truth values and times."""
    kind = column.type
    types = pa.types
    if types.is_dictionary(kind):
        if isinstance(column, pa.ChunkedArray):
            chunks = column.chunks
        else:
            chunks = [column]
        if not chunks:
            return pa.chunked_array([], pa.string())
        return pa.chunked_array([from_arrow(chunk.dictionary).take(chunk.indices) for chunk in chunks])
    if types.is_null(kind) or types.is_string_view(kind):
        return column.cast(pa.large_string())
    if types.is_float16(kind):
        return column.cast(pa.float32())
    if getattr(kind, "tz", None):
        require_time_zones()
    plain = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    if is_text(column) or is_time(column) or any(test(kind) for test in plain):
        return column
    if types.is_nested(kind) or types.is_duration(kind) or types.is_interval(kind):
        raise InputError(f"A column holds {kind} values, not names, dates or numbers. Choose another column.")
    if types.is_time(kind):
        return as_text(column.cast(pa.time64("us"), safe=False))
    if isinstance(kind, pa.BaseExtensionType):  # such as UUIDs, and the periods of pandas
        if kind.extension_name.startswith("pandas"):
            cells = column.to_pandas().tolist()
        else:
            cells = column.to_pylist()
        return pa.array(list(map(label_text, cells)), pa.string())
    encoded = distinct(column.cast(pa.large_binary()))
    return pa.array(list(map(label_text, encoded.dictionary.to_pylist())), pa.string()).take(encoded.indices)
