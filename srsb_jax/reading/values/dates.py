"""Dates and times as people write them."""

import datetime
import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError
from srsb_jax.reading.table import Column, as_text, distinct, is_time, narrowed
from srsb_jax.reading.values.date_codes import SPREADSHEET_DAYS, SPREADSHEET_EPOCH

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
_DAY_NUMBER = r"\d{5}(?:\.\d*)?|\d\.\d*e\+04"
_YEARS = np.array(["1678", "2262"], "datetime64[us]")
_MANY = 50_000


class Stamps(NamedTuple):
    """Clock readings as written, and their offsets from UTC if they state any."""

    clock: np.ndarray  # datetime64[us]
    offset: np.ndarray | None  # timedelta64[us]


class NotADate(InputError):
    def __init__(self, text: str) -> None:
        super().__init__(
            f"The period {text[:60]!r} is not a date or a number, or not of the same kind as the others. "
            "Write dates like 2025-03-31, or number the periods; or choose another column with `period`."
        )


class AmbiguousDate(InputError):
    pass


def read_stamps(column: Column, order: str | None, notes: list[str]) -> Stamps:
    """From Arrow dates, timestamps or text, without nulls."""
    if is_time(column):
        zoned = getattr(column.type, "tz", None)
        instants = column.cast(pa.timestamp("us", zoned), safe=False).to_numpy(zero_copy_only=False)
        _check_years(instants)
        if zoned:
            clock = pd.DatetimeIndex(column.to_pandas()).tz_localize(None).as_unit("us").to_numpy()
        else:
            clock = instants
        return Stamps(clock, clock - instants if zoned else None)
    column = as_text(column)
    if len(column) > _MANY:  # an event log, nearly always in ISO 8601, which Arrow reads at once
        for unit, zone in itertools.product(("us", "ns"), (None, "UTC")):
            try:
                column[:10].cast(pa.timestamp(unit, zone))
                return read_stamps(column.cast(pa.timestamp(unit, zone)), order, notes)
            except pa.ArrowInvalid:
                continue
    # However many rows there are, they hold few distinct dates and times of day.
    parts = pc.extract_regex(pc.utf8_trim_whitespace(narrowed(column)), _DATE_AND_TIME)
    if parts.null_count:
        raise NotADate(column.filter(parts.is_null())[0].as_py())
    dates, times = (distinct(pc.struct_field(parts, name)) for name in ("date", "time"))
    days = np.array(_read_dates(dates.dictionary.to_pylist(), order, notes), "datetime64[us]")
    _check_years(days)
    seconds, offsets = np.array([_read_time(text) for text in times.dictionary.to_pylist()]).T
    if np.isnan(offsets).any() and not np.isnan(offsets).all():
        raise InputError("Some timestamps state a UTC offset and others do not. Write them all in one way.")

    def spans(values: np.ndarray) -> np.ndarray:
        return np.round(values * 1e6).astype("timedelta64[us]")[times.indices.to_numpy()]

    return Stamps(days[dates.indices.to_numpy()] + spans(seconds), None if np.isnan(offsets[0]) else spans(offsets))


def _check_years(times: np.ndarray) -> None:
    for extreme in (times.view(np.int64).min(), times.view(np.int64).max()) if len(times) else ():
        if not _YEARS[0] <= (time := np.datetime64(int(extreme), "us")) < _YEARS[1]:
            raise InputError(
                f"The date {time.astype('datetime64[D]')} cannot be right. Correct it, or remove its rows."
            )


def looks_like_date(text: str) -> bool:
    if re.fullmatch(_DAY_NUMBER, text):  # which could as well be any other number
        return False
    for order in ("dmy", "mdy", "ymd"):
        try:
            read_stamps(pa.array([text]), order, [])
            return True
        except InputError:
            continue
    return False


