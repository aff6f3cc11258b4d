"""Files packed by gzip, bzip2, xz or zip. One that would unpack beyond the limit is refused early."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from srsb_jax.errors import InputError, some
from srsb_jax.limits import MOST_BYTES

_STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
_OTHER_KINDS = {
    "Zstandard": b"\x28\xb5\x2f\xfd",
    "LZ4": b"\x04\x22\x4d\x18",
    "7-Zip": b"7z\xbc\xaf",
    "RAR": b"Rar!\x1a",
}
_BLOCKS = 256  # in the largest file
_ENOUGH_TO_JUDGE = 0.05  # the share of a packed file from which the whole one's size is projected
_MARGIN = 1.03  # by which a projection must exceed the limit
_READ_AHEAD = 8192  # bytes


class _ShortReads:
    """A file whose position shows how much has been unpacked. Left alone, gzip reads 128 KiB ahead from Python 3.12."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        return self._file.read(min(size, _READ_AHEAD))


def check_bytes(size: int, path: Path) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path} holds more than {MOST_BYTES / 2**30:g} GiB. Aggregate it to units and periods first.")


def unpacked(file: IO[bytes], path: Path) -> bytes | None:
    """What the file packs, or None if it is not packed. A workbook is left to its own reader."""
    head = file.read(16)
    for kind, mark in _OTHER_KINDS.items():
        if head.startswith(mark):
            raise InputError(f"{path} is packed by {kind}. Unpack it, or pack it by gzip, bzip2, xz or zip.")
    kind = next((kind for kind, (mark, _) in _STREAMS.items() if re.match(mark, head)), "zip")
    try:
        if kind != "zip":
            return _from_stream(file, _STREAMS[kind][1], path)
        if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
            return _from_archive(zipfile.ZipFile(file), path)
    except InputError:
        raise
    except (EOFError, OSError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(f"{path} is a damaged or incomplete {kind} file. Export or copy it again.") from None
    return None


def _from_archive(archive: zipfile.ZipFile, path: Path) -> bytes | None:
    check_bytes(sum(member.file_size for member in archive.infolist()), path)
    if any(name.startswith("xl/") for name in archive.namelist()):
        return None
    names = [name for name in archive.namelist() if not re.search(r"/$|__MACOSX|(^|/)\.", name)]
    if len(names) != 1:
        raise InputError(
            f"{path} holds {len(names)} files ({some(names)}). Unpack it, and give the one with the table."
        )
    return archive.read(names[0])


def _from_stream(file: IO[bytes], opener: Callable[..., Any], path: Path) -> bytes:
    """A stream does not state its size, so that is projected from the part that has been unpacked.

    While the projection is beyond the limit, blocks are only counted. If the file fits after all, it is read again.
    """
    packed_size = file.seek(0, io.SEEK_END)
    file.seek(0)
    kept: io.BytesIO | None = io.BytesIO()
    size = size_before = 0
    projected = done_before = 0.0
    with opener(_ShortReads(file)) as stream:
        while block := stream.read(MOST_BYTES // _BLOCKS):
            size += len(block)
            check_bytes(size, path)
            done = file.tell() / packed_size
            if done - done_before >= _ENOUGH_TO_JUDGE / 4:
                # If the rest packs like the latest stretch, or like all so far: whichever gives less.
                rate = min((size - size_before) / (done - done_before), size / done)
                projected = size + rate * (1 - done)
                size_before = size
                done_before = done
            if projected > _MARGIN * MOST_BYTES and done >= _ENOUGH_TO_JUDGE:
                raise InputError(
                    f"{path} would unpack to about {projected / 2**30:.2g} GiB, judging by its first {done:.0%}, and "
                    f"the limit is {MOST_BYTES / 2**30:g} GiB. Aggregate it to units and periods first; or, if it is "
                    "smaller than that, unpack it."
                )
            if size / done > MOST_BYTES:
                kept = None
            if kept is not None:
                kept.write(block)
    if kept is not None:
        return kept.getvalue()
    file.seek(0)
    with opener(file) as stream:
        return bytes(stream.read(size))
