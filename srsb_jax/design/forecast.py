"""A forecast of how the units will differ in a period, as one variable to balance.

It works on *scores*: each period's deviations from its mean, over their standard deviation. The common level, which
swings most and cancels between the arms, then drops out. For period t,

    forecast[t] = base[t] + sum over the lags k of weights[t, k] * score[t - k],

where the history fixes `base` and `weights`. `forecast_fit.py` works them out.

A crossover balances two forecasts: of the sum of a draw's periods, and of their difference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Json
from srsb_jax.design.balancing import Balancing, Count, Lags, Pasts
from srsb_jax.design.cycles import LONGEST_SEASON
from srsb_jax.design.standardizing import scores_of

if TYPE_CHECKING:
    from srsb_jax.computing.arrays import Tensor

_LEAST_RECENT = 7  # periods
LONGEST_SPAN = 10**5
FLAT = 1e-4  # a period whose spread is below this share of the other lags' says nothing of the units


@dataclass(frozen=True, kw_only=True)
class Forecast(Balancing):
    """Balance a forecast that knows each unit's daily and weekly pattern. It is fitted to the history.

    Args:
        season: the periods in the shortest cycle, such as 24 for hours or 7 for days; 1 for none. By default it is
            read from the dates, or else found in the history.
        span: forecast the sum of this many periods, from the draw on. By default, all those up to the next draw.
        covariates, delay: as in `Lags`. Covariates are balanced beside the forecast.

    Example:
        >>> srsb.Design(balance=srsb.Forecast(season=24)).lags.outcomes
        25
    """

    season: int | None = None
    span: int | None = None
    covariates: Count = True
    delay: int = 0

    def __post_init__(self) -> None:
        window = Lags(covariates=self.covariates, delay=self.delay)
        vars(self).update(covariates=window.covariates, delay=window.delay)
        for name, most in (("season", LONGEST_SEASON), ("span", LONGEST_SPAN)):
            if getattr(self, name) is not None:
                vars(self)[name] = validate.whole(name, getattr(self, name), 1, most)

    @property
    def lags(self) -> Lags:
        """The part of the past that it reads."""
        return Lags(outcomes=lags_read(self.season or 1), covariates=self.covariates, delay=self.delay)

    reads = lags
    wording = "a forecast from each unit's usual pattern and its latest outcomes"
    is_built_in = takes_rows = True

    def rows(self, pasts: Pasts) -> "Tensor":
        """The forecasts, from the `pasts` of all paths."""
        return predict(pasts.forecast, pasts.outcomes[:, None])

    def stored(self) -> Json:
        return {"forecast": dict(vars(self))}


class Fitted(NamedTuple):
    """All that the history gives, with a row for each period of the experiment.

    A design's tables have a second axis, for its one or two forecasts.

    Attributes:
        base: `(periods, units)`.
        weights: `(periods, lags)`, oldest first.
        usual: `(periods, units)`, the scores that stand in for a lag that is unknown, or equal for all units.
    """

    base: "Tensor"
    weights: "Tensor"
    usual: "Tensor"

    def by_unit(self, change: Callable[["Tensor"], "Tensor"]) -> "Fitted":
        """With this `change` made to the tables that have the units last."""
        return self._replace(base=change(self.base), usual=change(self.usual))

    def at(self, period: "int | Tensor") -> "Fitted":
        """One period's rows. After the last, they begin again."""
        if not isinstance(period, int | np.ndarray | np.integer):
            xp = period.__array_namespace__()
            return Fitted(*(xp.asarray(table)[period % len(table)] for table in self))
        return Fitted(*(table[period % len(table)] for table in self))


def lags_read(season: int) -> int:
    """The last season, or the last few periods, and one more."""
    return max(season, _LEAST_RECENT) + 1


def predict(row: Fitted, lags: "Tensor") -> "Tensor":
    """`(..., units)` from one period's `row` and the outcomes `lags[..., lag, unit]`, NumPy's or JAX's."""
    scores, spreads = scores_of(lags)  # type: ignore[type-var]
    is_known = spreads > FLAT * spreads.max(-2, keepdims=True)
    weights = row.weights[..., None]
    return row.base + (weights * is_known * scores).sum(-2) + (weights * ~is_known).sum(-2) * row.usual
