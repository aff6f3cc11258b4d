"""Read a file, and match it to the experiment's units, periods and columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.aliases import Json, TableSource
from srsb_jax.errors import InputError, some
from srsb_jax.live.calendar import other_readings, stored_options
from srsb_jax.live.ingest.storing import File, Row
from srsb_jax.live.store.record import APPLIED, Record, Settings, check_names
from srsb_jax.output.spreadsheets import escaped, unescaped
from srsb_jax.reading.formats.sources import load
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.shapes.assignments import TREATMENT_NAMES
from srsb_jax.reading.shapes.calendars import within
from srsb_jax.reading.shapes.columns import find
from srsb_jax.reading.shapes.records import Records, by_period, read_entries
from srsb_jax.reading.table import Table, plain_name
from srsb_jax.reading.values.periods import Label, period_keys
from srsb_jax.reading.values.units import MARGIN, check_one_spelling, folded, in_pairs, near_twins, places_of

_UNKNOWN = np.iinfo(np.int32).max


class _Layout(NamedTuple):
    """Where a file has the experiment's columns.

    Attributes:
        stored_as: the experiment's own name for each of the file's columns of values.
        covariates: the file's names for them.
        applied: its treatment column, if it has one.
    """

    table: Table
    stored_as: dict[str, str]
    covariates: list[str]
    applied: str | None
    notes: list[str]


def read(record: Record, source: TableSource, metrics: Sequence[str], options: Json) -> tuple[Records, ReadOptions]:
    """The file's records, under the experiment's own column names, and the options that they were read by."""
    settings = record.settings
    check_names([settings.unit, settings.period, settings.outcome, *settings.covariates, *metrics])
    given = {name: value for name, value in options.items() if value is not None}
    if given.get("missing") == "drop-units":
        raise InputError(
            "An experiment keeps its units. Observe those that reported, then assign with `without_missing=True`; "
            "or retire a unit that has closed."
        )
    if "neighbours" in given:
        raise InputError("An experiment's neighbours are fixed at its start. Leave out `neighbours`.")
    if "cap" in given and ReadOptions(cap=given["cap"]).cap != settings.cap:
        raise InputError("An experiment's cap is fixed at its start, and applies by itself. Leave out `cap`.")
    names = {"unit": settings.unit, "period": settings.period, "outcome": settings.outcome}
    lasting = dict(settings.reading)
    if lasting.get("exclude"):  # a unit that was left out at the start may have joined since
        lasting["exclude"] = [text for text in ReadOptions.of(lasting).exclude if text not in settings.units]
    reading = stored_options(names | {"arms": record.design.arm_names} | lasting | given)
    layout = _layout(settings, source, reading, metrics, inherited=settings.reading.keys() - given.keys())

    def are_due(records: Records) -> bool:
        return bool(-len(settings.history) <= _periods(settings, records).max() <= record.assigned)

    with suppress(InputError):
        records = _records(settings, layout, reading)
        if are_due(records):
            return records, reading
    # The calendar settles how the periods are written if only one reading names periods that are due.
    fitting = {}
    for other in other_readings(reading):
        with suppress(InputError):
            records = _records(settings, layout, other)
            places = _periods(settings, records)
            if are_due(records) and places.min() >= 0:
                fitting[tuple(places[records.period_index])] = records
    if len(fitting) == 1:
        return fitting.popitem()[1], reading
    return _records(settings, layout, reading), reading


def _layout(
    settings: Settings, source: TableSource, reading: ReadOptions, metrics: Sequence[str], inherited: set[str]
) -> _Layout:
    """`inherited` names the options that come from the start, and not with this file."""
    if reading.covariates and len(reading.covariates) != len(settings.covariates):
        raise InputError(
            f"The experiment's covariates are {some(settings.covariates) or 'none'}. Name one column for each."
        )
    covariates = list(reading.covariates or settings.covariates)
    columns = [str(reading.outcome), *covariates, *metrics]
    stored_as = dict(zip(columns, [settings.outcome, *settings.covariates, *metrics], strict=True))
    if settings.denominator and not settings.means:
        stored_as[reading.denominator or settings.denominator] = settings.denominator

    notes: list[str] = []
    try:
        table = load(source, reading, notes)
    except InputError:
        doubtful: Json = dict.fromkeys(inherited & {"sheet", "encoding", "delimiter"})
        if not doubtful or hasattr(source, "read"):  # an open file can be read only once
            raise
        table = load(source, replace(reading, **doubtful), notes)

    applied = reading.treatment
    if applied and find(table.names, applied) is None:
        raise InputError(f"There is no column {applied!r}. The columns are {some(table.names, 20)}.")
    usual = [name for name in table.names if plain_name(name) in TREATMENT_NAMES and name not in stored_as]
    has_values = any(find(table.names, name) is not None for name in stored_as) or reading.aggregate == "count"
    if not applied and len(usual) == 1 and has_values:
        applied = usual[0]
    return _Layout(table, stored_as, covariates, applied, notes)


def _records(settings: Settings, layout: _Layout, reading: ReadOptions) -> Records:
    """A treatment column that was only guessed is left out if it cannot be read."""
    table, stored_as, covariates, applied, notes = layout
    # Spellings are matched to the experiment's own names. Events of one unit must be added up before that.
    merged = bool(reading.period_length) and len(set(map(folded, settings.units))) == len(settings.units)
    options = replace(reading, covariates=covariates, exact_names=not merged, denominator=None)
    origin = settings.periods[0] if options.period_length else None

    def read_columns(columns: list[str], options: ReadOptions) -> Records:
        known = [*settings.units, *map(escaped, settings.units)]
        return by_period(read_entries(table, options, columns, known), options, origin)

    stored = [*stored_as, *dict.fromkeys(options.label_columns.values())]
    try:
        columns = [*stored, *filter(None, [applied])]
        records = read_columns(columns, replace(options, treatment=applied))
    except InputError as error:
        if not applied or reading.treatment:
            raise
        records = read_columns(stored, options)
        records.notes.append(f"The column {applied!r} was not stored. {error}")
    values = {stored_as.get(name, APPLIED): values for name, values in records.values.items()}
    values |= _capped(settings, records)
    events = {stored_as[name]: counts for name, counts in records.events.items() if name in stored_as}
    return within(records._replace(values=values, events=events, notes=notes + records.notes), options)


def _capped(settings: Settings, records: Records) -> dict[str, np.ndarray]:
    """For each record: the outcome after the cap, and the total that it took off."""
    if records.outcome_rows is None or settings.cap is None:
        return {}
    outcome = records.names[2]
    values = records.values[outcome]
    rows = records.outcome_rows.among(records.units, records.periods)
    grids = rows.capped(records.grid(values), settings.cap, are_means=outcome in records.events)
    capped, excess = (grid[records.unit_index, records.period_index] for grid in grids)
    excess = np.where(np.isnan(values), np.nan, excess * records.events.get(outcome, 1))
    return {settings.outcome: capped, settings.above_cap: excess}


def as_file(
    record: Record, records: Records, reading: ReadOptions, given: Json, ignore_unknown: bool, are_new: bool = False
) -> File:
    """`given` has the options that came with this file, and not from the start.

    A further metric's history is taken only for units that `are_new`. The others' was stored at the start.
    """
    settings = record.settings
    ignore_unknown = ignore_unknown or record.settings.reading.get("missing") == "drop-units"
    units = _units(settings, records, ignore_unknown)[records.unit_index]
    places = _periods(settings, records)
    rows = defaultdict[int, Row](dict)
    periods = places[records.period_index]
    columns = dict(records.values)
    for name, counts in records.events.items() if settings.means else ():
        if name == settings.outcome:  # a unit without any is absent, which may or may not mean that it had none
            columns[settings.count_of(name)] = np.where(counts > 0, counts, np.nan)
        elif name not in settings.covariates:
            columns[settings.count_of(name)] = counts.astype(float)
    for name, values in columns.items():
        known = ~np.isnan(values) & (units != _UNKNOWN)
        if name == APPLIED:
            known &= periods < record.assigned
        _check_periods(record, records, name, periods, known)
        has_history = name in (settings.outcome, settings.denominator) or (are_new and name not in settings.covariates)
        known &= periods >= (-len(settings.history) if has_history else 0)
        present, which = np.unique(periods[known], return_inverse=True)
        grid = np.full((len(present), len(settings.units)), np.nan)
        grid[which, units[known]] = values[known]
        for period, row in zip(present.tolist(), grid, strict=True):
            rows[period][name] = row
    timed = bool(settings.event_times) or any(span.last > 0 for span in records.spans.values())
    spans = {
        int(place): records.spans[label]
        for place, label in zip(places, records.periods, strict=True)
        if timed and label in records.spans
    }
    records.notes.extend(_without_guardrails(record, rows))
    zero = reading.missing == "zero" and (reading.aggregate != "mean" or settings.means)
    return File(rows, spans, zero, zero and given.get("missing") == "zero", records.notes)


def _without_guardrails(record: Record, rows: dict[int, Row]) -> list[str]:
    """A note, if the file's latest outcomes come without a column that a guardrail needs."""
    settings = record.settings
    latest = max((period for period, row in rows.items() if settings.outcome in row), default=-1)
    if latest < 0:
        return []
    needed = dict.fromkeys(name for each in settings.rule.guardrails for name in each.columns)
    not_in_file = [name for name in needed if name not in rows[latest]]
    absent = [name for name in not_in_file if np.isnan(record.values(name, latest, latest + 1)).all()]
    if absent:
        return [f"The file has no {some(absent)}, which a guardrail needs. Observe that too, when it arrives."]
    return []


