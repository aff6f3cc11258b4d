"""Put timestamped events into periods of a given length."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from srsb_jax.errors import InputError
from srsb_jax.reading.options import ReadOptions, check_size
from srsb_jax.reading.values.dates import Stamps
from srsb_jax.reading.values.period_grid import DAY, Placed, duration, place
from srsb_jax.reading.values.periods import Label

_SAMPLED_EVENTS = 100_000


class Span(NamedTuple):
    """How far into a period its first and last event fall, as shares of its length."""

    first: float
    last: float
    events: int


class Binned(NamedTuple):
    periods: list[Label]
    period_index: np.ndarray  # for each event
    kept: np.ndarray | slice  # the events after the washover
    spans: dict[Label, Span]  # only if the periods are counted from a known one
    times: tuple[float, ...]  # quantiles of how far into its period an event falls


def bin_events(stamps: Stamps, options: ReadOptions, units: int, first_period: str | None, notes: list[str]) -> Binned:
    """Each event's period. `first_period` is the label of one of the periods, if one is known."""
    placed = place(stamps, options, first_period, notes)
    grid = placed.grid
    washover = duration("washover", options.washover or "0s")
    if not washover < grid.length.shortest:
        raise InputError("The washover leaves nothing of a period. Give a period length above the washover and zero.")

    index = grid.period_of(placed.times)
    first = int(index.min())
    last = int(index.max())
    check_size(units, last - first + 1)
    index -= first
    edges = grid.starts(np.arange(first, last + 2))
    periods = grid.labels(edges[:-1])
    notes += _cut_short(placed, index, edges, periods)

    kept: np.ndarray | slice = slice(None)
    if washover:
        opening = grid.moments(edges[:-1]).to_numpy("datetime64[us]")
        kept = placed.instants - opening[index] >= washover

    every = 1 if first_period else _thinning(len(index))
    phases = _phases(placed.times[::every], index[::every], edges)
    spans = _spans(phases, index, periods) if first_period else {}
    quantiles = np.quantile(phases, np.arange(0.005, 1, 0.01), method="nearest")
    return Binned(periods, index, kept, spans, tuple(quantiles.tolist()) if phases.any() else ())


def _thinning(events: int) -> int:
    """An odd step, so that it does not keep in step with rows that alternate."""
    return max(1, events // _SAMPLED_EVENTS) | 1


def _phases(times: np.ndarray, index: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How far into its period each time falls, from 0 to 1."""
    return (times - edges[index]) / np.diff(edges)[index]


def _spans(phases: np.ndarray, index: np.ndarray, periods: list[Label]) -> dict[Label, Span]:
    by_period = pd.Series(phases).groupby(index).agg(["min", "max", "size"]).itertuples()
    return {periods[at]: Span(float(first), float(last), int(count)) for at, first, last, count in by_period}


def _cut_short(placed: Placed, index: np.ndarray, edges: np.ndarray, periods: list[Label]) -> list[str]:
    """Notes on a first or last period in part of which, unlike in the others, there is no event."""
    every = _thinning(len(index))
    sampled = index[::every]
    phases = _phases(placed.times[::every], sampled, edges)
    microseconds = placed.times.view(np.int64)
    notes = []
    for end, extreme, outwards, which, verb, option in (
        (0, microseconds.min(), -1, "first", "begin", "since"),
        (len(periods) - 1, microseconds.max(), 1, "last", "end", "until"),
    ):
        time = np.datetime64(int(extreme), "us")
        phase = (time - edges[end]) / (edges[end + 1] - edges[end])
        others = phases[sampled != end]
        missed = np.mean(outwards * others > outwards * phase) if len(others) else 0.0
        events = every * (len(sampled) - len(others))
        unlikely = missed > 0.1 and (1 - missed) ** events < 1e-3
        lacks_a_day = time - edges[end] >= DAY if outwards < 0 else edges[end + 1] - time > DAY
        # Weekly totals, or a shop that is closed at weekends, leave the same days empty in every period.
        days = lacks_a_day and (missed > 0.05 or not len(others))
        if not (unlikely or days):
            continue
        remedy = f" Leave it out with `{option}='{periods[end - outwards]}'`." if len(periods) > 1 else ""
        local = placed.grid.moments(np.array([time]))[0]
        notes.append(
            f"The {which} period, {periods[end]}, looks partial: the events {verb} at {local:%Y-%m-%d %H:%M}, and "
            f"cover only {'some days' if days else 'part'} of it.{remedy}"
        )
    return notes
