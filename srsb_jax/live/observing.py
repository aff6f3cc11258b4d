"""Check a file against the experiment, and store what is new in it."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from srsb_jax.aliases import Json, Source
from srsb_jax.errors import InputError, counted, some
from srsb_jax.live.calendar import other_readings
from srsb_jax.live.record import Observation, Record, Settings, check_names
from srsb_jax.live.results import Receipt
from srsb_jax.reading.calendars import within
from srsb_jax.reading.margins import MARGIN
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.periods import period_keys
from srsb_jax.reading.records import Records, read_records
from srsb_jax.reading.sources import load
from srsb_jax.reading.units import check_one_spelling, folded, places_of
from srsb_jax.spreadsheets import unescaped

_UNKNOWN = np.iinfo(np.int32).max


def read(record: Record, source: Source, metrics: Sequence[str], options: Json) -> tuple[Records, ReadOptions]:
    """The file's records, under the experiment's own column names, and the options that they were read by."""
    settings = record.settings
    check_names([settings.unit, settings.period, settings.outcome, *settings.covariates, *metrics])
    given = {name: value for name, value in options.items() if value is not None}
    reading = ReadOptions.of(
        {"unit": settings.unit, "period": settings.period, "outcome": settings.outcome} | settings.reading | given
    )
    if reading.missing == "drop-units":
        raise InputError(
            "An experiment keeps its units. Observe those that reported, then assign with --without-missing."
        )
    if reading.covariates and len(reading.covariates) != len(settings.covariates):
        raise InputError(
            f"The experiment's covariates are {some(settings.covariates) or 'none'}. Name one column for each."
        )
    columns = [str(reading.outcome), *(reading.covariates or settings.covariates), *metrics]
    stored_as = dict(zip(columns, [settings.outcome, *settings.covariates, *metrics], strict=True))

    notes: list[str] = []
    table, covariates = load(source, reading, notes), columns[1 : 1 + len(settings.covariates)]
    # Spellings are matched to the experiment's own names. Events of one unit must be added up before that.
    merged = bool(reading.period_length) and len(set(map(folded, settings.units))) == len(settings.units)

    def attempt(options: ReadOptions) -> Records:
        options = replace(options, covariates=covariates, exact_names=not merged)
        records = read_records(table, options, columns, settings.periods[0] if options.period_length else None)
        values = {stored_as[name]: values for name, values in records.values.items()}
        return within(records._replace(values=values, notes=notes + records.notes), options)

    def fits(records: Records) -> bool:
        return bool(-len(settings.history) <= _periods(settings, records).max() <= record.assigned)

    with suppress(InputError):
        if fits(records := attempt(reading)):
            return records, reading
    # The calendar settles how the periods are written if only one reading names periods that are due.
    fitting = {}
    for other in other_readings(reading):
        with suppress(InputError):
            if fits(records := attempt(other)) and (places := _periods(settings, records)).min() >= 0:
                fitting[tuple(places[records.period_index])] = records
    return (fitting.popitem()[1] if len(fitting) == 1 else attempt(reading)), reading


def store(record: Record, records: Records, reading: ReadOptions, *, revise: bool, ignore_unknown: bool) -> Receipt:
    settings, notes = record.settings, records.notes
    zero = reading.missing == "zero" and reading.aggregate != "mean"
    units = _units(settings, records, ignore_unknown, reading.exclude)[records.unit_index]
    periods = _periods(settings, records)[records.period_index]
    rows: list[Observation] = []
    unchanged, conflicts = 0, []
    for name, values in records.values.items():
        given = ~np.isnan(values) & (units != _UNKNOWN)
        _check_periods(record, records, name, periods, given)
        given &= periods >= (-len(settings.history) if name == settings.outcome else 0)
        if not given.any():
            continue
        first, stop = int(periods[given].min()), int(periods[given].max()) + 1
        old = record.values(name, first, stop)
        new = np.full_like(old, np.nan)
        new[periods[given] - first, units[given]] = values[given]
        if zero and (gaps := np.isnan(new) & np.isnan(old) & ~np.isnan(new).all(1, keepdims=True)).any():
            new[gaps] = 0
            notes.append(f"Recorded zero for {counted(gaps.sum(), 'unit-period')} without {some([name])}.")
        # Sums of the same events in another order differ in their last digits.
        same = np.isclose(new, old, rtol=1e-13, atol=0)
        unchanged += int(same.sum())
        for period, unit in np.argwhere(~np.isnan(new) & ~same).tolist():
            rows.append((name, first + period, unit, float(new[period, unit])))
            if not np.isnan(old[period, unit]):
                where = f"{some([settings.units[unit]])} in {settings.label(first + period)}"
                conflicts.append(
                    f"{some([name])} of {where} is stored as {old[period, unit]} but given as {new[period, unit]}"
                )
    if conflicts and not revise:
        raise InputError(
            f"The file conflicts with {counted(len(conflicts), 'stored value')}: {'; '.join(conflicts[:3])}. "
            "Nothing was stored. If the new values are right, repeat with --revise; both are then kept."
        )
    if not rows and not unchanged:
        raise InputError("The file has no values for this experiment's units and periods. Check the export.")
    if rows:
        record.add_observations(rows)
    return Receipt(len(rows) - len(conflicts), len(conflicts), unchanged, tuple(notes))


def _units(settings: Settings, records: Records, ignore_unknown: bool, excluded: Sequence[str]) -> np.ndarray:
    found = places_of(records.units, settings.units)
    if None in found:  # the names may be as `assign` wrote them for spreadsheets
        plain = places_of([unescaped(name) for name in records.units], settings.units)
        found = [other if place is None else place for place, other in zip(found, plain, strict=True)]
    cells = np.array([-1 - at if place is None else place for at, place in enumerate(found)])[records.unit_index]
    if len(np.unique(cells * len(records.periods) + records.period_index)) < len(cells):
        check_one_spelling(records.units, found)
    expected = set(map(folded, excluded))
    if unknown := [name for name, at in zip(records.units, found, strict=True) if at is None]:
        if not ignore_unknown and not all(re.match(MARGIN, name) or folded(name) in expected for name in unknown):
            raise InputError(
                f"Unknown units: {some(unknown)}. Nothing was stored. Correct their names, or leave them out with "
                "--ignore-unknown-units."
            )
        records.notes.append(f"Left out {some(unknown)}, which the experiment does not have as units.")
    return np.array([_UNKNOWN if place is None else place for place in found])


def _periods(settings: Settings, records: Records) -> np.ndarray:
    """Each label's period number. Unknown ones before the experiment are far in the past, others in the future."""
    places = {key: place - len(settings.history) for place, key in enumerate(settings.keys)}
    first = settings.keys[len(settings.history)]

    def place_of(label: Hashable) -> int:
        keys = period_keys(label)
        if (known := next((places[key] for key in keys if key in places), None)) is not None:
            return known
        numbered = [re.fullmatch(r"-?\d+", key) for key in (keys[0], first)]
        earlier = int(keys[0]) < int(first) if all(numbered) else not any(numbered) and keys[0] < first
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
            f"{settings.periods[-1]}. Nothing was stored. Write them as the calendar does, or remove the rows."
        )
    if name not in settings.covariates and (early := given & (periods >= record.assigned)).any():
        raise InputError(
            f"The periods {labels(early)} are not yet assigned, so they cannot have {some([name])}. "
            "Nothing was stored. Remove those rows, or assign the periods first."
        )
