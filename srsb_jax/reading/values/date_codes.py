"""Dates that are written as numbers: 202431, 20250331, 250331, a spreadsheet's 45717, or Unix time."""

import datetime
import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError
from srsb_jax.reading.table import Column, distinct, is_text, is_time, narrowed, plain_name

SPREADSHEET_DAYS = (25_569, 60_000)  # 1970 to 2064
SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)
_UNIX_SECONDS = (6e8, 4e9)  # 1989 to 2096
_NUMBER = re.compile(r"'?\d{4,19}(?:[.,]\d*)?|\d\.\d*e\+\d+|(?:19|20)\d\d[-/_ ]\d\d?")
_YEAR_AND_PART = r"^((?:19|20)\d\d)[-/_ ](\d\d?)$"
_SIX_DIGITS = {"ymd": "%y%m%d", "dmy": "%d%m%y", "mdy": "%m%d%y"}
_EIGHT_DIGITS = {"dmy": "%d%m%Y", "mdy": "%m%d%Y"}
_DAY_WORDS = r"date|day|datum|\b(?:ds|dt|tag|jour|fecha)\b"
_OTHERWISE = "If they only number the periods, give `period_format='number'`."


def decoded(column: Column, header: str, stated: str | None, notes: list[str], order: str | None = None) -> Column:
    """The column as dates or timestamps if it is in one of these codes, or else as it is.

    `stated` is the user's period format, and `order` that of day, month and year.
    """
    if stated == "number" or is_time(column) or not len(column):
        return column
    values, separated = _numbers(column)
    if values is None:
        return column
    low = float(values.min())
    high = float(values.max())
    whole = values.dtype.kind == "i" or not (values % 1).any()
    years_and_parts = whole and low >= 190_000 and high < 210_000 and stated in (None, "week", "month")
    named_days = bool(re.search(_DAY_WORDS, plain_name(header)))

    if whole and stated is None and not separated:
        if (stamps := _compact(values, low, high)) is not None:
            return pa.array(stamps)
        # Codes such as 200315 are weeks or months, unless they are called dates and cannot be months.
        dates_first = not years_and_parts or (named_days and (values % 100 > 12).any())
        if dates_first and (days := _short_dates(values, header, order, notes)) is not None:
            return days
    if years_and_parts:
        return _weeks_or_months(values.astype(np.int64), plain_name(header), stated, separated, notes) or column
    if low >= SPREADSHEET_DAYS[0] and high < SPREADSHEET_DAYS[1] and stated in (None, "spreadsheet"):
        times = np.datetime64(SPREADSHEET_EPOCH, "s") + np.round(values * 86400.0).astype("timedelta64[s]")
        if not stated:
            first = times.min().astype("datetime64[D]")
            notes.append(f"Read {header!r} as a spreadsheet's day numbers: {low:.0f} is {first}. {_OTHERWISE}")
        return pa.array(times)
    for unit, size in zip(("s", "ms", "us", "ns"), (1, 1e3, 1e6, 1e9), strict=True):
        if low >= _UNIX_SECONDS[0] * size and high < _UNIX_SECONDS[1] * size and stated in (None, "unix"):
            if not stated:
                notes.append(f"Read {header!r} as Unix time, in {unit}. {_OTHERWISE}")
            if whole:
                exact = values.astype(np.int64)
            else:
                exact = np.round(values * (1e6 / size)).astype(np.int64)
            return pa.array(exact, pa.timestamp(unit if whole else "us", "UTC"))
    if stated:
        raise InputError(f"The periods in {header!r} do not fit `period_format='{stated}'`. Leave that option out.")
    return column


def _short_dates(values: np.ndarray, header: str, order: str | None, notes: list[str]) -> Column | None:
    """Days like 250220 or 20022025, which may have lost a leading zero. None if they are not all in the calendar."""
    low = values.min()
    high = values.max()
    if low < 10_100 or high > 31_122_099:
        return None
    encoded = distinct(pa.array(values.astype(np.int64)))
    codes = encoded.dictionary.to_pylist()
    called_dates = order or re.search(_DAY_WORDS, plain_name(header))
    if not called_dates and (high - low < len(codes) or high < 100_000):
        return None  # they may well only count the periods

    digits, formats = (6, _SIX_DIGITS) if high < 10**6 else (8, _EIGHT_DIGITS)
    readings = {}
    for name in [order] if order else formats:
        with suppress(KeyError, ValueError):
            days = [datetime.datetime.strptime(f"{code:0{digits}}", formats[name]).date() for code in codes]
            if min(days).year >= 1900 and max(days).year < 2100:
                readings[name] = days
    if not readings:
        return None

    # A wrong order spreads the days over many months or years.
    spans = {name: (max(days) - min(days)).days for name, days in readings.items()}
    chosen, *others = sorted(spans, key=spans.__getitem__)
    if high < 100_000 and 2 * spans[chosen] >= high - low and low >= SPREADSHEET_DAYS[0] and high < SPREADSHEET_DAYS[1]:
        return None  # a spreadsheet's day numbers lie at least as close together
    for other in others:
        differing = [row for row in zip(codes, readings[chosen], readings[other], strict=True) if row[1] != row[2]]
        if differing and spans[other] <= 4 * spans[chosen]:
            raise InputError(
                "The date {} could be {} or {}, and no other date settles it. ".format(*differing[0])
                + f"Give `date_order='{chosen}'` or `date_order='{other}'`. {_OTHERWISE}"
            )
    if not order:
        notes.append(f"Read periods like {codes[0]} as dates: {readings[chosen][0]}. {_OTHERWISE}")
    return pa.array(readings[chosen]).take(encoded.indices)


