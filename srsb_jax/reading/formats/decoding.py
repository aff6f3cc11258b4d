"""Bytes in any usual encoding to UTF-8."""

import codecs
import re

import numpy as np

from srsb_jax.errors import InputError, counted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SAMPLE_BYTES = 2**22
_STRAY = re.compile("[\udc80-\udcff]")
_OTHER_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_OTHER_CODE_PAGES += ["mac_roman", "cp850"]
# Signs of another code page read as Windows-1252: runs of accents, or symbols and rare letters inside words.
_GARBLED = re.compile(r"[À-ÿ]{4}|[A-Za-z][‚ƒ„†‡ˆ‰‹›˜¡¢¤¥¦§¨¬¯±¶¸¹³¼½¾¿ŸŽ][a-z]|[£¥¯Œ][a-zÀ-ÿ]|[a-z][ŽŸŠ¹³±‡‚]|\ufffd")


def to_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """By a byte order mark, the stated `encoding`, or a guess, in that order."""
    marked = next((name for mark, name in _MARKS if content[:4].startswith(mark)), None)
    may_be_utf8 = marked in (None, "utf-8-sig") and not encoding and b"\0" not in content[:4096]
    if may_be_utf8 and (mended := _as_utf8(content, notes)):
        return mended[len(codecs.BOM_UTF8) :] if marked else mended
    encoding = marked or encoding or _detect(content, notes)
    try:
        return str(content, encoding).encode()
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None
    except UnicodeError:
        raise InputError(f"The file is not valid {encoding} text. Name its encoding with --encoding.") from None


def _as_utf8(content: bytes, notes: list[str]) -> bytes | None:
    """The content if it is UTF-8, or is so but for stray bytes, which are then read as Windows-1252."""
    try:
        if np.frombuffer(content, np.uint8).max() > 127:
            str(content, "utf-8")
        return content
    except UnicodeDecodeError:
        text = str(content, "utf-8", "surrogateescape")
    start = max(0, int((np.frombuffer(content, np.uint8) > 127).argmax()) - 100)
    # In another code page, a cell is valid UTF-8 only by chance.
    cells = [cell for cell in set(re.split(r'[,;|\t\r\n"]', text[start : start + _SAMPLE_BYTES])) if not cell.isascii()]
    broken = sum(bool(_STRAY.search(cell)) for cell in cells)
    if len(cells) - broken < max(1, broken):
        return None
    first = _STRAY.search(text)
    assert first is not None
    line = text.count("\n", 0, first.start()) + 1
    text, count = _STRAY.subn(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    notes.append(f"The file is UTF-8 but for {counted(count, 'byte')}, the first in line {line:,}, read as cp1252.")
    return text.encode()


def _east_asian(sample: bytes) -> str | None:
    """Names are too short for a statistical guess, but keep to the common characters of their script."""
    if not re.search(rb"[\xa1-\xa7\xa9-\xb7\xb9-\xbf]", sample) or re.search(rb"[a-z][\x80-\xff]{2}[a-z]", sample):
        return None  # Cyrillic, Greek and accented Latin letters can pair up by chance
    for common, script, encoding in (("euc_kr", "가-힣", "cp949"), ("gb2312", "一-鿿（）", "gb18030")):
        if re.fullmatch(f"[ -~{script}]*", sample.decode(common, "replace")):
            return encoding
    return None


def _detect(content: bytes, notes: list[str]) -> str:
    head = content[:4096]
    if b"\0" in head:
        even = head[0::2].count(0)
        odd = head[1::2].count(0)
        if max(even, odd) > len(head) / 8 and min(even, odd) < len(head) / 50:
            if even > odd:
                return "utf-16-be"
            return "utf-16-le"
        raise InputError("The file is not a text table. Give CSV, TSV, Parquet or xlsx; save an .xls file as .xlsx.")
    start = content.rfind(b"\n", 0, int((np.frombuffer(content, np.uint8) > 127).argmax())) + 1
    # Digits tell nothing about a code page, so only the cells with other bytes are judged.
    cells = (cell for cell in re.split(rb"[,;\t\r\n\"]", content[start : start + _SAMPLE_BYTES]) if not cell.isascii())
    sample = b" ".join(dict.fromkeys(cells))
    encoding = _east_asian(sample) or "cp1252"
    if encoding == "cp1252" and _GARBLED.search(sample.decode(encoding, "replace")):
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_OTHER_CODE_PAGES).best()
        if best is None:
            raise InputError("The file is not UTF-8, and its code page is unclear. Name it with --encoding.")
        encoding = best.encoding
    example = sample.decode(encoding, "replace")[:40]
    notes.append(f"The file is not UTF-8; guessed {encoding}. If {example!r} looks wrong, set --encoding.")
    return encoding
