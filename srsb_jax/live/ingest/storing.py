"""Store what is new in a file: all of it, or nothing."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.errors import InputError, counted, some
from srsb_jax.live import next_period
from srsb_jax.live.ingest.parts import REVISE, Arrival, Delivery, arrival
from srsb_jax.live.ingest.zeros import partial_note, zeros_among
from srsb_jax.live.results import Receipt
from srsb_jax.live.store.record import APPLIED, Observation, Record
from srsb_jax.reading.shapes.events import Span

Row = dict[str, np.ndarray]  # each column's values by unit, NaN where the file has none


class File(NamedTuple):
    """A file in the experiment's own terms."""

    rows: dict[int, Row]
    spans: dict[int, Span]
    zero: bool  # absent units count as zero
    zero_asked: bool  # for this very file
    notes: list[str]


@dataclass
class _Changes:
    """What a file would change, gathered before anything is written.

    Attributes:
        changed, unchanged: how many values differ from the stored ones, and how many do not.
        conflicts: a phrase for each changed value that takes the place of a stored one.
        remedy: for the first of those.
    """

    observations: list[Observation] = field(default_factory=list)
    events: list[Json] = field(default_factory=list)
    changed: int = 0
    unchanged: int = 0
    conflicts: list[str] = field(default_factory=list)
    remedy: str = ""


def store(record: Record, file: File, told: Delivery) -> Receipt:
    """Refuses a file that conflicts with stored values, unless it is `told` to revise them."""
    changes = _Changes()
    for period, row in sorted(file.rows.items()):
        old = {name: record.values(name, period, period + 1)[0] for name in row}
        arrived = _merge(record, period, row, old, file, told)
        _compare(record, period, row, old, arrived, changes)
    revised = len(changes.conflicts)
    if revised and not told.revise:
        raise InputError(
            f"The file conflicts with {counted(revised, 'stored value')}: {'; '.join(changes.conflicts[:3])}. "
            f"Nothing was stored. {changes.remedy}",
            code="conflict",
        )
    if not changes.changed and not changes.unchanged:
        raise InputError(
            "The file has no values for this experiment's units and periods. Check the export.", code="incomplete_file"
        )

    if changes.observations:
        record.add_observations(changes.observations)
    for event in changes.events:
        record.add_event("part", event)
    missing = next_period.unreported(record, [period for period in file.rows if 0 <= period < record.assigned])
    next_step = next_period.next_step(record)
    return Receipt(
        changes.changed - revised, revised, changes.unchanged, tuple(file.notes), tuple(map(str, missing)), next_step
    )


def _adds_up(record: Record, name: str) -> bool:
    return name not in (APPLIED, *record.settings.covariates)


def _merge(record: Record, period: int, row: Row, old: Row, file: File, told: Delivery) -> Arrival:
    """Turn the file's `row`, in place, into what the period is to hold."""
    settings = record.settings
    amounts = {name: values for name, values in row.items() if _adds_up(record, name)}
    arrived = Arrival("store", False, None, REVISE)
    if amounts:
        arrived = arrival(record, period, amounts, file.spans.get(period), told)
    if arrived.action == "add":
        row |= _added(record, period, amounts, old)
    if arrived.action in ("add", "repeat") and period in file.spans:
        for name in row.keys() & settings.covariates:  # a covariate is that of the events that came first
            row[name] = np.where(np.isnan(old[name]), row[name], old[name])
    if arrived.action == "repeat":
        row |= {name: np.where(np.isnan(values), np.nan, old[name]) for name, values in amounts.items()}
        if arrived.is_open or told.in_parts:
            file.notes.append(
                f"This part of {settings.label(period)} was already stored, and is not added again. If it is a "
                "new one with equal values, give `part='NAME'`."
            )
    if not arrived.is_open:
        row |= _with_zeros(record, period, row, old, file, told)
        if period >= 0 and amounts and all(np.isnan(old[name]).all() for name in amounts):
            file.notes.extend(partial_note(record, period, row))
    if APPLIED in row:
        file.notes.extend(_contradictions(record, period, row[APPLIED]))
    return arrived


