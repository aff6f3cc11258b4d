"""The shortest duration at which some design reaches the power.

The detectable effect falls with the root of the duration, which gives each next guess. The search ends when it has
replayed one duration that is enough and, a season shorter, one that is not.
"""

import math
from typing import NamedTuple

from srsb_jax.design.spec import Design
from srsb_jax.planning.assessing import Assessor
from srsb_jax.planning.results import has_too_many_false_positives

LEAST_DRAWS = 4
MOST_PERIODS = 10_000
_PILOT = 14  # periods, and at least two seasons
_HISTORIES = 2  # a history says little about an experiment that is more than this many times as long
_ALWAYS_TRIED = 28  # periods
_CONTENDER = 1.5  # times the best design's detectable effect
_CLOSE = 1.1  # if the best design misses the effect by more than this factor, the others are not tried
_GUESSES = 4  # after these, the range is halved
_HOPELESS = 2  # times the longest duration
_LONGER_TRIES = 3


class Search(NamedTuple):
    """The duration to show, and the longest that was open to the search."""

    periods: int
    longest: int


def longest_for(history: int) -> int:
    """The longest duration that a search considers after so many periods of `history`."""
    return min(max(_HISTORIES * history, _ALWAYS_TRIED), MOST_PERIODS)


def shortest(assessor: Assessor) -> Search:
    """If none is enough, the duration is the longest that was replayed."""
    clock = assessor.clock
    step = clock.season
    designs = assessor.choice.designs
    carryover = assessor.goal.estimation.carryover
    least = {name: clock.whole(_least_periods(design) + carryover) for name, design in designs.items()}
    periods = max(clock.whole(max(_PILOT, 2 * step)), *least.values())
    longest = max(longest_for(len(assessor.panel.periods)) // step * step, periods)
    if not (assessor.goal.effect or assessor.goal.rule.is_stated):
        return Search(periods, longest)

    sizes = {name: assessor.case(name, periods).shortfall for name in designs}
    ranked = sorted(sizes, key=sizes.__getitem__)
    contenders = [name for name in ranked if sizes[name] <= _CONTENDER * sizes[ranked[0]]]
    # The answer is longer than `too_short`, and no longer than `enough` once there is one.
    too_short = min(least[name] for name in contenders) - step
    enough = None
    guesses = 0
    while True:
        leader, *others = (name for name in contenders if least[name] <= periods)
        shortfall = assessor.case(leader, periods).shortfall
        tried = [leader, *others] if shortfall < _CLOSE else [leader]
        if any(assessor.case(name, periods).reaches_power for name in tried):
            enough = periods
        else:
            too_short = periods
        needed = periods * shortfall**2
        if enough is None and (periods == longest or needed > _HOPELESS * longest):
            return Search(periods, longest)
        if enough == too_short + step:
            return Search(_without_false_positives(assessor, enough, longest), longest)
        guesses += 1
        if guesses > _GUESSES or not math.isfinite(needed):
            needed = 2 * periods if enough is None else (too_short + enough) / 2
        lowest_open = too_short + step
        highest_open = longest if enough is None else enough - step
        periods = min(max(clock.whole(needed), lowest_open), highest_open)


def _least_periods(design: Design) -> int:
    """Room for a few draws, of which the last has a whole hold. One that alternates to the end counts by its pairs.

    Every phase must be reached.
    """
    span = 2 * design.hold if design.crossovers == "all" else design.rhythm.span
    return max((LEAST_DRAWS - 1) * span, design.schedule[-1][0]) + design.hold


def _without_false_positives(assessor: Assessor, periods: int, longest: int) -> int:
    """A little longer, if only designs with too many false positives reach the power in these `periods`."""
    level = assessor.goal.estimation.hypothesis.level
    clock = assessor.clock
    longer = periods
    for _ in range(1 + _LONGER_TRIES):
        enough = (name for name in assessor.choice.designs if assessor.case(name, longer).reaches_power)
        rows = (assessor.row(name, longer) for name in enough)
        if any(not has_too_many_false_positives(row, level) for row in rows):
            return longer
        longer = min(clock.whole(1.25 * longer), longest)
    return periods
