"""An experiment's periods: the history's calendar continued, and a period that the user names."""

import datetime
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.data.limits import MOST_PERIODS
from srsb_jax.errors import InputError, counted
from srsb_jax.reading.options import PERIOD_FORMATS, ReadOptions
from srsb_jax.reading.values.dates import Stamps
from srsb_jax.reading.values.period_grid import named_zone, place
from srsb_jax.reading.values.periods import Label, calendar_of, label_like, period_keys, position, read_labels

_MOST_STEPS = 2 * MOST_PERIODS


def stored_options(reading: Json) -> ReadOptions:
    """An experiment's own. Those that were started before `wall_clock` was stored went by elapsed time."""
    return ReadOptions.of({"wall_clock": False} | reading)


def continued(past: list[Any], count: int, begin: Hashable, options: ReadOptions) -> list[Any]:
    """The labels of `count` periods from `begin` on, or by default from the one after the history."""
    upcoming = _upcoming(past, options)
    first = next(upcoming)
    upcoming = itertools.chain([first], upcoming)
    if begin is not None:
        keys = _keys(label_like(str(begin), first, options), options)
        upcoming = itertools.dropwhile(lambda label: period_keys(label)[0] not in keys, upcoming)
    future = _first(count, upcoming)
    if len(future) < count:
        raise InputError(
            f"The calendar does not have {counted(count, 'period')} from {begin or 'the end of the history'}. "
            f"Begin at a period after {past[-1]}, such as {first}."
        )
    return future


def extended(past: list[Any], count: int, last: Any, options: ReadOptions) -> list[Any]:
    """The labels of the `count` periods after `last`."""
    upcoming = itertools.dropwhile(lambda label: position(label) <= position(last), _upcoming(past, options))
    future = _first(count, upcoming)
    if len(future) < count:
        raise InputError(f"The calendar does not have {counted(count, 'period')} after {last}. Add fewer.")
    return future


def steps_to(label: Hashable, past: list[Any], last: Any, options: ReadOptions) -> int:
    """How many periods after `last` the one with this `label` comes."""
    wanted = label_like(str(label), last, options)
    keys = _keys(wanted, options)
    upcoming = itertools.dropwhile(lambda each: position(each) <= position(last), _upcoming(past, options))
    with suppress(OverflowError, ValueError):  # the search ran past the year 9999
        for steps, each in enumerate(itertools.islice(upcoming, MOST_PERIODS), 1):
            if period_keys(each)[0] in keys:
                return steps
    raise InputError(f"The calendar has no period {str(label)!r} after {last}. Write it like that one.")


def clock_caution(past: list[Any], options: ReadOptions) -> list[str]:
    """Opening hours with a UTC offset, but without the zone that says when the offset changes."""
    if options.timezone or not getattr(past[-1], "tzinfo", None) or not _has_closed_periods(past, options):
        return []
    return [
        f"The calendar keeps the opening hours of {past[-1].tzinfo}, also when the clocks change. For local hours, "
        "start with `timezone` and `period_length`."
    ]


def _first(count: int, labels: Iterator[Any]) -> list[Any]:
    try:
        return list(itertools.islice(labels, count))
    except (OverflowError, ValueError):
        return []  # the search ran past the year 9999


def _upcoming(past: list[Any], options: ReadOptions) -> Iterator[Any]:
    """The periods after the history, without the hours and weekdays at which it is closed."""
    if len(past) < 2 and not isinstance(past[0], Integral | str):
        raise InputError("One date does not show how long a period is. Give at least 2 periods of history.")
    if options.period_length and isinstance(past[0], datetime.datetime):
        upcoming = _on_the_grid(past[-1], options)
    else:
        steps, label = calendar_of(past)
        upcoming = map(label, range(steps[-1] + 1, steps[-1] + 1 + _MOST_STEPS))
        if zone := getattr(past[-1], "tzinfo", None):
            upcoming = (moment.astimezone(zone) for moment in upcoming)
    if _has_closed_periods(past, options):
        return filter(_is_open(past), upcoming)
    return upcoming


def _on_the_grid(last: datetime.datetime, options: ReadOptions) -> Iterator[Any]:
    """The periods after `last` that the reader will put events into."""
    offset = None
    if last.tzinfo is not None:
        offset = np.array([last.utcoffset()], "timedelta64[us]")
    stamp = Stamps(np.array([last.replace(tzinfo=None)], "datetime64[us]"), offset)
    grid = place(stamp, options, str(last), []).grid
    # Without the wall clock, hours are told by the last offset, so that the same ones stay open.
    fixed = last.tzinfo is not None and options.skip_absent_periods and not options.keeps_wall_clock
    for steps in np.arange(1, _MOST_STEPS + 1).reshape(-1, 1000):
        labels: list[Any] = grid.labels(grid.starts(steps))
        yield from (label.astimezone(last.tzinfo) for label in labels) if fixed else labels


def _has_closed_periods(past: list[Any], options: ReadOptions) -> bool:
    if options.period_length and not options.skip_absent_periods:
        return False
    if options.period_length and isinstance(past[0], datetime.datetime):
        following = _on_the_grid(past[0], options)
        return any(label != expected for label, expected in zip(past[1:], following, strict=False))
    has_gaps = calendar_of(past).steps[-1] >= len(past)
    return bool(has_gaps and (options.skip_absent_periods or not options.exclude))


def _is_open(past: list[Any]) -> Callable[[Any], bool]:
    """Whether a period falls on a weekday and an hour that the history has."""
    second = calendar_of(past).label(1)
    if not isinstance(second, datetime.date) or (second - past[0]).days >= 28:
        raise InputError(
            "The history skips periods, so its calendar cannot be continued. Start from its last unbroken stretch, "
            "with `since`."
        )

    def parts(label: Any) -> tuple[int, Any]:
        return label.toordinal(), label.time() if isinstance(label, datetime.datetime) else None

    hours = defaultdict(set)
    for day, time in map(parts, past):
        hours[day % 7].add(time)
    usual = set().union(*hours.values())
    # The first and the last day may be cut short, and a weekday that the history does not span may be open.
    whole_days = range(past[0].toordinal() + 1, past[-1].toordinal())
    for weekday in set(range(7)) - {day % 7 for day in whole_days}:
        hours[weekday] = usual
    return lambda label: parts(label)[1] in hours[parts(label)[0] % 7]


def _keys(label: Label, options: ReadOptions) -> list[str]:
    """A time without an offset may also be a local one. Where no zone is named, one in UTC may be a plain time."""
    keys = period_keys(label)
    if isinstance(label, datetime.datetime):
        if options.timezone and label.tzinfo is None:
            keys += period_keys(label.replace(tzinfo=named_zone(options.timezone)))
        elif not options.timezone and label.utcoffset() == datetime.timedelta(0):
            keys += period_keys(label.replace(tzinfo=None))
    return keys


def other_readings(options: ReadOptions) -> list[ReadOptions]:
    """The ways to read a period that the options leave open."""
    orders = [replace(options, date_order=order) for order in ("dmy", "mdy", "ymd") if not options.date_order]
    return orders + [replace(options, period_format=kind) for kind in PERIOD_FORMATS if not options.period_format]


def places_named(label: Hashable, keys: list[str], options: ReadOptions) -> set[int]:
    """Among the periods with these keys, by the plain reading or else by any other."""
    places: set[int] = set()
    for readings in ([options], other_readings(options)):
        if places:
            break
        for each in readings:
            with suppress(InputError):
                own = _keys(read_labels([label], each.date_order, each.period_format)[0], options)
                places |= {keys.index(key) for key in own if key in keys}
    return places
