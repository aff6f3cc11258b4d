"""Any supported source to a `Table`. A file's kind is told by its first bytes, not by its name."""

import gzip
import io
import mmap
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from srsb_jax.errors import InputError, some
from srsb_jax.reading.decoding import to_utf8
from srsb_jax.reading.delimited import read_delimited
from srsb_jax.reading.options import MOST_BYTES, MOST_CELLS, ReadOptions
from srsb_jax.reading.table import Table, cell_text, from_frame, header_row, typed_column

# From this size a file is mapped, not copied. What takes its content may use only what `bytes` and `mmap` share.
_MAPPED_BYTES = 2**24


def load(source: Any, options: ReadOptions, notes: list[str]) -> Table:
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot read a {type(source).__name__}. Give a file's path or a DataFrame.")
    content = _content(Path(source).expanduser())
    wanted = [name for name in (options.unit, options.period) if name]
    head = content[:16]
    if head.startswith(b"PAR1"):
        return _parquet(content)
    if head.startswith(b"PK\x03\x04"):
        return _workbook(content, options.sheet, wanted)
    if head.startswith(b"SQLite format 3"):
        raise InputError(f"{source} is a database, not a table. For an experiment's record, use `srsb export`.")
    return read_delimited(to_utf8(content, options.encoding, notes), wanted)


def _content(path: Path) -> bytes:
    too_large = InputError(
        f"{path} holds more than {MOST_BYTES // 2**30} GiB. Aggregate it to units and periods first."
    )
    try:
        if (size := path.stat().st_size) > MOST_BYTES:
            raise too_large
        with path.open("rb") as raw:
            content: Any = raw.read() if size < _MAPPED_BYTES else mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
        if content[:2] == b"\x1f\x8b":
            unpacked = io.BytesIO()
            with gzip.open(io.BytesIO(content)) as file:
                while block := file.read(2**26):
                    if unpacked.write(block) and unpacked.tell() > MOST_BYTES:
                        raise too_large
            content = unpacked.getvalue()
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is a damaged or incomplete gzip file. Export or copy it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if not re.search(rb"\S", content):
        raise InputError(f"{path} is empty. Check the export.")
    return content


def _parquet(content: bytes) -> Table:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows > MOST_CELLS:
            raise InputError(f"The file has more than {MOST_CELLS:,} rows. Aggregate it to units and periods first.")
        return from_frame(file.read().to_pandas(date_as_object=False))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged or incomplete ({error}). Export or copy it again.") from None


def _workbook(content: bytes, sheet: str | None, wanted: Sequence[str]) -> Table:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are of no use here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            sheets = {page.title: _rows(page) for page in book.worksheets if sheet in (None, page.title)}
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, ValueError, SyntaxError):
        raise InputError(
            "The file is a zip archive but no readable .xlsx workbook. Unpack it, or save it again."
        ) from None
    # A sheet with a single column is a cover or a note.
    tables = [rows for rows in sheets.values() if any(sum(cell is not None for cell in row) > 1 for row in rows)]
    if len(tables) != 1:
        raise InputError(f"Found {len(tables)} tables in the workbook. Choose one with --sheet: {some(titles, 20)}.")
    width = max(map(len, tables[0]))
    rows = [[*row, *[None] * (width - len(row))] for row in tables[0]]
    texts = [[cell_text(cell) for cell in row] for row in rows[:200]]
    header = header_row(texts, wanted)
    columns = [typed_column([row[place] for row in rows[header + 1 :]]) for place in range(width)]
    return Table([name.strip() for name in texts[header]], columns)


def _rows(page: Any) -> list[tuple[Any, ...]]:
    page.reset_dimensions()  # some programs write a wrong size, and rows beyond it would be lost
    return [row for row in page.iter_rows(values_only=True) if any(cell is not None for cell in row)]
