"""The record as a table: a row for each unit and period, the history's included."""

import json
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from srsb_jax.design.standardizing import fill_unreported
from srsb_jax.live.gaps import coverage
from srsb_jax.live.panels import without_gaps
from srsb_jax.live.store.record import APPLIED, Record
from srsb_jax.reading.shapes.exports import COUNTED, DRAWN, ENROLLED, SKIPPED, STAND_IN

_SUPERSEDED = (
    "SELECT name, period, unit, value, time FROM observations AS old JOIN log USING (entry) WHERE EXISTS ("
    "SELECT 1 FROM observations WHERE (name, period, unit) = (old.name, old.period, old.unit) AND entry > old.entry)"
)


def to_table(record: Record) -> pd.DataFrame:
    settings = record.settings
    units = len(settings.units)
    first = -len(settings.history)
    stop = max(record.assigned, record.query("SELECT max(period) + 1 FROM observations").fetchone()[0])
    periods = np.repeat(np.arange(first, stop), units)
    stored = [record.assignment(period) for period in range(record.assigned)]
    skipped = np.isin(periods, list(record.events.skipped))

    table = pd.DataFrame(
        {settings.unit: settings.units * (stop - first), settings.period: map(settings.label, periods)}
    )
    arms = np.concatenate([np.zeros(-first * units, np.int8), record.arms(0, record.assigned).ravel()])
    drawn = pd.Series(arms, dtype="Int8").reindex(table.index)
    table["treatment"] = drawn.mask(skipped, 0)
    for name in filter(None, (settings.outcome, settings.denominator, *settings.covariates, *record.metrics())):
        table[name] = record.values(name, first, stop).ravel()
    for name in record.metrics() if settings.means else ():
        counts = record.counts(name, first, stop).ravel()
        table[name] = table[name].mask(counts == 0)
        table[settings.count_of(name)] = counts

    further: dict[str, Any] = {}
    if settings.strata:
        further["stratum"] = settings.strata * (stop - first)
    if settings.segments:
        further["segment"] = settings.segments * (stop - first)
    if settings.cap is not None:
        further["above_cap"] = record.values(settings.above_cap, first, stop).ravel()
    if not np.isnan(applied := record.values(APPLIED, first, stop).ravel()).all():
        further["treatment_applied"] = pd.array(applied, dtype="Int8")
    if not (enrolled := record.enrolled(first, stop)).all():
        further[ENROLLED] = enrolled.ravel()
    if skipped.any():
        further[SKIPPED] = skipped
    table = _with(table, further)

    for name, kind in (("distance", "float64"), ("threshold", "float64"), ("accepted", "boolean")):
        values = pd.Series([each.totals()[name] for each in stored], dtype=kind)
        table[f"balance_{name}"] = values.reindex(periods).array
    table["assigned_at"] = pd.Series([each.time for each in stored], dtype="string").reindex(periods).array
    table["earlier_values"] = _earlier_values(record)
    return _with(table, _as_analyzed(record, table) | ({DRAWN: drawn} if skipped.any() else {}))


def _with(table: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    """A name that one of the user's columns has gets an underscore."""
    return table.assign(**{f"{name}_" if name in table else name: cells for name, cells in columns.items()})


def _earlier_values(record: Record) -> pd.Series:
    """By row, the JSON of the values that were revised."""
    settings = record.settings
    earlier = defaultdict(list)
    for name, period, unit, value, time in record.query(_SUPERSEDED):
        row = (len(settings.history) + period) * len(settings.units) + unit
        earlier[row].append({"column": name, "value": value, "observed_at": time})
    return pd.Series({row: json.dumps(values) for row, values in earlier.items()}, dtype="string")


def _as_analyzed(record: Record, table: pd.DataFrame) -> dict[str, Any]:
    """Which rows count in the estimate, and what stands in for stored values. Neither appears unless it is needed."""
    settings = record.settings
    units = len(settings.units)
    history_rows = len(settings.history) * units

    def by_row(values: np.ndarray, first_row: int, elsewhere: Any) -> np.ndarray:
        """From `values[period, unit]`."""
        column = np.full(len(table), elsewhere)
        column[first_row : first_row + values.size] = values.ravel()
        return column

    usable, cells, _, _ = coverage(record, settings.outcome)
    periods = int(np.flatnonzero(usable).max(initial=-1)) + 1
    counted = by_row(cells, history_rows, False)
    in_experiment = np.arange(len(table)) >= history_rows
    has_joined = np.arange(len(table)) % units >= len(record.planned.units)
    columns: dict[str, Any] = {}
    if not counted[in_experiment].all():
        columns[COUNTED] = pd.Series(counted, dtype="boolean").where(in_experiment)

    used = {
        name: by_row(fill_unreported(record.values(name, 0, periods)), history_rows, np.nan)
        for name in settings.covariates
    }
    for name in filter(None, (settings.outcome, None if settings.means else settings.denominator, *record.metrics())):
        values, counts = without_gaps(record, name, periods)
        # A metric has no stand-in where the outcome counts and the metric does not, or it would count there too.
        known = by_row(coverage(record, name).counted, history_rows, False) | ~counted
        known |= name == settings.denominator
        used[name] = np.where(known, by_row(values.T, 0, np.nan), np.nan)
        if counts is not None:
            used[settings.count_of(name)] = np.where(known, by_row(counts.T, 0, np.nan), np.nan)
            used[name][used[settings.count_of(name)] == 0] = np.nan  # a mean of no events needs no stand-in
    for name, values in used.items():
        differs = ~np.isnan(values) & ~np.isclose(values, table[name], 1e-12, 0)
        if differs[in_experiment | has_joined].any():
            columns[name + STAND_IN] = np.where(differs, values, np.nan)
    return columns
