"""CSV that a spreadsheet opens without running any of it."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# Leading apostrophes are included, so that escaping can always be undone.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def escaped(text: str) -> str:
    if _FORMULA.match(text):
        return f"'{text}"
    return text


def unescaped(text: str) -> str:
    if text.startswith("'") and _FORMULA.match(text):
        return text[1:]
    return text


def to_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Text that would start a formula gets a leading apostrophe. Numbers stay numbers, and `None` is empty."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow(escaped(cell) if isinstance(cell, str) else cell for cell in row)
    return output.getvalue()
