"""Period labels, their order, and the regular calendar that they lie on."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError
from srsb_jax.reading.options import ReadOptions, check_size
from srsb_jax.reading.table import Column, as_text, distinct, is_time, label_text, narrowed
from srsb_jax.reading.values.date_codes import SPREADSHEET_DAYS, decoded
from srsb_jax.reading.values.dates import NotADate, Stamps, looks_like_date, read_stamps

_WHOLE = re.compile(r"'?([-+]?\d{1,18})(?:[.,]0*)?")
_NUMBERED = re.compile(r"([^\W\d][^\d]*?)(\d{1,9})")

Label = int | str | datetime.date  # text is like "week 3"; a `datetime` is a `date` too


class Calendar(NamedTuple):
    """Labels as whole steps from the first one."""

    steps: np.ndarray
    label: Callable[[int], Label]


def looks_like_period(header: str) -> bool:
    return bool(_WHOLE.fullmatch(header) or _NUMBERED.fullmatch(header)) or looks_like_date(header)


def read_periods(column: Column, order: str | None, units: int, notes: list[str]) -> tuple[list[Label], np.ndarray]:
    """The distinct labels in time order, and each row's place among them."""
    check_size(units, len(pc.unique(column[:1_000_000])))
    encoded = distinct(column)
    check_size(units, len(encoded.dictionary))
    labels = _labels(encoded.dictionary, order, notes)
    ordered = sorted(set(labels), key=position)
    places = {label: place for place, label in enumerate(ordered)}
    return ordered, np.array([places[label] for label in labels])[encoded.indices.to_numpy()]


def read_labels(periods: Sequence[object], order: str | None, period_format: str | None = None) -> list[Label]:
    """Labels in time order, as the reader would give them from a file."""
    column = decoded(pa.array([label_text(period) for period in periods]), "period", period_format, [], order)
    labels, places = read_periods(column, order, 1, [])
    if not np.array_equal(places, np.arange(len(periods))):
        raise InputError("The periods are not in time order. Sort them, oldest first.")
    return labels


def label_like(text: str, example: Label, options: ReadOptions) -> Label:
    """A period that the user typed, for a table that has `example`."""
    dated = isinstance(example, datetime.date)
    (label,) = read_labels([text], options.date_order, options.period_format if dated else "number")
    if isinstance(label, datetime.date) != dated:
        raise InputError(f"{text!r} is not a period of this table. Write it like {example}.")
    return label


def check_no_turn(periods: Sequence[Label], period_index: np.ndarray) -> None:
    """Numbers that run up to 52, or 12, and then start again from 1 are not in numeric order."""
    if (
        isinstance(periods[0], datetime.date)
        or len(periods) < 4
        or (position(periods[0]), position(periods[-1])) not in ((1, 12), (1, 52), (1, 53))
    ):
        return
    met = period_index[np.sort(np.unique(period_index, return_index=True)[1])]
    if met[0] and np.array_equal(met, np.roll(np.arange(len(periods)), -met[0])):
        raise InputError(
            f"The periods run from {periods[met[0]]} to {periods[-1]} and then start again from {periods[0]}, as if a "
            "year turned. Add a column of years; or give `period_format='number'`, if the lowest is the earliest."
        )


def _labels(distinct: Column, order: str | None, notes: list[str]) -> list[Label]:
    if is_time(distinct):
        return _from_stamps(read_stamps(distinct, order, notes))
    texts = [text.strip() for text in narrowed(as_text(distinct)).to_pylist()]
    wholes = [_WHOLE.fullmatch(text) for text in texts]
    if all(wholes):
        return [int(match[1]) for match in wholes if match]
    numbered = [_NUMBERED.fullmatch(text) for text in texts]
    if all(numbered) and not looks_like_date(texts[0]):
        if len({match[1].casefold().strip() for match in numbered if match}) > 1:
            raise NotADate(texts[-1])
        spelling = {position(text): text for text in sorted(texts)}
        return [spelling[position(text)] for text in texts]
    counts = [match for match in wholes if match and not SPREADSHEET_DAYS[0] <= int(match[1]) < SPREADSHEET_DAYS[1]]
    if 2 * len(counts) >= len(texts):
        raise NotADate(next(text for text, match in zip(texts, wholes, strict=True) if not match))
    return _from_stamps(read_stamps(pa.array(texts), order, notes))


