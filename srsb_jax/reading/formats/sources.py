"""Any supported source to a `Table`. A file's kind is told by its first bytes, not by its name."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa

from srsb_jax.aliases import TableSource
from srsb_jax.data.limits import MOST_BYTES
from srsb_jax.errors import InputError, some
from srsb_jax.reading.formats.delimited import read_delimited
from srsb_jax.reading.formats.folders import joined, parts_of
from srsb_jax.reading.formats.frames import from_json, from_pandas, from_parquet, from_stream, offers_arrow
from srsb_jax.reading.formats.workbook import read_workbook
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.table import HeaderFinder, Table, header_row

_OPENERS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_OTHER_PACKERS = {
    "Zstandard": b"\x28\xb5\x2f\xfd",
    "LZ4": b"\x04\x22\x4d\x18",
    "7-Zip": b"7z\xbc\xaf",
    "RAR": b"Rar!\x1a",
}
_STANDARD_INPUT = "Standard input"
# With further code pages to choose from, names in Western Windows files are misread.
_WINDOWS_ENCODINGS = ["cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


class _Piped(NamedTuple):
    content: bytes


def at_hand(source: TableSource) -> TableSource:
    """With the content of standard input in place of "-", so that it can be read more than once."""
    if not isinstance(source, str | os.PathLike) or os.fspath(source) != "-":
        return source
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError(
            "A - stands for standard input, but nothing is piped in. Give a file, or: your-export | srsb ..."
        )
    return _Piped(_within_limit_of_a_pipe(sys.stdin.buffer))


def _within_limit_of_a_pipe(stream: IO[bytes]) -> bytes:
    content = bytearray()
    while piece := stream.read(2**24):
        content += piece
        _check_size(len(content), _STANDARD_INPUT)
    if not content:
        raise InputError(
            "Standard input is empty. Check the program that writes to it. Only one table can come from there.",
            code="incomplete_file",
        )
    return bytes(content)


def load(source: TableSource, options: ReadOptions, notes: list[str], find_header: HeaderFinder | None = None) -> Table:
    """By default the header of a text or a workbook is the row that names the unit and the period."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        return from_pandas(source)
    if offers_arrow(source):
        return from_stream(source)
    wanted = [part for name in (options.unit, options.period) if name for part in name.split(",")]
    read = partial(_table, options=options, find_header=find_header or partial(header_row, wanted, notes), notes=notes)
    if isinstance(source := at_hand(source), _Piped):
        return read(_unpacked(io.BytesIO(source.content), _STANDARD_INPUT), _STANDARD_INPUT)
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not os.path.isdir(path):
            return read(_content(path), str(path))
        parts = parts_of(path)
        _check_size(sum(part.stat().st_size for part in parts), str(path))
        return joined(path, parts, lambda part: read(_content(part), str(part)), notes)
    if not hasattr(source, "read"):
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, an open file, or a frame of pandas, Polars, PyArrow "
            "or DuckDB."
        )
    try:
        content = source.read()
    except (OSError, ValueError) as error:
        raise InputError(f"The open file cannot be read ({error}). Open it with mode 'rb', or give its path.") from None
    if not content:
        raise InputError("The open file is empty, or at its end. Go back to its start with seek(0).")
    if isinstance(content, str):
        content = content.encode("utf-8-sig", "replace")
    return read(_unpacked(io.BytesIO(content), "The open file"), "The open file")


def _table(content: memoryview, name: str, options: ReadOptions, find_header: HeaderFinder, notes: list[str]) -> Table:
    if not re.search(rb"\S", content):
        raise InputError(f"{name} is empty. Check the export.", code="incomplete_file")
    head = bytes(content[:16])
    if head.startswith(b"PAR1"):
        return from_parquet(content)
    if head.startswith(b"PK\x03\x04"):
        return read_workbook(bytes(content), options.sheet, find_header)
    if head.startswith(b"SQLite format 3"):
        raise InputError(f"{name} is a database, not a table. For an experiment's record, use `srsb export`.")
    text = _as_utf8(content, options.encoding, notes)
    if re.match(rb'\s*(\[\s*[\[\]{]|\{\s*")', text):
        return from_json(bytes(text))
    return read_delimited(text, options.delimiter, find_header, notes)


