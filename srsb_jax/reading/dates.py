"""Dates and times as people write them."""

import datetime
import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError
from srsb_jax.reading.table import distinct

_MONTH_NAMES = (
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_DATE_AND_TIME = r"^'?(?P<date>.*?)(?:(?:,?\s+|T)(?P<time>\d{1,2}:\d\d.*))?$"
_TIME = re.compile(
    r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?"
)
_MANY = 50_000


class Stamps(NamedTuple):
    """Clock readings as written, and their offsets from UTC if they state any."""

    clock: np.ndarray  # datetime64[us]
    offset: np.ndarray | None  # timedelta64[us]


class NotADate(InputError):
    def __init__(self, text: str) -> None:
        super().__init__(
            f"The period {text[:60]!r} is not a date or a number, or not of the same kind as the others. "
            "Write dates like 2025-03-31, or number the periods; or choose another column with --period."
        )


class AmbiguousDate(InputError):
    pass


def read_stamps(column: Any, order: str | None) -> Stamps:
    """From Arrow dates, timestamps or text, without nulls."""
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        zoned = getattr(column.type, "tz", None)
        instants = column.cast(pa.timestamp("us", zoned), safe=False).to_numpy(zero_copy_only=False)
        clock = pd.DatetimeIndex(column.to_pandas()).tz_localize(None).as_unit("us").to_numpy() if zoned else instants
        return Stamps(clock, clock - instants if zoned else None)
    column = column.cast(pa.string())
    if len(column) > _MANY:  # an event log, nearly always in ISO 8601, which Arrow reads at once
        for unit, zone in itertools.product(("us", "ns"), (None, "UTC")):
            try:
                column[:10].cast(pa.timestamp(unit, zone))
                return read_stamps(column.cast(pa.timestamp(unit, zone)), order)
            except pa.ArrowInvalid:
                continue
    # However many rows there are, they hold few distinct dates and times of day.
    parts = pc.extract_regex(pc.utf8_trim_whitespace(column), _DATE_AND_TIME)
    if parts.null_count:
        raise NotADate(column.filter(parts.is_null())[0].as_py())
    dates, times = (distinct(pc.struct_field(parts, name)) for name in ("date", "time"))
    days = np.array(_read_dates(dates.dictionary.to_pylist(), order), "datetime64[us]")
    seconds, offsets = np.array([_read_time(text) for text in times.dictionary.to_pylist()]).T
    if np.isnan(offsets).any() and not np.isnan(offsets).all():
        raise InputError("Some timestamps state a UTC offset and others do not. Write them all in one way.")

    def spans(values: np.ndarray) -> np.ndarray:
        return np.round(values * 1e6).astype("timedelta64[us]")[times.indices.to_numpy()]

    return Stamps(days[dates.indices.to_numpy()] + spans(seconds), None if np.isnan(offsets[0]) else spans(offsets))


def looks_like_date(text: str) -> bool:
    for order in ("dmy", "mdy"):
        try:
            read_stamps(pa.array([text]), order)
            return True
        except InputError:
            continue
    return False


def _read_dates(texts: list[str], order: str | None) -> list[datetime.date]:
    if order:
        return [_read_date(text, order) for text in texts]
    readings, errors = [], []
    # Nobody writes the month first with points, and a two-digit year comes first only when that is stated.
    for candidate in ("dmy",) if all(text.count(".") == 2 for text in texts) else ("dmy", "mdy"):
        try:
            readings.append([_read_date(text, candidate) for text in texts])
        except NotADate as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    for text, first, second in zip(texts, readings[0], readings[-1], strict=True):
        if first != second:
            raise AmbiguousDate(
                f"The date {text!r} could be {first} or {second}, and no other date settles it. "
                "Give --date-order dmy or --date-order mdy."
            )
    if short := next((text for text in texts if re.fullmatch(r"\d\d-\d\d-\d\d", text)), None):
        raise InputError(f"The date {short!r} does not show which part is the year. Give --date-order dmy, mdy or ymd.")
    return readings[0]


def _read_date(text: str, order: str) -> datetime.date:
    plain = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b|[年月日]", " ", _WEEKDAY.sub("", text.casefold()))
    try:
        if week := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", plain):
            return datetime.date.fromisocalendar(int(week[1]), int(week[2]), 1)
        if quarter := re.fullmatch(r"(?P<y>\d{4})[- ]?q(?P<q>\d)", plain) or re.fullmatch(
            r"q(?P<q>\d)[- /](?P<y>\d{4})", plain
        ):
            return datetime.date(int(quarter["y"]), 3 * int(quarter["q"]) - 2, 1)
        if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)?", plain):
            return datetime.date(int(compact[1]), int(compact[2]), int(compact[3] or 1))
        year, month, day = _fields(re.findall(r"\d+", plain), re.findall(r"[^\W\d]+", plain), order)
        if len(year) not in (2, 4):
            raise ValueError
        century = 0 if len(year) == 4 else 1900 if int(year) > 68 else 2000
        return datetime.date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        raise NotADate(text) from None


def _fields(numbers: list[str], words: list[str], order: str) -> tuple[str, str, str]:
    """Year, month and day, or `ValueError`."""
    year_first = bool(numbers) and (len(numbers[0]) == 4 or order == "ymd")
    if words:
        (word,) = words
        (month,) = [n + 1 for n, names in enumerate(_MONTH_NAMES) if len(word) > 2 and f" {word}" in f" {names}"]
        if len(numbers) == 1 and (year_first or len(numbers[0]) == 2):
            # "Jan-25" is a month only if the number is a year; "Jan 25" could as well be a day without one.
            if len(numbers[0]) == 2 and order != "ymd":
                raise ValueError
            return numbers[0], str(month), "1"
        year, day = numbers if year_first else numbers[::-1]
        return year, str(month), day
    if len(numbers) == 2 and 4 in map(len, numbers):
        return (*sorted(numbers, key=len, reverse=True), "1")  # type: ignore[return-value]
    first, second, third = numbers
    return (
        (first, second, third) if year_first else (third, second, first) if order == "dmy" else (third, first, second)
    )


def _read_time(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset in seconds or NaN."""
    if not text:
        return 0.0, np.nan
    match = _TIME.fullmatch(text.casefold())
    if not match or int(match[1]) > (12 if match[4] else 23) or int(match[2]) > 59:
        raise InputError(f"The time {text[:60]!r} cannot be read. Write it like 14:30:00 or 14:30:00+01:00.")
    hour, minute, second, half, utc, sign, offset_hours, offset_minutes = match.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = (
        int(f"{sign}1") * (3600 * int(offset_hours) + 60 * int(offset_minutes or 0)) if sign else 0 if utc else np.nan
    )
    return 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", ".")), offset
