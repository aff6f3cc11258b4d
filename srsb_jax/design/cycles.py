"""Where each period falls in the day and in the week.

The *season* is the data's shortest cycle: a day of hours, a week of days, a year of months. A period's *phase* is its
place in the season, and seven seasons make a week. Dates go by the local clock, so a period keeps its phase after a
gap or a change of the clocks.
"""

import datetime
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # loads `fft` on first use

from srsb_jax.data.labels import local_moments_of
from srsb_jax.design.standardizing import scores_of

LONGEST_SEASON = 300  # periods
_LEAST_REPETITION = 0.15  # an autocorrelation of the scores' changes
_MOST_UNITS = 1000
_DAY = datetime.timedelta(1)

Calendar = Sequence[Hashable]  # the labels of the history's periods, and then of the experiment's


class Cycles(NamedTuple):
    """Of each period. `phases` run from 0 up to `length`, and `weekdays` from 0 to 6."""

    phases: np.ndarray
    weekdays: np.ndarray
    length: int


def find_season(history: np.ndarray, calendar: Calendar | None) -> int:
    """The calendar's, or else the lag at which `history[period, unit]` repeats most. 1 if there is none."""
    longest = min(len(history) // 2, LONGEST_SEASON)
    dated = _by_dates(calendar[: len(history)], len(history)) if calendar else None
    if dated and dated[0] <= longest:
        return dated[0]
    if longest < 3:
        return 1
    changes = np.diff(scores_of(history[:, :_MOST_UNITS])[0], axis=0)
    spectrum = np.square(np.abs(scipy.fft.rfft(changes, 2 * len(changes), axis=0))).sum(1)
    products = scipy.fft.irfft(spectrum)[:longest]
    season = 2 + int(products[2:].argmax())
    if products[season] <= _LEAST_REPETITION * products[0]:
        return 1
    # A week may repeat a little more exactly than its days do.
    divisors = (lag for lag in range(2, season + 1) if season % lag == 0)
    return next(lag for lag in divisors if products[lag] >= 0.5 * products[season])


def cycles_for(calendar: Calendar | None, history: int, periods: int, season: int) -> Cycles:
    """For so many periods of `history`, and the `periods` after them. No period's depends on a later label."""
    dated = _by_dates(calendar, history) if calendar else None
    if dated and dated[0] == season:
        return dated[1]
    places = _numbers(calendar, history) if calendar else None
    if places is None:
        places = np.arange(history + periods)
    weekdays = places // season % 7 if season > 1 else 0 * places
    return Cycles(places % season, weekdays, season)


def _numbers(calendar: Calendar, history: int) -> np.ndarray | None:
    """In steps from the first period, if the labels are whole numbers."""
    try:
        numbers = np.array([int(str(label)) for label in calendar], np.int64)
    except (ValueError, OverflowError):
        return None
    step = np.diff(numbers[:history]).min() if history > 1 else 0
    return (numbers - numbers[0]) // step if step > 0 else None


def _by_dates(calendar: Calendar, history: int) -> tuple[int, Cycles] | None:
    """The periods in a season and the cycles, if the labels are hours, days or months."""
    moments = local_moments_of(calendar)
    if history < 2 or not moments:
        return None
    past = moments[:history]
    step = _commonest([later - earlier for earlier, later in pairwise(past)])
    weekdays = np.array([moment.weekday() for moment in moments])
    if datetime.timedelta(0) < step < _DAY:
        count = round(_DAY / step)
        phases = np.array([(moment - past[0]) % _DAY // step % count for moment in moments])
        return _usual_count([moment.date() for moment in past]), Cycles(phases, weekdays, count)
    if step == _DAY:
        return _usual_count([moment.isocalendar()[:2] for moment in past]), Cycles(weekdays, 0 * weekdays, 7)
    if 28 <= step.days <= 31:
        return 12, Cycles(np.array([moment.month - 1 for moment in moments]), 0 * weekdays, 12)
    return None


def _commonest(steps: list[datetime.timedelta]) -> datetime.timedelta:
    return Counter(steps).most_common(1)[0][0]


def _usual_count(groups: list[Hashable]) -> int:
    """The periods in most days or weeks. The first and last may be cut short, and nights or weekends absent."""
    counts = Counter(Counter(groups).values())
    return max(counts, key=lambda size: size * counts[size])
