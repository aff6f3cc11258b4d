"""Departures from the plan: a period that did not run, another length, a unit that is gone. Each is logged."""

from collections.abc import Hashable

import numpy as np

from srsb_jax import validate
from srsb_jax.data.limits import MOST_PERIODS, check_panel
from srsb_jax.errors import InputError, some, warn
from srsb_jax.live import next_period
from srsb_jax.live.store.record import Record


def assign_next(record: Record, runs: bool = True) -> None:
    """Draw, or keep the last assignment. A skipped period draws only if later ones need that draw."""
    period = record.assigned
    hold = record.design.hold
    if period % hold or (period and hold == 1 and not runs):
        last = record.assignment(period - 1)
        record.add_assignment(period, last.treatment, last.balance | {"held": True})
    else:
        from srsb_jax.live.drawing import draw_period

        record.add_assignment(period, *draw_period(record, period))


def skip(record: Record, period: Hashable, before: Hashable) -> None:
    settings = record.settings
    assigned = record.assigned
    if before is not None:
        if period is not None:
            raise InputError("Give either `period` or `before`.")
        wanted = list(range(assigned, next_period.find(record, before, in_order=False)))
    elif period is not None:
        wanted = [next_period.find(record, period)]
    elif assigned == len(settings.periods):
        raise InputError("Every period is assigned. Name the one that did not run with `period`.")
    else:
        wanted = [assigned]
        if assigned and not next_period.moves_on(record):
            last = settings.periods[assigned - 1]
            warn([f"Skipping {settings.periods[assigned]}. If {last} did not run either, skip it with `period`."])
    for index in wanted:
        if index == record.assigned:
            assign_next(record, runs=False)
        if index not in record.events.skipped:
            record.add_event("skip", {"period": index})


def stop(record: Record) -> None:
    if not record.assigned:
        raise InputError("No period has run, so there is nothing to stop. Start another experiment when you need one.")
    if record.assigned < len(record.settings.periods):
        record.add_event("stop", {"periods": record.assigned, "informed": _informed(record)})


def extend(record: Record, periods: int) -> None:
    from srsb_jax.live.calendar import extended, stored_options
    from srsb_jax.reading.values.periods import period_keys, read_labels

    settings = record.settings
    lags = record.design.lags
    count = len(settings.periods)
    added = validate.whole("periods", periods, 1, MOST_PERIODS - count)
    check_panel(len(settings.units), count + added, "Add fewer periods.")
    if record.design.distance not in ("mahalanobis", "euclidean") and "all" in (
        lags.outcomes,
        lags.treatments,
        lags.covariates,
    ):
        raise InputError("The design's distance matrix has a row for each planned lag. Start another experiment.")
    numbered = all(label.lstrip("-").isdecimal() for label in settings.history)
    past = read_labels(settings.history, None, "number" if numbered else None)
    (last,) = read_labels(settings.periods[-1:], None, "number" if numbered else None)
    future = extended(past, added, last, stored_options(settings.reading))
    about = {
        "periods": count,
        "labels": [str(label) for label in future],
        "keys": [period_keys(label)[0] for label in future],
    }
    record.add_event("extend", about | {"informed": _informed(record)})


def retire(record: Record, unit: str, period: Hashable) -> None:
    from srsb_jax.reading.values.units import places_of

    settings = record.settings
    retired = record.events.retired()
    if (place := places_of([str(unit)], settings.units)[0]) is None:
        raise InputError(f"There is no unit {some([unit])}. The units are {some(settings.units)}.")
    if period is not None:
        first = next_period.find(record, period, in_order=False)
    else:
        values = record.values(settings.outcome, 0, record.assigned)[:, place]
        first = retired.get(place, int(np.flatnonzero(np.nan_to_num(values)).max(initial=-1)) + 1)
    if len({*retired, place}) > len(settings.units) // 2:
        raise InputError("More than half of the units would be retired. Stop the experiment, and start another.")
    if retired.get(place, first) != first:
        raise InputError(f"The unit {some([unit])} is already retired, from another period on. That cannot be changed.")
    if place not in retired:
        record.add_event("retire", {"unit": place, "period": first, "assigned": record.assigned})


def _informed(record: Record) -> bool:
    """Whether the choice may depend on the experiment's outcomes. They can be seen before they are stored."""
    return record.assigned > 0
