"""Any supported source to a `Table`. A file's kind is told by its first bytes, not by its name."""

import io
import mmap
import os
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, cast

import pandas as pd

from srsb_jax.aliases import TableSource
from srsb_jax.errors import InputError
from srsb_jax.reading.formats.compression import check_bytes, unpacked
from srsb_jax.reading.formats.decoding import to_utf8
from srsb_jax.reading.formats.delimited import read_delimited
from srsb_jax.reading.formats.frames import from_pandas, from_parquet, from_stream, offers_arrow
from srsb_jax.reading.formats.workbook import read_workbook
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.table import Table

# From this size a file is copied on all cores into a buffer, of which only what `bytes` and `mmap` share may be used.
_MAPPED_BYTES = 2**24


def load(source: TableSource, options: ReadOptions, notes: list[str]) -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        return from_pandas(source)
    if offers_arrow(source):
        return from_stream(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, or a frame of pandas, Polars, PyArrow or DuckDB."
        )
    path = Path(source).expanduser()
    content = _content(path)
    if not re.search(rb"\S", content):
        raise InputError(f"{path} is empty. Check the export.")
    wanted = [name for name in (options.unit, options.period) if name]
    head = content[:16]
    if head.startswith(b"PAR1"):
        return from_parquet(content)
    if head.startswith(b"PK\x03\x04"):
        return read_workbook(content, options.sheet, wanted, notes)
    if head.startswith(b"SQLite format 3"):
        raise InputError(f"{source} is a database, not a table. For an experiment's record, use `srsb export`.")
    return read_delimited(to_utf8(content, options.encoding, notes), wanted, notes)


def _content(path: Path) -> bytes:
    """Unpacked. It is a copy, because a mapped file that is cut short under the reader would end the process."""
    try:
        with path.open("rb") as file:
            before = os.fstat(file.fileno())
            check_bytes(before.st_size, path)
            stream: IO[bytes] = file if file.seekable() else io.BytesIO(file.read())
            content = unpacked(stream, path)
            if content is None:
                stream.seek(0)
                large = before.st_size >= _MAPPED_BYTES and hasattr(os, "preadv")
                if large:
                    content = _copied(file.fileno(), before.st_size)
                else:
                    content = stream.read()
            after = os.fstat(file.fileno())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if path.is_file() and (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
        raise InputError(f"{path} changed while it was being read. Wait until the export has finished, and repeat.")
    return content


def _copied(descriptor: int, size: int) -> bytes:
    buffer = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    with suppress(AttributeError, OSError):
        buffer.madvise(mmap.MADV_HUGEPAGE)  # fresh small pages cost more than the copy

    def copy(start: int) -> None:
        stop = min(size, start + 2**24)
        while start < stop and (count := os.preadv(descriptor, [memoryview(buffer)[start:stop]], start)):
            start += count

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(copy, range(0, size, 2**24)))
    return cast(bytes, buffer)
