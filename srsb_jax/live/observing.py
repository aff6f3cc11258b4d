"""Check a file against the experiment, and store what is new in it."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from srsb_jax.aliases import Json, Source
from srsb_jax.errors import InputError, some
from srsb_jax.live.record import Observation, Record, Settings, check_names
from srsb_jax.live.results import Receipt
from srsb_jax.reading.dates import AmbiguousDate
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.periods import period_keys
from srsb_jax.reading.records import Records, read_records
from srsb_jax.reading.rows import TOTAL
from srsb_jax.spreadsheets import unescaped

_UNKNOWN = np.iinfo(np.int32).max


def read(record: Record, source: Source, metrics: Sequence[str], options: Json) -> Records:
    """The file's records, under the experiment's own column names."""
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

    def attempt(options: ReadOptions) -> Records:
        records = read_records(
            source,
            replace(options, covariates=columns[1 : 1 + len(settings.covariates)]),
            columns,
            settings.periods[0] if options.period_length else None,
        )
        return records._replace(values={stored_as[name]: values for name, values in records.values.items()})

    try:
        return attempt(reading)
    except AmbiguousDate:
        # The calendar settles the order if only one reading names periods that are due.
        readings = [attempt(replace(reading, date_order=order)) for order in ("dmy", "mdy")]
        fitting = [
            each for each in readings if ((at := _periods(settings, each)) >= 0).all() and at.max() <= record.assigned
        ]
        if len(fitting) != 1:
            raise
        return fitting[0]


def store(record: Record, records: Records, *, revise: bool, zero: bool, ignore_unknown: bool) -> Receipt:
    settings, notes = record.settings, records.notes
    units = _units(settings, records, ignore_unknown)[records.unit_index]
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
            notes.append(f"Recorded zero for {gaps.sum():,} unit-periods without {some([name])}.")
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
            f"{len(conflicts):,} values conflict with stored ones: {'; '.join(conflicts[:3])}. Nothing was stored. "
            "If the new values are right, repeat with --revise; both are then kept."
        )
    if not rows and not unchanged:
        raise InputError("The file has no values for this experiment's units and periods. Check the export.")
    if rows:
        record.add_observations(rows)
    return Receipt(len(rows) - len(conflicts), len(conflicts), unchanged, tuple(notes))


def _units(settings: Settings, records: Records, ignore_unknown: bool) -> np.ndarray:
    places = {name: place for place, name in enumerate(settings.units)}
    found = [places.get(name) for name in records.units]
    if None in found:  # the names may be as `assign` wrote them for spreadsheets
        found = [places.get(unescaped(name), places.get(name)) for name in records.units]
    known = [place for place in found if place is not None]
    if len(set(known)) < len(known):
        raise InputError("A unit appears both with and without a leading apostrophe. Write its name in one way.")
    if unknown := [name for name, place in zip(records.units, found, strict=True) if place is None]:
        if not ignore_unknown and not all(re.match(TOTAL, name) for name in unknown):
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
