"""Typed tables: a pandas frame, any frame that offers an Arrow stream, and Parquet."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from srsb_jax.aliases import Json
from srsb_jax.errors import InputError
from srsb_jax.reading.options import MOST_CELLS
from srsb_jax.reading.table import Column, Table, cell_text, from_arrow, from_cells, label_text


def from_pandas(frame: pd.DataFrame) -> Table:
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("The DataFrame has several levels of column names. Select or flatten them to one.")
    index = frame.index
    levels = range(index.nlevels) if any(index.names) or not pd.api.types.is_integer_dtype(index) else ()
    # A saved index has no header, and one that repeats a column adds nothing.
    parts = [(index.names[at], index.get_level_values(at)) for at in levels if index.names[at] not in frame.columns]
    parts += list(frame.items())

    def column(spell: Callable[[object], str], place: int) -> Column:
        values = pd.Series(parts[place][1])
        if isinstance(values.dtype, pd.CategoricalDtype):
            codes = values.cat.codes.to_numpy()
            return _converted(pd.Series(values.cat.categories), spell).take(pa.array(codes, mask=codes < 0))
        return _converted(values, spell)

    names = [label_text(name).strip() for name, _ in parts]
    return Table(names, cache(partial(column, cell_text)), partial(column, label_text))


def _converted(values: pd.Series, spell: Callable[[object], str]) -> Column:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if values.dtype != object or pd.api.types.infer_dtype(values) == "string":
        try:
            return from_arrow(pa.array(values, from_pandas=True))
        except (pa.ArrowException, TypeError, UnicodeError):
            pass
    return from_cells(values.tolist(), spell)


def offers_arrow(source: object) -> bool:
    return hasattr(source, "__arrow_c_stream__") or (hasattr(source, "collect") and hasattr(source, "collect_schema"))


def from_stream(source: Any) -> Table:
    """Polars, PyArrow, DuckDB and others. A lazy frame is run first."""
    try:
        source = source if hasattr(source, "__arrow_c_stream__") else source.collect()
        table = pa.RecordBatchReader.from_stream(source).read_all()
    except (pa.ArrowException, OSError, TypeError) as error:
        raise InputError(
            f"The {type(source).__name__} cannot be read as a table ({error}). Give a whole frame."
        ) from None
    return _from_schema(table.schema, table.num_rows, table.column)


def from_parquet(content: bytes) -> Table:
    from pyarrow import parquet

    def damaged(error: Exception) -> InputError:
        return InputError(f"The Parquet file is damaged or incomplete ({error}). Export or copy it again.")

    def column(place: int) -> Column:
        try:
            values = file.read([schema.names[place]], use_pandas_metadata=False).column(0)
            values.validate(full=True)
        except (pa.ArrowException, OSError, ValueError, IndexError) as error:
            raise damaged(error) from None
        if len(values) != file.metadata.num_rows:
            raise damaged(ValueError("its columns differ in length"))
        return values

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        schema, rows = file.schema_arrow, file.metadata.num_rows
        table = _from_schema(schema, rows, column) if rows <= MOST_CELLS else None
    except (pa.ArrowException, OSError, ValueError, TypeError, KeyError) as error:
        raise damaged(error) from None
    if table is None:
        raise InputError(f"The file has more than {MOST_CELLS:,} rows. Aggregate it to units and periods first.")
    return table


def _from_schema(schema: pa.Schema, rows: int, read: Callable[[int], Column]) -> Table:
    """The index that pandas saved comes first. One that only counts is described, and not stored."""
    indices: list[str | Json] = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = [each for each in indices if isinstance(each, dict) and each["name"] is not None]
    places = sorted(range(len(schema)), key=lambda place: schema.names[place] not in indices)
    unnamed = [place for place in places if schema.names[place].startswith("__index_level_")]
    places = [place for place in places if place not in unnamed or not pa.types.is_integer(schema.types[place])]

    @cache
    def column(place: int) -> Column:
        if place < len(ranges):
            return pa.array(ranges[place]["start"] + ranges[place]["step"] * np.arange(rows))
        return from_arrow(read(places[place - len(ranges)]))

    names = [str(each["name"]) for each in ranges] + [
        "" if at in unnamed else schema.names[at].strip() for at in places
    ]
    return Table(names, column, column)
