"""Fit a `Forecast` to the history, by least squares on these inputs.

- Three *profiles* of each unit: its mean score at this phase on earlier days, on earlier days of the same kind, and on
  this weekday. Days are of a kind if their patterns are alike, as working days are. Recent and busy periods weigh more.
- Its last two scores, and the three profiles at their times.
- Its scores a season before this period, and a season before the last one; for a crossover's difference, before
  the first mirrored one.
- Its mean score in the last season, and that of its profile.

Every input of a period in the history comes from before that period. Each phase has weights of its own, which lean on
those of the phases around it.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from srsb_jax.design.cycles import Calendar, Cycles, cycles_for, find_season
from srsb_jax.design.forecast import FLAT, LONGEST_SPAN, Fitted, Forecast, lags_read
from srsb_jax.design.rhythm import Rhythm
from srsb_jax.design.spec import Design
from srsb_jax.design.standardizing import scores_of, standardize

_MOST_SEASONS = 84  # of history; older ones would weigh next to nothing
_HALF_LIVES = (14, 21, 42)  # of the three profiles, in seasons
_MOST_FITTED = 200_000  # values that the weights are fitted to
_MOST_REMEMBERED = 300_000  # values in a history and its experiment
_PULL = 0.3  # toward the weights without a history, in observations
_PULL_OF_A_PHASE = 1e-4  # toward the weights of all phases, as a share of its own observations
_NEAR = 0.09  # of a season: how far a phase's weights lean on others

# The inputs: 10 of profiles, and then 5 of scores.
_PROFILE_INPUTS = 10
_WITHOUT_HISTORY = np.array([0] * _PROFILE_INPUTS + [0.5, 0, 0, 0, 0.5])
_DIFFERENCE_WITHOUT_HISTORY = np.array([0] * _PROFILE_INPUTS + [0.5, -0.5, 0, 0, 0])


class Rows(NamedTuple):
    """The history as a regression: `inputs` are `(periods, inputs, units)`, and `targets` are `(periods, units)`.

    Both are in the outcome's scale, so that busy periods weigh as much as they do in the estimate's error.
    """

    inputs: np.ndarray
    targets: np.ndarray
    phases: np.ndarray


def settled(design: Design, history: np.ndarray, calendar: Calendar | None) -> Design:
    """With the season and the span of its `Forecast` filled in, if it has one, for `history[period, unit]`."""
    forecast = design.stated_forecast
    if forecast is None:
        return design
    season = forecast.season or find_season(history, calendar)
    span = design.rhythm.span
    if design.crossovers:  # a very long draw has few examples in the history, so whole cycles of it stand for the rest
        cycle = math.lcm(2 * design.hold, season)
        span = min(span, cycle * max(1, len(history) // (4 * cycle)), LONGEST_SPAN)
    return replace(design, balance=replace(forecast, season=season, span=forecast.span or span))


def fit(design: Design, history: np.ndarray, calendar: Calendar | None, periods: int) -> Fitted | None:
    """What a settled design's draws need of the `history`, if they balance a forecast."""
    if design.forecast is None:
        return None
    return side_by_side(basis.fitted(periods) for basis in bases_of(design, history, calendar))


def bases_of(design: Design, history: np.ndarray, calendar: Calendar | None) -> list["Basis"]:
    """Of the sum of a draw's periods, and under crossovers also of their difference."""
    assert design.forecast is not None
    of_sum = Basis(design.forecast, history, calendar)
    return [of_sum, of_sum._replace(rhythm=design.rhythm)] if design.crossovers else [of_sum]


def side_by_side(forecasts: Iterable[Fitted]) -> Fitted:
    """With the `forecasts` as the second axis."""
    return Fitted(*(np.stack(tables, axis=1) for tables in zip(*forecasts, strict=True)))


class Basis(NamedTuple):
    """A settled forecast, and the `history[period, unit]` to fit it to. A `rhythm` gives the periods their signs."""

    forecast: Forecast
    history: np.ndarray
    calendar: Calendar | None
    rhythm: Rhythm | None = None

    def model(self, periods: int) -> "Model":
        return Model(self.forecast, self.history, self.calendar, periods, self.rhythm)

    def fitted(self, periods: int) -> Fitted:
        """Small fits are remembered, since a plan meets each window many times."""
        forecast, history, calendar, rhythm = self
        if (len(history) + periods) * history.shape[1] > _MOST_REMEMBERED:
            return self.model(periods).fitted()
        values = np.asarray(history, np.float64).tobytes()
        return _remembered(forecast, values, history.shape, tuple(map(str, calendar or ())), periods, rhythm)


@lru_cache(maxsize=96)
def _remembered(
    forecast: Forecast, values: bytes, shape: tuple[int, int], calendar: Calendar, periods: int, rhythm: Rhythm | None
) -> Fitted:
    return Model(forecast, np.frombuffer(values).reshape(shape), calendar, periods, rhythm).fitted()


