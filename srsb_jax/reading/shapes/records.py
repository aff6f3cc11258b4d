"""A table as records: at most one for each unit and period, with numbers for values. There may be gaps."""

from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from srsb_jax.aliases import TableSource
from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.formats.sources import load
from srsb_jax.reading.options import ReadOptions, check_size
from srsb_jax.reading.shapes.capping import OutcomeRows
from srsb_jax.reading.shapes.columns import Roles, assign_roles
from srsb_jax.reading.shapes.events import Binned, Span, bin_events
from srsb_jax.reading.shapes.rows import data_rows
from srsb_jax.reading.table import Column, Table
from srsb_jax.reading.values.date_codes import decoded
from srsb_jax.reading.values.dates import Stamps, read_stamps
from srsb_jax.reading.values.numbers import read_numbers, read_treatment
from srsb_jax.reading.values.periods import Label, check_no_turn, read_periods
from srsb_jax.reading.values.units import merge_spellings, read_strata, read_units


class Records(NamedTuple):
    """The indices and the values have an entry for each record."""

    units: list[str]
    periods: list[Label]
    unit_index: np.ndarray
    period_index: np.ndarray
    values: dict[str, np.ndarray]  # NaN where a cell is empty
    names: tuple[str, str, str]  # of the unit, period and outcome columns
    notes: list[str]
    events: Mapping[str, np.ndarray] = MappingProxyType({})  # how many each value is the mean of, if they are means
    labels: Mapping[str, dict[str, str]] = MappingProxyType({})  # by column and unit, such as the strata
    spans: Mapping[Label, Span] = MappingProxyType({})
    event_times: tuple[float, ...] = ()
    excluded: Mapping[str, str] = MappingProxyType({})  # as in `Rows`
    is_whole: bool = True
    outcome_rows: OutcomeRows | None = None  # if they are to be capped

    def cell(self, row: int) -> str:
        return f"{self.units[self.unit_index[row]]} in {self.periods[self.period_index[row]]}"

    def grid(self, values: np.ndarray, empty: float = np.nan) -> np.ndarray:
        """A value for each record, as `(units, periods)`."""
        grid = np.full((len(self.units), len(self.periods)), empty)
        grid[self.unit_index, self.period_index] = values
        return grid

    def only(self, rows: np.ndarray) -> "Records":
        return self._replace(
            unit_index=self.unit_index[rows],
            period_index=self.period_index[rows],
            values={name: values[rows] for name, values in self.values.items()},
            events={name: counts[rows] for name, counts in self.events.items()},
        )


class Entries(NamedTuple):
    """A table's rows, read. Events have `stamps`, and no periods yet."""

    records: Records
    stamps: Stamps | None


def by_period(entries: Entries, options: ReadOptions, first_period: str | None = None) -> Records:
    """Events are added up, in periods of which `first_period` is one. Other rows are records already."""
    records, stamps = entries
    if stamps is None:
        return _with_outcome_rows(records, records.periods, records.period_index, slice(None), options)
    binned = bin_events(stamps, options, len(records.units), first_period, records.notes)
    records = _with_outcome_rows(records, binned.periods, binned.period_index, binned.kept, options)
    return _aggregate(records, binned, options)


def _with_outcome_rows(
    rows: Records, periods: list[Label], period_index: np.ndarray, kept: np.ndarray | slice, options: ReadOptions
) -> Records:
    """The cap comes last, since a row of totals is known by its sum, and a quantile needs to know the history."""
    values = rows.values.get(rows.names[2])
    if options.cap is None or values is None:
        return rows
    indices = rows.unit_index[kept], period_index[kept].copy()
    return rows._replace(outcome_rows=OutcomeRows(rows.units, periods, *indices, values[kept]))


def read_entries(
    source: TableSource, options: ReadOptions, optional: Sequence[str] = (), known: Collection[str] | None = None
) -> Entries:
    """A table's rows, with their units, periods and values read.

    With `optional` names, those are the values. The `known` units are real, whatever their names.
    """
    notes: list[str] = []
    table = load(source, options, notes)
    roles = assign_roles(table, options, optional, notes)
    names = _column_names(table, roles, options)
    unit, period, columns, excluded, is_whole = data_rows(table, roles, options, known, notes)
    treatment = {}
    if name := options.treatment:
        treatment[name] = read_treatment(name, columns.pop(name), options.treated, options.arms)
    labels = {name: columns.pop(name) for name in set(options.label_columns.values()) if name in columns}
    headers = pa.array(list(columns), pa.string())

    with ThreadPoolExecutor(1) as pool:  # an event log's timestamps take as long as all its other columns
        named = pool.submit(read_units, headers if unit is None else unit)
        numbers = pool.submit(read_numbers, columns, options.decimal, table.delimiter, notes)
        period = headers if period is None else period
        period = decoded(period, names[1], options.period_format, notes, options.date_order)
        if roles.wide:
            of_unit, of_period = _wide_cells(headers if unit is None else unit, period, units_across=unit is None)
            period = period.take(of_period)
        stamps = read_stamps(period, options.date_order, notes) if options.period_length else None
        units, unit_index = named.result()
        values = numbers.result() | treatment
    if roles.wide:
        unit_index = unit_index[of_unit]
        values = {roles.outcome: np.concatenate([*values.values()])}

    periods: list[Label] = []
    period_index = None
    if not stamps:
        periods, period_index = read_periods(period, options.date_order, len(units), notes)
    if not options.exact_names:
        units, unit_index = merge_spellings(units, unit_index, period_index, notes)
    groups = {name: read_strata(name, column, units, unit_index) for name, column in labels.items()}
    records = Records(units, periods, unit_index, unit_index, values, names, notes, labels=groups)
    records = records._replace(excluded=excluded, is_whole=is_whole)
    if period_index is None:
        return Entries(records, stamps)
    records = records._replace(period_index=period_index)
    _refuse_duplicates(records)
    if options.period_format != "number":
        check_no_turn(periods, period_index)
    return Entries(records, None)


