"""The treatment from a table of its own, for event rows and wide tables, which cannot carry it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.formats.sources import load
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.shapes.columns import END, find, parts
from srsb_jax.reading.shapes.records import Entries, Records, by_period, read_entries
from srsb_jax.reading.shapes.schedules import following
from srsb_jax.reading.table import plain_name
from srsb_jax.reading.values.periods import period_keys
from srsb_jax.reading.values.units import check_one_spelling, in_order, in_pairs, near_twins, places_of

TREATMENT_NAMES = ("treatment", "treated", "assignment", "arm", "variant", "group", "w")


def read_with_assignments(outcomes: Entries, options: ReadOptions) -> tuple[Records, Records]:
    """The records of the outcomes and of the table of assignments, whose times say where periods begin."""
    with _in_the_assignments():
        schedule, own = _read_schedule(options, outcomes.records)
    options = following(options, schedule, outcomes)
    records = by_period(outcomes, replace(options, treatment=None, treated=None))
    own = replace(own, period_start=options.period_start, wall_clock=options.wall_clock)
    with _in_the_assignments():
        assigned = by_period(schedule, own, str(records.periods[0]))
    return records, assigned._replace(names=(*assigned.names[:2], str(own.treatment)))


@contextmanager
def _in_the_assignments() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        # These options name the outcomes' columns.
        message = re.sub(r"Give --(unit|period);", r"Name it '\1', or as in the table of outcomes;", str(error))
        raise InputError(f"In the table of assignments: {message}") from None


def _read_schedule(options: ReadOptions, outcomes: Records) -> tuple[Entries, ReadOptions]:
    """Its rows, and the options that they were read by. Its columns have the outcomes' names, or usual ones."""
    table = load(options.assignments, replace(options, unit=None, period=None, sheet=None), [])
    unit, period = (
        None if find(table.names, parts(table.names, name)[0]) is None else name for name in outcomes.names[:2]
    )
    if period and END.search(plain_name(period)) and any("start" in plain_name(name) for name in table.names):
        period = None  # trips may be counted when they end, but an arm holds from its start
    usual = [name for name in table.names if plain_name(name) in TREATMENT_NAMES]
    if not options.treatment and len(usual) != 1:
        raise InputError(
            f"Cannot tell which column is the treatment. Give `treatment`; the columns are {some(table.names, 20)}."
        )
    treatment = options.treatment or usual[0]
    if find(table.names, treatment) is None:
        raise InputError(f"There is no column {treatment!r}. The columns are {some(table.names, 20)}.")
    own = replace(
        options,
        unit=unit,
        period=period,
        treatment=treatment,
        outcome=None,
        covariates=(),
        balanced=None,
        denominator=None,
        strata=None,
        segments=None,
        metrics=(),
        assignments=None,
        washover=None,
        cap=None,
        aggregate="sum",
    )
    return read_entries(table, own, [treatment], outcomes.units), own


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
    outcomes = outcomes._replace(excluded={**assigned.excluded, **outcomes.excluded})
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
    columns = periods[assigned.period_index[rows]]
    grid = np.zeros((len(outcomes.units), len(outcomes.periods)))
    grid[:, columns.min() : columns.max() + 1] = np.nan
    grid[np.array(units)[assigned.unit_index[rows]], columns] = assigned.values[assigned.names[2]][rows]
    if (unknown := np.isnan(grid) & kept[:, None]).any():
        unit, period = np.argwhere(unknown)[0]
        if twins := near_twins([outcomes.units[place] for place in np.flatnonzero(unknown.any(1))], outcomes.units):
            raise InputError(
                f"The table of assignments lacks {counted(unknown.sum(), 'unit-period')}. The names {in_pairs(twins)} "
                "look like one unit, written in two ways: spell it in one way. If they are different units, add their "
                "assignments."
            )
        raise InputError(
            f"The table of assignments lacks {counted(unknown.sum(), 'unit-period')}, such as "
            f"{some([f'{outcomes.units[unit]} in {outcomes.periods[period]}'])}. Add a row for each; or, if a unit was "
            "not in the experiment, leave it out with `exclude`."
        )
    return np.nan_to_num(grid)
