"""When a design draws, when it keeps its arms, and when they trade places.

With a hold of 2 and one crossover, the *span* of a draw is 4 periods. B is the mirror image of A:

    period   0 1 2 3 | 4 5 6 7
    arms     A A B B | C C D D
"""

from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import numpy as np

from srsb_jax import validate

if TYPE_CHECKING:
    import jax

Crossovers = int | Literal["all"]
Periods = TypeVar("Periods", int, np.ndarray, "jax.Array")

_ENDLESS = 2**31 - 1  # periods; the most that a device counts
_MOST_SPELLED = 5  # crossovers


class Rhythm(NamedTuple):
    """A design's `hold` and `crossovers`. Periods count from 0, and may be numbers or arrays."""

    hold: int = 1
    crossovers: Crossovers = 0

    @property
    def span(self) -> int:
        """The periods from one draw to the next."""
        if self.crossovers == "all":
            return _ENDLESS
        return min(self.hold * (1 + self.crossovers), _ENDLESS)

    def draws(self, periods: Periods) -> Periods:
        """Whether each of these `periods` draws new arms."""
        return periods % self.span == 0

    def next_draw(self, period: int) -> int:
        """The first period that draws, from this one on."""
        return period + -period % self.span

    def crosses(self, periods: Periods) -> Periods:
        """Whether each has the mirror image of the period before."""
        return (periods % self.hold == 0) & (periods % self.span != 0)

    def signs(self, periods: Periods) -> Periods:
        """1 where the arms are those of the draw, and -1 where they are its mirror image."""
        return 1 - 2 * (periods % self.span // self.hold % 2)

    @property
    def pattern(self) -> str:
        """Such as "AB" or "ABAB", whatever the hold."""
        if self.crossovers == "all":
            return "alternating"
        if self.crossovers > _MOST_SPELLED:
            return f"{self.crossovers} crossovers"
        return ("AB" * _MOST_SPELLED)[: 1 + self.crossovers]

    @property
    def noun(self) -> str:
        """What gives one period estimate."""
        if self.crossovers:
            return "draw"
        return "period" if self.hold == 1 else "hold"

    @property
    def plural(self) -> str:
        """Such as "periods" or "holds of 3 periods"."""
        return f"{self.noun}s of {self.span} periods" if 1 < self.span < _ENDLESS else f"{self.noun}s"


def checked_crossovers(crossovers: object) -> Crossovers:
    if isinstance(crossovers, str) and crossovers == "all":
        return "all"
    return validate.whole('crossovers (or "all")', crossovers, most=10**5)
