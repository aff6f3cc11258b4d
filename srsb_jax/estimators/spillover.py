"""The effect of a full launch when units affect their neighbours, by a regression in each period.

With D for whether a unit is in the arm and A for the links, each period's outcomes are regressed on

    D,   A D (how many of its neighbours are),   a forecast f,   and f D,

all centred. A launch treats every unit and all its neighbours, so its effect is the coefficient of D, the *direct*
part, plus the mean number of neighbours times that of A D. The product f D lets large units gain more. Without it they
would count too little, since they have the most leverage on the forecast's slope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from srsb_jax.computing.arrays import Tensor, by_arm, push
from srsb_jax.computing.linear import solve
from srsb_jax.computing.links import Links
from srsb_jax.data.units import degrees, stratum_codes
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimand import AllUnits, Estimand
from srsb_jax.estimators.estimator import Data, Estimator
from srsb_jax.estimators.recording import Outset, Period, Recorder, Sizes
from srsb_jax.estimators.spillover_forecast import Forecast, Recent, fit_forecast, forecast_and_observe, start_recent
from srsb_jax.estimators.totals import Totals

_RIDGE = 1e-6  # on columns of unit length; it lets a forecast be zero
_MOST_INFLATION = 1e3  # of a coefficient's variance by the other columns; beyond it a period has no estimate


@dataclass(frozen=True)
class Spillover(AllUnits):
    """Lags and holds are as for `AllUnits`. It assumes that effects add up, and reach only the listed neighbours."""

    name = "launch with spillover"
    emptiness = "the units' own arms could not be told from their neighbours'"

    @property
    def compares_some_units(self) -> bool:
        return False

    @property
    def exposed_to_own_arm(self) -> bool:
        return False

    @property
    def chance(self) -> None:
        return None

    @property
    def is_fixed_by_one_effect(self) -> bool:
        return False

    def sharp_null(self, effect: ArrayLike) -> np.ndarray:
        return Estimand.sharp_null(self, effect)


class Network(NamedTuple):
    """The recorder's data. `strata` has each unit's code, and `members` links each unit to that."""

    links: Links
    degrees: Float[Tensor, " units"]
    strata: Int[Tensor, " units"]
    members: Links
    forecast: Forecast
    second: Float[Tensor, "periods arms units"] | None


class _Memory(NamedTuple):
    earlier: Int[Tensor, "lags paths units"]  # the draws before the current one, oldest first
    recent: Recent


@dataclass(frozen=True)
class LaunchTotals(Recorder):
    """Records the `Totals` that each arm's units would have if all units were in that arm.

    Attributes:
        span: the periods from one draw to the next.
        arms, strata: how many there are.
        with_covariates: whether the period's covariates join the regression.
    """

    lags: int
    span: int
    arms: int
    strata: int
    with_covariates: bool
    size: int  # the numbers in one path's links and recent scores

    @property
    def age(self) -> int:
        """A forecast must be older than the earliest draw that its period is compared by."""
        return (1 + self.lags) * self.span

    def start(self, data: Network, outset: Outset) -> _Memory:
        earlier = jnp.zeros((self.lags, outset.paths, outset.sizes.units), jnp.int8)
        return _Memory(earlier, start_recent(data.forecast, outset.paths))

    def update(self, data: Network, state: _Memory, period: Period) -> tuple[_Memory, Totals]:
        earlier, recent = state
        if self.lags:
            earlier = jnp.where(period.number % self.span == 0, push(earlier, period.previous), earlier)
        recent, predicted = forecast_and_observe(data.forecast, recent, self.age, period.number, period.outcomes)
        paths, units = predicted.shape
        known = predicted[:, None]
        if self.with_covariates:
            known = jnp.hstack([known, jnp.broadcast_to(period.covariates, (paths, *period.covariates.shape[-2:]))])
        series = [period.outcomes]
        if data.second is not None:
            second = by_arm(jnp.asarray(data.second)[period.number], period.received)
            series.append(jnp.broadcast_to(second, (paths, units)))
        present = jnp.ones(units, bool) if period.counted is None else period.counted
        by_lag = [
            self._totals(data, draw, known, jnp.stack(series, axis=1), present)
            for draw in (period.assignment, *earlier[::-1])
        ]
        sums, counts, direct = (jnp.stack(parts, axis=-2)[..., None] for parts in zip(*by_lag, strict=True))
        return _Memory(earlier, recent), Totals(sums, counts, None, direct)

    def _totals(
        self,
        data: Network,
        draw: Array,
        known: Float[Array, "paths known units"],
        series: Float[Array, "paths series units"],
        present: Bool[Array, " units"],
    ) -> tuple[Float[Array, "paths series arms"], Int[Array, "paths arms"], Float[Array, "paths series arms"]]:
        """The sums under a launch, the counts, and the sums with the direct part alone."""
        treatments = self.arms - 1
        in_arm = draw[:, None] == jnp.arange(self.arms)[:, None]
        treated = in_arm[:, 1:].astype(series.dtype)
        own = self._centred(data, treated, present)
        # Centred first, or units with many neighbours would seem the more exposed whatever was drawn.
        nearby = _over_neighbours(data.links, self._centred(data, treated, jnp.ones_like(present)))
        known = self._centred(data, known, present)
        columns = jnp.hstack([own, nearby, own * known[:, :1], known])
        coefficients, is_determined = _regression(
            self._centred(data, columns, present), self._centred(data, series, present), 2 * treatments
        )

        counts = (in_arm & present).sum(-1, dtype=jnp.int32)
        size = jnp.maximum(present.sum(dtype=series.dtype), 1)
        direct = coefficients[..., :treatments]
        launch = direct + coefficients[..., treatments:] * (data.degrees * present).sum() / size
        mean = jnp.where(present, series, 0).sum(-1) / size
        untreated = mean - (launch * counts[:, None, 1:]).sum(-1) / size
        counts *= is_determined[:, None]

        def sums(effects: Array) -> Array:
            return counts[:, None] * (untreated[..., None] + jnp.pad(effects, ((0, 0), (0, 0), (1, 0))))

        return sums(launch), counts, sums(direct)

    def _centred(self, data: Network, values: Float[Array, "paths n units"], present: Array) -> Array:
        """Within the strata, and zero for the units that are not `present`."""
        values = jnp.where(present, values, 0)
        if self.strata == 1:
            return jnp.where(present, values - values.sum(-1, keepdims=True) / jnp.maximum(present.sum(), 1), 0)
        totals = data.members.sums(values.T, self.strata).T
        sizes = data.members.sums(present.astype(values.dtype), self.strata)
        return jnp.where(present, values - (totals / jnp.maximum(sizes, 1))[..., data.strata], 0)

    def floats(self, sizes: Sizes) -> int:
        columns = 3 * self.arms + sizes.covariates
        return self.size * self.arms + (1 + self.lags) * (4 * columns * sizes.units + 16 * sizes.periods * self.arms)


def _over_neighbours(links: Links, values: Float[Array, "paths n units"]) -> Float[Array, "paths n units"]:
    """Each unit's sum over its neighbours. With the units first, a link moves one row for all paths."""
    by_unit = values.T
    return links.sums(by_unit, len(by_unit)).T


