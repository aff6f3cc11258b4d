"""Periods begin when a table of assignments says that the arms change."""

from dataclasses import replace

import numpy as np

from srsb_jax.errors import InputError
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.shapes.records import Entries
from srsb_jax.reading.values.dates import Stamps
from srsb_jax.reading.values.period_grid import Placed, place

_MINUTE = np.timedelta64(60 * 10**6, "us")


def following(options: ReadOptions, schedule: Entries, events: Entries) -> ReadOptions:
    """The options, with the periods that the `schedule` keeps to. What is changed goes into the events' notes."""
    if schedule.stamps is None or events.stamps is None:
        return options
    offsets = schedule.stamps.offset
    if offsets is not None and offsets.any() and events.stamps.offset is None and not options.timezone:
        raise InputError("The assignments' times state a UTC offset, and the events' do not. Give `timezone`.")
    switches = _switches(schedule)
    # Where periods are counted from the first day, that is the events' first day.
    if not options.period_start:
        first_period = _first_period(events.stamps, options)
    else:
        first_period = None
    stated = place(switches, options, first_period, [])
    if not _delays(stated).any():
        return options

    notes = events.records.notes
    if not (options.period_start or options.week_start):
        planned = not (switches.clock.view(np.int64) % (5 * _MINUTE).astype(np.int64)).any()
        # A schedule has the planned times. A log has those at which the change was seen, a little later.
        allowed = np.minimum(stated.grid.length.shortest / 10, (0 if planned else 30) * _MINUTE)
        if _delays(stated).max() <= allowed:
            return options
        for candidate in _candidates(stated, options):
            if _delays(place(switches, candidate, None, [])).max() <= allowed:
                notes.append(f"The periods follow the assignments: one begins at {candidate.period_start}.")
                return candidate
        if planned and np.diff(np.unique(stated.times)).min() > stated.grid.length.shortest / 2:
            raise InputError(_irregular(stated, options))
    notes.append(
        f"The assignments change at times such as {_clock(stated, _delays(stated).argmax())}, within a period. Each "
        "holds for its whole period. If the periods begin at other times, give `period_start`."
    )
    return options


def _first_period(stamps: Stamps, options: ReadOptions) -> str:
    earliest = [int(stamps.clock.argmin())]
    first = Stamps(stamps.clock[earliest], None if stamps.offset is None else stamps.offset[earliest])
    grid, times, _ = place(first, options, None, [])
    return str(grid.labels(grid.starts(grid.period_of(times)))[0])


def _switches(schedule: Entries) -> Stamps:
    """The times of the rows in which a unit has another arm than before; or else that of the first row."""
    assert schedule.stamps is not None
    clock, offset = schedule.stamps
    (arms,) = schedule.records.values.values()
    units = schedule.records.unit_index
    instants = clock if offset is None else clock - offset
    order = np.lexsort((instants, units))
    changes = (np.diff(units[order]) == 0) & (np.abs(np.diff(arms[order])) > 0)
    if changes.any():
        rows = order[1:][changes]
    else:
        rows = np.array([instants.argmin()])
    return Stamps(clock[rows], None if offset is None else offset[rows])


def _delays(placed: Placed) -> np.ndarray:
    """How long after the beginning of its period each time is."""
    return placed.times - placed.grid.starts(placed.grid.period_of(placed.times))


def _candidates(stated: Placed, options: ReadOptions) -> list[ReadOptions]:
    """Periods that begin with the switches: on a quarter of an hour if that is near, and perhaps by the wall clock."""
    first = stated.times.min()
    half = stated.grid.length.shortest / 2
    from_first = stated._replace(grid=stated.grid._replace(origin=first))
    lead = (_delays(from_first._replace(times=stated.times + half)) - half).min()  # of the most punctual switch

    starts = []
    for time in (first, first + lead):
        moment = stated.grid.moments(np.array([time]))[0].tz_localize(None)
        quarter = moment.floor("15min")
        starts += [quarter] if moment - quarter < 5 * _MINUTE else []
        starts += [moment.floor("min")]
    return [
        replace(options, period_start=f"{start:%Y-%m-%d %H:%M}", wall_clock=wall_clock)
        for wall_clock in (options.wall_clock, True)
        for start in dict.fromkeys(starts)
    ]


def _irregular(stated: Placed, options: ReadOptions) -> str:
    first = stated.times.argmin()
    other = _delays(stated._replace(grid=stated.grid._replace(origin=stated.times[first]))).argmax()
    return (
        f"The assignments change at {_clock(stated, first)} and at {_clock(stated, other)}, which are not a whole "
        f"number of periods of {options.period_length} apart. Check `period_length`; give `timezone` if the clocks "
        "changed in between; or say when the periods begin, with `period_start`."
    )


def _clock(placed: Placed, row: np.integer) -> str:
    return f"{placed.grid.moments(placed.times[[row]])[0]:%Y-%m-%d %H:%M}"
