"""Which period `assign` is about, and what it waits for."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from srsb_jax.aliases import Json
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


def place_of(record: Record, label: Hashable) -> int | None:
    """A period's number, if the calendar has it."""
    settings = record.settings
    if str(label) in settings.periods:
        return settings.periods.index(str(label))
    from srsb_jax.live.calendar import places_named
    from srsb_jax.reading.options import ReadOptions

    options = ReadOptions.of(settings.reading)
    wall_times = [re.sub(r"(?<=:00)[-+]\d\d:\d\d$", "", period) for period in settings.periods]
    places = places_named(label, settings.keys[len(settings.history) :], options)
    states_offset = re.search(r"(?i):\d\d\s*(?:[-+]\d|z|utc|gmt)", str(label))
    if not (places or states_offset) and len(set(wall_times)) == len(wall_times):
        places = places_named(label, wall_times, options)
    return places.pop() if len(places) == 1 else None


def find(record: Record, label: Hashable, in_order: bool = True) -> int:
    """A period's number. `in_order`, it must be assigned already or be the next."""
    settings = record.settings
    index = place_of(record, label)
    if index is None:
        ended = "The experiment was stopped. " if record.events.stopped else ""
        raise InputError(
            f"{ended}There is no period {label!r}. Give one from {settings.periods[0]} to {settings.periods[-1]}, or "
            "extend the experiment.",
            code="no_such_period",
        )
    if in_order and index > record.assigned:
        raise InputError(
            f"Periods are assigned in order, and {settings.periods[record.assigned]} comes first. If it has passed "
            f"without running, skip it: srsb skip EXPERIMENT --before '{settings.periods[index]}'.",
            code="out_of_order",
        )
    return index


class Missing(NamedTuple):
    """What is waited for: a `column` of some `units` in a `period`; or, without a column, that period's last part."""

    period: str
    column: str | None
    units: list[str]
    is_all: bool

    def __str__(self) -> str:
        if self.column is None:
            return f"the rest of period {self.period}, which is still open (send its last part with `final=True`)"
        who = f"all {len(self.units):,} units" if self.is_all else some(self.units)
        return f"{some([self.column])} of period {self.period} for {who}"


def missing_inputs(record: Record, period: int) -> list[Missing]:
    """What `period` balances and has not arrived. What the last draw went without is not waited for again."""
    settings = record.settings
    window = record.window
    rhythm = record.design.rhythm
    if not rhythm.draws(period):
        return []
    new = rhythm.span if period else 10**9  # periods that the last draw did not see
    stop = period - window.delay
    missing = unreported(record, range(max(stop - min(new, window.outcomes), -len(settings.history)), stop))
    for name in settings.covariates:
        missing += _absent(record, name, range(max(0, period + 1 - min(new, window.covariates)), period + 1), period)
    return missing


def unreported(record: Record, periods: Iterable[int]) -> list[Missing]:
    """Of each period that ran and is still open, or lacks some units' outcomes."""
    settings = record.settings
    ran = [period for period in periods if period not in record.events.skipped]
    unfinished = record.events.open_periods()
    missing = [Missing(settings.label(period), None, [], False) for period in ran if period in unfinished]
    for name in filter(None, (settings.outcome, None if settings.means else settings.denominator)):
        missing += _absent(record, name, [period for period in ran if period not in unfinished], record.assigned)
    return missing


def _absent(record: Record, name: str, periods: Iterable[int], now: int) -> list[Missing]:
    settings = record.settings
    missing = []
    for period in periods:
        expected = record.enrolled(period, period + 1)[0]
        absent = np.isnan(record.values(name, period, period + 1)[0]) & expected
        absent[[unit for unit, first in record.events.retired().items() if first <= now]] = False
        if units := [settings.units[unit] for unit in np.flatnonzero(absent)]:
            missing.append(Missing(settings.label(period), name, units, len(units) == expected.sum()))
    return missing


def listed(missing: Sequence[object]) -> str:
    return "; ".join(map(str, missing[:4])) + (f"; and {len(missing) - 4} more" if len(missing) > 4 else "")


def _awaited(record: Record) -> list[Missing]:
    """Before the next period can be assigned, or after the last."""
    period = record.assigned
    return (
        unreported(record, [period - 1]) if period == len(record.settings.periods) else missing_inputs(record, period)
    )


def next_action(record: Record) -> Json:
    """As data: the `action`, the `period` that it is about, and what is `missing`."""
    if missing := _awaited(record):
        wanted = [{"period": each.period, "column": each.column, "units": each.units} for each in missing]
        return {"action": "observe", "period": missing[0].period, "missing": wanted}
    if record.assigned == len(record.settings.periods):
        return {"action": "analyze", "period": None, "missing": []}
    return {"action": "assign", "period": record.settings.periods[record.assigned], "missing": []}


def next_step(record: Record) -> str:
    """In a sentence."""
    settings = record.settings
    period = record.assigned
    missing = _awaited(record)
    if period == len(settings.periods):
        if missing:
            return f"All periods are assigned. Next: observe {listed(missing)}. Then analyze."
        return f"The experiment is {'stopped' if record.events.stopped else 'complete'}. Next: analyze."
    if missing:
        return f"Next: observe {listed(missing)}. Then assign period {settings.periods[period]}."
    return f"Next: assign period {settings.periods[period]}{'' if moves_on(record) else ', naming it with `period`'}."