def _compare(record: Record, period: int, row: Row, old: Row, arrived: Arrival, changes: _Changes) -> None:
    """Add what the period's `row` changes to `changes`."""
    settings = record.settings
    if arrived.event:
        changes.events.append(arrived.event)
    for name, new in row.items():
        # Sums of the same events in another order differ in their last digits.
        same = np.isclose(new, old[name], rtol=1e-13, atol=0)
        changed = ~np.isnan(new) & ~same
        changes.observations += [(name, period, unit, float(new[unit])) for unit in np.flatnonzero(changed).tolist()]
        if name in (APPLIED, settings.above_cap):  # no estimate rests on them: the latest stand, and are not counted
            continue
        changes.changed += int(changed.sum())
        changes.unchanged += int(same.sum())
        if _adds_up(record, name) and arrived.action in ("add", "replace"):
            continue
        for unit in np.flatnonzero(changed & ~np.isnan(old[name])):
            where = f"{some([name])} of {some([settings.units[unit]])} in {settings.label(period)}"
            changes.conflicts.append(f"{where} is stored as {old[name][unit]} but given as {new[unit]}")
            changes.remedy = changes.remedy or (arrived.advice if _adds_up(record, name) else REVISE)


def _added(record: Record, period: int, amounts: Row, old: Row) -> Row:
    settings = record.settings
    if settings.reading.get("aggregate") == "mean" and not settings.means:
        if any((~np.isnan(old[name] + values)).any() for name, values in amounts.items()):
            raise InputError(
                "This experiment keeps means without their counts. Send the whole period with `revise=True`."
            )
        return amounts
    totals = {name: values + np.nan_to_num(old[name]) for name, values in amounts.items()}
    for name in amounts:
        if settings.means and (count := settings.count_of(name)) in amounts:
            earlier = record.counts(name, period, period + 1)[0]
            totals[count] = amounts[count] + np.nan_to_num(earlier)
            sums = amounts[name] * amounts[count] + np.nan_to_num(old[name] * earlier)
            totals[name] = sums / np.maximum(totals[count], 1)
    return totals


def _with_zeros(record: Record, period: int, row: Row, old: Row, file: File, told: Delivery) -> Row:
    """The cells of a ratio that are empty as usual count as zero by themselves."""
    settings = record.settings
    changed = Row()
    ratio = bool(settings.denominator) and {settings.outcome, settings.denominator} <= row.keys()
    present = record.enrolled(period, period + 1)[0]
    present[[unit for unit, first in record.events.retired().items() if first <= period]] = False
    gaps = {name: np.isnan(values) & np.isnan(old[name]) & present for name, values in row.items() if name != APPLIED}
    # A metric's mean is never made up. Its count of zero says that it has none.
    gaps = {
        name: cells for name, cells in gaps.items() if name == settings.outcome or settings.count_of(name) not in row
    }
    if not (file.zero or ratio or told.confirm_zeros) or not any(each.any() for each in gaps.values()):
        return changed
    if settings.outcome in gaps:
        absent = gaps[settings.outcome]
    else:
        absent = np.logical_and.reduce(list(gaps.values()))
    if ratio and not file.zero:
        absent = absent & gaps[str(settings.denominator)]
    if told.confirm_zeros:
        zeros = absent
    else:
        zeros = zeros_among(record, period, absent, file.zero_asked, file.zero)
    for name, cells in gaps.items():
        if (cells := cells & (zeros | (~absent & file.zero))).any():
            changed[name] = np.where(cells, 0, row[name])
            where = f"{counted(cells.sum(), 'unit')} without {some([name])} in {settings.label(period)}"
            if file.zero and not settings.is_derived(name):
                file.notes.append(f"Recorded zero for {where}.")
    return changed


def _contradictions(record: Record, period: int, applied: np.ndarray) -> list[str]:
    assigned = record.arms(period, period + 1)[0] * (period not in record.events.skipped)
    if not (differ := ~np.isnan(applied) & (applied != assigned)).any():
        return []
    label = record.settings.label(period)
    units = np.array(record.settings.units)[differ]
    if np.nansum(applied):
        advice = ""
    else:
        advice = f" If the period did not run at all, skip it: `period='{label}'`."
    return [
        f"In {label} the file's treatment contradicts the assignment for {counted(len(units), 'unit')}: "
        f"{some(units, 3)}. It is stored, and the estimate goes by the assignment.{advice}"
    ]
