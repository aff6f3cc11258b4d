"""Find a stray quote, which would swallow the rows after it into one cell."""

import itertools
import os
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from srsb_jax.errors import InputError

_PIECE_BYTES = 2**22


def check_quotes(content: memoryview, delimiter: str) -> bool:
    """A quoted cell may span lines, but must be closed, and what it spans must not be rows of the table.

    Returns whether it is certain that none spans lines.
    """
    doubtful = _doubtful_lines(content, delimiter)
    mark = re.escape(delimiter.encode())
    rest = rb"[^\r\n" + mark + rb"]*+"
    # Text may follow a closing quote, but after a cell of several lines it shows that the quote opens another cell.
    cell = rb'(?: *+"(?:[^"\r\n]++|"")*+"' + rest + rb'| *+"(?:[^"]++|"")*+" *+|(?! *")' + rest + rb")"
    record = re.compile(cell + rb"(?:" + mark + cell + rb")*+(?=[\r\n]|\Z)")
    done = 0
    for start in doubtful:
        if start < done:
            continue
        found = record.match(content, start)
        if found is None or _swallows_rows(bytes(found[0]), delimiter.encode()):
            before = bytes(content[:start])
            number = 1 + max(before.count(b"\n"), before.count(b"\r"))
            text = bytes(content[start : start + 80]).splitlines()[0].decode(errors="ignore")
            raise InputError(
                f"Row {number:,} of the file, {text!r}, opens a quote that it does not close, which would swallow the "
                "rows after it. Remove that quote, or close it."
            )
        done = found.end()
    return not doubtful


def _doubtful_lines(content: memoryview, delimiter: str) -> list[int]:
    """Where those lines start that may end inside a quoted cell: all but those whose quotes plainly pair up."""
    newline = b"\n" if re.search(b"\n", content) else b"\r"

    def among(span: tuple[int, int]) -> list[int]:
        piece = np.frombuffer(content, np.uint8)[slice(*span)]
        quotes = np.flatnonzero(piece == ord('"'))
        if not len(quotes):
            return []
        ends = np.flatnonzero(piece == ord(newline))
        line = np.searchsorted(ends, quotes)
        counts = np.bincount(line, minlength=len(ends) + 1)
        # A line's first, third, ... quote opens a cell or doubles the one before.
        opens = (np.arange(len(quotes)) - (counts.cumsum() - counts)[line]) % 2 == 0
        before = np.where(quotes > 0, piece[quotes - 1], ord(newline))
        odd = opens & ~np.isin(before, list(b'"' + newline + delimiter.encode()))
        return (span[0] + np.r_[0, ends + 1][np.union1d(np.flatnonzero(counts % 2), line[odd])]).tolist()

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return [start for starts in pool.map(among, pieces_of_lines(content, 0, newline)) for start in starts]


def pieces_of_lines(content: memoryview, start: int, newline: bytes = b"\n") -> list[tuple[int, int]]:
    """Spans of a few megabytes from `start` on, which end where lines do."""
    edges = [start]
    while edges[-1] < len(content):
        found = re.compile(newline).search(content, edges[-1] + _PIECE_BYTES)
        edges.append(found.end() if found else len(content))
    return list(itertools.pairwise(edges))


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
