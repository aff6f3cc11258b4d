"""The record as a panel to analyze, and as a table to export."""

import json
from collections import defaultdict

import numpy as np
import pandas as pd

from srsb_jax.design.past import fill_unreported
from srsb_jax.errors import InputError, counted, some
from srsb_jax.live.record import Record
from srsb_jax.panel import Columns, Panel, Vintages


def to_panel(record: Record, metric: str | None) -> Panel:
    """The latest values, with what was known at each assignment. Its `notes` say what is left out."""
    settings = record.settings
    name = settings.outcome if metric is None else metric
    if name != settings.outcome and name not in record.metrics():
        raise InputError(
            f"Unknown metric {name!r}. The experiment has {some([settings.outcome, *record.metrics()], 20)}."
        )
    outcomes = record.values(name, 0, record.assigned)
    reported = ~np.isnan(outcomes)
    # A period's estimate from a handful of units would drown the others.
    usable = 2 * reported.sum(1) >= len(settings.units)
    if not usable.any():
        raise InputError(f"No period has {name!r} for at least half of the units yet. Observe some outcomes first.")
    count = int(np.flatnonzero(usable)[-1]) + 1
    counts = (reported & usable[:, None])[:count]

    notes = []
    if count < len(settings.periods):
        notes.append(
            f"This analysis comes before the planned end: {count} of {len(settings.periods)} periods have outcomes. "
            "Stopping because of an early result makes false positives more likely."
        )
    if thin := [settings.periods[period] for period in np.flatnonzero(~usable[:count])]:
        notes.append(f"Left out the periods {some(thin)}, for which fewer than half of the units reported.")
    if (gaps := ~reported[:count] & usable[:count, None]).any():
        notes.append(
            f"The units {some(np.array(settings.units)[gaps.any(0)])} did not report in "
            f"{counted(gaps.sum(), 'unit-period')}, which are left out. This assumes that treatment did not cause "
            "the silence."
        )

    stored = [record.assignment(period) for period in range(count)]
    known = [record.inputs(each.period, each.entry) for each in stored]
    covariates = [fill_unreported(record.values(covariate, 0, count)).T for covariate in settings.covariates]
    primary = fill_unreported(record.values(settings.outcome, -len(settings.history), count)).T
    return Panel(
        fill_unreported(outcomes[:count]).T,
        np.array([each.treatment for each in stored]).T,
        np.stack(covariates, axis=-1) if covariates else None,
        fill_unreported(record.values(name, -len(settings.history), 0)).T,
        units=settings.units,
        periods=settings.periods[:count],
        columns=Columns(settings.unit, settings.period, name, tuple(settings.covariates)),
        notes=notes,
        vintages=Vintages(np.array([pair[0] for pair in known]), np.array([pair[1] for pair in known]), counts),
        balanced=None if name == settings.outcome else primary,
    )


def to_table(record: Record) -> pd.DataFrame:
    """A row for each unit and period, the history's included."""
    settings, units = record.settings, len(record.settings.units)
    first = -len(settings.history)
    stop = max(record.assigned, record.query("SELECT max(period) + 1 FROM observations").fetchone()[0])
    periods = np.repeat(np.arange(first, stop), units)
    stored = [record.assignment(period) for period in range(record.assigned)]
    treatment = [0] * (-first * units) + [arm for each in stored for arm in each.treatment.tolist()]
    table = pd.DataFrame(
        {settings.unit: settings.units * (stop - first), settings.period: map(settings.label, periods)}
    )
    table["treatment"] = pd.Series(treatment, dtype="Int8")
    for name in (settings.outcome, *settings.covariates, *record.metrics()):
        table[name] = record.values(name, first, stop).ravel()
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
