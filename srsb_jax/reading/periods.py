"""Period labels, their order, and the regular calendar that they lie on."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError
from srsb_jax.reading.dates import NotADate, Stamps, looks_like_date, read_stamps
from srsb_jax.reading.options import check_size
from srsb_jax.reading.table import cell_text, distinct, is_text

_WHOLE = re.compile(r"'?([-+]?\d{1,18})(?:[.,]0*)?")
_NUMBERED = re.compile(r"([^\W\d][^\d]*?)(\d{1,9})")


class Calendar(NamedTuple):
    """Labels as whole steps from the first one."""

    steps: np.ndarray
    label: Callable[[int], Any]


def looks_like_period(header: str) -> bool:
    return bool(_WHOLE.fullmatch(header) or _NUMBERED.fullmatch(header)) or looks_like_date(header)


def read_periods(column: Any, order: str | None, units: int) -> tuple[list[Any], np.ndarray]:
    """The distinct labels in time order, and each row's place among them.

    A label is an int, a `date`, a `datetime`, or text like "week 3".
    """
    check_size(units, len(pc.unique(column[:1_000_000])))
    encoded = distinct(column)
    check_size(units, len(encoded.dictionary))
    labels = _labels(encoded.dictionary, order)
    ordered = sorted(set(labels), key=_position)
    places = {label: place for place, label in enumerate(ordered)}
    return ordered, np.array([places[label] for label in labels])[encoded.indices.to_numpy()]


def read_labels(periods: Sequence[Any], order: str | None) -> list[Any]:
    """Labels in time order, as the reader would give them from a file."""
    labels, places = read_periods(pa.array([cell_text(period) for period in periods]), order, 1)
    if not np.array_equal(places, np.arange(len(periods))):
        raise InputError("The periods are not in time order. Sort them, oldest first.")
    return labels


def _labels(distinct: Any, order: str | None) -> list[Any]:
    if pa.types.is_timestamp(distinct.type) or pa.types.is_date(distinct.type):
        return _from_stamps(read_stamps(distinct, order))
    texts = [text.strip() for text in (distinct if is_text(distinct) else distinct.cast(pa.string())).to_pylist()]
    wholes = [_WHOLE.fullmatch(text) for text in texts]
    if all(wholes):
        digits = [match[1] for match in wholes if match]
        if len({len(text) for text in digits}) > 1 or not all(
            len(text) in (6, 8) and looks_like_date(text) for text in digits
        ):
            return [int(text) for text in digits]
        texts = digits
    numbered = [_NUMBERED.fullmatch(text) for text in texts]
    if all(numbered) and not looks_like_date(texts[0]):
        if len({match[1].casefold().strip() for match in numbered if match}) > 1:
            raise NotADate(texts[-1])
        spelling = {_position(text): text for text in sorted(texts)}
        return [spelling[_position(text)] for text in texts]
    if any(wholes) and sum(map(bool, wholes)) * 2 >= len(texts) and not all(wholes):
        raise NotADate(next(text for text, match in zip(texts, wholes, strict=True) if not match))
    return _from_stamps(read_stamps(pa.array(texts), order))


def _from_stamps(stamps: Stamps) -> list[Any]:
    clock = stamps.clock.astype(object)
    # A single zoned midnight may as well be one hour of an hourly series, so it keeps its time.
    if (stamps.clock == stamps.clock.astype("datetime64[D]")).all() and (stamps.offset is None or len(clock) > 1):
        return [moment.date() for moment in clock]
    if stamps.offset is None:
        return list(clock)
    zones = map(datetime.timezone, stamps.offset.astype(object))
    return [moment.replace(tzinfo=zone) for moment, zone in zip(clock, zones, strict=True)]


def _position(label: Any) -> int:
    """A number that grows evenly with time."""
    if isinstance(label, datetime.datetime):
        epoch = datetime.datetime(1970, 1, 1, tzinfo=label.tzinfo and datetime.UTC)
        return (label - epoch) // datetime.timedelta(microseconds=1)
    if isinstance(label, datetime.date):
        return label.toordinal()
    return int(re.findall(r"\d+", label)[-1]) if isinstance(label, str) else int(label)


def period_keys(label: Any) -> list[str]:
    """Text that is equal for equal periods however they were written; the first is the label's own."""
    if not isinstance(label, datetime.datetime):
        return [str(_position(label) if isinstance(label, str) else label)]
    day = [str(label.date())] if label.time() == datetime.time() else []
    return [str(label.astimezone(datetime.UTC)), *day] if label.tzinfo else day or [str(label)]


def calendar_of(labels: Sequence[Any]) -> Calendar:
    """The coarsest regular calendar through labels in time order. Dates may step by days or by months."""
    first = labels[0]
    positions = np.array([_position(label) for label in labels])
    build: Callable[[int], Any]
    if type(first) is datetime.date and len(labels) > 1 and (monthly := _monthly(labels)):
        positions, build = monthly
    elif isinstance(first, datetime.datetime):
        start = pd.Timestamp(first)  # pandas adds elapsed time, where datetime would add clock time
        build = lambda position: (start + pd.Timedelta(position - positions[0], "us")).to_pydatetime()  # noqa: E731
    elif isinstance(first, datetime.date):
        build = datetime.date.fromordinal
    elif isinstance(first, str):
        prefix, digits = first.rstrip("0123456789"), re.findall(r"\d+", first)[-1]
        build = lambda position: f"{prefix}{position:0{len(digits)}}"  # noqa: E731
    else:
        build = int
    size = int(np.gcd.reduce(np.diff(positions))) if len(labels) > 1 else 1
    return Calendar((positions - positions[0]) // size, lambda step: build(int(positions[0]) + size * step))


def _monthly(days: Sequence[datetime.date]) -> tuple[np.ndarray, Callable[[int], Any]] | None:
    at_end = all((day + datetime.timedelta(1)).day == 1 for day in days)
    if not at_end and (len({day.day for day in days}) > 1 or days[0].day > 28):
        return None

    def build(month: int) -> datetime.date:
        year, month = divmod(month + at_end, 12)
        return datetime.date(year, month + 1, 1 if at_end else days[0].day) - datetime.timedelta(at_end)

    return np.array([12 * day.year + day.month - 1 for day in days]), build