def _read_dates(texts: list[str], order: str | None, notes: list[str]) -> list[datetime.date]:
    """In the stated `order` of day, month and year, or else in the only one that fits all of them."""
    if numbers := [text for text in texts if re.fullmatch(_DAY_NUMBER, text)]:
        notes.append(f"Read numbers among the dates, such as {float(numbers[0]):g}, as a spreadsheet's day numbers.")
    if all(re.fullmatch(r"[^\W\d]{3,}\.?[- /']+\d\d", text) for text in texts):
        return _months(texts, order)
    if order:
        return [_read_date(text, order) for text in texts]
    readings = {}
    errors = []
    # Nobody writes the month first with points. Only a year of two digits can be taken for a day.
    if all(text.count(".") == 2 for text in texts):
        orders = ["dmy"]
    else:
        orders = ["dmy", "mdy"]
    if any(re.fullmatch(r"\d\d[-/.]\d\d?[-/.]\d\d?", text) for text in texts):
        orders.append("ymd")
    for candidate in orders:
        try:
            readings[candidate] = [_read_date(text, candidate) for text in texts]
        except NotADate as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if "ymd" in readings and len(readings) > 1:
        # Of the year's two places, the wrong one spreads the dates over many years.
        spans = {
            name: max(map(datetime.date.toordinal, days)) - min(map(datetime.date.toordinal, days))
            for name, days in readings.items()
        }
        first = spans.pop("ymd")
        last = min(spans.values())
        if 4 * first < last:
            readings = {"ymd": readings["ymd"]}
        elif 4 * last < first:
            del readings["ymd"]
    (chosen, dates), *others = readings.items()
    for name, other in others:
        if differing := next((row for row in zip(texts, dates, other, strict=True) if row[1] != row[2]), None):
            raise AmbiguousDate(
                "The date {!r} could be {} or {}, and no other date settles it. ".format(*differing)
                + f"Give `date_order='{chosen}'` or `date_order='{name}'`."
            )
    if chosen == "ymd":
        notes.append(f"Read {texts[0]!r} as {dates[0]}, with the year first. If that is wrong, give `date_order`.")
    return dates


def _months(texts: list[str], order: str | None) -> list[datetime.date]:
    """Like "Jan-23". Days without a year would put several numbers to a month, and leave months out."""
    dates = [_read_date(text, "ymd") for text in texts]
    months = sorted({12 * date.year + date.month for date in dates})
    if order != "ymd" and (len(months) < 2 or months[-1] - months[0] >= 3 * len(months)):
        raise AmbiguousDate(
            f"{texts[0]!r} could be a month, or a day without its year. Write days with their year; for months, give "
            "`date_order='ymd'`."
        )
    return dates


def _read_date(text: str, order: str) -> datetime.date:
    plain = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b|[年月日]", " ", _WEEKDAY.sub("", text.casefold()))
    try:
        if week := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)(?:-?(\d))?", plain):
            return datetime.date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
        if re.fullmatch(_DAY_NUMBER, plain) and SPREADSHEET_DAYS[0] <= float(plain) < SPREADSHEET_DAYS[1]:
            return SPREADSHEET_EPOCH + datetime.timedelta(seconds=round(86400 * float(plain)))
        if quarter := re.fullmatch(r"(?P<y>\d{4})[- ]?q(?P<q>\d)", plain) or re.fullmatch(
            r"q(?P<q>\d)[- /](?P<y>\d{4})", plain
        ):
            return datetime.date(int(quarter["y"]), 3 * int(quarter["q"]) - 2, 1)
        if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)?", plain):
            return datetime.date(int(compact[1]), int(compact[2]), int(compact[3] or 1))
        year, month, day = _fields(re.findall(r"\d+", plain), re.findall(r"[^\W\d]+", plain), order)
        if len(year) not in (2, 4):
            raise ValueError
        if len(year) == 4:
            century = 0
        else:
            century = 1900 if int(year) > 68 else 2000
        return datetime.date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        raise NotADate(text) from None


def _fields(numbers: list[str], words: list[str], order: str) -> tuple[str, str, str]:
    """Year, month and day, or `ValueError`."""
    year_first = bool(numbers) and (len(numbers[0]) == 4 or order == "ymd")
    if words:
        (word,) = words
        (month,) = [n + 1 for n, names in enumerate(_MONTH_NAMES) if len(word) > 2 and f" {word}" in f" {names}"]
        if len(numbers) == 1 and year_first:
            return numbers[0], str(month), "1"
        year, day = numbers if year_first else numbers[::-1]
        return year, str(month), day
    if len(numbers) == 2 and 4 in map(len, numbers):
        return (*sorted(numbers, key=len, reverse=True), "1")  # type: ignore[return-value]
    first, second, third = numbers
    year_first = year_first and len(third) < 4
    if year_first:
        return (first, second, third)
    if order == "dmy":
        return (third, second, first)
    return (third, first, second)


def _read_time(text: str) -> tuple[float, float]:
    """Seconds since midnight, and the offset in seconds or NaN."""
    if not text:
        return 0.0, np.nan
    match = _TIME.fullmatch(text.casefold())
    limits = {1: 12 if match and match[4] else 23, 2: 59, 3: 60.99, 7: 23, 8: 59}
    if not match or any(float((match[part] or "0").replace(",", ".")) > most for part, most in limits.items()):
        raise InputError(f"The time {text[:60]!r} cannot be read. Write it like 14:30:00 or 14:30:00+01:00.")
    hour, minute, second, half, utc, sign, offset_hours, offset_minutes = match.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = 0.0 if utc else np.nan
    if sign:
        offset = int(f"{sign}1") * (3600 * int(offset_hours) + 60 * int(offset_minutes or 0))
    return 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", ".")), offset
