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
    settings, earlier = record.settings, len(record.settings.history)
    name = settings.outcome if metric is None else metric
    if name not in (names := [settings.outcome, *record.metrics(), *filter(None, [settings.denominator])]):
        raise InputError(f"Unknown metric {name!r}. The experiment has {some(names, 20)}.")
    usable, counts, notes = coverage(record, name)
    if not usable.any():
        raise InputError(f"No period has {name!r} for at least half of the units yet. Observe some outcomes first.")
    count = int(np.flatnonzero(usable)[-1]) + 1

    def series(name: str) -> np.ndarray:
        values = reported(record, name, -earlier, count)
        for unit, first in record.events.retired().items():
            values[earlier + first :, unit] = np.nan
        return fill_unreported(carried_forward(values)).T

    stored = [record.assignment(period) for period in range(count)]
    known = [inputs(record, each.period, each.entry) for each in stored]
    covariates = [fill_unreported(record.values(covariate, 0, count)).T for covariate in settings.covariates]
    below, skipped = (
        settings.denominator and series(settings.denominator),
        np.isin(range(count), list(record.events.skipped)),
    )
    history, outcomes = np.hsplit(series(settings.outcome), [earlier])
    panel = Panel(
        outcomes,
        np.array([each.treatment for each in stored]).T,
        np.stack(covariates, axis=-1) if covariates else None,
        history,
        units=settings.units,
        periods=settings.periods[:count],
        columns=Columns(
            settings.unit,
            settings.period,
            settings.outcome,
            tuple(settings.covariates),
            None if settings.means else settings.denominator,
        ),
        notes=notes,
        strata=settings.strata,
        denominators=None if settings.means else below,
        counts=below if settings.means else None,
        metrics={} if name == settings.outcome else {name: series(name)},
        skipped=skipped if skipped.any() else None,
        vintages=Vintages(np.array([pair[0] for pair in known]), np.array([pair[1] for pair in known]), counts[:count]),
    )
    if name == settings.outcome:
        return panel
    return replace(panel.with_metric(name), counts=None if name == settings.denominator else panel.counts)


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
