"""Put timestamped events into periods of a given length."""

import datetime
import re
import zoneinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srsb_jax.errors import InputError
from srsb_jax.reading.dates import Stamps
from srsb_jax.reading.options import ReadOptions, check_size

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_DAY = np.timedelta64(1, "D")


class Binned(NamedTuple):
    periods: list[Any]
    period_index: np.ndarray  # for each event
    kept: np.ndarray | slice  # the events after the washover


def duration(name: str, text: str) -> np.timedelta64:
    match = re.fullmatch(r"(\d{0,6}) ?(s|min|h|d|w)", str(text).strip().casefold())
    if not match:
        raise InputError(f"The {name} {text!r} cannot be read. Write it like 30min, 2h, 1D or 1W.")
    return np.timedelta64(int(match[1] or 1) * _SECONDS[match[2]] * 10**6, "us")


def bin_events(stamps: Stamps, options: ReadOptions, units: int, origin: str | None, notes: list[str]) -> Binned:
    """Days and weeks follow the local calendar, so a day can have 23 or 25 hours. Shorter periods are all equally long.

    Periods are counted from `origin`, or else from midnight of the first day (Monday, for weeks).
    """
    length, washover = (
        duration("period length", options.period_length or ""),
        duration("washover", options.washover or "0s"),
    )
    if not washover < length:
        raise InputError("The washover leaves nothing of a period. Give a period length above the washover and zero.")
    zone, by_days = _zone(stamps, options, notes), not length % _DAY
    clock, instants = _clock_and_instants(stamps, zone, strict=not by_days)
    start = _start(clock, length, origin)
    if by_days:
        index = _steps(clock, start.tz_localize(None), length)
    else:
        start = start if start.tz or not zone else _localize(pd.DatetimeIndex([start]), zone)[0]
        index = _steps(instants, start, length)
    first, last = int(index.min()), int(index.max())
    check_size(units, last - first + 1)
    starts = pd.DatetimeIndex([start] * (last - first + 1)) + np.arange(first, last + 1) * length
    if by_days:
        periods = [moment.date() for moment in starts]
        starts = _localize(starts, zone) if zone else starts
        if clock.min() >= np.datetime64(periods[0]) + _DAY or clock.max() < np.datetime64(periods[-1]) + length - _DAY:
            notes.append("The events cover only some days of the first or last period. Trim the file to whole periods.")
    else:
        # A fixed offset for each label, because Python holds the two 02:00s of an autumn night to be equal.
        local = starts.tz_convert(zone).to_pydatetime() if starts.tz else starts.to_pydatetime()
        periods = [
            moment.astimezone(datetime.timezone(moment.utcoffset())) if starts.tz else moment for moment in local
        ]
    index -= first
    opening = starts.tz_convert(None) if starts.tz else starts
    return Binned(periods, index, instants - opening.to_numpy()[index] >= washover if washover else slice(None))


def _steps(times: np.ndarray, start: pd.Timestamp, length: np.timedelta64) -> np.ndarray:
    """Whole periods since `start`. NumPy divides integers several times faster than durations."""
    elapsed = (
        (times - start.to_datetime64().astype("datetime64[us]")).astype("timedelta64[us]", copy=False).view(np.int64)
    )
    elapsed //= length.astype(np.int64)
    return elapsed


def _zone(stamps: Stamps, options: ReadOptions, notes: list[str]) -> Any:
    if options.timezone is None:
        if stamps.offset is not None:
            notes.append("Periods follow UTC. Set --timezone for local days.")
        return None if stamps.offset is None else datetime.UTC
    try:
        zone = zoneinfo.ZoneInfo(options.timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"Unknown time zone {options.timezone!r}. Give a name like Europe/Paris.") from None
    if stamps.offset is None:
        notes.append(f"The timestamps state no offset, and were read as local time in {zone}.")
    return zone


def _clock_and_instants(stamps: Stamps, zone: Any, strict: bool) -> tuple[np.ndarray, np.ndarray]:
    """Local clock readings, and the same moments in UTC."""
    if zone is None:
        return stamps.clock, stamps.clock
    if stamps.offset is not None:
        instants = stamps.clock - stamps.offset
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy(), instants
    clock = pd.DatetimeIndex(stamps.clock)
    zoned = clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT") if strict else _localize(clock, zone)
    if zoned.hasnans:
        raise InputError(
            f"The time {clock[zoned.isna()][0]} is skipped or repeated when the clocks change in {zone}, so its "
            "period is unclear. Export timestamps with their UTC offset, or leave out --timezone."
        )
    return stamps.clock, zoned.tz_convert(None).to_numpy()


def _localize(clock: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    return clock.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")


def _start(clock: np.ndarray, length: np.timedelta64, origin: str | None) -> pd.Timestamp:
    if origin is not None:
        return pd.Timestamp(origin)
    day = pd.Timestamp(clock.min()).normalize()
    return day if length % (7 * _DAY) else day - pd.Timedelta(days=day.weekday())
