"""Put timestamped events into periods of a given length."""

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from srsb_jax.errors import InputError
from srsb_jax.reading.dates import Stamps
from srsb_jax.reading.options import WEEKDAYS, ReadOptions, check_size
from srsb_jax.reading.periods import Label

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_DAY = np.timedelta64(1, "D")


class Span(NamedTuple):
    """How far into a period its first and last event fall, as shares of its length."""

    first: float
    last: float
    events: int


class Binned(NamedTuple):
    periods: list[Label]
    period_index: np.ndarray  # for each event
    kept: np.ndarray | slice  # the events after the washover
    spans: dict[Label, Span]  # only if the periods are counted from an origin
    times: tuple[float, ...]  # quantiles of how far into its period an event falls


def duration(name: str, text: str) -> np.timedelta64:
    match = re.fullmatch(r"(\d{0,6}) ?(s|min|h|d|w)", str(text).strip().casefold())
    if not match:
        raise InputError(f"The {name} {text!r} cannot be read. Write it like 30min, 2h, 1D, 1W or 1M.")
    return np.timedelta64(int(match[1] or 1) * _SECONDS[match[2]] * 10**6, "us")


def bin_events(stamps: Stamps, options: ReadOptions, units: int, origin: str | None, notes: list[str]) -> Binned:
    """Days and weeks follow the local calendar, so a day can have 23 or 25 hours. Shorter periods are all equally long.

    Periods are counted from `origin`, or else from midnight of the first day (or of its week or month).
    """
    monthly = re.fullmatch(r"([1-9]\d?)? ?(?:M|(?i:mo|months?))", str(options.period_length).strip())
    months, washover = int(monthly[1] or 1) if monthly else 0, duration("washover", options.washover or "0s")
    length = 28 * months * _DAY if months else duration("period length", options.period_length or "")
    if options.week_start and (months or length % (7 * _DAY)):
        raise InputError("--week-start applies to whole weeks. Give --period-length 1W, or leave it out.")
    if not washover < length:
        raise InputError("The washover leaves nothing of a period. Give a period length above the washover and zero.")
    zone, by_days = _zone(stamps, options, notes), not length % _DAY
    clock, instants = _clock_and_instants(stamps, zone, strict=not by_days)
    start = _start(clock, _DAY if months else length, options.week_start, origin)
    if months:
        first_month = 12 * (start.year - 1970) + (start.month - 1 if origin else (start.month - 1) // months * months)
        index = (clock.astype("datetime64[M]").view(np.int64) - first_month) // months
    elif by_days:
        index = _steps(clock, start.tz_localize(None), length)
    else:
        start = start if start.tz or not zone else _localize(pd.DatetimeIndex([start]), zone)[0]
        index = _steps(instants, start, length)
    first, last = int(index.min()), int(index.max())
    check_size(units, last - first + 1)
    if months:
        edges = pd.DatetimeIndex(
            (first_month + months * np.arange(first, last + 2)).astype("datetime64[M]").astype("datetime64[us]")
        )
    else:
        edges = pd.DatetimeIndex([start] * (last - first + 2)) + np.arange(first, last + 2) * length
    starts, index = edges[:-1], np.subtract(index, first, out=index)
    edges = (edges.tz_localize(None) if by_days or not edges.tz else edges.tz_convert(None)).as_unit("us").to_numpy()
    periods: list[Label]
    if by_days:
        periods = [moment.date() for moment in starts]
        starts = _localize(starts.tz_localize(None), zone) if zone else starts
    else:
        # A fixed offset for each label, because Python holds the two 02:00s of an autumn night to be equal.
        local = starts.tz_convert(zone).to_pydatetime() if starts.tz else starts.to_pydatetime()
        periods = [
            moment.astimezone(datetime.timezone(moment.utcoffset())) if starts.tz else moment for moment in local
        ]
    notes += _cut_short(clock if by_days else instants, index, edges, periods)
    opening = starts.tz_convert(None) if starts.tz else starts
    kept = instants - opening.to_numpy()[index] >= washover if washover else slice(None)
    return Binned(periods, index, kept, *_timing(clock if by_days else instants, index, edges, periods, bool(origin)))


def _timing(
    times: np.ndarray, index: np.ndarray, edges: np.ndarray, periods: list[Label], with_spans: bool
) -> tuple[dict[Label, Span], tuple[float, ...]]:
    every = 1 if with_spans else max(1, len(times) // 100_000) | 1
    index = index[::every]
    phases = (times[::every] - edges[index]) / np.diff(edges)[index]
    quantiles = np.quantile(phases, np.arange(0.005, 1, 0.01), method="nearest")
    ends = pd.Series(phases).groupby(index).agg(["min", "max", "size"]).itertuples() if with_spans else ()
    spans = {periods[at]: Span(float(first), float(last), int(count)) for at, first, last, count in ends}
    return spans, tuple(quantiles.tolist()) if phases.any() else ()


def _cut_short(times: np.ndarray, index: np.ndarray, edges: np.ndarray, periods: list[Label]) -> list[str]:
    """Notes on a first or last period in part of which, unlike in the others, there is no event."""
    every = max(1, len(times) // 100_000) | 1
    sample, lengths = index[::every], np.diff(edges)
    phases, notes = (times[::every] - edges[sample]) / lengths[sample], []
    moments = times.view(np.int64)
    for end, moment, sign in ((0, moments.min(), -1), (len(periods) - 1, moments.max(), 1)):
        time, others = np.datetime64(int(moment), "us"), phases[sample != end]
        missed = np.mean(sign * others > sign * (time - edges[end]) / lengths[end]) if len(others) else 0.0
        unlikely = missed > 0.1 and (1 - missed) ** (every * (len(sample) - len(others))) < 1e-3
        days = time - edges[end] >= _DAY if sign < 0 else edges[end + 1] - time > _DAY
        if unlikely or days:
            which, verb, option = ("first", "begin", "--since") if sign < 0 else ("last", "end", "--until")
            remedy = f" Leave it out with {option} '{periods[end - sign]}'." if len(periods) > 1 else ""
            notes.append(
                f"The {which} period, {periods[end]}, looks partial: the events {verb} at "
                f"{pd.Timestamp(time):%Y-%m-%d %H:%M}, and cover only {'some days' if days else 'part'} of it.{remedy}"
            )
    return notes


def _steps(times: np.ndarray, start: pd.Timestamp, length: np.timedelta64) -> np.ndarray:
    """Whole periods since `start`. NumPy divides integers several times faster than durations."""
    elapsed = (
        (times - start.to_datetime64().astype("datetime64[us]")).astype("timedelta64[us]", copy=False).view(np.int64)
    )
    elapsed //= length.astype(np.int64)
    return elapsed


def _zone(stamps: Stamps, options: ReadOptions, notes: list[str]) -> datetime.tzinfo | None:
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


def _clock_and_instants(stamps: Stamps, zone: datetime.tzinfo | None, strict: bool) -> tuple[np.ndarray, np.ndarray]:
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


def _localize(clock: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    return clock.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")


def _start(clock: np.ndarray, length: np.timedelta64, week_start: str | None, origin: str | None) -> pd.Timestamp:
    if origin is not None:
        return pd.Timestamp(origin)
    day = pd.Timestamp(clock.min()).normalize()
    into_week = (day.weekday() - WEEKDAYS.index(week_start or "monday")) % 7
    return day if length % (7 * _DAY) else day - pd.Timedelta(days=into_week)
