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
from srsb_jax.reading.shapes.gaps import Grids, without_empty_means, without_gaps
from srsb_jax.reading.shapes.margins import real_units
from srsb_jax.reading.shapes.records import Records, by_period, read_entries


def read_table(source: TableSource, options: ReadOptions) -> Panel:
    """Read the records, lay them on the calendar, and deal with margins and gaps."""
    inline = options  # for the table of outcomes, which has no treatment if another table does
    if options.assignments is not None:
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
    records = on_calendar(exports.without_open_end(records), options)

    grids = {name: records.grid(values) for name, values in records.values.items()}
    stated = exports.restore(records, grids, own_columns, inline)
    kept = real_units(records, grids[records.names[2]], options.exact_names)
    kept = without_gaps(records, grids, kept, inline)
    if records.events:
        stated = stated._replace(counts=without_empty_means(records, grids, kept, options))
    treatment = treatment_grid(records, assigned, kept) if assigned else grids.get(inline.treatment or "")
    return _panel(records, grids, treatment, stated, kept, options)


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
    strata = None
    if records.strata is not None:
        if lacking := [unit for unit in units if unit not in records.strata]:
            raise InputError(
                f"The units {some(lacking)} have no {options.strata!r}. Fill it in, or leave them out with `exclude`."
            )
        strata = [records.strata[unit] for unit in units]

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
        strata=strata,
        denominators=of_kept(grids.get(options.denominator or "")),
        event_times=records.event_times,
        counts=of_kept(stated.counts.get(outcome)),
        metric_counts={name: stated.counts[name][kept] for name in options.metrics if name in stated.counts},
        metrics={name: grids[name][kept] for name in options.metrics},
        balanced=of_kept(grids.get(options.balanced or "")),
        skipped=stated.skipped,
        counted=of_kept(stated.counted),
        silent=of_kept(stated.silent),
    )
