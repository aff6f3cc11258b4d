"""A live experiment's export. It says what stood in for missing values, so it reads back to the same estimate."""

from typing import NamedTuple

import numpy as np

from srsb_jax.errors import counted
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.shapes.gaps import Grids
from srsb_jax.reading.shapes.records import Records
from srsb_jax.reading.table import Table

STAND_IN = "_stand_in"  # after a column's name: what the analysis uses in place of the stored value
COUNTED = "in_estimate"
ENROLLED = "unit_enrolled"
SKIPPED = "period_skipped"
DRAWN = "treatment_drawn"  # also in skipped periods, where nobody was treated
EVENT_COUNT = "event_count"
_SIGNATURE = {"balance_distance", "balance_threshold", "balance_accepted", "assigned_at"}


class Stated(NamedTuple):
    """What an export says beyond its values. Arrays are as in `Panel`."""

    counts: Grids
    skipped: np.ndarray | None = None
    counted: np.ndarray | None = None
    silent: np.ndarray | None = None
    enrolled: np.ndarray | None = None


def own_columns(table: Table, options: ReadOptions) -> list[str]:
    """Those of an export's columns that the reader takes by itself. Other tables have none."""
    if not set(table.names) >= _SIGNATURE or options.period_length:
        return []
    asked = {options.outcome, options.denominator, options.treatment, *options.covariates, *options.metrics}
    return [
        name
        for name in table.names
        if name not in asked
        and (
            name in (COUNTED, ENROLLED, SKIPPED, DRAWN) or name.endswith(STAND_IN) or name.split("[")[0] == EVENT_COUNT
        )
    ]


def without_open_end(records: Records) -> Records:
    """Without the last periods, if they are not yet observed."""
    if COUNTED not in records.values or (records.values[COUNTED] == 0).all():
        return records
    stop = int(records.period_index[records.values[COUNTED] != 0].max()) + 1
    if stop == len(records.periods):
        return records
    records.notes.append(f"Left out the last {counted(len(records.periods) - stop, 'period')}, without outcomes.")
    return records.only(records.period_index < stop)._replace(periods=records.periods[:stop])


def restore(records: Records, grids: Grids, own: list[str], options: ReadOptions) -> Stated:
    """Take the export's `own` columns out of `grids`, and put its stand-ins into the others."""
    stated = {name: grids.pop(name) for name in own}
    outcome = records.names[2]
    silent = np.isnan(grids[outcome]) if outcome + STAND_IN in stated else None
    for name, grid in (grids | stated).items():
        if (stand_ins := stated.get(name + STAND_IN)) is not None:
            np.copyto(grid, stand_ins, where=~np.isnan(stand_ins))
    if outcome + STAND_IN in stated or COUNTED in stated:
        records.notes.append("Values that the experiment filled in or left out are filled in or left out here too.")

    counts = {}
    if EVENT_COUNT in stated and not options.denominator:
        for name in (outcome, *options.metrics):
            counts[name] = np.nan_to_num(stated.get(f"{EVENT_COUNT}[{name}]", stated[EVENT_COUNT]))
            np.copyto(grids[name], 0, where=np.isnan(grids[name]) & (counts[name] == 0))
    skipped = None
    if options.treatment and DRAWN in stated and SKIPPED in stated:
        skipped = (stated[SKIPPED] == 1).any(0)
        grids[options.treatment][:, skipped] = stated[DRAWN][:, skipped]
    counted, enrolled = (stated[name] != 0 if name in stated else None for name in (COUNTED, ENROLLED))
    return Stated(counts, skipped, counted, silent, enrolled)
