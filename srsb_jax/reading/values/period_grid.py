"""Where periods of a given length begin and end, on the clock of a time zone."""

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from srsb_jax.errors import InputError
from srsb_jax.reading.options import WEEKDAYS, ReadOptions
from srsb_jax.reading.table import require_time_zones
from srsb_jax.reading.values.dates import Stamps
from srsb_jax.reading.values.periods import Label

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}
HOUR = np.timedelta64(1, "h")
DAY = np.timedelta64(1, "D")


class Length(NamedTuple):
    """A period's."""

    shortest: np.timedelta64
    months: int  # 0 unless it is counted in months

    @classmethod
    def of(cls, text: str | None) -> "Length":
        if monthly := re.fullmatch(r"([1-9]\d?)? ?(?:M|(?i:mo|months?))", str(text).strip()):
            months = int(monthly[1] or 1)
            return cls(28 * months * DAY, months)
        return cls(duration("period length", text or ""), 0)

    @property
    def whole_days(self) -> bool:
        return not self.shortest % DAY

    @property
    def whole_weeks(self) -> bool:
        return not self.months and not self.shortest % (7 * DAY)


class Grid(NamedTuple):
    """The periods. Its times are local clock readings if it keeps to the wall clock, and otherwise in UTC."""

    length: Length
    zone: datetime.tzinfo | None
    wall_clock: bool
    origin: np.datetime64  # where period 0 begins

    def period_of(self, times: np.ndarray) -> np.ndarray:
        """The period that each time falls in."""
        if self.length.months:
            month = self.origin.astype("datetime64[M]")
            months = (times - (self.origin - month)).astype("datetime64[M]") - month
            return months.view(np.int64) // self.length.months
        # NumPy divides integers several times faster than durations.
        elapsed = (times - self.origin).astype("timedelta64[us]", copy=False).view(np.int64)
        elapsed //= self.length.shortest.astype(np.int64)
        return elapsed

    def starts(self, index: np.ndarray) -> np.ndarray:
        """When these periods begin."""
        if self.length.months:
            month = self.origin.astype("datetime64[M]")
            return month + self.length.months * index + (self.origin - month)
        return self.origin + index * self.length.shortest

    def moments(self, times: np.ndarray) -> pd.DatetimeIndex:
        """The grid's times in its zone, if it has one."""
        moments = pd.DatetimeIndex(times)
        if self.zone is None:
            return moments
        if self.wall_clock:
            return localized(moments, self.zone)
        return moments.tz_localize("UTC").tz_convert(self.zone)

    def labels(self, starts: np.ndarray) -> list[Label]:
        """Dates for periods of whole days, and otherwise the moments at which they begin."""
        if self.length.whole_days:
            return starts.astype("datetime64[D]").tolist()
        return [with_fixed_offset(moment) for moment in self.moments(starts).to_pydatetime()]


class Placed(NamedTuple):
    """Events on a grid."""

    grid: Grid
    times: np.ndarray  # in the grid's terms
    instants: np.ndarray  # in UTC, if there is a zone


def duration(name: str, text: str) -> np.timedelta64:
    match = re.fullmatch(r"(\d{0,6}) ?(s|min|h|d|w)", str(text).strip().casefold())
    if not match:
        raise InputError(f"The {name} {text!r} cannot be read. Write it like 30min, 2h, 1D, 1W or 1M.")
    return np.timedelta64(int(match[1] or 1) * _SECONDS[match[2]] * 10**6, "us")


def place(stamps: Stamps, options: ReadOptions, first_period: str | None, notes: list[str]) -> Placed:
    """Lay the grid that the options describe. `first_period` is the label of one of its periods, if one is known."""
    length = Length.of(options.period_length)
    if not length.shortest:
        raise InputError("The period length is zero. Give one such as 2h or 1D.")
    if options.week_start and not length.whole_weeks:
        raise InputError("`week_start` applies to whole weeks. Give `period_length='1W'`, or leave it out.")
    zone = _zone(stamps, options, notes)
    # Periods of an hour or less keep to the wall clock anyway, and an autumn night has two of some.
    wall_clock = length.whole_days or (options.keeps_wall_clock and bool(length.shortest > HOUR))
    clock, instants = _clock_and_instants(stamps, zone, strict=not wall_clock)

    start = _origin(clock.min(), length, options, first_period)
    if length.months and start.day > 28:
        raise InputError("Monthly periods cannot begin after the 28th. Give `period_start` an earlier day.")
    if zone is not None and not start.tz and not wall_clock:
        start = localized(pd.DatetimeIndex([start]), zone)[0]
    if zone is not None and start.tz:
        start = start.tz_convert(zone if wall_clock else "UTC")
    origin = start.tz_localize(None).as_unit("us").to_datetime64()

    times = clock if wall_clock else instants
    time_of_day = origin - origin.astype("datetime64[D]")
    if length.whole_days and time_of_day and (clock == clock.astype("datetime64[D]")).all():
        times = times + time_of_day  # a plain date names the day that begins on it
    return Placed(Grid(length, zone, wall_clock, origin), times, instants)


