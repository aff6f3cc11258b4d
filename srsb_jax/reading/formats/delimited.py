"""CSV and its dialects."""

import csv
import io
import itertools
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pyarrow as pa
from pyarrow import csv as arrow_csv

from srsb_jax.errors import InputError
from srsb_jax.reading.formats.quotes import check_quotes, pieces_of_lines
from srsb_jax.reading.table import Column, HeaderFinder, Table
from srsb_jax.reading.values.units import MARGIN

_SAMPLE_BYTES = 2**23
_SAMPLE_LINES = 200
_DELIMITERS = "\t;|,"  # the comma comes last, because it also occurs inside numbers


def read_delimited(content: memoryview, stated: str | None, find_header: HeaderFinder, notes: list[str]) -> Table:
    """Valid UTF-8 to columns of text. The `stated` delimiter holds for every table of a call in which it occurs."""
    if declared := re.match(rb'"?sep=([\t !#-~])"?[^\S\r\n]*\r?\n', content):  # Excel's own first line
        content = content[declared.end() :]
    sample = io.TextIOWrapper(io.BytesIO(content[:_SAMPLE_BYTES]), "utf-8", errors="ignore", newline="")
    lines = list(itertools.islice(sample, _SAMPLE_LINES))
    if stated and stated in "".join(lines):
        delimiter = stated
    else:
        delimiter = str(declared[1], "ascii") if declared else _delimiter(lines)
    by_lines = check_quotes(content, delimiter)
    rows, ends = _parse(lines, delimiter)
    names, first = find_header(rows)
    start = len("".join(lines[: [0, *ends][first]]).encode())
    if re.search(rf'{re.escape(delimiter)} +"', "".join(lines)):  # Arrow sees a quote only right after a delimiter
        rewritten = io.StringIO()
        csv.writer(rewritten, delimiter=delimiter).writerows(
            _parse(list(io.StringIO(str(content[start:], "utf-8"), newline="")), delimiter)[0]
        )
        content = memoryview(rewritten.getvalue().encode())
        start = 0
    columns = _columns(content, start, len(names), delimiter, by_lines, notes)
    return Table(names, columns.__getitem__, columns.__getitem__, delimiter)


def _parse(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line that each ends on."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    ends = []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} cannot be read ({error}). Look for an unclosed quote.") from None
    return rows, ends


def _delimiter(lines: list[str]) -> str:
    """That of the first three lines which agree on one. They begin with the header, and not with a title."""
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    unquoted = [re.sub(r'"[^"]*"|["\']', "x", line.rstrip("\r\n")) for line in lines if line.strip()]
    for first in range(len(unquoted)):
        with suppress(csv.Error):
            return sniffer.sniff("\n".join(unquoted[first : first + 3]), _DELIMITERS).delimiter
    return ","


def _columns(
    content: memoryview, start: int, width: int, delimiter: str, by_lines: bool, notes: list[str]
) -> list[Column]:
    uneven: list[str] = []

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        uneven.append(row.text)
        return "skip"

    names = [str(place) for place in range(width)]

    def read(span: tuple[int, int]) -> pa.Table:
        return arrow_csv.read_csv(
            pa.BufferReader(content[slice(*span)]),
            # Arrow's own threads would call back into Python, which can abort the process as it exits.
            arrow_csv.ReadOptions(column_names=names, block_size=2**24, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=not by_lines, invalid_row_handler=set_aside),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )

    if start == len(content):
        return [pa.array([], pa.string())] * width
    # Where every line end closes a row, the text can be cut there and read on all cores.
    spans = pieces_of_lines(content, start) if by_lines else [(start, len(content))]
    try:
        with ThreadPoolExecutor(pa.cpu_count()) as pool:
            table = pa.concat_tables(pool.map(read, spans))
    except pa.ArrowException as error:
        raise InputError(f"The table cannot be read ({error}). Look for an unclosed quote.") from None
    rows = []
    for text, row in zip(uneven, (_parse([text], delimiter)[0] for text in uneven), strict=True):
        cells = row[0] if row else []
        surplus = "".join(cells[width:]).strip()
        if re.fullmatch(MARGIN, surplus):
            notes.append(f"Left out 1 row of totals: {text[:80]!r}.")
        elif surplus:
            raise InputError(
                f"The row {text[:80]!r} does not fit the header's {width} columns. Put quotes around values that "
                f"contain {delimiter!r}; or, if something else separates the columns, give `delimiter`."
            )
        else:
            rows.append([*cells, *[""] * width][:width])
    extra = [pa.array([row[place] for row in rows], pa.string()) for place in range(width)]
    return [pa.chunked_array([*column.chunks, more]) for column, more in zip(table.columns, extra, strict=True)]
