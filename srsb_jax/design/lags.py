"""Which part of the past a design balances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from srsb_jax import validate
from srsb_jax.design.past import Past
from srsb_jax.errors import InputError

if TYPE_CHECKING:
    from jax.typing import ArrayLike

_MOST_PERIODS = 10**5

Count = int | Literal["all"]
Transform = Callable[[Past], "ArrayLike"]


class Window(NamedTuple):
    """`Lags` with every count worked out for one experiment, and whether a `forecast` sums the outcomes up."""

    outcomes: int
    treatments: int
    covariates: int
    delay: int
    forecast: bool = False


@dataclass(frozen=True, kw_only=True)
class Lags:
    """Balance on recent outcomes, treatments and covariates. Any count may be `"all"`.

    Args:
        outcomes: how many of the latest reported outcomes.
        treatments: how many treatments, counted back from the period of the latest reported outcome.
        covariates: how many periods of covariates, the current one included. `True` is the current one.
        delay: by how many periods outcomes arrive late. With 0, period t sees the outcome of t - 1.
        transform: a JAX function from that `Past` to the `(units, d)` variables to balance in its place.
        average: balance the mean of the lagged outcomes, as one variable.
        season: the periods in a cycle, such as 7. The one variable then also leans on the last outcome, the last
            cycle, and the same point of earlier cycles. At least one cycle of outcomes is read.
    """

    outcomes: Count = 1
    treatments: Count = 0
    covariates: Count = True
    delay: int = 0
    transform: Transform | None = None
    average: bool = False
    season: int = 0

    def __post_init__(self) -> None:
        for name in ("outcomes", "treatments", "covariates"):
            self._set(name, _checked_count(name, getattr(self, name)))
        self._set("delay", validate.whole("delay", self.delay, most=_MOST_PERIODS))
        if self.transform is not None and not callable(self.transform):
            raise InputError("transform is not a function. Give a JAX function of the past, or None.")
        self._set("season", validate.whole("season", self.season, most=_MOST_PERIODS))
        if validate.one_of("value of average", self.average, (False, True)) or self.season:
            if self.transform is not None or not self.outcomes:
                raise InputError("average and season blend the lagged outcomes. Give some, and no transform.")
            self._set("average", True)
            if self.outcomes != "all":
                self._set("outcomes", max(self.outcomes, self.season))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def window(self, periods: int, history: int) -> Window:
        """For an experiment of this many `periods`, after this many of `history`."""

        def count(value: Count, everything: int) -> int:
            if value == "all":
                return max(1, everything)
            return int(value)

        return Window(
            count(self.outcomes, history + periods - 1 - self.delay),
            count(self.treatments, periods - 1 - self.delay),
            count(self.covariates, periods),
            self.delay,
        )


def _checked_count(name: str, count: object) -> Count:
    if isinstance(count, str) and count == "all":
        return "all"
    if isinstance(count, bool):
        return int(count)
    return validate.whole(f'The count of lagged {name} (or "all")', count, most=_MOST_PERIODS)


NOTHING = Lags(outcomes=0, covariates=False)
