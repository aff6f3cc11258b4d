"""The treatment from a table of its own, for event rows and wide tables, which cannot carry it."""

from dataclasses import replace

import numpy as np

from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.columns import find
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.periods import period_keys
from srsb_jax.reading.records import Records, read_records
from srsb_jax.reading.sources import load
from srsb_jax.reading.table import plain_name
from srsb_jax.reading.units import check_one_spelling, in_order, places_of

TREATMENT_NAMES = ("treatment", "treated", "assignment", "arm", "variant", "group", "w")


def read_assignments(options: ReadOptions, outcomes: Records) -> Records:
    """Its columns have the names of the outcomes' table, or usual ones. Its periods are cut in the same way."""
    try:
        table = load(options.assignments, replace(options, unit=None, period=None, sheet=None), [])
        unit, period = (
            name if find(table.names, name.split(",")[0]) is not None else None for name in outcomes.names[:2]
        )
        usual = [name for name in table.names if plain_name(name) in TREATMENT_NAMES]
        if not options.treatment and len(usual) != 1:
            raise InputError(
                f"Cannot tell which column is the treatment. Give --treatment; the columns are {some(table.names, 20)}."
            )
        treatment = options.treatment or usual[0]
        others = {
            "outcome": None,
            "covariates": (),
            "balanced": None,
            "denominator": None,
            "strata": None,
            "metrics": (),
            "assignments": None,
            "washover": None,
            "aggregate": "sum",
        }
        own = replace(options, unit=unit, period=period, treatment=treatment, **others)  # type: ignore[arg-type]
        if find(table.names, treatment) is None:
            raise InputError(f"There is no column {treatment!r}. The columns are {some(table.names, 20)}.")
        records = read_records(table, own, [treatment], str(outcomes.periods[0]) if options.period_length else None)
    except InputError as error:
        raise InputError(f"In the table of assignments: {error}") from None
    return records._replace(names=(*records.names[:2], treatment))


def with_assigned_units(outcomes: Records, assigned: Records) -> Records:
    """A unit that was assigned belongs to the experiment, even if it never had an event."""
    absent = {
        name for name, at in zip(assigned.units, places_of(assigned.units, outcomes.units), strict=True) if at is None
    }
    if len(absent) == len(assigned.units):
        raise InputError(
            f"The table of assignments has the units {some(assigned.units, 3)}, but the outcomes have "
            f"{some(outcomes.units, 3)}. Name them alike."
        )
    units = in_order({*outcomes.units, *absent})
    return outcomes._replace(units=units, unit_index=np.array(places_of(outcomes.units, units))[outcomes.unit_index])


def treatment_grid(outcomes: Records, assigned: Records, kept: np.ndarray) -> np.ndarray:
    """`(units, periods)`. Nobody is treated before the table's first period or after its last."""
    units = places_of(assigned.units, outcomes.units)
    check_one_spelling(assigned.units, units)
    places = {key: place for place, label in enumerate(outcomes.periods) for key in period_keys(label)}
    periods = np.array(
        [next((places[key] for key in period_keys(label) if key in places), -1) for label in assigned.periods]
    )
    rows = periods[assigned.period_index] >= 0
    if not rows.any():
        raise InputError(
            f"The table of assignments has the periods {some(assigned.periods, 2)}, but the outcomes have "
            f"{some(outcomes.periods, 2)}. Write them alike, with the same time zone."
        )
    if unmatched := [assigned.periods[place] for place in np.unique(assigned.period_index[~rows])]:
        outcomes.notes.append(
            f"Left out the assignments of {counted(len(unmatched), 'period')} without outcomes: {some(unmatched, 3)}."
        )
    columns, grid = periods[assigned.period_index[rows]], np.zeros((len(outcomes.units), len(outcomes.periods)))
    grid[:, columns.min() : columns.max() + 1] = np.nan
    grid[np.array(units)[assigned.unit_index[rows]], columns] = assigned.values[assigned.names[2]][rows]
    if (unknown := np.isnan(grid) & kept[:, None]).any():
        unit, period = np.argwhere(unknown)[0]
        raise InputError(
            f"The table of assignments lacks {counted(unknown.sum(), 'unit-period')}, such as "
            f"{some([f'{outcomes.units[unit]} in {outcomes.periods[period]}'])}. Add a row for each; or, if a unit was "
            "not in the experiment, leave it out with --exclude."
        )
    return np.nan_to_num(grid)