def _origin(earliest: np.datetime64, length: Length, options: ReadOptions, first_period: str | None) -> pd.Timestamp:
    """When some period begins. By default that is midnight of the earliest day, or of its week or month."""
    stated, time_of_day = _period_start(options.period_start)
    # Periods of whole days are named by their date alone.
    unnamed = time_of_day if length.whole_days else pd.Timedelta(0)
    if first_period is not None:
        return pd.Timestamp(first_period) + unnamed
    if stated is not None:
        return stated
    day = (pd.Timestamp(earliest) - unnamed).normalize()
    if length.months:
        day = day.replace(month=day.month - (day.month - 1) % length.months, day=1)
    elif length.whole_weeks:
        day -= pd.Timedelta(days=(day.weekday() - WEEKDAYS.index(options.week_start or "monday")) % 7)
    return day + time_of_day


def _period_start(text: str | None) -> tuple[pd.Timestamp | None, pd.Timedelta]:
    """The moment that the option names, if it has a date, and its time of day."""
    if text is None:
        return None, pd.Timedelta(0)
    text = str(text).strip()
    dated = bool(re.fullmatch(r"\d{4}-\d\d-\d\d(?:[ T]\d\d?:\d\d(?::\d\d)?)?", text))
    try:
        if not dated and not re.fullmatch(r"\d\d?:\d\d(?::\d\d)?", text):
            raise ValueError
        moment = pd.Timestamp(text if dated else f"2000-01-01 {text}")
    except ValueError:
        raise InputError(f"`period_start={text!r}` cannot be read. Write it like 04:00 or 2025-03-05 04:00.") from None
    return moment if dated else None, moment - moment.normalize()


def named_zone(name: str) -> zoneinfo.ZoneInfo:
    require_time_zones()
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"Unknown time zone {name!r}. Give a name like Europe/Paris.") from None


def _zone(stamps: Stamps, options: ReadOptions, notes: list[str]) -> datetime.tzinfo | None:
    if options.timezone is None:
        if stamps.offset is None:
            return None
        notes.append("Periods follow UTC. Set `timezone` for local days.")
        return datetime.UTC
    zone = named_zone(options.timezone)
    if stamps.offset is None:
        notes.append(f"The timestamps state no offset, and were read as local time in {zone}.")
    return zone


def _clock_and_instants(stamps: Stamps, zone: datetime.tzinfo | None, strict: bool) -> tuple[np.ndarray, np.ndarray]:
    """Local clock readings, and the same moments in UTC. If `strict`, a reading must name exactly one moment."""
    if zone is None:
        return stamps.clock, stamps.clock
    if stamps.offset is not None:
        instants = stamps.clock - stamps.offset
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy(), instants
    clock = pd.DatetimeIndex(stamps.clock)
    if strict:
        zoned = clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    else:
        zoned = localized(clock, zone)
    if zoned.hasnans:
        raise InputError(
            f"The time {clock[zoned.isna()][0]} is skipped or repeated when the clocks change in {zone}, so its "
            "period is unclear. Export timestamps with their UTC offset, or leave out `timezone`."
        )
    return stamps.clock, zoned.tz_convert(None).to_numpy()


def localized(clock: pd.DatetimeIndex, zone: datetime.tzinfo) -> pd.DatetimeIndex:
    """A repeated reading is its first occurrence, and a skipped one the next that exists."""
    return clock.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")


def with_fixed_offset(moment: datetime.datetime) -> datetime.datetime:
    """Within one zone, Python holds the two 02:00s of an autumn night to be equal."""
    offset = moment.utcoffset()
    if offset is None:
        return moment
    return moment.astimezone(datetime.timezone(offset))
