"""A table before its values mean anything: named columns of text, or of the types that the source gave."""

import datetime
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError


class Table(NamedTuple):
    names: list[str]
    columns: list[Any]  # Arrow arrays, which may be in chunks
    delimiter: str | None = None


def plain_name(name: object) -> str:
    """A header without its case, spacing and underscores."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("_", " ").casefold().lstrip("'").split())


def is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def distinct(column: Any) -> Any:
    """The column's different values as `dictionary`, and each row's place among them as `indices`."""
    encoded = pc.dictionary_encode(column)
    return encoded.combine_chunks() if isinstance(encoded, pa.ChunkedArray) else encoded


def header_row(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int:
    """The first row that names the wanted columns, or else the first that is as full as the data below a title."""
    names = {plain_name(name) for name in wanted}
    for index, row in enumerate(rows):
        if len(names) > 1 and names <= {plain_name(cell) for cell in row}:
            return index
    filled = [[place for place, cell in enumerate(row) if cell.strip()] for row in rows]
    counts = [len(places) for places in filled if len(places) > 1]
    if not counts:
        raise InputError("The file has no table with two or more columns. Give columns for unit, period and outcome.")
    usual = max(set(counts), key=lambda count: (counts.count(count), count))
    # A saved DataFrame leaves the header of its index empty.
    return next(i for i, places in enumerate(filled) if len(places) > 1 and len(places) + (places[0] == 1) >= usual)


def cell_text(value: Any) -> str:
    """A typed cell among text cells. A fraction gets an exponent, so that no decimal convention can misread it."""
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else np.format_float_scientific(value)
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def typed_column(values: Any) -> Any:
    """An Arrow array, of text where the values have no one type."""
    try:
        column = pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return pa.array([cell_text(value) for value in values], pa.string())
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.cast(pa.string()) if pa.types.is_null(column.type) else column


def from_frame(frame: pd.DataFrame) -> Table:
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("The DataFrame has several levels of column names. Select or flatten them to one.")
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        levels = [name for name in frame.index.names if name is not None and name in frame.columns]
        frame = frame.reset_index(drop=len(levels) == frame.index.nlevels, allow_duplicates=True)
    columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
    columns = [column.dt.start_time if isinstance(column.dtype, pd.PeriodDtype) else column for column in columns]
    return Table([cell_text(name).strip() for name in frame.columns], [typed_column(column) for column in columns])
