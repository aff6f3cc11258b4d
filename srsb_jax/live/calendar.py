"""An experiment's periods: the history's calendar continued, and a period that the user names."""

import datetime
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

from srsb_jax.errors import InputError, counted
from srsb_jax.reading.options import MOST_PERIODS, PERIOD_FORMATS, ReadOptions
from srsb_jax.reading.periods import calendar_of, label_like, period_keys, read_labels


def continued(past: list[Any], count: int, begin: Hashable, options: ReadOptions) -> list[Any]:
    if len(past) < 2 and not isinstance(past[0], Integral | str):
        raise InputError("One date does not show how long a period is. Give at least 2 periods of history.")
    steps, label = calendar_of(past)
    upcoming: Iterator[Any] = (label(step) for step in range(steps[-1] + 1, steps[-1] + 1 + 2 * MOST_PERIODS))
    if options.skip_absent_periods or (steps[-1] >= len(past) and not options.exclude):
        upcoming = filter(_is_open(past, label(1)), upcoming) if steps[-1] >= len(past) else upcoming
    first = next(upcoming)
    upcoming = itertools.chain([first], upcoming)
    if begin is not None:
        keys = period_keys(label_like(str(begin), first, options))
        upcoming = itertools.dropwhile(lambda label: period_keys(label)[0] not in keys, upcoming)
    try:
        future = list(itertools.islice(upcoming, count))
    except (OverflowError, ValueError):
        future = []  # the search ran past the year 9999
    if len(future) < count:
        raise InputError(
            f"The calendar does not have {counted(count, 'period')} from {begin or 'the end of the history'}. "
            f"Begin at a period after {past[-1]}, such as {first}."
        )
    return future


def _is_open(past: list[Any], second: Any) -> Callable[[Any], bool]:
    """Whether a period falls on a weekday and an hour that the history has."""
    if not isinstance(second, datetime.date) or (second - past[0]).days >= 28:
        raise InputError(
            "The history skips periods, so its calendar cannot be continued. Start from its last unbroken stretch, "
            "with --since."
        )

    def parts(label: Any) -> tuple[int, Any]:
        return label.toordinal(), label.time() if isinstance(label, datetime.datetime) else None

    first, last, hours = past[0].toordinal(), past[-1].toordinal(), defaultdict(set)
    for day, time in map(parts, past):
        hours[day % 7].add(time)
    usual = set().union(*hours.values())
    # The first and the last day may be cut short, and a weekday that the history does not span may be open.
    for weekday in set(range(7)) - {day % 7 for day in range(first + 1, last)}:
        hours[weekday] = usual
    return lambda label: parts(label)[1] in hours[parts(label)[0] % 7]


def other_readings(options: ReadOptions) -> list[ReadOptions]:
    """The ways to read a period that the options leave open."""
    orders = [replace(options, date_order=order) for order in ("dmy", "mdy", "ymd") if not options.date_order]
    return orders + [replace(options, period_format=kind) for kind in PERIOD_FORMATS if not options.period_format]


def places_named(label: Hashable, keys: list[str], options: ReadOptions) -> set[int]:
    """Among the periods with these keys, by the plain reading or else by any other."""
    places: set[int] = set()
    for readings in ([options], other_readings(options)):
        for each in readings if not places else ():
            with suppress(InputError):
                own = period_keys(read_labels([label], each.date_order, each.period_format)[0])
                places |= {keys.index(key) for key in own if key in keys}
    return places
