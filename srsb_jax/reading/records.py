"""A table as records: at most one for each unit and period, with numbers for values. There may be gaps."""

import re
import unicodedata
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError, some
from srsb_jax.reading.columns import Roles, assign_roles
from srsb_jax.reading.dates import Stamps, read_stamps
from srsb_jax.reading.events import bin_events
from srsb_jax.reading.numbers import read_numbers, read_treatment
from srsb_jax.reading.options import ReadOptions, check_size
from srsb_jax.reading.periods import read_periods
from srsb_jax.reading.sources import load
from srsb_jax.reading.table import Table, distinct, is_text

TOTAL = r"(?i)^\s*(?:(?:grand |sub-?)?totals?|sum|summe|gesamt|gesamtergebnis|all)\s*:?\s*$"


class Records(NamedTuple):
    units: list[str]
    periods: list[Any]
    unit_index: np.ndarray
    period_index: np.ndarray
    values: dict[str, np.ndarray]  # NaN where a cell is empty
    names: tuple[str, str, str]  # of the unit, period and outcome columns
    notes: list[str]

    def cell(self, row: int) -> str:
        return f"{self.units[self.unit_index[row]]} in {self.periods[self.period_index[row]]}"


def read_records(source: Any, options: ReadOptions, optional: Sequence[str] = (), origin: str | None = None) -> Records:
    notes: list[str] = []
    table = load(source, options, notes)
    roles = assign_roles(table.names, options, optional, notes)
    names = (
        table.names[roles.unit] or "unit",
        (options.period or "period") if roles.period is None else table.names[roles.period],
    )
    unit, period, columns = _data_rows(table, roles, notes)
    treatment = (
        {options.treatment: read_treatment(options.treatment, columns.pop(options.treatment))}
        if options.treatment
        else {}
    )
    with ThreadPoolExecutor(1) as pool:  # an event log's timestamps take as long as all its other columns
        stamps = pool.submit(read_stamps, period, options.date_order) if options.period_length and period else None
        values = read_numbers(columns, options.decimal, table.delimiter, notes) | treatment
        units, unit_index = _read_units(unit)
    if roles.wide:
        check_size(len(units), len(roles.wide))
        period = pa.array(np.repeat([table.names[place] for place in roles.wide], len(unit_index)))
        unit_index, values = (
            np.tile(unit_index, len(roles.wide)),
            {roles.outcome: np.concatenate(list(values.values()))},
        )
    records = Records(units, [], unit_index, unit_index, values, (*names, roles.outcome), notes)
    if options.period_length:
        times = stamps.result() if stamps else read_stamps(period, options.date_order)
        return _aggregate(records, times, options, origin)
    periods, period_index = read_periods(period, options.date_order, len(units))
    records = records._replace(periods=periods, period_index=period_index)
    _refuse_duplicates(records)
    return records


def _data_rows(table: Table, roles: Roles, notes: list[str]) -> tuple[Any, Any, dict[str, Any]]:
    """The unit, period and value columns, without blank rows, repeated headers, footnotes and totals."""
    places = {table.names[place]: place for place in roles.wide} or roles.values
    if len(places) < len(roles.wide):
        raise InputError("Two columns are headed by the same period. Remove or rename one.")
    keys = [roles.unit] if roles.period is None else [roles.unit, roles.period]
    columns = {place: table.columns[place] for place in (*keys, *places.values())}
    blank = np.array([_blank(columns[place]) for place in keys])
    drop = np.logical_and.reduce([_equals(columns[place], table.names[place]) for place in keys]) & ~blank.all(0)
    if roles.period is not None:
        totals = _totals(columns[roles.period]) | (blank[1] & _totals(columns[roles.unit], blank[1]))
        if totals.any():
            notes.append(f"Left out {totals.sum():,} rows of totals.")
        drop |= totals
    incomplete = blank.any(0) & ~drop
    if incomplete.any():
        valued = np.zeros_like(incomplete)
        for place in places.values():
            valued |= ~_blank(columns[place])
        # Without values, a row is blank or a footnote. When events are counted, every row with a time is a value.
        if (lost := incomplete & (valued if places else ~blank[-1])).any():
            row = [column[int(lost.argmax())].as_py() for column in columns.values()]
            raise InputError(
                f"{lost.sum():,} rows have no unit or no period, such as ({some(row)}). "
                "Fill those cells in, or remove the rows if they are totals."
            )
        drop |= incomplete
    if drop.all():
        raise InputError("The table has no rows of data. Check the export.")
    if drop.any():
        columns = {place: column.filter(~drop) for place, column in columns.items()}
    period = None if roles.period is None else columns[roles.period]
    return columns[roles.unit], period, {name: columns[place] for name, place in places.items()}


