"""The periods that a panel spans: those that were asked for, without any that is silently absent."""

import datetime
from contextlib import suppress

import numpy as np

from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.options import ReadOptions, check_size
from srsb_jax.reading.shapes.records import Records
from srsb_jax.reading.values.periods import Calendar, Label, calendar_of, label_like, position


def within(records: Records, options: ReadOptions) -> Records:
    """From `since` to `until`."""
    if options.since is None and options.until is None:
        return records
    kept = np.ones(len(records.periods), bool)
    for bound, sign in ((options.since, 1), (options.until, -1)):
        if bound is not None:
            kept &= sign * distances(records.periods, str(bound), options) >= 0
    if not kept.any():
        raise InputError(
            f"No period lies between `since` and `until`. The table runs from {records.periods[0]} to "
            f"{records.periods[-1]}."
        )
    ends = [f"period, {label}, looks partial" for label, keep in zip(records.periods, kept, strict=True) if not keep]
    records.notes[:] = [note for note in records.notes if not any(end in note for end in ends[:1] + ends[-1:])]
    records = records.only(kept[records.period_index])
    first = int(kept.argmax())
    # A unit without a row in this span is not part of it.
    present, unit_index = np.unique(records.unit_index, return_inverse=True)
    return records._replace(
        units=[records.units[place] for place in present],
        periods=records.periods[first : first + kept.sum()],
        unit_index=unit_index,
        period_index=records.period_index - first,
    )


def distances(periods: list[Label], text: str, options: ReadOptions) -> np.ndarray:
    """How far each period lies after the one that the user wrote. A date stands for all of its hours."""
    own = label_like(text, periods[0], options)
    if isinstance(periods[0], datetime.datetime) and isinstance(own, datetime.date):
        moments = [period for period in periods if isinstance(period, datetime.datetime)]
        if not isinstance(own, datetime.datetime):
            periods = [moment.date() for moment in moments]
        elif own.tzinfo is None or moments[0].tzinfo is None:
            periods = [moment.replace(tzinfo=None) for moment in moments]
            own = own.replace(tzinfo=None)
    elif isinstance(own, datetime.datetime):
        own = own.date()
    return np.array([position(period) for period in periods]) - position(own)


def on_calendar(records: Records, options: ReadOptions) -> Records:
    """Notice the periods that have no row at all, and take out those that are excluded."""
    present = np.unique(records.period_index)
    if options.skip_absent_periods:
        periods = [records.periods[index] for index in present]
        steps = np.searchsorted(present, records.period_index)
    else:
        binned = Calendar(np.arange(len(records.periods)), records.periods.__getitem__)
        if options.period_length:
            known, label = binned
        else:
            known, label = calendar_of(records.periods)
        check_size(len(records.units), int(known[-1]) + 1)
        labels = dict(zip(known.tolist(), records.periods, strict=True))
        periods = [labels[step] if step in labels else label(step) for step in range(known[-1] + 1)]
        steps = known[records.period_index]
    wanted = np.ones(len(periods), bool)
    left_out = [text for text in options.exclude if text.strip() and records.excluded.get(text) != "unit"]
    for text in left_out:
        wanted &= ~_named(periods, text, records, options)
    if not wanted.any():
        raise InputError("`exclude` leaves no period. Leave out fewer.")
    if left_out:
        records.notes.append(f"Left out {counted(max(len(left_out), (~wanted).sum()), 'period')}, as asked.")
    has_rows = np.bincount(steps, minlength=len(periods)) > 0
    if (absent := wanted & ~has_rows).any():
        _check_absent([periods[step] for step in np.flatnonzero(absent)], len(present), records, options)
    records = records._replace(
        period_index=(wanted.cumsum() - 1)[steps], periods=[periods[at] for at in np.flatnonzero(wanted)]
    )
    if wanted.all():
        return records
    return records.only(wanted[steps])


def _named(periods: list[Label], text: str, records: Records, options: ReadOptions) -> np.ndarray:
    found = np.zeros(len(periods), bool)
    with suppress(InputError):
        found = distances(periods, text, options) == 0
    if not found.any() and text not in records.excluded:
        units = some(records.units)
        raise InputError(f"`exclude` names {text!r}, which is neither a unit nor a period. The units are {units}.")
    return found


def _check_absent(absent: list[Label], present: int, records: Records, options: ReadOptions) -> None:
    verb = "is" if len(absent) == 1 else "are"
    description = f"{counted(len(absent), 'period')} {verb} absent for all units, such as {some(absent[:3])}."
    # Filling in more periods than there are is never what was meant: the labels are irregular, not incomplete.
    fillable = len(absent) <= present or bool(options.period_length)
    if options.missing == "zero" and fillable:
        records.notes.append(description)
        return
    remedies = []
    if fillable and options.aggregate != "mean":
        remedies.append("`missing='zero'` if nothing happened in them")
    remedies.append("`skip_absent_periods=True` to treat the others as consecutive")
    if isinstance(absent[0], datetime.date) and not options.period_length:
        remedies.append("`period_length` if the rows are single events")
    raise InputError(f"{description} Use {', or '.join(remedies)}.")
