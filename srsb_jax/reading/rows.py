"""Which rows of a table are data."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow.compute as pc

from srsb_jax.errors import InputError, some
from srsb_jax.reading.columns import Roles
from srsb_jax.reading.table import Table, is_text

TOTAL = r"(?i)^\s*(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|gesamtergebnis|all)\s*:?\s*$"
_MANY_ROWS = 50_000


def data_rows(table: Table, roles: Roles, notes: list[str]) -> tuple[Any, Any, dict[str, Any]]:
    """The unit, period and value columns, without blank rows, repeated headers, footnotes and totals."""
    places = {table.names[place]: place for place in roles.wide} or roles.values
    if len(places) < len(roles.wide):
        raise InputError("Two columns are headed by the same period. Remove or rename one.")
    keys = [roles.unit] if roles.period is None else [roles.unit, roles.period]
    columns = {place: table.columns[place] for place in (*keys, *places.values())}
    unit, period = columns[roles.unit], None if roles.period is None else columns[roles.period]
    # A long log is spared the search if every unit starts with a visible sign, and every period with a digit.
    if period is not None and len(unit) > _MANY_ROWS:
        with ThreadPoolExecutor() as pool:
            if all(pool.map(_all_between, (unit, period), "!0", "~:")):
                return unit, period, {name: columns[place] for name, place in places.items()}
    blank = np.array([_blank(columns[place]) for place in keys])
    drop = np.logical_and.reduce([_equals(columns[place], table.names[place]) for place in keys]) & ~blank.all(0)
    if roles.period is not None:
        totals = _totals(columns[roles.period]) | (blank[1] & _totals(columns[roles.unit], blank[1]))
        if totals.any():
            notes.append(f"Left out {totals.sum():,} rows of totals.")
        drop |= totals
    incomplete = blank.any(0) & ~drop
    if incomplete.any():
        valued = np.zeros_like(incomplete)
        for place in places.values():
            valued |= ~_blank(columns[place])
        # Without values, a row is blank or a footnote. When events are counted, every row with a time is a value.
        if (lost := incomplete & (valued if places else ~blank[-1])).any():
            row = [column[int(lost.argmax())].as_py() for column in columns.values()]
            raise InputError(
                f"{lost.sum():,} rows have no unit or no period, such as ({some(row)}). "
                "Fill those cells in, or remove the rows if they are totals."
            )
        drop |= incomplete
    if drop.all():
        raise InputError("The table has no rows of data. Check the export.")
    if drop.any():
        columns = {place: column.filter(~drop) for place, column in columns.items()}
    period = None if roles.period is None else columns[roles.period]
    return columns[roles.unit], period, {name: columns[place] for name, place in places.items()}


def _all_between(column: Any, low: str, high: str) -> bool:
    if not is_text(column) or column.null_count:
        return False
    extremes = pc.min_max(column).as_py()
    return bool(low <= extremes["min"] and extremes["max"] < high)


def _mask(result: Any, null: bool = False) -> np.ndarray:
    return np.asarray(pc.fill_null(result, null).to_numpy(zero_copy_only=False))


def _blank(column: Any) -> np.ndarray:
    if not is_text(column):
        return _mask(pc.is_null(column, nan_is_null=True))
    return _mask(pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)), True)


def _equals(column: Any, text: str) -> np.ndarray:
    return _mask(pc.equal(column, text)) if is_text(column) else np.zeros(len(column), bool)


def _totals(column: Any, among: np.ndarray | None = None) -> np.ndarray:
    found = np.zeros(len(column), bool)
    if is_text(column):
        short = _mask(pc.less(pc.binary_length(column), 18))  # spares a long log's timestamps the regular expression
        rows = short if among is None else short & among
        found[rows] = _mask(pc.match_substring_regex(column.filter(rows), TOTAL))
    return found
