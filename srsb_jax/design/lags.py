"""Which part of the past a design balances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from srsb_jax import validate
from srsb_jax.errors import InputError

if TYPE_CHECKING:
    from jax.typing import ArrayLike

    from srsb_jax.design.past import Past

Count = int | Literal["all"]
Transform = Callable[["Past"], "ArrayLike"]


class Window(NamedTuple):
    """`Lags` with every count worked out for one experiment."""

    outcomes: int
    treatments: int
    covariates: int
    delay: int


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
            count = getattr(self, name)
            if not (isinstance(count, str) and count == "all"):
                if isinstance(count, bool):
                    count = int(count)
                object.__setattr__(
                    self, name, validate.whole(f'The count of lagged {name} (or "all")', count, most=10**5)
                )
        object.__setattr__(self, "delay", validate.whole("delay", self.delay, most=10**5))
        if self.transform is not None and not callable(self.transform):
            raise InputError("transform is not a function. Give a JAX function of the past, or None.")
        object.__setattr__(self, "season", validate.whole("season", self.season, most=10**5))
        if validate.one_of("value of average", self.average, (False, True)) or self.season:
            if self.transform is not None or not self.outcomes:
                raise InputError("average and season blend the lagged outcomes. Give some, and no transform.")
            object.__setattr__(self, "average", True)
            object.__setattr__(
                self, "outcomes", self.outcomes if self.outcomes == "all" else max(self.outcomes, self.season)
            )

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


NOTHING = Lags(outcomes=0, covariates=False)
