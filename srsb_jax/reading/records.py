"""A table as records: at most one for each unit and period, with numbers for values. There may be gaps."""

import re
import unicodedata
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from srsb_jax.errors import InputError, some
from srsb_jax.reading.columns import assign_roles
from srsb_jax.reading.dates import read_stamps
from srsb_jax.reading.events import Binned, bin_events
from srsb_jax.reading.numbers import read_numbers, read_treatment
from srsb_jax.reading.options import ReadOptions, check_size
from srsb_jax.reading.periods import read_periods
from srsb_jax.reading.rows import data_rows
from srsb_jax.reading.sources import load
from srsb_jax.reading.table import distinct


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
    unit, period, columns = data_rows(table, roles, notes)
    treatment = (
        {options.treatment: read_treatment(options.treatment, columns.pop(options.treatment))}
        if options.treatment
        else {}
    )
    with ThreadPoolExecutor(1) as pool:  # an event log's timestamps take as long as all its other columns
        named = pool.submit(_read_units, unit)
        numbers = pool.submit(read_numbers, columns, options.decimal, table.delimiter, notes)
        if roles.wide:
            check_size(len(named.result()[0]), len(roles.wide))
            period = pa.array(np.repeat([table.names[place] for place in roles.wide], len(unit)))
        stamps = read_stamps(period, options.date_order) if options.period_length else None
        (units, unit_index), values = named.result(), numbers.result() | treatment
    if roles.wide:
        unit_index = np.tile(unit_index, len(roles.wide))
        values = {roles.outcome: np.concatenate(list(values.values()))}
    records = Records(units, [], unit_index, unit_index, values, (*names, roles.outcome), notes)
    if stamps:
        return _aggregate(records, bin_events(stamps, options, len(units), origin, notes), options)
    periods, period_index = read_periods(period, options.date_order, len(units))
    records = records._replace(periods=periods, period_index=period_index)
    _refuse_duplicates(records)
    return records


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
    return ordered, pa.array([places[name] for name in names], pa.int32()).take(encoded.indices).to_numpy()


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


def _aggregate(events: Records, binned: Binned, options: ReadOptions) -> Records:
    """The outcome by `options.aggregate`; the treatment and covariates by their mean."""
    cells = binned.period_index  # reused, because fresh memory costs more than the arithmetic
    cells += events.unit_index * len(binned.periods)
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