class Model:
    """A settled forecast on `history[period, unit]`, for an experiment of so many `periods`.

    It predicts the sum of the periods ahead; or with a `rhythm`, their sum with the signs of the crossovers.
    """

    def __init__(
        self,
        forecast: Forecast,
        history: np.ndarray,
        calendar: Calendar | None,
        periods: int,
        rhythm: Rhythm | None = None,
    ) -> None:
        assert forecast.season and forecast.span
        self.season = forecast.season
        self.span = forecast.span
        self.delay = forecast.delay
        self.rhythm = rhythm
        self.lags = lags_read(self.season)
        cycles = cycles_for(calendar, len(history), periods, self.season)
        old = max(0, len(history) - _MOST_SEASONS * max(self.season, 2))
        self.cycles = cycles._replace(phases=cycles.phases[old:], weekdays=cycles.weekdays[old:])
        self.scores, self.spreads = scores_of(standardize(history[old:], (0, 1)).deviations)
        self.experiment = len(self.scores) + np.arange(periods)

        deviations = self.scores * self.spreads
        self.targets = _sums_ahead(deviations, self.span)
        self.without_history = _WITHOUT_HISTORY
        if rhythm is not None:
            self.targets = _differences_ahead(deviations, self.span, rhythm)
            self.without_history = _DIFFERENCE_WITHOUT_HISTORY
        groups = _groups_of_weekdays(self.scores, self.spreads, self.cycles)
        self.profiles = self._profiles(deviations, self.spreads, groups, 1)
        self.profiles_ahead = self.profiles
        if self.span > 1:
            self.profiles_ahead = self._profiles(self.targets, _sums_ahead(self.spreads, self.span), groups, self.span)

    def fitted(self, coefficients: np.ndarray | None = None) -> Fitted:
        """With the `coefficients` that were found earlier, if they are given."""
        if coefficients is None:
            coefficients = self.coefficients()
        own = coefficients[self.cycles.phases[self.experiment]]
        base = np.zeros((len(own), self.scores.shape[1]))
        for weights, values in zip(own.T, self._profile_inputs(self.experiment, slice(None)), strict=False):
            base += weights[:, None] * values
        return Fitted(base, own[:, _PROFILE_INPUTS:] @ self._score_inputs(), self.profiles[1, self.experiment])

    def coefficients(self) -> np.ndarray:
        """`(phases, inputs)`."""
        count = self.cycles.length
        inputs, targets, phases = _tempered(self.rows())
        grams = inputs @ inputs.swapaxes(1, 2)
        products = (inputs @ targets[..., None])[..., 0]
        if not grams.any():
            return np.tile(self.without_history, (count, 1))
        common = _ridge(grams.sum(0), products.sum(0), self.without_history, _PULL / targets.size)

        apart = np.abs((np.arange(count)[:, None] - phases + count // 2) % count - count // 2)
        nearness = np.exp(-0.5 * np.square(apart / max(_NEAR * count, 2))) + 1e-3
        by_phase = np.tensordot(nearness, grams, 1)
        return _ridge(by_phase, nearness @ products, common, _PULL_OF_A_PHASE + len(common) / targets.size)

    def rows(self) -> Rows:
        """Of the periods whose inputs are all known, and of some of the units if they are very many."""
        length, units = self.scores.shape
        first = max(self.lags, 2 * self.season + 1) + self.delay
        if length >= 21 * self.season and self.cycles.weekdays[:length].any():
            first = max(first, 7 * self.season)  # the weekly profile is known from then on
        periods = np.arange(first, len(self.targets))
        some = slice(None, None, 1 + len(periods) * units // _MOST_FITTED)
        scores = self.scores[:, some]

        back = periods[:, None] - self.delay - np.arange(self.lags, 0, -1)
        spreads = self.spreads[back]
        is_known = spreads > FLAT * spreads.max(1, keepdims=True)
        picks = self._score_inputs()
        of_scores = np.zeros((len(periods), len(picks), scores.shape[1]))
        for lag, weights in enumerate(picks.T):
            values = np.where(is_known[:, lag], scores[back[:, lag]], self.profiles[1, periods, some])
            for place in np.flatnonzero(weights):
                of_scores[:, place] += weights[place] * values
        inputs = np.hstack([np.stack(self._profile_inputs(periods, some), axis=1), of_scores])
        sizes = _sums_ahead(self.spreads, self.span)[periods]
        return Rows(inputs * sizes[:, None], self.targets[periods, some], self.cycles.phases[periods])

    def _profile_inputs(self, periods: np.ndarray, units: slice) -> list[np.ndarray]:
        """Each `(periods, units)`."""
        profiles = self.profiles[..., units]
        last = periods - self.delay - 1
        recent = self.lags - 1
        totals = np.cumsum(profiles[1], axis=0)
        mean = (totals[last.clip(0)] - totals[(last - recent).clip(0)]) / recent
        ahead = self.profiles_ahead[:, periods, units]
        return [*ahead, *profiles[:, last.clip(0)], *profiles[:, (last - 1).clip(0)], mean]

    def _score_inputs(self) -> np.ndarray:
        """`(5, lags)`: each input's weights on the lags, oldest first."""
        age = np.arange(self.lags, 0, -1)  # 1 is the latest that is reported
        season = self.season if self.season > 1 else 3
        same_phase = season - self.delay % season
        other_phase = season + 1
        if self.rhythm is not None:
            other_phase = season - (self.delay + self.rhythm.hold) % season
        recent = age < self.lags
        return np.array([age == 1, age == 2, age == same_phase, age == other_phase, recent / recent.sum()], float)

    def _profiles(self, deviations: np.ndarray, spreads: np.ndarray, groups: np.ndarray, span: int) -> np.ndarray:
        """`(3, all periods, units)`, each as it was known then. One without any value yet is like the one before."""
        phases, weekdays, _ = self.cycles
        known = len(deviations)
        weights = 0.5 ** ((known - np.arange(known)) / (self.season * np.array(_HALF_LIVES)[:, None]))
        profiles = np.zeros((3, len(phases), deviations.shape[1]))
        latest = np.arange(len(phases)) - span - self.delay
        latest[self.experiment] = known - 1

        if known:  # for a phase that has not come up yet: the mean of all
            totals = np.cumsum(weights[0, :, None] * spreads, axis=0)
            means = np.cumsum(weights[0, :, None] * deviations, axis=0) / np.where(totals > 0, totals, 1)
            profiles[0] = means[latest.clip(0, known - 1)] * (latest >= 0)[:, None]
        for phase in np.unique(phases):
            own = np.flatnonzero(phases == phase)
            earlier = own[own < known]
            before = profiles[0, own]
            for kind, group in enumerate(groups):
                used = (
                    weights[kind, earlier] * (earlier <= latest[own, None]) * group[weekdays[own]][:, weekdays[earlier]]
                )
                total = used @ spreads[earlier]
                before = np.where(total > 0, used @ deviations[earlier] / np.where(total > 0, total, 1), before)
                profiles[kind, own] = before
        return profiles


def _tempered(rows: Rows) -> Rows:
    """With less weight on the periods that the daily profile misses by more than usual, such as a holiday's."""
    if not len(rows.targets):
        return rows
    errors = np.square(rows.targets - rows.inputs[:, 1]).mean(1)
    usual = np.median(errors)
    if usual <= 0:
        return rows
    weights = (usual / np.maximum(errors, usual)) ** 0.25
    return Rows(rows.inputs * weights[:, None, None], rows.targets * weights[:, None], rows.phases)


def _sums_ahead(values: np.ndarray, span: int) -> np.ndarray:
    """Each row with the `span - 1` after it, for the rows that have so many."""
    if span == 1:
        return values
    totals = np.cumsum(np.pad(values, ((1, 0), (0, 0))), axis=0)
    return np.asarray(totals[span:] - totals[:-span])


def _differences_ahead(values: np.ndarray, span: int, rhythm: Rhythm) -> np.ndarray:
    """The same, with each row's sign in a draw that begins at the first."""
    count = max(0, len(values) - span + 1)
    differences = np.zeros((count, values.shape[1]))
    for ahead in range(min(span, len(values))):
        differences += rhythm.signs(ahead) * values[ahead : ahead + count]
    return differences


def _groups_of_weekdays(scores: np.ndarray, spreads: np.ndarray, cycles: Cycles) -> np.ndarray:
    """`(3, 7, 7)`: for each profile, which weekdays count for which.

    Two weekdays are of a kind if their patterns depart from the daily one in the same direction.
    """
    deviations = scores[:, :1000] * spreads
    cells = cycles.weekdays[: len(scores)], cycles.phases[: len(scores)]
    totals = np.zeros((7, cycles.length, deviations.shape[1]))
    sizes = np.zeros((7, cycles.length, 1))
    np.add.at(totals, cells, deviations)
    np.add.at(sizes, cells, spreads)
    daily = totals.sum(0) / sizes.sum(0).clip(1e-300)
    departures = (totals - sizes * daily).reshape(7, -1)
    products = departures @ departures.T
    same = np.eye(7, dtype=bool)
    return np.array([np.ones_like(same), same | (products > 1e-9 * products.max()), same])


def _ridge(grams: np.ndarray, products: np.ndarray, toward: np.ndarray, pull: float) -> np.ndarray:
    """Least squares from `(..., n, n)` and `(..., n)`, with a `pull` relative to the inputs' mean square."""
    count = len(toward)
    size = np.trace(grams, axis1=-2, axis2=-1)[..., None, None] / count
    change = np.linalg.solve(grams + pull * size * np.eye(count), (products - grams @ toward)[..., None])
    return np.asarray(toward + change[..., 0])