def _content(path: Path) -> memoryview:
    try:
        before = path.stat()
        _check_size(before.st_size, str(path))
        with path.open("rb") as file:
            content = _unpacked(file if file.seekable() else io.BytesIO(file.read()), str(path))
        after = path.stat()
    except OSError as error:
        code = "incomplete_file" if isinstance(error, FileNotFoundError) else "bad_input"
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.", code=code) from None
    if path.is_file() and (before.st_size, before.st_mtime_ns) != (after.st_size, after.st_mtime_ns):
        raise InputError(
            f"{path} changed while it was being read. Wait until the export has finished, and repeat.",
            code="incomplete_file",
        )
    return content


def _check_size(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{name} holds more than {MOST_BYTES / 2**30:g} GiB. Aggregate it to units and periods first.")


def _unpacked(file: io.BufferedIOBase, name: str) -> memoryview:
    """What the file holds. A workbook is left to its own reader."""
    head = file.read(16)
    file.seek(0)
    for kind, mark in _OTHER_PACKERS.items():
        if head.startswith(mark):
            raise InputError(f"{name} is packed by {kind}. Unpack it, or pack it by gzip, bzip2, xz or zip.")
    kind = next((kind for kind, (mark, _) in _OPENERS.items() if re.match(mark, head)), "zip")
    try:
        if kind in _OPENERS:
            with _OPENERS[kind][1](file) as stream:
                return memoryview(_within_limit(stream, name))
        if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
            archive = zipfile.ZipFile(file)
            _check_size(sum(member.file_size for member in archive.infolist()), name)
            members = [member for member in archive.namelist() if not re.search(r"/$|__MACOSX|(^|/)\.", member)]
            if not any(member.startswith("xl/") for member in members):
                if len(members) == 1:
                    return memoryview(archive.read(members[0]))
                raise InputError(f"{name} holds {len(members)} files ({some(members)}). Unpack it, and give the table.")
    except InputError:
        raise
    except (EOFError, OSError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(
            f"{name} is a damaged or incomplete {kind} file. Export or copy it again.", code="incomplete_file"
        ) from None
    # Arrow reuses its own memory for the columns. Fresh memory costs more than the copy does.
    content = memoryview(pa.allocate_buffer(file.seek(0, io.SEEK_END))).cast("B")
    file.seek(0)
    return content[: file.readinto(content)]


def _within_limit(stream: IO[bytes], name: str) -> bytes:
    """A packed stream does not state its size. A large one is counted by a seek, which keeps nothing in memory."""
    content = stream.read(MOST_BYTES // 16)
    size = stream.seek(MOST_BYTES + 1)
    _check_size(size, name)
    stream.seek(len(content))
    return content + stream.read()


def _as_utf8(content: memoryview, encoding: str | None, notes: list[str]) -> memoryview:
    if content[:3] == codecs.BOM_UTF8:
        content = content[3:]
        encoding = "utf-8"
    if encoding is None and 0 not in content[:4096]:
        with suppress(UnicodeDecodeError):
            if np.frombuffer(content, np.uint8).max() < 128 or str(content, "utf-8"):
                return content
    try:
        text = str(content, encoding or _windows_encoding(bytes(content), notes))
        return memoryview(text.lstrip("\ufeff").encode())
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = 1 + bytes(content[: getattr(error, "start", 0)]).count(b"\n")
        raise InputError(f"Line {line:,} is not valid {encoding} text. Correct it, or give `encoding`.") from None


def _windows_encoding(content: bytes, notes: list[str]) -> str:
    best = charset_normalizer.from_bytes(content, cp_isolation=_WINDOWS_ENCODINGS, threshold=0.5).best()
    if best is None or "\0" in str(best):
        if b"\0" in content[:4096]:
            raise InputError(
                "The file is not a text table. Give CSV, JSON, Parquet or xlsx; save an .xls file as .xlsx."
            )
        raise InputError("The file is neither UTF-8 nor Western Windows text. Give `encoding`, such as cp1251 or gbk.")
    if best.encoding == "cp1252" and (example := re.search(r"\w{0,20}[^\0-~]\S?\w{0,20}", str(best))):
        notes.append(f"The file is not UTF-8; guessed cp1252. If {example[0]!r} looks wrong, set `encoding`.")
    return best.encoding
