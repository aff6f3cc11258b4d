"""From a table's records to a complete panel."""

from dataclasses import replace

import numpy as np

from srsb_jax.aliases import TableSource
from srsb_jax.data.panel import Columns, Panel
from srsb_jax.errors import InputError, some
from srsb_jax.reading.formats.sources import load
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.shapes import exports
from srsb_jax.reading.shapes.assignments import read_with_assignments, treatment_grid, with_assigned_units
from srsb_jax.reading.shapes.calendars import on_calendar, within
from srsb_jax.reading.shapes.capping import OutcomeRows, cap_of
from srsb_jax.reading.shapes.columns import assign_roles
from srsb_jax.reading.shapes.gaps import Grids, without_empty_means, without_gaps
from srsb_jax.reading.shapes.margins import real_units
from srsb_jax.reading.shapes.records import Records, by_period, read_entries
from srsb_jax.reading.table import Table, plain_name


def read_table(source: TableSource, options: ReadOptions) -> Panel:
    """Read the records, lay them on the calendar, and deal with margins and gaps."""
    notes: list[str] = []
    table = load(source, options, notes)
    options = _with_judged_columns(table, options)
    inline = _inline(options)
    own_columns = exports.own_columns(table, inline)
    entries = read_entries(table, replace(inline, metrics=(*inline.metrics, *own_columns)))
    entries.records.notes[:0] = notes

    assigned = None
    if options.assignments is None:
        records = within(by_period(entries, options), options)
    else:
        records, assigned = read_with_assignments(entries, options)
        records = with_assigned_units(within(records, options), assigned)
    records = on_calendar(exports.without_open_end(records), options)

    grids = {name: records.grid(values) for name, values in records.values.items()}
    stated = exports.restore(records, grids, own_columns, inline)
    kept = real_units(records, grids[records.names[2]], options.exact_names)
    kept = without_gaps(records, grids, kept, inline)
    if records.events:
        stated = stated._replace(counts=without_empty_means(records, grids, kept, options))
    treatment = treatment_grid(records, assigned, kept) if assigned else grids.get(inline.treatment or "")
    panel = _panel(records, grids, treatment, stated, kept, options)
    if records.outcome_rows is None or options.cap is None:
        return panel
    return _capped(panel, records.outcome_rows.among(panel.units, panel.periods), options.cap)  # type: ignore[arg-type]


def _inline(options: ReadOptions) -> ReadOptions:
    """For the table of outcomes, which has no treatment if another table does."""
    return options if options.assignments is None else replace(options, treatment=None, treated=None)


def _with_judged_columns(table: Table, options: ReadOptions) -> ReadOptions:
    """They join the metrics once the outcome is known. A guess at the outcome thus never depends on them."""
    if not options.judged:
        return options
    outcome = assign_roles(table, _inline(options), (), []).outcome
    read = {plain_name(name) for name in (outcome, options.denominator, *options.metrics) if name}
    further = {plain_name(name): name for name in options.judged if plain_name(name) not in read}
    return replace(options, metrics=(*options.metrics, *further.values()), judged=())


def _capped(panel: Panel, rows: OutcomeRows, cap: float | str) -> Panel:
    history = len(panel.periods)
    if panel.assignments is not None and panel.assignments.any():
        history = int(panel.assignments.any(0).argmax())
    value = cap_of(rows, cap, history)
    outcomes, excess = rows.capped(panel.outcomes, value, are_means=panel.counts is not None)
    notes = (*panel.notes, rows.note(panel.columns.outcome, value))
    return replace(panel, outcomes=outcomes, cap=value, above_cap=excess, notes=notes)


def _panel(
    records: Records,
    grids: Grids,
    treatment: np.ndarray | None,
    stated: exports.Stated,
    kept: np.ndarray,
    options: ReadOptions,
) -> Panel:
    """Of the `kept` units."""
    outcome = records.names[2]
    units = [name for name, keep in zip(records.units, kept, strict=True) if keep]
    labels = {}
    for role, column in options.label_columns.items():
        if lacking := [unit for unit in units if unit not in records.labels[column]]:
            raise InputError(
                f"The units {some(lacking)} have no {column!r}. Fill it in, or leave them out with `exclude`."
            )
        labels[role] = [records.labels[column][unit] for unit in units]

    def of_kept(grid: np.ndarray | None) -> np.ndarray | None:
        return None if grid is None else grid[kept]

    covariates = [grids[name][kept] for name in options.covariates]
    return Panel(
        grids[outcome][kept],
        of_kept(treatment),
        np.stack(covariates, axis=-1) if covariates else None,
        units=units,
        periods=records.periods,
        columns=Columns(*records.names, tuple(options.covariates), options.denominator),
        notes=records.notes,
        strata=labels.get("strata"),
        segments=labels.get("segments"),
        denominators=of_kept(grids.get(options.denominator or "")),
        event_times=records.event_times,
        counts=of_kept(stated.counts.get(outcome)),
        metric_counts={name: stated.counts[name][kept] for name in options.metrics if name in stated.counts},
        metrics={name: grids[name][kept] for name in options.metrics},
        balanced=of_kept(grids.get(options.balanced or "")),
        skipped=stated.skipped,
        counted=of_kept(stated.counted),
        silent=of_kept(stated.silent),
        enrolled=of_kept(stated.enrolled),
    )