def _mask(result: Any, null: bool = False) -> np.ndarray:
    return np.asarray(pc.fill_null(result, null).to_numpy(zero_copy_only=False))


def _blank(column: Any) -> np.ndarray:
    if not is_text(column):
        return _mask(pc.is_null(column, nan_is_null=True))
    return _mask(pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)), True)


def _equals(column: Any, text: str) -> np.ndarray:
    return _mask(pc.equal(column, text)) if is_text(column) else np.zeros(len(column), bool)


def _totals(column: Any, among: np.ndarray | None = None) -> np.ndarray:
    found = np.zeros(len(column), bool)
    if is_text(column):
        short = _mask(pc.less(pc.binary_length(column), 18))  # spares a long log's timestamps the regular expression
        rows = short if among is None else short & among
        found[rows] = _mask(pc.match_substring_regex(column.filter(rows), TOTAL))
    return found


def unit_name(label: object) -> str:
    return unicodedata.normalize("NFC", str(label).strip())


def _read_units(column: Any) -> tuple[list[str], np.ndarray]:
    """Names in an order that does not depend on the rows', with numbers inside them in numeric order."""
    encoded = distinct(column)
    check_size(len(encoded.dictionary), 1)
    labels = encoded.dictionary.to_pylist()
    names = [unit_name(int(label) if isinstance(label, float) and label.is_integer() else label) for label in labels]
    ordered = sorted(set(names), key=lambda name: (re.sub(r"[0-9]+", lambda run: run[0].zfill(20), name), name))
    places = {name: place for place, name in enumerate(ordered)}
    return ordered, np.array([places[name] for name in names])[encoded.indices.to_numpy()]


def _refuse_duplicates(records: Records) -> None:
    cells = records.unit_index * len(records.periods) + records.period_index
    order = np.argsort(cells, kind="stable")
    repeats = order[1:][np.diff(cells[order]) == 0]
    if len(repeats):
        raise InputError(
            f"{len(repeats):,} rows are duplicates of another row's unit and period, such as "
            f"{some(dict.fromkeys(records.cell(row) for row in repeats[:3]))}. "
            "Remove them; or, if rows are single events, add them up with --period-length."
        )


def _aggregate(events: Records, times: Stamps, options: ReadOptions, origin: str | None) -> Records:
    """The outcome by `options.aggregate`; the treatment and covariates by their mean."""
    binned = bin_events(times, options, len(events.units), origin, events.notes)
    cells = events.unit_index * len(binned.periods)
    cells += binned.period_index
    cells = cells[binned.kept]
    counts = np.bincount(cells)
    filled = np.flatnonzero(counts)
    values = {}
    for name, column in events.values.items():
        column = column[binned.kept]
        if (empty := np.isnan(column).sum()) and options.missing == "zero" and name != options.treatment:
            events.notes.append(f"Counted {empty:,} events without a value in {name!r} as zero.")
            column = np.nan_to_num(column)
        totals = np.bincount(cells, column)[filled]
        adds_up = options.aggregate != "mean" and name not in (options.treatment, *options.covariates)
        values[name] = totals if adds_up else totals / counts[filled]
    if options.aggregate == "count":
        values[events.names[2]] = counts[filled].astype(float)
    unit_index, period_index = np.divmod(filled, len(binned.periods))
    records = events._replace(periods=binned.periods, unit_index=unit_index, period_index=period_index, values=values)
    if options.treatment and (mixed := values[options.treatment] % 1 > 0).any():
        raise InputError(
            f"The treatment changes within a period, such as for {records.cell(int(mixed.argmax()))!r}. "
            "Check --period-length and --timezone, or drop the start of each period with --washover."
        )
    return records
