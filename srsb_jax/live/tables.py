"""The record as a panel to analyze, and as a table to export."""

import json
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from srsb_jax.design.past import fill_unreported
from srsb_jax.errors import InputError, some
from srsb_jax.live.gaps import carried_forward, coverage, reported
from srsb_jax.live.inputs import inputs
from srsb_jax.live.record import APPLIED, Record
from srsb_jax.panel import Columns, Panel, Vintages


def to_panel(record: Record, metric: str | None) -> Panel:
    """The latest values, with what was known at each assignment. Its `notes` say what is filled or left out."""
    settings = record.settings
    name = settings.outcome if metric is None else metric
    if name not in (names := [settings.outcome, *record.metrics(), *filter(None, [settings.denominator])]):
        raise InputError(f"Unknown metric {name!r}. The experiment has {some(names, 20)}.")
    usable, counted, notes = coverage(record, name)
    if not usable.any():
        raise InputError(f"No period has {name!r} for at least half of the units yet. Observe some outcomes first.")
    count = int(np.flatnonzero(usable)[-1]) + 1

    stored = [record.assignment(period) for period in range(count)]
    known_outcomes, known_covariates = zip(*(inputs(record, each.period, each.entry) for each in stored), strict=True)
    covariates = [fill_unreported(record.values(covariate, 0, count)).T for covariate in settings.covariates]
    skipped = np.isin(range(count), list(record.events.skipped))
    series, counts = _series(record, settings.outcome, count)
    history, outcomes = np.hsplit(series, [len(settings.history)])
    denominator = None if settings.means else settings.denominator
    panel = Panel(
        outcomes,
        np.array([each.treatment for each in stored]).T,
        np.stack(covariates, axis=-1) if covariates else None,
        history,
        units=settings.units,
        periods=settings.periods[:count],
        columns=Columns(settings.unit, settings.period, settings.outcome, tuple(settings.covariates), denominator),
        notes=notes,
        strata=settings.strata,
        denominators=_series(record, denominator, count)[0] if denominator else None,
        counts=counts,
        skipped=skipped if skipped.any() else None,
        vintages=Vintages(np.array(known_outcomes), np.array(known_covariates), counted[:count]),
    )
    if name == settings.outcome:
        return panel
    series, counts = _series(record, name, count)
    return replace(replace(panel, metrics={name: series}).with_metric(name), counts=counts)


def _series(record: Record, name: str, count: int) -> tuple[np.ndarray, np.ndarray | None]:
    """A column over the history and `count` periods, without gaps; and its counts of events, if it holds means."""
    settings = record.settings
    earlier = len(settings.history)

    def without_gaps(values: np.ndarray) -> np.ndarray:
        for unit, first in record.events.retired().items():
            values[earlier + first :, unit] = np.nan
        return fill_unreported(carried_forward(values)).T

    values = reported(record, name, -earlier, count)
    if not settings.means or name == settings.denominator:
        return without_gaps(values), None
    counts = np.where(np.isnan(values), np.nan, record.counts(name, -earlier, count))
    totals = without_gaps(values * counts)
    counts = without_gaps(counts)
    return totals / np.where(counts > 0, counts, 1), counts


def to_table(record: Record) -> pd.DataFrame:
    """A row for each unit and period, the history's included."""
    settings, units = record.settings, len(record.settings.units)
    first = -len(settings.history)
    stop = max(record.assigned, record.query("SELECT max(period) + 1 FROM observations").fetchone()[0])
    periods = np.repeat(np.arange(first, stop), units)
    stored = [record.assignment(period) for period in range(record.assigned)]
    treatment = [0] * (-first * units) + [
        arm for each in stored for arm in (each.treatment * (each.period not in record.events.skipped)).tolist()
    ]
    table = pd.DataFrame(
        {settings.unit: settings.units * (stop - first), settings.period: map(settings.label, periods)}
    )
    table["treatment"] = pd.Series(treatment, dtype="Int8")
    for name in filter(None, (settings.outcome, settings.denominator, *settings.covariates, *record.metrics())):
        table[name] = record.values(name, first, stop).ravel()
    for name in record.metrics() if settings.means else ():
        counts = record.values(settings.count_of(name), first, stop).ravel()
        if not np.isnan(counts).all():
            table[name] = table[name].mask(counts == 0)
            table[settings.count_of(name)] = counts
    applied = record.values(APPLIED, first, stop).ravel()
    further = {
        "stratum": settings.strata and settings.strata * (stop - first),
        "treatment_applied": None if np.isnan(applied).all() else pd.array(applied, dtype="Int8"),
        "period_skipped": np.isin(periods, list(record.events.skipped)) if record.events.skipped else None,
    }
    table = table.assign(
        **{name + "_" * (name in table): cells for name, cells in further.items() if cells is not None}
    )
    for name, kind in (("distance", "float64"), ("threshold", "float64"), ("accepted", "boolean")):
        values = pd.Series([each.totals()[name] for each in stored], dtype=kind)
        table[f"balance_{name}"] = values.reindex(periods).array
    table["assigned_at"] = pd.Series([each.time for each in stored], dtype="string").reindex(periods).array

    earlier = defaultdict(list)
    for name, period, unit, value, time in record.query(
        "SELECT name, period, unit, value, time FROM observations AS old JOIN log USING (entry) WHERE EXISTS ("
        "SELECT 1 FROM observations WHERE (name, period, unit) = (old.name, old.period, old.unit) "
        "AND entry > old.entry)"
    ):
        earlier[(period - first) * units + unit].append({"column": name, "value": value, "observed_at": time})
    table["earlier_values"] = pd.Series({row: json.dumps(values) for row, values in earlier.items()}, dtype="string")
    return table
