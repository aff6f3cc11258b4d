"""Departures from the plan: a period that did not run, another length, a unit that is gone. Each is logged."""

from collections.abc import Hashable

import numpy as np

from srsb_jax import validate
from srsb_jax.data.limits import MOST_PERIODS, check_panel
from srsb_jax.errors import InputError, some, warn
from srsb_jax.live import next_period
from srsb_jax.live.store.record import Record


def assign_next(record: Record, runs: bool = True) -> None:
    """Draw; or keep the last assignment, or mirror it. A skipped period draws only if later ones need that draw."""
    period = record.assigned
    rhythm = record.design.rhythm
    if not rhythm.draws(period) or (period > record.phase_in(period).first and rhythm.span == 1 and not runs):
        last = record.assignment(period - 1)
        record.add_assignment(period, last.treatment ^ rhythm.crosses(period), last.balance | {"held": True})
    else:
        from srsb_jax.live.drawing import draw_period

        record.add_assignment(period, *draw_period(record, period))


def skip(record: Record, period: Hashable, before: Hashable) -> None:
    settings = record.settings
    assigned = record.assigned
    if before is not None:
        if period is not None:
            raise InputError("Give either `period` or `before`.")
        if assigned == len(settings.periods):  # so that a daily script gets as far as the last day's outcomes
            return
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
        record.add_event("stop", {"periods": record.assigned, "informed": is_informed(record)})


def extend(record: Record, periods: int | None, to: Hashable) -> None:
    from srsb_jax.live.calendar import extended, steps_to, stored_options
    from srsb_jax.reading.values.periods import period_keys, read_labels

    settings = record.settings
    lags = record.design.lags
    count = len(settings.periods)
    if (periods is None) == (to is None):
        raise InputError("Give either `periods`, how many to add, or `to`, where to end.")
    numbered = all(label.lstrip("-").isdecimal() for label in settings.history)
    past = read_labels(settings.history, None, "number" if numbered else None)
    (last,) = read_labels(settings.periods[-1:], None, "number" if numbered else None)
    options = stored_options(settings.reading)
    if to is not None:
        if not numbered and str(to).isdecimal() and int(str(to)) <= MOST_PERIODS:
            length = validate.whole("to", int(str(to)), 1)
        else:
            length = count + steps_to(to, past, last, options) if next_period.place_of(record, to) is None else count
        if not (periods := _still_to_add(record, length)):
            return
    added = validate.whole("periods", periods, 1, MOST_PERIODS - count)
    check_panel(len(settings.units), count + added, "Add fewer periods.")
    if record.design.distance not in ("mahalanobis", "euclidean") and "all" in (
        lags.outcomes,
        lags.treatments,
        lags.covariates,
    ):
        raise InputError("The design's distance matrix has a row for each planned lag. Start another experiment.")
    future = extended(past, added, last, options)
    about = {
        "periods": count,
        "labels": [str(label) for label in future],
        "keys": [period_keys(label)[0] for label in future],
    }
    record.add_event("extend", about | {"informed": is_informed(record)})


def _still_to_add(record: Record, length: int) -> int:
    """To reach that many periods. A repeated call must not undo a stop that came after the first."""
    count = len(record.settings.periods)
    ever = [len(record.planned.periods)]
    ever += [about["periods"] + len(about.get("labels", [])) for _, _, about in record.events.changes]
    if record.events.stopped and count < length <= max(ever):
        warn(["The experiment was that long once, and was then stopped. To take it up again, extend it by `periods`."])
        return 0
    if length < count:
        warn([f"The experiment has {count:,} periods already, and stays as it is."])
    return max(0, length - count)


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


def is_informed(record: Record) -> bool:
    """Whether the choice may depend on the experiment's outcomes. They can be seen before they are stored."""
    return record.assigned > 0