def _regression(
    columns: Float[Array, "paths n units"], series: Float[Array, "paths series units"], wanted: int
) -> tuple[Float[Array, "paths series wanted"], Bool[Array, " paths"]]:
    """The first coefficients, and whether the other columns leave enough of theirs to tell them."""
    paths, count, _ = columns.shape
    lengths = jnp.sqrt(jnp.square(columns).sum(-1))
    inverse = jnp.where(lengths > 1e-4, 1 / lengths, 0)
    columns *= inverse[..., None]
    identity = jnp.eye(count, dtype=columns.dtype)
    gram = jnp.matmul(columns, columns.swapaxes(1, 2), precision="highest") + _RIDGE * identity
    rows = solve(gram, jnp.broadcast_to(identity[:, :wanted], (paths, count, wanted)))
    inflation = jnp.diagonal(rows, axis1=1, axis2=2)
    is_determined = ((inflation > 0) & (inflation < _MOST_INFLATION)).all(1)
    products = jnp.matmul(series, columns.swapaxes(1, 2), precision="highest")
    coefficients = jnp.matmul(products, rows, precision="highest") * inverse[:, None, :wanted]
    return jnp.where(is_determined[:, None, None], coefficients, 0), is_determined


@dataclass(frozen=True, eq=False)
class SpilloverEstimator(Estimator):
    """The strata have a level each in the regression, and no estimate of their own. So its `data` has none."""

    whole: Data

    def recorder(self, history: Callable[[], np.ndarray]) -> tuple[LaunchTotals, Network]:
        whole = self.whole
        assert whole.neighbours is not None
        estimand = self.estimand
        codes = stratum_codes(whole.strata, whole.units)
        span = min(estimand.rhythm.span, max(estimand.hold, self.periods))
        # One example's history says nothing of the units of another replication.
        forecast = fit_forecast(history()[:0] if whole.is_sampled else history(), (1 + estimand.lags) * span)
        links = Links.between(whole.neighbours)
        size = 2 * len(links.sources) + forecast.recent.size
        recorder = LaunchTotals(estimand.lags, span, whole.arms, int(codes.max()) + 1, self.method.adjust, size)
        counts = degrees(whole.neighbours, whole.units).astype(float)
        members = Links.of(np.arange(whole.units), codes)
        return recorder, Network(links, counts, codes, members, forecast, self.second_series())


def obstacle_to_spillover(data: Data, covariates: int) -> str | None:
    """Why the regression cannot work, with the remedy; if so."""
    if data.neighbours is None:
        return "Spillover needs to know which units are neighbours. Give `neighbours`."
    if data.is_weighted:
        return "The regression for spillover cannot weigh unequal chances. Use a scheme that gives all units the same."
    codes = stratum_codes(data.strata, data.units)
    least = 2 * (3 * (data.arms - 1) + 1 + covariates) + int(codes.max()) + 1
    if data.units < least:
        return f"The regression for spillover needs at least {least} units here, not {data.units}. Use finer units."

    def centred(values: np.ndarray) -> np.ndarray:
        return np.asarray(values - (np.bincount(codes, values) / np.bincount(codes))[codes])

    own = centred(np.random.default_rng(0).normal(size=data.units))
    links = Links.between(data.neighbours)
    nearby = centred(np.bincount(links.targets, own[links.sources], data.units))
    if (own @ nearby) ** 2 >= 0.9 * (own @ own) * (nearby @ nearby) or nearby @ nearby < 1e-12:
        return (
            "Nearly every unit is a neighbour of every other in its stratum or market, so its own arm cannot be told "
            "from its neighbours'. List only the nearest, or merge each such group into one unit."
        )
    return None


def check_spillover(data: Data, covariates: int) -> None:
    if obstacle := obstacle_to_spillover(data, covariates):
        raise InputError(obstacle)
