"""Outcomes that were not reported: which are filled in, and with what.

Leaving a large unit out of one period undoes that period's balance. So a short silence is filled from the unit's last
value and the other units' growth since. That does not depend on the unit's arm, and holds none of its effect.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from srsb_jax.errors import counted, some
from srsb_jax.live.newcomers import counts_with_pasts, with_pasts
from srsb_jax.live.store.events import EVER
from srsb_jax.live.store.record import Record

LOOK_BACK = 14  # periods in which a last value is sought
_LONGEST_SILENCE = 2
_MOST_SILENT = 0.25


def reported(record: Record, name: str, start: int, stop: int, before: int = EVER) -> np.ndarray:
    """`(periods, units)`, with NaN also where a period is still open, or a ratio lacks its other part."""
    settings = record.settings
    values = with_pasts(record, name, start, stop, before)
    if settings.means and name != settings.denominator:
        counts = counts_with_pasts(record, name, start, stop, before)
        values[counts == 0] = 0  # a stand-in without weight
        values[np.isnan(counts)] = np.nan
    elif settings.denominator and name == settings.outcome:
        values[np.isnan(with_pasts(record, settings.denominator, start, stop, before))] = np.nan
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
        most_reported = 2 * gaps.sum() <= len(gaps)
        silence = np.where(gaps, silence + most_reported, 0)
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
    silent: np.ndarray  # but for retired units

    def shared_with(self, other: "Coverage") -> "Coverage":
        """What counts in both."""
        notes = list(dict.fromkeys([*self.notes, *other.notes]))
        return Coverage(self.usable & other.usable, self.counted & other.counted, notes, self.silent | other.silent)


def coverage(record: Record, name: str) -> Coverage:
    """Which periods and cells of this column count in the estimate."""
    assigned = record.assigned
    retired, balanced_without = _retired_cells(record)
    known = ~np.isnan(reported(record, name, 0, assigned)) & ~retired
    skipped = np.isin(np.arange(assigned), list(record.events.skipped))
    # A period's estimate from a handful of units would drown the others.
    usable = (2 * known.sum(1) >= (~retired).sum(1)) & ~skipped
    silent = ~known & usable[:, None] & ~balanced_without

    lengths = np.zeros(silent.shape, int)
    lengths[usable] = _silent_so_far(silent[usable]) + _silent_so_far(silent[usable][::-1])[::-1] - 1
    history = reported(record, name, -min(LOOK_BACK, len(record.settings.history)), 0)
    has_last_value = ~np.isnan(carried_forward(np.vstack([history, np.where(known, 0, np.nan)]))[len(history) :])
    is_rare = silent.mean(1, keepdims=True) <= _MOST_SILENT
    filled = silent & has_last_value & (lengths <= _LONGEST_SILENCE) & is_rare

    notes = [
        *_retirement_notes(record, filled),
        *_period_notes(record, usable, skipped),
        *_silence_notes(record, name, filled, left_out=silent & ~filled & ~retired),
    ]
    return Coverage(usable, (known | filled) & usable[:, None], notes, silent & ~retired)


def _retired_cells(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """`(periods, units)`: the cells of units that are retired or yet to join, and those that no draw balanced."""
    retired = ~record.enrolled(0, record.assigned)
    balanced_without = retired.copy()
    for _, _, about in record.events.of("retire"):
        retired[about["period"] :, about["unit"]] = True
        balanced_without[max(about["period"], about["assigned"]) :, about["unit"]] = True
    return retired, balanced_without


def _retirement_notes(record: Record, filled: np.ndarray) -> Iterator[str]:
    """A unit that was balanced before it was retired is filled in there, like any that is briefly silent."""
    settings = record.settings
    for _, _, about in record.events.of("retire"):
        first = max(about["period"], np.flatnonzero(filled[:, about["unit"]]).max(initial=-1) + 1)
        since = f", and left out from {settings.label(first)} on" if first < len(settings.periods) else ""
        yield (
            f"The unit {some([settings.units[about['unit']]])} is retired{since}. This assumes that treatment did not "
            "cause it."
        )


def _period_notes(record: Record, usable: np.ndarray, skipped: np.ndarray) -> Iterator[str]:
    periods = np.arange(record.assigned)
    labels = np.array(record.settings.periods[: record.assigned], str)
    if skipped.any():
        after = " So is what lies within the carryover after them." if record.settings.carryover else ""
        yield f"The skipped periods {some(labels[skipped])} are left out.{after}"
    unfinished = sorted(record.events.open_periods() - record.events.skipped)
    if unfinished:
        yield f"The periods {some(labels[unfinished])} are still open, and left out until their last part arrives."
    is_overdue = periods < max(record.assigned - 1 - record.window.delay, np.flatnonzero(usable).max(initial=0))
    lost = ~usable & ~skipped & ~np.isin(periods, unfinished) & is_overdue
    if lost.any():
        yield f"Left out the periods {some(labels[lost])}, for which fewer than half of the units reported."


def _silence_notes(record: Record, name: str, filled: np.ndarray, left_out: np.ndarray) -> Iterator[str]:
    units = np.array(record.settings.units)
    if filled.any():
        cells = some(f"{units[unit]} in {record.settings.periods[period]}" for period, unit in np.argwhere(filled))
        yield (
            f"Filled {counted(filled.sum(), 'value')} of {some([name])} from the unit's last one and the others' "
            f"growth: {cells}. Such a value holds none of the effect."
        )
    if left_out.any():
        yield (
            f"The units {some(units[left_out.any(0)])} did not report in {counted(left_out.sum(), 'unit-period')}, "
            "which are left out. This assumes that treatment did not cause the silence. If one has closed for good, "
            "retire it."
        )


def _silent_so_far(silent: np.ndarray) -> np.ndarray:
    """For how many periods each unit has been silent."""
    totals = silent.cumsum(0)
    return totals - np.maximum.accumulate(np.where(silent, 0, totals), axis=0)
