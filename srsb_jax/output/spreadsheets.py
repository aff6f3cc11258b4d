"""CSV that a spreadsheet opens without running any of it."""

import re
from collections.abc import Iterable, Sequence

# Leading apostrophes are included, so that escaping can always be undone.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# In some program or locale, any of these ends a cell or a row. The csv module quotes only those of its own dialect.
_SPLITS_A_CELL = re.compile(r'[",;\x00-\x1f\x85\u2028\u2029]')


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
    return "".join(",".join(map(_field, row)) + "\n" for row in (header, *rows))


def _field(cell: object) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = escaped(cell)
    if _SPLITS_A_CELL.search(text):
        return '"{}"'.format(text.replace('"', '""'))
    return text
