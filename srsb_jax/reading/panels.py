"""Records to a complete panel. No gap is filled without being asked for and reported."""

import re
from typing import Any

import numpy as np

from srsb_jax.errors import InputError, some, warn
from srsb_jax.panel import Columns, Panel
from srsb_jax.reading.options import ReadOptions, check_size
from srsb_jax.reading.periods import Calendar, calendar_of
from srsb_jax.reading.records import Records, read_records
from srsb_jax.reading.rows import TOTAL


def read_panel(
    source: Any,
    *,
    unit: str | None = None,
    period: str | None = None,
    outcome: str | None = None,
    treatment: str | None = None,
    covariates: Any = (),
    missing: str = "error",
    **options: Any,
) -> Panel:
    """Read CSV, TSV, gzip, Parquet, xlsx or a DataFrame; long, or wide with a column for each period.

    What was guessed or changed is raised as a warning and kept in `panel.notes`.

    Args:
        unit, period, outcome: column names, guessed where the names leave no doubt.
        treatment: a column of 0/1, true/false or control/treatment.
        covariates: columns whose values for a period are known before its assignment.
        missing: what to do about gaps: `"error"`, `"zero"` or `"drop-units"`.
        skip_absent_periods: treat the periods in the file as consecutive, such as weekdays only.
        decimal, date_order, encoding, sheet: settle an ambiguous file: `"."` or `","`; `"dmy"`, `"mdy"` or `"ymd"`.
        period_length: read the rows as events and group them into periods such as `"2h"`, `"1D"` or `"1W"`.
        aggregate: `"sum"`, `"mean"` or `"count"` of the events.
        timezone: whose clock the periods follow, such as `"Europe/Paris"`.
        washover: leave out the events at the start of every period, such as `"15min"`.
    """
    columns = {"unit": unit, "period": period, "outcome": outcome, "treatment": treatment, "covariates": covariates}
    settings = ReadOptions.of({**columns, "missing": missing, **options})
    records = _on_calendar(read_records(source, settings), settings)
    grids = {name: np.full((len(records.units), len(records.periods)), np.nan) for name in records.values}
    for name, values in records.values.items():
        grids[name][records.unit_index, records.period_index] = values
    kept = _without_totals(records, grids[records.names[2]])
    kept = _without_gaps(records, grids, kept, settings)
    panel = Panel(
        grids[records.names[2]][kept],
        grids[treatment][kept] if treatment else None,
        np.stack([grids[name][kept] for name in settings.covariates], axis=-1) if settings.covariates else None,
        units=[name for name, keep in zip(records.units, kept, strict=True) if keep],
        periods=records.periods,
        columns=Columns(*records.names, tuple(settings.covariates)),
        notes=records.notes,
    )
    warn(panel.notes)
    return panel


def _on_calendar(records: Records, options: ReadOptions) -> Records:
    """Notice the periods that have no row at all."""
    present = np.unique(records.period_index)
    if options.skip_absent_periods:
        periods = [records.periods[index] for index in present]
        return records._replace(periods=periods, period_index=np.searchsorted(present, records.period_index))
    binned = Calendar(np.arange(len(records.periods)), records.periods.__getitem__)
    steps, label = binned if options.period_length else calendar_of(records.periods)
    total = int(steps[-1]) + 1
    check_size(len(records.units), total)
    absent = np.setdiff1d(np.arange(total), steps[present])
    if not len(absent):
        return records
    description = f"{len(absent):,} periods are absent for all units, such as {some(map(label, absent[:3].tolist()))}."
    # Filling in more periods than there are is never what was meant: the labels are irregular, not incomplete.
    if options.missing != "zero" or (len(absent) > len(present) and not options.period_length):
        zero = "--missing zero if nothing happened in them, " * (options.missing != "zero")
        raise InputError(
            f"{description} Use {zero}--skip-absent-periods to treat the others as consecutive, "
            "or --period-length if the rows are single events."
        )
    records.notes.append(description)
    known = dict(zip(steps.tolist(), records.periods, strict=True))
    periods = [known[step] if step in known else label(step) for step in range(total)]
    return records._replace(periods=periods, period_index=steps[records.period_index])


def _without_totals(records: Records, outcomes: np.ndarray) -> np.ndarray:
    """Which units are real. A total is told by its name together with its values."""
    values = np.nan_to_num(outcomes)
    half = values.sum(0) / 2
    adds_up = (np.abs(values - half) <= 1e-3 * np.abs(half)).all(1) & values.any(1)
    kept = np.ones(len(values), bool)
    for place, name in enumerate(records.units):
        named = re.match(TOTAL, name)
        if named and adds_up[place]:
            records.notes.append(f"Left out {name!r}, which is the total of the other units.")
            kept[place] = False
        elif (named and "total" in name.casefold()) or (adds_up[place] and adds_up.sum() == 1 and len(values) > 4):
            raise InputError(
                f"The unit {name!r} looks like a row of totals. Remove it; if it is real, rename or split it."
            )
    return kept


def _without_gaps(records: Records, grids: dict[str, np.ndarray], kept: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Deal with gaps as asked, in place, and return the units that remain."""
    gaps = np.logical_or.reduce([np.isnan(grid) for grid in grids.values()]) & kept[:, None]
    if not gaps.any():
        return kept
    incomplete = gaps.any(1)
    if options.missing == "drop-units":
        if (kept & ~incomplete).sum() < 2:
            raise InputError("Fewer than 2 units have no gaps. Use --missing zero, or a span that more units cover.")
        names = [name for name, dropped in zip(records.units, incomplete, strict=True) if dropped]
        records.notes.append(f"Dropped {len(names):,} units with gaps: {some(names)}.")
        return kept & ~incomplete
    if options.missing == "error":
        raise InputError(
            f"There are {gaps.sum():,} gaps (unit-periods with a missing row or value) in {incomplete.sum():,} units, "
            f"such as {_examples(records, gaps)}. "
            "Use --missing zero if nothing happened there, or --missing drop-units."
        )
    if options.treatment and (unknown := np.isnan(grids[options.treatment]) & kept[:, None]).any():
        raise InputError(
            f"The treatment is missing for {unknown.sum():,} unit-periods, such as {_examples(records, unknown)}, "
            "and cannot be filled in. Add those rows, with 0 for periods before the experiment."
        )
    for grid in grids.values():
        np.nan_to_num(grid, copy=False)
    records.notes.append(f"Filled {gaps.sum():,} gaps with zero.")
    return kept


def _examples(records: Records, cells: np.ndarray) -> str:
    units = np.flatnonzero(cells.any(1))[:3]
    return some(f"{records.units[unit]} in {records.periods[cells[unit].argmax()]}" for unit in units)
