"""Outcomes that were not reported: which are filled in, and with what.

Leaving a large unit out of one period undoes that period's balance. So a short silence is filled from the unit's last
value and the other units' growth since. That does not depend on the unit's arm, and holds none of its effect.
"""

from typing import NamedTuple

import numpy as np

from srsb_jax.errors import counted, some
from srsb_jax.live.store.events import EVER
from srsb_jax.live.store.record import Record

LOOK_BACK = 14  # periods in which a last value is sought
_LONGEST_SILENCE = 2
_MOST_SILENT = 0.25


def reported(record: Record, name: str, start: int, stop: int, before: int = EVER) -> np.ndarray:
    """`(periods, units)`, with NaN also where a period is still open, or a ratio lacks its other part."""
    settings = record.settings
    values = record.values(name, start, stop, before)
    if settings.means and name != settings.denominator:
        counts = record.counts(name, start, stop, before)
        values[counts == 0] = 0  # a stand-in without weight
        values[np.isnan(counts)] = np.nan
    elif settings.denominator and name == settings.outcome:
        values[np.isnan(record.values(settings.denominator, start, stop, before))] = np.nan
    for period in record.events.open_periods(before) & set(range(start, stop)):
        values[period - start] = np.nan
    return values


def carried_forward(values: np.ndarray) -> np.ndarray:
    """`(periods, units)` with its gaps filled, but for a unit's long silence while the others report."""
    filled = values.copy()
    silence = np.zeros(values.shape[1])
    for period in range(1, len(values)):
        last = filled[period - 1]
        now = filled[period]
        gaps = np.isnan(values[period])
        both = ~gaps & ~np.isnan(last)
        silence = (silence + (2 * gaps.sum() <= len(gaps))) * gaps
        if not both.any():
            guess = last
        elif min(np.nanmin(last), np.nanmin(now)) >= 0 and last[both].any():
            guess = last * now[both].sum() / last[both].sum()
        else:
            guess = last + (now - last)[both].mean()
        np.copyto(now, guess, where=gaps & (silence <= _LONGEST_SILENCE))
    return filled


class Coverage(NamedTuple):
    """What an analysis makes of the assigned periods. Arrays are `(periods, units)`."""

    usable: np.ndarray  # (periods,)
    counted: np.ndarray
    notes: list[str]


def coverage(record: Record, name: str) -> Coverage:
    settings = record.settings
    events = record.events
    assigned = record.assigned
    units = np.array(settings.units)
    labels = np.array(settings.periods[:assigned], str)
    known = ~np.isnan(reported(record, name, 0, assigned))
    out = np.zeros((assigned, len(units)), bool)
    balanced_without = out.copy()
    notes = []
    for event in events.of("retire"):
        unit = event.about["unit"]
        period = event.about["period"]
        out[period:, unit] = True
        balanced_without[max(period, event.about["assigned"]) :, unit] = True
        first = settings.label(min(period, len(settings.periods) - 1))
        notes.append(
            f"The unit {some([units[unit]])} is retired, and left out from {first} on. This assumes "
            "that treatment did not cause it."
        )
    known = known & ~out
    skipped = np.isin(np.arange(assigned), list(events.skipped))
    # A period's estimate from a handful of units would drown the others.
    usable = (2 * known.sum(1) >= (~out).sum(1)) & ~skipped
    silent = ~known & usable[:, None] & ~balanced_without
    lengths = np.zeros(silent.shape, int)
    lengths[usable] = _run(silent[usable]) + _run(silent[usable][::-1])[::-1] - 1
    earlier = np.vstack([reported(record, name, -min(LOOK_BACK, len(settings.history)), 0), np.where(known, 0, np.nan)])
    fillable = ~np.isnan(carried_forward(earlier)[len(earlier) - assigned :])
    filled = silent & fillable & (lengths <= _LONGEST_SILENCE) & (silent.mean(1, keepdims=True) <= _MOST_SILENT)

    if skipped.any():
        after = " So is what lies within the carryover after them." * bool(settings.carryover)
        notes.append(f"The skipped periods {some(labels[skipped])} are left out.{after}")
    if unfinished := sorted(events.open_periods() - events.skipped):
        notes.append(
            f"The periods {some(labels[unfinished])} are still open, and left out until their last part arrives."
        )
    lost = ~usable & ~skipped & ~np.isin(np.arange(assigned), unfinished)
    if (
        lost := lost
        & (np.arange(assigned) < max(assigned - 1 - record.window.delay, np.flatnonzero(usable).max(initial=0)))
    ).any():
        notes.append(f"Left out the periods {some(labels[lost])}, for which fewer than half of the units reported.")
    if filled.any():
        cells = some(f"{units[unit]} in {labels[period]}" for period, unit in np.argwhere(filled))
        notes.append(
            f"Filled {counted(filled.sum(), 'value')} of {some([name])} from the unit's last one and the others' "
            f"growth: {cells}. Such a value holds none of the effect."
        )
    if (left := silent & ~filled & ~out).any():
        notes.append(
            f"The units {some(units[left.any(0)])} did not report in {counted(left.sum(), 'unit-period')}, which are "
            "left out. This assumes that treatment did not cause the silence. If one has closed for good, retire it."
        )
    return Coverage(usable, (known | filled) & usable[:, None], notes)


def _run(silent: np.ndarray) -> np.ndarray:
    """For how many periods each unit has been silent."""
    totals = silent.cumsum(0)
    return totals - np.maximum.accumulate(np.where(silent, 0, totals), axis=0)
