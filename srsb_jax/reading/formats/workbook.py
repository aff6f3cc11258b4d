"""An .xlsx workbook's one table, as its cells are shown."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

import pyarrow as pa

from srsb_jax.errors import InputError, counted, missing_package, some
from srsb_jax.reading.table import Column, HeaderFinder, Table, from_cells, label_text

_STYLES = "xl/styles.xml"
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


class _Sheet(NamedTuple):
    rows: dict[int, list[object]]  # those with a value, by their place in the sheet
    padded: dict[tuple[int, int], int]  # how many digits a whole number is shown with, where a format says


class _Cells(NamedTuple):
    """One sheet, by the number of a row and the place in it. Without formulas, `written` is the same as `stored`."""

    stored: _Sheet
    written: _Sheet

    def value(self, number: int, place: int) -> object:
        return _cell(self.stored, number, place)

    def shown(self, number: int, place: int) -> str:
        return label_text(self.value(number, place)).zfill(self.stored.padded.get((number, place), 0))

    def is_formula(self, number: int, place: int) -> bool:
        return self.written is not self.stored and _cell(self.written, number, place) != self.value(number, place)

    def check(self, numbers: Sequence[int], place: int) -> None:
        """Programs that write formulas store nothing as their value, or 0 in every one."""
        results = [self.value(number, place) for number in numbers if self.is_formula(number, place)]
        if None in results or (len(results) == len(numbers) > 1 and set(results) == {0}):
            raise InputError(
                f"Column {place + 1} of the sheet has {counted(len(results), 'formula')} whose values were not all "
                "calculated and stored. Open the workbook in a spreadsheet program and save it, or export it as CSV."
            )


def _cell(sheet: _Sheet, number: int, place: int) -> object:
    row = sheet.rows.get(number, [])
    return row[place] if place < len(row) else None


def read_workbook(content: bytes, sheet: str | None, find_header: HeaderFinder) -> Table:
    cells = _the_table(content, sheet)
    numbers = sorted(cells.written.rows)
    places = range(max(map(len, cells.written.rows.values())))

    def visible(number: int, place: int) -> str:
        return cells.shown(number, place) or ("=" if cells.is_formula(number, place) else "")

    names, first = find_header([[visible(number, place) for place in places] for number in numbers[:200]])
    for place in places:
        cells.check(numbers[:first][-1:], place)
    body = numbers[first:]

    @cache
    def column(place: int) -> Column:
        cells.check(body, place)
        return from_cells([cells.value(number, place) for number in body])

    def labels(place: int) -> Column:
        cells.check(body, place)
        return pa.array([cells.shown(number, place) for number in body], pa.string())

    return Table(names, column, labels)


def _the_table(content: bytes, sheet: str | None) -> _Cells:
    """The chosen `sheet`, or else the only one that has a table."""
    if find_spec("openpyxl") is None:
        raise InputError(f"The workbook cannot be read: {missing_package('openpyxl')}. Or save the sheet as CSV.")
    try:
        content, has_formulas = _essentials(content)
        titles, stored = _sheets(content, sheet, values=True)
        written = _sheets(content, sheet, values=False)[1] if has_formulas else stored
    except Exception:  # openpyxl raises whatever its parts do
        raise InputError(
            "The file is a zip archive but no readable .xlsx workbook. Unpack it, or save it again."
        ) from None
    if sheet is not None and not stored:
        raise InputError(f"There is no sheet {sheet!r}. Choose one with `sheet`: {some(titles, 20)}.")
    # A sheet with a single column is a cover or a note.
    tables = [
        name for name, each in written.items() if any(len(row) - row.count(None) > 1 for row in each.rows.values())
    ]
    if len(tables) != 1:
        raise InputError(f"Found {len(tables)} tables in the workbook. Choose one with `sheet`: {some(titles, 20)}.")
    return _Cells(stored[tables[0]], written[tables[0]])


def _essentials(content: bytes) -> tuple[bytes, bool]:
    """The workbook with no styles but number formats, since openpyxl fails on some; and whether it has formulas."""
    output = io.BytesIO()
    has_formulas = False
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(output, "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            if name == _STYLES:
                looks = rb"<((?:\w+:)?(?:fills|fonts|borders|dxfs|cellStyles|cellStyleXfs|colors|tableStyles))\b"
                part = re.sub(looks + rb"(?:[^>]*/>|.*?</\1>)", b"", part, flags=re.DOTALL)
            has_formulas |= name.startswith("xl/worksheets/") and bool(_FORMULA.search(part))
            copy.writestr(name, part)
    return output.getvalue(), has_formulas


def _sheets(content: bytes, chosen: str | None, *, values: bool) -> tuple[list[str], dict[str, _Sheet]]:
    """All titles, and the chosen sheet or else the visible ones: their stored `values`, or their formulas."""
    import openpyxl

    sheets = {}
    with warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
        for page in book.worksheets:
            if page.title == chosen or (chosen is None and page.sheet_state == "visible"):
                page.reset_dimensions()  # some programs write a wrong size, and rows beyond it would be lost
                sheet = sheets[page.title] = _Sheet({}, {})
                for number, cells in enumerate(page.iter_rows()):
                    row = [_value(cell.value, cell.data_type) for cell in cells]
                    if row.count(None) < len(row):
                        sheet.rows[number] = row
                    for place, cell in enumerate(cells):
                        if type(row[place]) is int and cell.has_style and re.fullmatch("00+", cell.number_format):
                            sheet.padded[number, place] = len(cell.number_format)
    return [page.title for page in book.worksheets], sheets


def _value(value: object, kind: str) -> object:
    if isinstance(value, datetime.datetime):  # a fraction of a day, which drifts when hours are added up
        nearest = (value + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
        if abs(nearest - value) < datetime.timedelta(milliseconds=100):
            return nearest
        return value
    if value is None and kind == "str":
        return ""  # a formula may give empty text
    return value
