"""Which period `assign` is about, and what it waits for."""

import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from srsb_jax.errors import InputError, some
from srsb_jax.live.store.record import Record


def moves_on(record: Record) -> bool:
    """Whether a plain `assign` draws a new period. It does only after new outcomes, so a retry never does."""
    if record.assigned in (0, len(record.settings.periods)):
        return record.assigned == 0
    last = record.assignment(record.assigned - 1)
    if last.period in record.events.skipped:
        return True
    select = "SELECT 1 FROM observations WHERE name = ? AND period >= ? AND entry > ? LIMIT 1"
    since = max(0, last.period - record.window.delay)
    return record.query(select, (record.settings.outcome, since, last.entry)).fetchone() is not None


def find(record: Record, label: Hashable, in_order: bool = True) -> int:
    """A period's number. `in_order`, it must be assigned already or be the next."""
    settings = record.settings
    if str(label) in settings.periods:
        index = settings.periods.index(str(label))
    else:
        from srsb_jax.live.calendar import places_named
        from srsb_jax.reading.options import ReadOptions

        options = ReadOptions.of(settings.reading)
        wall_times = [re.sub(r"(?<=:00)[-+]\d\d:\d\d$", "", period) for period in settings.periods]
        places = places_named(label, settings.keys[len(settings.history) :], options)
        states_offset = re.search(r"(?i):\d\d\s*(?:[-+]\d|z|utc|gmt)", str(label))
        if not (places or states_offset) and len(set(wall_times)) == len(wall_times):
            places = places_named(label, wall_times, options)
        index = places.pop() if len(places) == 1 else -1
    if index < 0:
        ended = "The experiment was stopped. " if record.events.stopped else ""
        raise InputError(
            f"{ended}There is no period {label!r}. Give one from {settings.periods[0]} to {settings.periods[-1]}, or "
            "extend the experiment."
        )
    if in_order and index > record.assigned:
        raise InputError(
            f"Periods are assigned in order, and {settings.periods[record.assigned]} comes first. If it has passed "
            f"without running, skip it: srsb skip EXPERIMENT --before '{settings.periods[index]}'."
        )
    return index


def missing_inputs(record: Record, period: int) -> list[str]:
    """What `period` balances and has not arrived. What the last draw went without is not waited for again."""
    settings = record.settings
    window = record.window
    hold = record.design.hold
    if period % hold:
        return []
    new = hold if period else 10**9  # periods that the last draw did not see
    stop = period - window.delay
    phrases = unreported(record, range(max(stop - min(new, window.outcomes), -len(settings.history)), stop))
    for name in settings.covariates:
        phrases += _absent(record, name, range(max(0, period + 1 - min(new, window.covariates)), period + 1), period)
    return phrases


def unreported(record: Record, periods: Iterable[int]) -> list[str]:
    """A phrase for each period that ran and is still open, or lacks some units' outcomes."""
    settings = record.settings
    ran = [period for period in periods if period not in record.events.skipped]
    unfinished = record.events.open_periods()
    phrases = [
        f"the rest of period {settings.label(period)}, which is still open (send its last part with `final=True`)"
        for period in ran
        if period in unfinished
    ]
    for name in filter(None, (settings.outcome, None if settings.means else settings.denominator)):
        phrases += _absent(record, name, [period for period in ran if period not in unfinished], record.assigned)
    return phrases


def _absent(record: Record, name: str, periods: Iterable[int], now: int) -> list[str]:
    settings = record.settings
    phrases = []
    for period in periods:
        absent = np.isnan(record.values(name, period, period + 1)[0])
        absent[[unit for unit, first in record.events.retired().items() if first <= now]] = False
        if units := [settings.units[unit] for unit in np.flatnonzero(absent)]:
            if len(units) == len(settings.units):
                who = f"all {len(units):,} units"
            else:
                who = some(units)
            phrases.append(f"{some([name])} of period {settings.label(period)} for {who}")
    return phrases


def listed(phrases: Sequence[str]) -> str:
    return "; ".join(phrases[:4]) + (f"; and {len(phrases) - 4} more" if len(phrases) > 4 else "")


def next_step(record: Record) -> str:
    """In a sentence."""
    settings = record.settings
    period = record.assigned
    if period == len(settings.periods):
        if missing := unreported(record, [period - 1]):
            return f"All periods are assigned. Next: observe {listed(missing)}. Then analyze."
        return f"The experiment is {'stopped' if record.events.stopped else 'complete'}. Next: analyze."
    if missing := missing_inputs(record, period):
        return f"Next: observe {listed(missing)}. Then assign period {settings.periods[period]}."
    return f"Next: assign period {settings.periods[period]}{'' if moves_on(record) else ', naming it with `period`'}."