def _units(settings: Settings, records: Records, ignore_unknown: bool) -> np.ndarray:
    found = places_of(records.units, settings.units)
    if None in found:  # the names may be as `assign` wrote them for spreadsheets
        plain = places_of([unescaped(name) for name in records.units], settings.units)
        found = [other if place is None else place for place, other in zip(found, plain, strict=True)]
    cells = np.array([-1 - at if place is None else place for at, place in enumerate(found)])[records.unit_index]
    if len(np.unique(cells * len(records.periods) + records.period_index)) < len(cells):
        check_one_spelling(records.units, found)
    if unknown := [name for name, at in zip(records.units, found, strict=True) if at is None]:
        twins = near_twins(unknown, settings.units)
        alike = f"The names {in_pairs(twins)} look like one unit, written in two ways."
        if not ignore_unknown and not all(re.match(MARGIN, name) for name in unknown):
            if twins:
                raise InputError(
                    f"Unknown units: {some(unknown)}. Nothing was stored. {alike} Correct their names; or, if they are "
                    "other units, leave them out with `ignore_unknown_units=True`.",
                    code="unknown_units",
                )
            raise InputError(
                f"Unknown units: {some(unknown)}. Nothing was stored. Correct their names, or leave them out with "
                "`ignore_unknown_units=True`. New ones can join by `srsb change`.",
                code="unknown_units",
            )
        records.notes.append(f"Left out {some(unknown)}, which the experiment does not have as units.")
        if twins:
            records.notes.append(alike)
    return np.array([_UNKNOWN if place is None else place for place in found])