def _column_names(table: Table, roles: Roles, options: ReadOptions) -> tuple[str, str, str]:
    """Of the unit, the period and the outcome. A wide table has no column for one of the first two."""
    unit = ",".join(table.names[place] for place in roles.unit) or options.unit
    period = ",".join(table.names[place] for place in roles.period) or options.period
    return unit or "unit", period or "period", roles.outcome


def _wide_cells(units: Column, periods: Column, units_across: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's unit and period, column after column."""
    check_size(len(units), len(periods))
    cells = np.arange(len(units) * len(periods))
    if units_across:
        return cells // len(periods), cells % len(periods)
    return cells % len(units), cells // len(units)


def _refuse_duplicates(records: Records) -> None:
    cells = records.unit_index * len(records.periods) + records.period_index
    order = np.argsort(cells, kind="stable")
    repeats = order[1:][np.diff(cells[order]) == 0]
    if not len(repeats):
        return
    earlier = order[:-1][np.diff(cells[order]) == 0]
    namesakes = "If two units share a name, give a second `unit`: the column that tells them apart."
    if all(np.array_equal(values[repeats], values[earlier], equal_nan=True) for values in records.values.values()):
        remedy = "Remove them; or, if rows are single events, add them up with `period_length`."
    elif isinstance(records.periods[0], int | str):
        remedy = f"{namesakes} If a column such as the year tells the periods apart, name both: `period='year,week'`."
    else:
        remedy = f"{namesakes} If rows are single events or parts of a total, add them up with `period_length`."
    raise InputError(
        f"The table has {counted(len(repeats), 'row')} that duplicates another's unit and period, such as "
        f"{some(dict.fromkeys(records.cell(row) for row in repeats[:3]))}. {remedy}"
    )


def _aggregate(events: Records, binned: Binned, options: ReadOptions) -> Records:
    """Outcomes by `options.aggregate`; treatment and covariates by their mean. Blanks are passed over."""
    cells = binned.period_index  # reused, because fresh memory costs more than the arithmetic
    cells *= len(events.units)
    cells += events.unit_index
    cells = cells[binned.kept]
    if not len(cells):
        raise InputError("Every event falls within the washover. Shorten `washover`, or leave it out.")
    counts = np.bincount(cells)
    filled = np.flatnonzero(counts)
    outcome = events.names[2]
    values = {}
    given = {}
    for name, column in events.values.items():
        column = column[binned.kept]
        given[name] = counts[filled]
        if (blank := np.isnan(column)).any() and not (name == outcome and options.aggregate == "count"):
            events.notes.append(f"Passed over {counted(blank.sum(), 'event')} without a value in {name!r}.")
            column = np.where(blank, 0, column)
            given[name] = np.bincount(cells, ~blank)[filled]
        totals = np.zeros(len(counts))
        np.add.at(totals, cells, column)  # `bincount` would copy a column that Arrow holds
        totals = np.where(given[name], totals[filled], np.nan)
        adds_up = options.aggregate != "mean" and name not in (options.treatment, *options.covariates)
        values[name] = totals if adds_up else totals / np.maximum(given[name], 1)
    if options.aggregate == "count":
        values[outcome] = counts[filled].astype(float)
        events.notes.append("Counted every row as an event, also those with blank cells.")
    period_index, unit_index = np.divmod(filled, len(events.units))
    records = events._replace(periods=binned.periods, unit_index=unit_index, period_index=period_index, values=values)
    records = records._replace(spans=binned.spans, event_times=binned.times)
    if options.treatment:
        mixed = _varies(cells, events.values[options.treatment][binned.kept], values[options.treatment], filled)
        if mixed.any():
            raise InputError(
                f"The treatment changes within a period, such as for {records.cell(int(mixed.argmax()))!r}. Check "
                "`period_length` and `timezone`, say when the periods begin with `period_start`, or drop the start "
                "of each period with `washover`."
            )
    if options.aggregate == "mean":
        return records._replace(events=given)
    return records


def _varies(cells: np.ndarray, arms: np.ndarray, means: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Which of the `filled` cells have events of different arms."""
    if not (arms > 1).any():
        return means % 1 > 0
    unlike_the_mean = np.bincount(cells, arms != means[np.searchsorted(filled, cells)], filled[-1] + 1)
    blank = np.bincount(cells, np.isnan(arms))
    return unlike_the_mean[filled] > blank[filled]
