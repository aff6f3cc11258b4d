"""Bytes in any usual encoding to UTF-8."""

import codecs
import re

import numpy as np

from srsb_jax.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_OTHER_CODE_PAGES += ["mac_roman", "cp850"]
# Signs of another code page read as Windows-1252: runs of accents, or symbols and rare letters inside words.
_GARBLED = re.compile(r"[À-ÿ]{4}|[A-Za-z][‚ƒ„†‡ˆ‰‹›˜¡¢¤¥¦§¨¬¯±¶¸¹³¼½¾¿ŸŽ][a-z]|[£¥¯Œ][a-zÀ-ÿ]|[a-z][ŽŸŠ¹³±‡‚]|\ufffd")


def to_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    marked = next((name for mark, name in _MARKS if content[:4].startswith(mark)), None)
    encoding = marked or encoding or _detect(content, notes)
    if encoding is None:
        return content
    try:
        return str(content, encoding).encode()
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None
    except UnicodeError:
        raise InputError(f"The file is not valid {encoding} text. Name its encoding with --encoding.") from None


def _detect(content: bytes, notes: list[str]) -> str | None:
    """`None` for UTF-8."""
    head = content[:4096]
    if b"\0" in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 8 and min(even, odd) < len(head) / 50:
            return "utf-16-be" if even > odd else "utf-16-le"
        raise InputError("The file is not a text table. Give CSV, TSV, Parquet or xlsx; save an .xls file as .xlsx.")
    try:
        if np.frombuffer(content, np.uint8).max() > 127:
            str(content, "utf-8")
        return None
    except UnicodeDecodeError:
        pass
    # Digits tell nothing about a code page, so only the cells with other bytes are judged.
    cells = (cell for cell in re.split(rb"[,;\t\r\n\"]", content[: 2**22]) if not cell.isascii())
    sample = b" ".join(dict.fromkeys(cells))
    encoding = "cp1252"
    if _GARBLED.search(sample.decode(encoding, "replace")):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_OTHER_CODE_PAGES).best()
        if best is None:
            raise InputError("The file is not UTF-8, and its code page is unclear. Name it with --encoding.")
        encoding = best.encoding
    example = sample.decode(encoding, "replace")[:40]
    notes.append(f"The file is not UTF-8; guessed {encoding}. If {example!r} looks wrong, set --encoding.")
    return encoding
