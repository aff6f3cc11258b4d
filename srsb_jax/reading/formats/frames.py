"""Typed tables: a pandas frame, any frame that offers an Arrow stream, JSON and Parquet."""

import json
import re
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.aliases import Json
from srsb_jax.data.limits import MOST_CELLS
from srsb_jax.errors import InputError, some
from srsb_jax.reading.table import Column, Table, cell_text, from_arrow, from_cells, label_text


def from_pandas(frame: pd.DataFrame) -> Table:
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("The DataFrame has several levels of column names. Select or flatten them to one.")
    index = frame.index
    only_counts = not any(index.names) and pd.api.types.is_integer_dtype(index)
    levels = range(0 if only_counts else index.nlevels)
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
        if not hasattr(source, "__arrow_c_stream__"):
            source = source.collect()
        table = pa.RecordBatchReader.from_stream(source).read_all()
    except (pa.ArrowException, OSError, TypeError) as error:
        raise InputError(
            f"The {type(source).__name__} cannot be read as a table ({error}). Give a whole frame."
        ) from None
    return _from_schema(table.schema, table.num_rows, table.column)


def from_json(text: bytes) -> Table:
    """An array of rows, a row on each line, or an object of columns."""
    by_lines = re.match(rb'\s*\{\s*"[^"]*"\s*:\s*[^\s\[{]|\s*\{.*\}\s*\n\s*\{', text)
    forms = 'Give an array of rows, like [{"geo": "a", "date": "2025-03-01", "sales": 5}], or a row on each line.'
    try:
        rows = [json.loads(line) for line in text.splitlines() if line.strip()] if by_lines else json.loads(text)
        frame = pd.DataFrame(rows, dtype=object)
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"The JSON cannot be read as a table ({error}). {forms}") from None
    if frame.shape[1] < 2 or pd.api.types.is_integer_dtype(frame.columns):
        raise InputError(f"The JSON has no rows with named values. {forms}")
    return from_pandas(frame.reset_index(drop=True))


def from_parquet(content: memoryview) -> Table:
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
        schema = file.schema_arrow
        rows = file.metadata.num_rows
        if rows <= MOST_CELLS:
            table = _from_schema(schema, rows, column)
        else:
            table = None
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
    places = [
        place
        for place in places
        if place not in unnamed or not pa.types.is_integer(schema.types[place]) or _frequency(schema, place)
    ]

    @cache
    def column(place: int) -> Column:
        if place < len(ranges):
            return _range_index(ranges[place], rows)
        place = places[place - len(ranges)]
        values = read(place)
        if pa.types.is_integer(values.type) and (frequency := _frequency(schema, place)):
            return _period_starts(values, frequency)
        return from_arrow(values)

    names = [str(each["name"]) for each in ranges]
    names += ["" if place in unnamed else schema.names[place].strip() for place in places]
    return Table(names, column, column)


def _range_index(described: Json, rows: int) -> Column:
    labels = np.arange(described["start"], described["stop"], described["step"])
    if len(labels) != rows:
        raise InputError(
            f"The index {some([described['name']])} was saved as a range of {len(labels):,} labels, but the table now "
            f"has {rows:,} rows, so its labels are lost. Call reset_index() before you convert the DataFrame."
        )
    return pa.array(labels)


def _frequency(schema: pa.Schema, place: int) -> str | None:
    """That of a column of pandas periods. A process that has not yet converted any is given their ordinals."""
    about = schema.field(place).metadata or {}
    if about.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(about[b"ARROW:extension:metadata"])["freq"])
    for described in (schema.pandas_metadata or {}).get("columns", []):
        if described.get("field_name") == schema.names[place]:
            kind = re.fullmatch(r"period\[(.+)\]", str(described.get("numpy_type")))
            return kind[1] if kind else None
    return None


def _period_starts(ordinals: Column, frequency: str) -> Column:
    known = pc.fill_null(ordinals.cast(pa.int64()), pd.NaT.value).to_numpy(zero_copy_only=False)
    try:
        return pa.array(pd.PeriodIndex.from_ordinals(known, freq=frequency).start_time)
    except ValueError:
        raise InputError(f"Periods of frequency {frequency!r} cannot be read. Save them as timestamps.") from None
