"""The forecast in the regression for spillover, from periods that are at least `age` old.

A design's `Forecast` cannot take its place: the estimates of stored experiments would change.

It works on *scores*: each period's deviations from its mean, over their mean size. The common level, which swings
most, then drops out. The forecast is a weighted sum of nine inputs, whose weights are fitted to the history alone:

- the unit's *profiles*, its mean score in the history at the same time of the day and of the week;
- its last two scores, and the profiles at the time of the last;
- its scores a day before this period, and a day before the last one;
- its mean score so far.

The *day* is the lag at which the history repeats most, and the week is seven of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # loads `fft` on first use
from jaxtyping import Array, Float, Int

from srsb_jax.computing.arrays import Tensor
from srsb_jax.design.standardizing import Values, last_rows

_LONGEST_DAY = 300  # periods
_LEAST_REPETITION = 0.15  # an autocorrelation of the scores' changes
_MOST_FITTED = 10**6  # values that the weights are fitted to
_WITHOUT_HISTORY = np.array([0, 0, 0, 0, 0.5, 0, 0, 0, 0.5])


class Forecast(NamedTuple):
    """All that the history gives. Row t mod its length of a table belongs to period t.

    Attributes:
        recent: the last scores. It is a day and two ages long, or more.
        mean, periods: of all the scores that are at least an age old in period 0.
    """

    daily: Float[Tensor, "day units"]
    weekly: Float[Tensor, "week units"]
    weights: Float[Tensor, " 9"]
    recent: Float[Tensor, "kept units"]
    mean: Float[Tensor, " units"]
    periods: Float[Tensor, ""]


def scores_of(values: Values) -> tuple[Values, Values]:
    """Of `values[..., units]`, and the mean sizes that they were divided by."""
    xp = values.__array_namespace__()
    deviations = values - values.mean(-1, keepdims=True)
    sizes = xp.abs(deviations).mean(-1, keepdims=True)
    return deviations / xp.where(sizes > 0, sizes, 1), sizes


def fit_forecast(history: np.ndarray, age: int) -> Forecast:
    """From `history[period, unit]`, which may be empty."""
    length, units = history.shape
    scores, sizes = scores_of(history) if length else (history, history[:, :1])
    day = _day_of(scores)
    kept = _days_back(day, age) + age + 1
    daily, known_daily = _profiles(scores, sizes, day, np.zeros((length + day, units)))
    weekly, known_weekly = _profiles(scores, sizes, 7 * day, np.vstack([known_daily, np.tile(daily, (7, 1))]))
    old_enough = scores[: max(0, length - age)]
    return Forecast(
        daily=daily,
        weekly=weekly,
        weights=_fitted_weights(scores, sizes, known_daily, known_weekly, day, age),
        recent=last_rows(scores, kept),
        mean=old_enough.sum(0) / max(1, len(old_enough)),
        periods=np.asarray(float(len(old_enough))),
    )


def _day_of(scores: np.ndarray) -> int:
    """1 if the history does not repeat."""
    longest = min(len(scores) // 2 - 1, _LONGEST_DAY)
    if longest < 2:
        return 1
    changes = np.diff(scores[:, :1000], axis=0)
    spectrum = np.square(np.abs(scipy.fft.rfft(changes, 2 * len(changes), axis=0))).sum(1)
    products = scipy.fft.irfft(spectrum)[: longest + 1]
    day = 2 + int(products[2:].argmax())
    return day if products[day] > _LEAST_REPETITION * products[0] else 1


def _days_back(day: int, age: int) -> int:
    """The fewest whole days that are an age long, in periods."""
    return day * -(-age // day)


def _profiles(scores: np.ndarray, sizes: np.ndarray, cycle: int, fallback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The profile for the periods after the history, and what it was before each period of the history.

    Busy periods weigh more. Where no earlier cycle has a value, the `fallback` for that period stands in.
    """
    length = len(scores)
    totals = np.zeros((cycle, scores.shape[1]))
    weights = np.zeros(cycle)
    known = np.array(fallback[: length + cycle])
    for period, row in enumerate(known):
        phase = period % cycle
        if weights[phase]:
            row[:] = totals[phase] / weights[phase]
        if period < length:
            totals[phase] += sizes[period] * scores[period]
            weights[phase] += sizes[period, 0]
    return known[length:], known[:length]


def _inputs(
    period: "int | Array",
    age: int,
    day: int,
    daily: Callable[..., Tensor],
    weekly: Callable[..., Tensor],
    score: Callable[..., Tensor],
    mean: Tensor,
) -> list[Tensor]:
    """The nine, from functions of a period."""
    last = period - age
    back = _days_back(day, age)
    profiles = [daily(period), weekly(period), daily(last), weekly(last)]
    return [*profiles, score(last), score(last - 1), score(period - back), score(last - back), mean]


def _fitted_weights(
    scores: np.ndarray, sizes: np.ndarray, daily: np.ndarray, weekly: np.ndarray, day: int, age: int
) -> np.ndarray:
    """By least squares in the outcome's own scale, with a slight pull toward the weights without a history."""
    length, units = scores.shape
    first = max(2 * _days_back(day, age) + age, 7 * day if length >= 14 * day else 0, length - _MOST_FITTED // units)
    means = scores.cumsum(0) / np.arange(1, length + 1)[:, None]
    gram = np.zeros((9, 9))
    products = np.zeros(9)
    for period in range(first, length):
        lookups = daily.__getitem__, weekly.__getitem__, scores.__getitem__
        inputs = np.stack(_inputs(period, age, day, *lookups, means[period - age])) * sizes[period]
        gram += inputs @ inputs.T
        products += inputs @ (scores[period] * sizes[period] - _WITHOUT_HISTORY @ inputs)
    if not gram.any():
        return _WITHOUT_HISTORY
    pull = 0.1 * np.trace(gram) / (9 * units * (length - first))
    return np.asarray(_WITHOUT_HISTORY + np.linalg.solve(gram + pull * np.eye(9), products))


class Recent(NamedTuple):
    """What a forecast carries through the scan. The scores are a ring, so that none has to be moved."""

    scores: Float[Array, "kept paths units"]
    mean: Float[Array, "paths units"]


def start_recent(forecast: Forecast, paths: int) -> Recent:
    kept, units = forecast.recent.shape
    scores = jnp.broadcast_to(forecast.recent[:, None], (kept, paths, units))
    return Recent(scores, jnp.broadcast_to(forecast.mean, (paths, units)))


def forecast_and_observe(
    forecast: Forecast, recent: Recent, age: int, period: Int[Array, ""], outcomes: Float[Array, "paths units"]
) -> tuple[Recent, Float[Array, "paths units"]]:
    """The period's forecast, which does not read its `outcomes`; and the state that has them."""

    def row_of(table: Tensor) -> Callable[[Array], Array]:
        return lambda number: jnp.asarray(table)[number % len(table)]

    score = row_of(recent.scores)
    mean = recent.mean + (score(period - age) - recent.mean) / (forecast.periods + period + 1)
    inputs = _inputs(period, age, len(forecast.daily), row_of(forecast.daily), row_of(forecast.weekly), score, mean)
    predicted = sum(weight * values for weight, values in zip(forecast.weights, inputs, strict=True))
    scores = recent.scores.at[period % len(recent.scores)].set(scores_of(outcomes)[0])
    return Recent(scores, mean), jnp.asarray(predicted)