def _from_stamps(stamps: Stamps) -> list[Label]:
    # Hours that a spreadsheet added up drift by milliseconds.
    nearest = (stamps.clock + np.timedelta64(500, "ms")).astype("datetime64[s]").astype("datetime64[us]")
    if (
        np.abs(nearest - stamps.clock).max() < np.timedelta64(100, "ms")
        and not (nearest.astype(np.int64) % (6 * 10**7)).any()
    ):
        stamps = stamps._replace(clock=nearest)
    clock = stamps.clock.astype(object)
    # A single zoned midnight may as well be one hour of an hourly series, so it keeps its time.
    if (stamps.clock == stamps.clock.astype("datetime64[D]")).all() and (stamps.offset is None or len(clock) > 1):
        return [moment.date() for moment in clock]
    if stamps.offset is None:
        return list(clock)
    zones = map(datetime.timezone, stamps.offset.astype(object))
    return [moment.replace(tzinfo=zone) for moment, zone in zip(clock, zones, strict=True)]


def position(label: Label) -> int:
    """A number that grows evenly with time."""
    if isinstance(label, datetime.datetime):
        epoch = datetime.datetime(1970, 1, 1, tzinfo=label.tzinfo and datetime.UTC)
        return (label - epoch) // datetime.timedelta(microseconds=1)
    if isinstance(label, datetime.date):
        return label.toordinal()
    if isinstance(label, str):
        return int(re.findall(r"\d+", label)[-1])
    return int(label)


def period_keys(label: Label) -> list[str]:
    """Text that is equal for equal periods however they were written; the first is the label's own."""
    if not isinstance(label, datetime.datetime):
        return [str(position(label) if isinstance(label, str) else label)]
    if label.time() == datetime.time():
        day = [str(label.date())]
    else:
        day = []
    if label.tzinfo:
        return [str(label.astimezone(datetime.UTC)), *day]
    return day or [str(label)]


def calendar_of(labels: Sequence[Label]) -> Calendar:
    """The coarsest regular calendar through labels in time order. Dates may step by days or by months."""
    first = labels[0]
    positions = np.array([position(label) for label in labels])
    build: Callable[[int], Label]
    if type(first) is datetime.date and len(labels) > 1 and (monthly := _monthly(labels)):  # type: ignore[arg-type]
        positions, build = monthly
    elif isinstance(first, datetime.datetime):
        start = pd.Timestamp(first)  # pandas adds elapsed time, where datetime would add clock time
        build = lambda position: (start + pd.Timedelta(position - positions[0], "us")).to_pydatetime()  # noqa: E731
    elif isinstance(first, datetime.date):
        build = datetime.date.fromordinal
    elif isinstance(first, str):
        prefix = first.rstrip("0123456789")
        digits = re.findall(r"\d+", first)[-1]
        build = lambda position: f"{prefix}{position:0{len(digits)}}"  # noqa: E731
    else:
        build = int
    if len(labels) > 1:
        size = int(np.gcd.reduce(np.diff(positions)))
    else:
        size = 1
    return Calendar((positions - positions[0]) // size, lambda step: build(int(positions[0]) + size * step))


def _monthly(days: Sequence[datetime.date]) -> tuple[np.ndarray, Callable[[int], Label]] | None:
    at_end = all((day + datetime.timedelta(1)).day == 1 for day in days)
    if not at_end and (len({day.day for day in days}) > 1 or days[0].day > 28):
        return None

    def build(month: int) -> datetime.date:
        year, month = divmod(month + at_end, 12)
        return datetime.date(year, month + 1, 1 if at_end else days[0].day) - datetime.timedelta(at_end)

    return np.array([12 * day.year + day.month - 1 for day in days]), build
