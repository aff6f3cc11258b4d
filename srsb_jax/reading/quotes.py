"""Find a stray quote, which would swallow the rows after it into one cell."""

import re

import numpy as np

from srsb_jax.errors import InputError

_PIECE_BYTES = 2**22


def check_quotes(content: bytes, delimiter: str) -> None:
    """A quoted cell may span lines, but must be closed, and what it spans must not be rows of the table."""
    if content.find(b'"') < 0:
        return
    mark = re.escape(delimiter.encode())
    rest = rb"[^\r\n" + mark + rb"]*+"
    # Text may follow a closing quote, but after a cell of several lines it shows that the quote opens another cell.
    cell = rb'(?: *+"(?:[^"\r\n]++|"")*+"' + rest + rb'| *+"(?:[^"]++|"")*+" *+|(?! *")' + rest + rb")"
    record, done = re.compile(cell + rb"(?:" + mark + cell + rb")*+(?=[\r\n]|\Z)"), 0
    for start in _doubtful_lines(content, delimiter):
        if start < done:
            continue
        found = record.match(content, start)
        if found is None or _swallows_rows(found[0], delimiter.encode()):
            before = content[:start]
            number = 1 + max(before.count(b"\n"), before.count(b"\r"))
            text = content[start : start + 80].splitlines()[0].decode(errors="ignore")
            raise InputError(
                f"Row {number:,} of the file, {text!r}, opens a quote that it does not close, which would swallow the "
                "rows after it. Remove that quote, or close it."
            )
        done = found.end()


def _doubtful_lines(content: bytes, delimiter: str) -> list[int]:
    """Where those lines start that may end inside a quoted cell: all but those whose quotes plainly pair up."""
    data, starts, start = np.frombuffer(content, np.uint8), [], 0
    newline = b"\n" if content.find(b"\n") >= 0 else b"\r"
    while start < len(data):
        stop = content.find(newline, start + _PIECE_BYTES) + 1 or len(data)
        piece = data[start:stop]
        quotes, ends = np.flatnonzero(piece == ord('"')), np.flatnonzero(piece == ord(newline))
        line = np.searchsorted(ends, quotes)
        counts = np.bincount(line, minlength=len(ends) + 1)
        # A line's first, third, ... quote opens a cell or doubles the one before.
        opens = (np.arange(len(quotes)) - (counts.cumsum() - counts)[line]) % 2 == 0
        before = np.where(quotes > 0, piece[quotes - 1], ord(newline))
        odd = opens & ~np.isin(before, list(b'"' + newline + delimiter.encode()))
        starts += (start + np.r_[0, ends + 1][np.union1d(np.flatnonzero(counts % 2), line[odd])]).tolist()
        start = stop
    return starts


def _swallows_rows(record: bytes, delimiter: bytes) -> bool:
    """Whether a later line has the first line's cells, with numbers and dates in the same places."""

    def pattern(line: bytes) -> list[bool]:
        cells = re.sub(rb'(?<![^ %b])"([^"]*)"(?![^ %b])' % (mark, mark), lambda m: m[1].replace(delimiter, b""), line)
        return [bool(re.fullmatch(rb"[^A-Za-z]*\d[^A-Za-z]*", cell)) for cell in cells.split(delimiter)]

    mark = re.escape(delimiter)
    first, *others = map(pattern, record.splitlines()[:50] or [b""])
    # The stray quote's own cell may hold anything, further delimiters too.
    return any(
        (sum(other) > 1 and len(other) <= len(first) and sum(a != b for a, b in zip(first, other, strict=False)) < 2)
        or (any(other) and len(other) == len(first) > 2 and (other == first or not any(first)))
        for other in others
    )
