"""Cells without a value. None is filled without being reported, and none with zero without being asked for."""

import numpy as np

from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.shapes.records import Records
from srsb_jax.reading.values.units import in_pairs, near_twins

Grids = dict[str, np.ndarray]


def without_gaps(records: Records, grids: Grids, kept: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Deal with gaps as asked, in place, and return the units that remain."""
    empty = {name: np.isnan(grid) & kept[:, None] for name, grid in grids.items()}
    gaps = np.logical_or.reduce(list(empty.values()))
    if not gaps.any():
        return kept
    _check_twins(records, kept, options)
    incomplete = gaps.any(1)
    droppable = (kept & ~incomplete).sum() >= 2
    if options.missing == "drop-units" and droppable:
        names = [name for name, dropped in zip(records.units, incomplete, strict=True) if dropped]
        records.notes.append(f"Dropped {counted(len(names), 'unit')} with gaps: {some(names)}.")
        return kept & ~incomplete
    if options.treatment in empty and empty[options.treatment].any():
        raise _no_treatment(records, empty[options.treatment], options)
    if options.aggregate == "mean":
        return kept
    if options.missing == "drop-units":
        raise InputError(
            "Fewer than 2 units have no gaps. Use `missing='zero'`, or a span that more units cover (`since`, `until`)."
        )
    if options.missing == "zero":
        note = f"Filled {counted(gaps.sum(), 'gap')} with zero."
    elif _add_nothing_to_ratio(records, grids, empty, options):
        note = f"{counted(gaps.sum(), 'empty unit-period')} add nothing to the ratio."
    else:
        # An analysis needs all of the design's units.
        raise _has_gaps(records, empty, droppable and not options.treatment and options.assignments is None)
    for grid in grids.values():
        np.nan_to_num(grid, copy=False)
    records.notes.append(note)
    return kept


def _add_nothing_to_ratio(records: Records, grids: Grids, empty: Grids, options: ReadOptions) -> bool:
    """Whether every gap is a cell with neither part of a ratio."""
    if not options.denominator or options.covariates:
        return False
    outcome = records.names[2]
    idle = empty[outcome] & (empty[options.denominator] | (grids[options.denominator] == 0))
    if any((cells & ~idle).any() for cells in empty.values()):
        return False
    return not sells_without_spend(grids[outcome], grids[options.denominator])


def _no_treatment(records: Records, unknown: np.ndarray, options: ReadOptions) -> InputError:
    remedy = "Add those rows, with 0 for periods before the experiment; or give the treatment as `assignments`."
    if options.period_length:
        remedy = (
            "A cell without events says nothing of its treatment: give a table of unit, period and "
            "treatment as `assignments`."
        )
    return InputError(
        f"The treatment is missing for {counted(unknown.sum(), 'unit-period')}, such as "
        f"{_examples(records, unknown)}, and cannot be filled in. {remedy}"
    )


def _has_gaps(records: Records, empty: Grids, may_drop_units: bool) -> InputError:
    gaps = np.logical_or.reduce(list(empty.values()))
    # Where the outcome is missing too, the whole row is.
    alone = [name for name, cells in empty.items() if (cells & ~empty[records.names[2]]).any()]
    where = f" Values are missing in {some(alone)}." if alone else ""
    drop = ", or `missing='drop-units'`" if may_drop_units else ""
    return InputError(
        f"The table has {counted(gaps.sum(), 'gap')} (a unit-period without a row or value) in "
        f"{counted(gaps.any(1).sum(), 'unit')}, such as {_examples(records, gaps)}.{where} "
        f"Use `missing='zero'` if nothing happened there{drop}."
    )


def sells_without_spend(outcomes: np.ndarray, denominators: np.ndarray) -> bool:
    """Whether the outcome often goes on where the denominator is zero. An absent row is then no empty cell."""
    return bool(np.mean((denominators == 0) & (np.abs(outcomes) > 0)) > 0.05)


def _check_twins(records: Records, kept: np.ndarray, options: ReadOptions) -> None:
    """A stray spelling looks like a unit with gaps, and filling those would split the real unit in two."""
    rows = np.bincount(records.unit_index, minlength=len(records.units))
    sparse = np.flatnonzero(kept & (2 * rows <= len(records.periods)))
    if options.exact_names or not len(sparse):
        return
    suspects = [records.units[unit] for unit in sparse[np.argsort(rows[sparse], kind="stable")]]
    if twins := near_twins(suspects, [records.units[unit] for unit in np.flatnonzero(kept)]):
        message = (
            f"The names {in_pairs(twins)} look like one unit, written in two ways. Spell it in one way; or, if they "
            "are different units, give `exact_names=True`."
        )
        if options.missing == "error" and options.aggregate != "mean" and not options.denominator:
            raise InputError(f"The table has gaps. {message}")
        records.notes.append(message)


def without_empty_means(records: Records, grids: Grids, kept: np.ndarray, options: ReadOptions) -> Grids:
    """A cell without events has no mean. Give it its period's as a stand-in, and return each column's counts."""
    counts = {name: records.grid(events, 0) * kept[:, None] for name, events in records.events.items()}
    for name in (records.names[2], *options.metrics):
        empty = counts[name][kept] == 0
        if empty.all():
            raise InputError(f"No event has a value in {name!r}. Choose another column.")
        if empty.any():
            if name == records.names[2]:
                what = "No event"
            else:
                what = f"No event with a value in {name!r}"
            records.notes.append(
                f"{what}, and so no mean, in {counted(empty.sum(), 'unit-period')} of {empty.size:,}. The metric is "
                "the mean of all events, to which they add nothing."
            )
    for name, grid in grids.items():
        totals = (counts[name] * np.nan_to_num(grid)).sum(0)
        events = counts[name].sum(0)
        overall = totals.sum() / max(events.sum(), 1)
        np.copyto(grid, np.where(events > 0, totals / np.maximum(events, 1), overall), where=np.isnan(grid))
    return counts


def _examples(records: Records, cells: np.ndarray) -> str:
    units = np.flatnonzero(cells.any(1))[:3]
    return some(f"{records.units[unit]} in {records.periods[cells[unit].argmax()]}" for unit in units)
