"""A period that is spread over several columns, such as year and week, or date and hour."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError, some
from srsb_jax.reading.table import Column, Table, as_text, distinct, narrowed, plain_name
from srsb_jax.reading.values.periods import read_periods

_PARTS = {
    "year": r"\b(?:iso ?)?(?:year|yr|jahr|année|año)\b",
    "quarter": r"\b(?:quarter|qtr)\b",
    "month": r"\b(?:month|monat|mois|mes)\b",
    "week": r"\b(?:iso ?)?(?:week|wk|kw|woche|semaine|semana)(?:num|no)?\b",
    "date": r"\b(?:date|datum|ds)\b",
    "day": r"\b(?:day|tag)\b",
    "hour": r"\b(?:hour|hr|time|stunde)\b",
}
_WHOLES = (
    *({"year", part} for part in ("quarter", "month", "week")),
    *({"year", "month", "day"}, {"year", "month", "day", "hour"}, {"date", "hour"}, {"day", "hour"}),
)
_SEPARATOR = "\x1f"


def part_of(name: str) -> str | None:
    """In "week of year" and "day of month" the first word counts."""
    found = [(match.start(), part) for part, words in _PARTS.items() if (match := re.search(words, plain_name(name)))]
    return min(found)[1] if found else None


def make_a_period(names: Sequence[str]) -> bool:
    parts = [part_of(name) for name in names]
    return len(set(parts)) == len(parts) and set(parts) in _WHOLES


def combined(table: Table, places: Sequence[int]) -> Column:
    """One column of text. A row that is no period, such as a total or a blank, keeps its first cell."""
    names = [table.names[place] for place in places]
    if not make_a_period(names):
        raise InputError(
            f"The columns {some(names)} do not make a period. Name a year and a week, month or quarter; a year, month "
            "and day; or a date and an hour."
        )
    parts = [str(part_of(name)) for name in names]
    texts = [pc.fill_null(narrowed(as_text(table.column(place))), "") for place in places]
    encoded = distinct(pc.binary_join_element_wise(*texts, _SEPARATOR))
    cells = (map(str.strip, row.split(_SEPARATOR)) for row in encoded.dictionary.to_pylist())
    return pa.array([_written(dict(zip(parts, row, strict=False))) for row in cells], pa.string()).take(encoded.indices)


def _written(cells: dict[str, str]) -> str:
    date = cells.get("year") or cells.get("date") or cells.get("day", "")
    if not all(cells.values()) or not re.search(r"\d", date):
        return next((cell for cell in cells.values() if cell and not re.search(r"\d", cell)), "")
    number = {part: re.sub(r"^\D*(\d+)(?:[.,]0*)?$", r"\1", cell) for part, cell in cells.items()}
    if "week" in cells or "quarter" in cells:
        date = f"{number['year']}-" + (f"W{number['week']}" if "week" in cells else f"Q{number['quarter']}")
    elif "month" in cells:
        date = f"{number['year']}-{number['month']}-{number.get('day', 1)}"
    if "hour" not in cells:
        return date
    day = re.sub(r"[ T]00:00:00(?:\.0*)?$", "", date)
    if ":" in cells["hour"]:
        return f"{day} {cells['hour']}"
    return f"{day} {number['hour']}:00"


def with_larger_parts(table: Table, place: int, free: Sequence[int]) -> list[int]:
    """The column of weeks, say, with that of years if the weeks alone would be in another order."""
    order = list(_PARTS)
    own = part_of(table.names[place])
    if own in (None, "year", "date"):
        return [place]
    larger = {
        part: at for at in free if (part := part_of(table.names[at])) and order.index(part) < order.index(str(own))
    }
    for whole in sorted(_WHOLES, key=len, reverse=True):
        if own in whole and whole - {own} <= larger.keys():
            places = [*(larger[part] for part in order if part in whole - {own}), place]
            alone = as_text(table.column(place))
            together = combined(table, places)
            data = pc.fill_null(pc.match_substring_regex(together, r"^\d"), False)
            try:
                ranks = read_periods(together.filter(data), None, 1, [])[1]
            except InputError:  # such as weeks that are counted on from year to year
                continue
            try:
                if (read_periods(alone.filter(data), None, 1, [])[1] == ranks).all():
                    return [place]
                return places
            except InputError:  # such as names of months
                return places
    return [place]