def _numbers(column: Column) -> tuple[np.ndarray | None, bool]:
    """The column's values if all are numbers, and whether they were written like 2024-31."""
    if not is_text(column):
        return _typed_numbers(column), False
    if not _NUMBER.fullmatch(narrowed(column[:1])[0].as_py().strip()):
        return None, False
    text = pc.utf8_trim(narrowed(column), "' \t")
    if separated := pc.all(pc.match_substring_regex(text[:1], _YEAR_AND_PART)).as_py():
        text = pc.replace_substring_regex(
            pc.replace_substring_regex(text, r"(\D)(\d)$", r"\10\2"), _YEAR_AND_PART, r"\1\2"
        )
    for kind in (pa.int64(), pa.float64()):
        try:
            return _typed_numbers(text.cast(kind)), separated
        except pa.ArrowInvalid:
            text = pc.replace_substring(text, ",", ".")
    return None, False


def _typed_numbers(column: Column) -> np.ndarray | None:
    if not any(is_kind(column.type) for is_kind in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)):
        return None
    kind = pa.int64() if pa.types.is_signed_integer(column.type) else pa.float64()
    values = column.cast(kind, safe=False).to_numpy(zero_copy_only=False)
    return values if np.isfinite(values).all() else None


def _weeks_or_months(
    codes: np.ndarray, header: str, stated: str | None, separated: bool, notes: list[str]
) -> Column | None:
    """The first days of periods like 202431. None if the parts after the year are too large for either."""
    encoded = distinct(pa.array(codes))
    pairs = [divmod(code, 100) for code in encoded.dictionary.to_pylist()]
    years, parts = zip(*pairs, strict=True)
    named = {"week": r"week|wk|\bkw\b|woche|semaine|semana", "month": r"month|\bmo\b|monat|mois|mes\b"}
    kind = stated or next((kind for kind, words in named.items() if re.search(words, header)), None)
    if kind is None and max(parts) > 53:
        return None
    if max(parts) > 12 and not stated:
        kind = "week"
    if kind is None:
        kind = "month"
        if len(set(years)) == 1 and not separated:
            notes.append(f"Read periods like {codes[0]} as months. If they are weeks, give `period_format='week'`.")
    elif kind == "week" and not stated:
        notes.append(
            f"Read periods like {codes[0]} as ISO weeks, each named by its Monday. "
            "Otherwise give `period_format='month'` or `period_format='number'`."
        )
    try:
        dates = [
            datetime.date.fromisocalendar(year, part, 1) if kind == "week" else datetime.date(year, part, 1)
            for year, part in pairs
        ]
    except ValueError as error:
        raise InputError(
            f"The periods look like years and {kind}s, but not all are in the calendar ({error}). Give dates; or "
            "`period_format='number'` with `skip_absent_periods=True`, to take them in numeric order."
        ) from None
    return pa.array(dates).take(encoded.indices)


def _compact(values: np.ndarray, low: float, high: float) -> np.ndarray | None:
    """YYYYMMDD, which hours, minutes and seconds may follow."""
    digits = len(f"{low:.0f}")
    if digits not in (8, 10, 12, 14) or not 1900 * 10 ** (digits - 4) <= low <= high < 2100 * 10 ** (digits - 4):
        return None
    full = values.astype(np.int64) * 10 ** (14 - digits)
    year = full // 10**10
    month = full // 10**8 % 100
    day = full // 10**6 % 100
    hour = full // 10**4 % 100
    minute = full // 100 % 100
    second = full % 100
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    valid = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    if not (valid & (hour < 24) & (minute < 60) & (second < 60)).all():
        return None
    return days + (3600 * hour + 60 * minute + second).astype("timedelta64[s]")
