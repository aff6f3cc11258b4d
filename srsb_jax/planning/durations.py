"""Durations as people say them, and the cycle that they should be a whole number of."""

import datetime
import math
from itertools import pairwise
from typing import NamedTuple

from srsb_jax.data.labels import local_moments_of, season_of
from srsb_jax.data.panel import Panel
from srsb_jax.design.cycles import find_season
from srsb_jax.errors import counted

_DAY = datetime.timedelta(1)


class Clock(NamedTuple):
    """How the periods add up.

    Attributes:
        season: the periods in the data's shortest cycle; 1 if they have none.
        lengths: the periods in a week, a day and so on, the longest first.
    """

    season: int = 1
    lengths: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, panel: Panel) -> "Clock":
        history = panel.as_history()
        season = find_season(history.outcomes.T, history.periods)
        step = _step(panel)
        if step is None:
            return cls(season, (("cycle", season),) if season > 1 else ())
        dated = season_of(panel.periods) or 1
        if step < _DAY:
            per_day = season if season > 1 else dated
            return cls(per_day, (("week", 7 * per_day), ("day", per_day)))
        if step == _DAY:
            return cls(dated, (("week", dated), ("day", 1)))
        if step == 7 * _DAY:
            return cls(1, (("week", 1),))
        if 28 <= step.days <= 31:
            return cls(season if season == 12 else 1, (("month", 1),))
        return cls()

    @property
    def week(self) -> int | None:
        """Its periods, if the dates tell."""
        return dict(self.lengths).get("week")

    def whole(self, periods: float) -> int:
        """Rounded up to whole seasons."""
        return math.ceil(periods / self.season) * self.season

    def said(self, periods: int) -> str:
        """Like "3 days (72 periods)", "12 days" or "5 periods"."""
        for name, length in self.lengths:
            if length == 1:
                return counted(periods, name)
            if periods % length == 0:
                return f"{counted(periods // length, name)} ({counted(periods, 'period')})"
        return counted(periods, "period")


def _step(panel: Panel) -> datetime.timedelta | None:
    """The usual time from one period to the next, if they are dated."""
    moments = local_moments_of(panel.periods[:200]) or []
    if len(moments) < 2:
        return None
    steps = sorted(later - earlier for earlier, later in pairwise(moments))
    step = steps[(len(steps) - 1) // 2]
    return step if step > datetime.timedelta(0) else None
