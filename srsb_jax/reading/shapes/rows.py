"""Which rows of a table are data. A row with anything in it is never left out without a note."""

import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.shapes.columns import Roles
from srsb_jax.reading.table import Column, Table, is_text, label_text
from srsb_jax.reading.values.compound_periods import combined
from srsb_jax.reading.values.units import MARGIN

_MANY_ROWS = 50_000


class Rows(NamedTuple):
    unit: Column | None
    period: Column | None
    values: dict[str, Column]  # of a wide table, by their headers


def data_rows(table: Table, roles: Roles, notes: list[str]) -> Rows:
    """Without blank rows, repeated headers, a row of units of measure, footnotes and totals."""
    places = {table.names[place]: place for place in roles.wide} or roles.values
    if len(places) < len(roles.wide):
        raise InputError(
            f"Two columns are headed by the same {'unit' if roles.period else 'period'}. Remove or rename one."
        )
    unit = None if roles.unit is None else table.labels(roles.unit)
    if roles.period[1:]:
        period = combined(table, roles.period)
    else:
        period = table.column(*roles.period) if roles.period else None
    rows = Rows(unit, period, {name: table.column(place) for name, place in places.items()})
    # A long log is spared the search if every unit starts with a visible sign, and every period with a digit.
    if unit is not None and period is not None and len(unit) > _MANY_ROWS:
        with ThreadPoolExecutor() as pool:
            if all(pool.map(_all_between, (unit, period), "!0", "~:")):
                return rows

    drop = _not_data(table, roles, rows, notes)
    if drop.all():
        raise InputError("The table has no rows of data. Check the export.")
    if not drop.any():
        return rows
    unit, period = (None if column is None else column.filter(~drop) for column in (unit, period))
    return Rows(unit, period, {name: column.filter(~drop) for name, column in rows.values.items()})


def _not_data(table: Table, roles: Roles, rows: Rows, notes: list[str]) -> np.ndarray:
    """Which rows to leave out. One that has values but no unit or period is refused."""
    unit, period, _ = rows
    keys = [column for column in (unit, period) if column is not None]
    headers = [table.names[place] for place in (roles.unit, *roles.period[:1]) if place is not None]
    blank = np.array([_blank(column) for column in keys])
    drop = np.logical_and.reduce([_equals(*pair) for pair in zip(keys, headers, strict=True)]) & ~blank.all(0)
    _note(notes, drop, "that repeated the header")
    if len(drop) > 1 and not drop[0] and (words := _measures(rows)):
        notes.append(f"Left out the row under the header, which has no numbers: {some(words)}.")
        drop[0] = True
    if period is not None:
        totals = (_totals(period) | (blank[-1] & _totals(keys[0], blank[-1]))) & ~drop
        _note(notes, totals, "of totals")
        drop |= totals
    if (incomplete := blank.any(0) & ~drop).any():
        valued = np.zeros_like(incomplete)
        for column in rows.values.values():
            valued |= ~_blank(column)
        # Without values, a row is blank or a footnote. When events are counted, every row with a time is a value.
        if (lost := incomplete & (valued if rows.values else ~blank[-1])).any():
            cells = [label_text(column[int(lost.argmax())].as_py()) for column in (*keys, *rows.values.values())]
            raise InputError(
                f"The table has {counted(lost.sum(), 'row')} with no unit or no period, such as ({some(cells)}). "
                "Fill those cells in, or remove the rows if they are totals."
            )
        _note(notes, incomplete & ~blank.all(0), "without values, such as a footnote")
        drop |= incomplete
    return drop


def _note(notes: list[str], rows: np.ndarray, what: str) -> None:
    if rows.any():
        notes.append(f"Left out {counted(rows.sum(), 'row')} {what}.")


def _measures(rows: Rows) -> list[str]:
    """The first row's words, if it is like "name, yyyy-mm-dd, EUR": it has no digit where the next row has."""
    first, second = ([label_text(column[at].as_py()).strip() for column in rows.values.values()] for at in (0, 1))
    label = label_text((rows.unit if rows.period is None else rows.period)[0].as_py())  # type: ignore[index]
    if re.search(r"\d", label) or (
        rows.period is None and re.search(r"\w\w", label) and not re.match(r"(?i)\W|units?$", label)
    ):
        return []
    words = [text for text in first if text]
    numbers = [text for text in words if not re.search(r"[^\W\d]{2}|^\D+$|^[(\[].*[^\d.,].*[)\]]$", text)]
    if not numbers and re.search(r"\d", "".join(second)):
        return words
    return []


def _all_between(column: Column, low: str, high: str) -> bool:
    """By the cells' first bytes, which is several times as fast as Arrow's comparison of whole strings."""
    if not is_text(column) or column.null_count:
        return False
    for chunk in filter(len, getattr(column, "chunks", [column])):
        _, offsets, text = chunk.buffers()
        kind = "int32" if chunk.type == pa.string() else "int64"
        edges = np.frombuffer(offsets, kind, chunk.offset + len(chunk) + 1)[chunk.offset :]
        if (edges[1:] == edges[:-1]).any():
            return False
        first = np.frombuffer(text, np.uint8).take(edges[:-1])
        if first.min() < ord(low) or first.max() >= ord(high):
            return False
    return True


def _mask(result: Column, null: bool = False) -> np.ndarray:
    return np.array(pc.fill_null(result, null).to_numpy(zero_copy_only=False))


def _blank(column: Column) -> np.ndarray:
    if not is_text(column):
        return _mask(pc.is_null(column, nan_is_null=True))
    return _mask(pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)), True)


def _equals(column: Column, text: str) -> np.ndarray:
    if is_text(column):
        return _mask(pc.equal(column, text))
    return np.zeros(len(column), bool)


def _totals(column: Column, among: np.ndarray | None = None) -> np.ndarray:
    found = np.zeros(len(column), bool)
    if is_text(column):
        short = _mask(pc.less(pc.binary_length(column), 18))  # spares a long log's timestamps the regular expression
        rows = short if among is None else short & among
        found[rows] = _mask(pc.match_substring_regex(column.filter(rows), MARGIN))
    return found
