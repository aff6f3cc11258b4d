"""The past of a unit that joined later. Where it brought no value, it is taken to have moved with the first units.

Such values serve only to balance and to predict. No period counts in the estimate before its unit has joined.
"""

import numpy as np

from srsb_jax.design.standardizing import reported_mean
from srsb_jax.live.store.events import EVER, Event
from srsb_jax.live.store.record import Record

RECENT = 28  # periods before a unit joins, which give its size


def with_pasts(record: Record, name: str, start: int, stop: int, before: int = EVER) -> np.ndarray:
    """`Record.values`, with those gaps filled in for the units that had joined before that log entry."""
    values = record.values(name, start, stop, before)
    first = len(record.planned.units)
    for event, units in arrivals(record):
        if event.entry < before:
            earlier = values[: max(0, event.about["period"] - start)]
            usual = np.where(
                np.isnan(earlier[:, :first]).all(1, keepdims=True), np.nan, reported_mean(earlier[:, :first])
            )
            guesses = usual * record.cached(_sizes, name, event.entry)[units]
            np.copyto(earlier[:, units], guesses, where=np.isnan(earlier[:, units]))
    return values


def counts_with_pasts(record: Record, name: str, start: int, stop: int, before: int = EVER) -> np.ndarray:
    """The same for `Record.counts`."""
    counts = record.counts(name, start, stop, before)
    if not record.events.phases:
        return counts
    guesses = with_pasts(record, str(record.settings.denominator), start, stop, before)
    return np.where(np.isnan(counts) & ~record.enrolled(start, stop), guesses, counts)


def arrivals(record: Record) -> list[tuple[Event, slice]]:
    """Each event by which units joined, and their places."""
    found = []
    stop = len(record.planned.units)
    for event in record.events.phases:
        if count := len(event.about["units"]):
            found.append((event, slice(stop, stop := stop + count)))
    return found


def after_arrival(entry: int) -> int:
    """The log entry after that of the values which the units of this event brought."""
    return entry + 2


def _sizes(record: Record, name: str, entry: int) -> np.ndarray:
    """`(units,)`: each over the mean of the first units, as it was known on this arrival; NaN if it was not."""
    (period,) = (event.about["period"] for event in record.events.phases if event.entry == entry)
    values = record.values(name, max(period - RECENT, -len(record.planned.history)), period, after_arrival(entry))
    first = values[:, : len(record.planned.units)]
    is_known = ~np.isnan(values) & ~np.isnan(first).all(1, keepdims=True)
    own, usual = (np.where(is_known, each, 0).sum(0) for each in (values, reported_mean(first)))
    return np.where(is_known.any(0), np.divide(own, usual, out=np.ones(len(own)), where=usual > 0), np.nan)
