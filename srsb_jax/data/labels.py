"""What the periods' labels say: the calendar before them, and its cycle."""

import datetime
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any

_ENOUGH_LABELS = 200  # to tell a cycle by


def earlier_labels(periods: Sequence[Any], count: int) -> list[Hashable]:
    """The calendar continued backwards, where it is one of numbers or dates."""
    first: Any = periods[0]
    if (
        isinstance(periods[0], Integral | datetime.date)
        and all(type(period) is type(first) for period in periods)
        and ascending(periods)
    ):
        one: Any = datetime.timedelta(1) if isinstance(first, datetime.date) else 1
        step = min((later - earlier for earlier, later in pairwise(periods)), default=one)
        if (
            type(first) is datetime.date
            and step.days >= 28
            and len({period.day for period in periods}) == 1
            and first.day <= 28
        ):
            months = (
                divmod(12 * first.year + first.month - 1 - back * round(step.days / 30), 12)
                for back in range(count, 0, -1)
            )
            return [datetime.date(year, month + 1, first.day) for year, month in months]
        return [periods[0] - back * step for back in range(count, 0, -1)]
    return [f"history {place + 1}" for place in range(count)]


def ascending(labels: Sequence[Any]) -> bool:
    try:
        return all(earlier < later for earlier, later in pairwise(labels))
    except TypeError:
        return False


def moments_of(labels: Sequence[Hashable]) -> list[datetime.datetime] | None:
    """When each period begins, if all are labelled with dates or times. Numbers such as 20250331 are not."""
    texts = [str(label) for label in labels]
    if not all("-" in text[1:] for text in texts):
        return None
    try:
        return [datetime.datetime.fromisoformat(text) for text in texts]
    except ValueError:
        return None


def local_moments_of(labels: Sequence[Hashable]) -> list[datetime.datetime] | None:
    """The same by the local clock."""
    moments = moments_of(labels)
    return moments and [moment.replace(tzinfo=None) for moment in moments]


def season_of(periods: Sequence[Any]) -> int | None:
    """The periods in the calendar's shortest cycle: a day, a week or a year. 0 for none, and None if not dates."""
    moments = moments_of(periods[:_ENOUGH_LABELS]) or []
    try:
        step = min(later - earlier for earlier, later in pairwise(moments))
    except (TypeError, ValueError):  # only some have a UTC offset, or there are fewer than two
        return None
    if step < datetime.timedelta(2):  # counted, because nights or weekends may be absent
        cycles = Counter(moment.isocalendar()[: 2 if step.days else 3] for moment in moments)
        if len(cycles) > 2 or step.total_seconds() <= 0:
            return max(cycles.values())
        return datetime.timedelta(7 if step.days else 1) // step
    return 12 * (28 <= step.days <= 31)


def cycles_of(periods: Sequence[Any]) -> list[int]:
    """The lengths of the calendar's cycles, such as a day and a week of hours. Undated periods may well be days."""
    season = season_of(periods)
    if season is None:
        return [7]
    moments = moments_of(periods[:_ENOUGH_LABELS]) or []
    if season > 1 and len({moment.date() for moment in moments}) < len(moments):
        return [season, 7 * season]
    return [season] if season > 1 else []
