"""Records to a complete panel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from srsb_jax.aliases import Json, Source
from srsb_jax.errors import InputError, counted, some, warn
from srsb_jax.panel import FRAME_KEY, Columns, Panel
from srsb_jax.reading.formats.sources import load
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.shapes import exports
from srsb_jax.reading.shapes.assignments import read_with_assignments, treatment_grid, with_assigned_units
from srsb_jax.reading.shapes.calendars import on_calendar, within
from srsb_jax.reading.shapes.gaps import without_empty_means, without_gaps
from srsb_jax.reading.shapes.margins import real_units
from srsb_jax.reading.shapes.records import by_period, read_entries
from srsb_jax.reading.values.units import places_of, unit_name


def read_panel(
    source: Source,
    *,
    unit: str | None = None,
    period: str | Sequence[str] | None = None,
    outcome: str | None = None,
    treatment: str | None = None,
    covariates: Sequence[str] = (),
    missing: str = "error",
    **options: Any,
) -> Panel:
    """Read CSV, Parquet, xlsx or a frame of pandas, Polars, PyArrow or DuckDB, in a long or a wide shape.

    What was guessed or changed is raised as a warning and kept in `panel.notes`.

    Args:
        source: a path, an open file or a frame.
        options: any of the names below.
        unit, period, outcome: column names, guessed where the names leave no doubt. `period` may list
            several, such as `["year", "week"]`.
        treatment: a column of 0/1, true/false or control/treatment.
        treated: the treated arm's label, if the column has two others.
        assignments: a table of unit, period and treatment, where the outcomes' table has no treatment.
        balanced: the column that the design balanced, if it is not the outcome.
        arms: the labels of several arms, control first.
        denominator: a column such as orders. The metric is then total outcome over total denominator.
        strata: a column that puts each unit in a group, such as its country.
        metrics: further outcome columns, for `analyze`.
        covariates: columns whose values for a period are known before its assignment.
        missing: what to do about gaps: `"error"`, `"zero"` or `"drop-units"`.
        exclude: units or periods to leave out.
        since, until: the first and the last period to keep.
        exact_names: keep units apart whose names differ only by case or spacing.
        period_format: what periods written as numbers are: `"week"` or `"month"` of a year, a `"spreadsheet"`'s
            days, `"unix"` time, or just a `"number"`.
        skip_absent_periods: treat the periods in the file as consecutive, such as weekdays only.
        decimal, date_order, encoding, sheet: settle an ambiguous file: `"."` or `","`; `"dmy"`, `"mdy"` or `"ymd"`.
        period_length: read the rows as events and group them into periods such as `"2h"`, `"1D"`, `"1W"` or `"1M"`.
        period_start: when a period begins, such as `"04:00"` or `"2025-03-05 04:00"`. By default the periods follow the
            table of `assignments`, or else begin at midnight.
        wall_clock: periods shorter than a day keep their local times when the clocks change, and not their length. By
            default they do so with `skip_absent_periods`, or where the `assignments` do.
        week_start: the day that weeks begin on; Monday by default.
        aggregate: `"sum"`, `"mean"` or `"count"` of the events.
        timezone: whose clock the periods follow, such as `"Europe/Paris"`.
        washover: leave out the events at the start of every period, such as `"15min"`.
    """
    columns = {"unit": unit, "period": period, "outcome": outcome, "treatment": treatment, "covariates": covariates}
    given = {name: value for name, value in columns.items() if value is not None and len(value)} | options
    if isinstance(source, pd.DataFrame):
        written = source.attrs.get(FRAME_KEY)
    else:
        written = None
    if written and {written[role] for role in ("unit", "period", "outcome")} <= set(source.columns):  # type: ignore[attr-defined]
        panel = _read_back(source, written, given | {"missing": missing})
    else:
        panel = _read(source, ReadOptions.of(given | {"missing": missing}))
    warn(panel.notes)
    return panel


def _read(source: Source, options: ReadOptions) -> Panel:
    if options.assignments is None:
        inline = options
    else:
        inline = replace(options, treatment=None, treated=None)
    notes: list[str] = []
    table = load(source, options, notes)
    own_columns = exports.own_columns(table, inline)
    entries = read_entries(table, replace(inline, metrics=(*inline.metrics, *own_columns)))
    entries.records.notes[:0] = notes
    assigned = None
    if options.assignments is None:
        records = within(by_period(entries, options), options)
    else:
        records, assigned = read_with_assignments(entries, options)
        records = with_assigned_units(within(records, options), assigned)
    records = exports.without_open_end(records)
    excluded = dict(zip(options.exclude, places_of(options.exclude, records.units), strict=True))
    records = on_calendar(records, options, [text for text, place in excluded.items() if place is None])
    wanted = ~np.isin(np.arange(len(records.units)), [place for place in excluded.values() if place is not None])
    if not wanted.all():
        names = [records.units[place] for place in np.flatnonzero(~wanted)]
        records.notes.append(f"Left out {counted(len(names), 'unit')}, as asked: {some(names)}.")

    grids = {name: records.grid(values) for name, values in records.values.items()}
    stated = exports.restore(records, grids, own_columns, inline)
    kept = real_units(records.units, grids[records.names[2]], wanted, records.notes)
    kept = without_gaps(records, grids, kept, inline)
    if records.events:
        counts = without_empty_means(records, grids, kept, options)
    else:
        counts = stated.counts
    if assigned:
        treatment = treatment_grid(records, assigned, kept)
    else:
        treatment = grids.get(inline.treatment or "")
    units = [name for name, keep in zip(records.units, kept, strict=True) if keep]
    if records.strata is not None and (lacking := [unit for unit in units if unit not in records.strata]):
        raise InputError(
            f"The units {some(lacking)} have no {options.strata!r}. Fill it in, or leave them out with --exclude."
        )
    return Panel(
        grids[records.names[2]][kept],
        None if treatment is None else treatment[kept],
        np.stack([grids[name][kept] for name in options.covariates], axis=-1) if options.covariates else None,
        units=units,
        periods=records.periods,
        columns=Columns(*records.names, tuple(options.covariates), options.denominator),
        notes=records.notes,
        strata=None if records.strata is None else [records.strata[unit] for unit in units],
        denominators=grids[options.denominator][kept] if options.denominator else None,
        event_times=records.event_times,
        counts=counts[records.names[2]][kept] if counts else None,
        metric_counts={name: counts[name][kept] for name in options.metrics if name in counts},
        metrics={name: grids[name][kept] for name in options.metrics},
        balanced=grids[options.balanced][kept] if options.balanced else None,
        skipped=stated.skipped,
        counted=None if stated.counted is None else stated.counted[kept],
    )


def _read_back(frame: pd.DataFrame, written: Json, given: Json) -> Panel:
    """A frame from `Panel.to_frame`, which says what its columns are. Its labels and their order are kept."""
    roles = {
        role: written[role] for role in ("unit", "period", "outcome", "treatment", "balanced", "denominator", "strata")
    }
    roles = {role: name for role, name in roles.items() if name in frame.columns and name not in given.values()}
    for role in ("covariates", "metrics"):
        roles[role] = [name for name in written[role] if name in frame.columns and name not in given.values()]
    options = ReadOptions.of({**roles, "exact_names": True, **given})
    extras = {role: written[role] for role in ("counts", "skipped", "counted") if written.get(role) in frame.columns}
    counts_of = {name: column for name, column in written.get("metric_counts", {}).items() if column in frame.columns}
    if options.period_length or (options.unit, options.period) != (written["unit"], written["period"]):
        return _read(frame, ReadOptions.of(given))
    labels = frame[options.period].drop_duplicates().tolist()
    if written["periods"] == len(labels) and not given.keys() & {"since", "until", "exclude", "period_format"}:
        # The periods are all there, so they are the panel's whatever they look like.
        places = {label: place for place, label in enumerate(labels if written["unordered"] else sorted(labels))}
        frame = frame.assign(**{str(options.period): frame[options.period].map(places)})
        labels = list(places)
        options = replace(options, period_format="number")
    else:
        labels = []
    panel = _read(frame, replace(options, metrics=(*options.metrics, *extras.values(), *counts_of.values())))
    units = {unit_name(unit): unit for unit in frame[options.unit].drop_duplicates().tolist()}
    order = [place for place in places_of(list(units), panel.units) if place is not None]  # type: ignore[arg-type]
    arrays = {
        name: getattr(panel, name) for name in ("outcomes", "assignments", "covariates", "balanced", "denominators")
    }
    metrics = {name: values[order] for name, values in panel.metrics.items()}
    own = {role: metrics.pop(name) for role, name in extras.items()}
    metric_counts = {name: metrics.pop(column) for name, column in counts_of.items()}
    names = [units[panel.units[place]] for place in order]  # type: ignore[index]
    if options.strata:
        strata = dict(zip(frame[options.unit].tolist(), frame[options.strata].tolist(), strict=True))
    else:
        strata = None
    ordered: Json = {name: None if values is None else values[order] for name, values in arrays.items()}
    panel = replace(
        panel,
        **ordered,
        units=tuple(names),
        periods=tuple(labels) or panel.periods,
        strata=strata and tuple(strata[name] for name in names),  # type: ignore[arg-type]
        metrics=metrics,
        metric_counts=metric_counts,
        counts=metric_counts.get(str(options.outcome), own.get("counts")),
        skipped=own["skipped"][0] if "skipped" in own else None,
        counted=own.get("counted"),
    )
    if labels and written["history"]:
        return panel.window(written["history"])
    return panel