def _periods(settings: Settings, records: Records) -> np.ndarray:
    """Each label's period number. Unknown ones before the experiment are far in the past, others in the future."""
    places = {key: place - len(settings.history) for place, key in enumerate(settings.keys)}
    first = settings.keys[len(settings.history)]

    def place_of(label: Label) -> int:
        keys = period_keys(label)
        if (known := next((places[key] for key in keys if key in places), None)) is not None:
            return known
        numbered = [re.fullmatch(r"-?\d+", key) for key in (keys[0], first)]
        if all(numbered):
            earlier = int(keys[0]) < int(first)
        else:
            earlier = not any(numbered) and keys[0] < first
        return -_UNKNOWN if earlier else _UNKNOWN

    return np.array([place_of(label) for label in records.periods])


def _check_periods(record: Record, records: Records, name: str, periods: np.ndarray, given: np.ndarray) -> None:
    """Covariates may come ahead of their period; outcomes may not."""
    settings = record.settings

    def labels(rows: np.ndarray) -> str:
        return some(records.periods[index] for index in np.unique(records.period_index[rows]))

    if (outside := given & (periods == _UNKNOWN)).any():
        raise InputError(
            f"The periods {labels(outside)} are not in the experiment's calendar, {settings.periods[0]} to "
            f"{settings.periods[-1]}. Nothing was stored. Write them as the calendar does, or leave later ones "
            "out with `until`.",
            code="no_such_period",
        )
    if name not in settings.covariates and (early := given & (periods >= record.assigned)).any():
        raise InputError(
            f"The periods {labels(early)} are not yet assigned, so they cannot have {some([name])}. "
            "Nothing was stored. If those periods passed without running, skip them first. Otherwise leave "
            "them out with `until`.",
            code="out_of_order",
        )
