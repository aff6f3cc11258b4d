"""The designs that `plan` tries by itself.

What to balance is chosen without simulating. If the variables explain a share R**2 of the outcome's variance across
units, rerandomization leaves 1 - (1 - v) R**2 of it, where v is the variance of their truncated imbalance (Morgan and
Rubin, 2012). That is added up over the history's last periods, at most half of it. A forecast or a learned score is
fitted only to periods before them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from srsb_jax.data.labels import cycles_of, season_of
from srsb_jax.data.panel import Panel
from srsb_jax.data.units import Strata
from srsb_jax.design import forecast_fit
from srsb_jax.design.balancing import Lags, as_they_are
from srsb_jax.design.cycles import find_season
from srsb_jax.design.forecast import Forecast, predict
from srsb_jax.design.learning import learn_score
from srsb_jax.design.phases import phases_of
from srsb_jax.design.rhythm import Rhythm
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.slots import slots_of
from srsb_jax.design.spec import Design
from srsb_jax.design.standardizing import last_rows
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimand import longest_carryover
from srsb_jax.kernels.state import Timeline
from srsb_jax.simulation.cautions import hold_out_of_step
from srsb_jax.simulation.compare import complete_among

_ACCEPTANCES = (0.3, 0.1, 0.01, 0.001)
_LEAST_ACCEPTED = 30  # splits, so that the design keeps enough paths
_WORTHWHILE = 0.95  # a later candidate must cut the error this far, or its lead may be luck
_HEAD_START = 1.1
_NEGLIGIBLE = 0.04  # of the error's variance
_MOST_MARGIN = 0.25
_MOST_LAGS = 200
_JUDGED = 100  # periods, or a week of them if that is more
_MOST_UNITS = 5000


Balance = Lags | LearnedScore | Forecast


class Choice(NamedTuple):
    """The designs to try.

    Attributes:
        judged_from: a learned score in the designs has seen only the periods before this one.
        margin: the share by which the future is taken to be noisier than the history.
    """

    designs: dict[str, Design]
    judged_from: int = 0
    margin: float = 0.0

    @property
    def rival(self) -> Design:
        """The complete randomization whose estimate is to be adjusted."""
        return complete_among(self.designs)


class _Fit(NamedTuple):
    """The sums of squares that some balancing variables leave and explain in each period, and how many they are."""

    left: np.ndarray
    explained: np.ndarray
    variables: int


def choose(
    panel: Panel, base: Design, carryover: int, shortest: int, effect: float = math.inf, tries_crossover: bool = False
) -> Choice:
    """Complete randomization, and the best balance with and without blocks for each rhythm that is worth trying.

    The `base` has the arms, the rhythm, and any delay of the outcomes. Given the `effect` on a typical unit,
    blocks are left out where they have nothing to gain.
    """
    history = panel.as_history()
    split = len(panel.periods) // 2
    seasons = _seasons(history)
    hold = hold_out_of_step(carryover, math.lcm(*seasons[:1], *cycles_of(panel.periods)))
    rhythms = [base.rhythm]
    if base.hold == 1 and carryover and 3 * hold <= shortest:
        rhythms.append(Rhythm(hold, base.crossovers))
        rhythms = [each for each in rhythms if carryover <= longest_carryover(each)]
    if tries_crossover and base.halves and not carryover and 4 * base.hold <= min(shortest, len(panel.periods)):
        rhythms.append(Rhythm(base.hold, 1))
    season = find_season(history.outcomes.T, history.periods)
    judged = max(split, len(panel.periods) - max(_JUDGED, 7 * season))
    designs = {"complete": base.unbalanced()}
    margins = []
    for rhythm in rhythms:
        ahead = _weights_ahead(rhythm, carryover, len(panel.periods) - judged)
        balances = _candidates(history, seasons, split if len(ahead) == 1 else 0, season, base.lags.delay)
        own = replace(base, **rhythm._asdict())
        parts = {each: _sums_of_squares(history, replace(own, balance=each), judged, ahead) for each in balances}
        for blocked in (False, True):
            if design := _best(replace(own, blocked=blocked), parts, panel):
                name = design.label if rhythm.hold == base.hold else f"{design.label}, held {rhythm.hold}"
                designs[name] = design
                fit = parts[cast(Balance, design.balance)]
                margins.append(_margin(design, fit))
                is_lost_in_noise = design.forecast and _is_lost_in_noise(effect, fit, len(panel.units))
                # The sum of a crossover's periods holds the same effect for every unit.
                if not carryover and (design.crossovers or is_lost_in_noise):
                    break  # without trying blocks
    forecast = next((design.forecast for design in designs.values() if design.forecast), None)
    if forecast or season > 1:  # for regression adjustment to subtract
        designs["complete"] = replace(
            designs["complete"], balance=forecast or Forecast(season=season, delay=base.lags.delay)
        )
    return Choice(designs, split, max(margins))


def choose_for(history: Panel, base: Design, carryover: int, periods: int, tries_crossover: bool) -> dict[str, Design]:
    """The same designs, ready to run after the `history`."""
    designs = choose(history, base, carryover, periods, tries_crossover=tries_crossover).designs
    return {name: refitted(design, history) for name, design in designs.items()}


def refitted(design: Design, panel: Panel) -> Design:
    """With its score, if it has one, fitted to the whole history, as the command that starts it will."""
    if not isinstance(design.balance, LearnedScore):
        return design
    lags = design.balance.lags
    return replace(design, balance=learn_score(panel, lags=int(lags.outcomes), delay=lags.delay, steps=0))


def _seasons(history: Panel) -> list[int]:
    """The calendar's cycle, and the lag at which the units' own swings repeat most."""
    swings = history.outcomes[:_MOST_UNITS] - history.outcomes[:_MOST_UNITS].mean(0)
    changes = np.diff(swings)
    longest = min(swings.shape[1] // 3, _MOST_LAGS)
    repeats = [(changes[:, lag:] * changes[:, :-lag]).sum() for lag in range(2, longest + 1)]
    found = [season_of(history.periods), 2 + int(np.argmax(repeats)) if repeats else None]
    return [season for season in dict.fromkeys(found) if season and 1 < season <= min(swings.shape[1] // 2, _MOST_LAGS)]


def _candidates(
    history: Panel, seasons: list[int], fit_until: int, shortest_season: int, delay: int
) -> Iterator[Balance]:
    periods = len(history.periods)
    for covariates in (1, 0) if history.covariates is not None else (1,):
        lags = partial(Lags, covariates=covariates, delay=delay)
        yield lags()
        for season in seasons:
            yield lags(outcomes=min(4 * season, periods, _MOST_LAGS), season=season)
        yield from (lags(outcomes=count, average=True) for count in (3, 7, 28) if count <= periods)
        yield lags(outcomes=2)
    for count in dict.fromkeys(season + 1 for season in seasons or [2]):
        if count + delay + 4 <= fit_until:
            yield learn_score(history.window(0, fit_until), lags=count, delay=delay, steps=0)
    for covariates in (1, 0) if history.covariates is not None else (1,):
        yield Forecast(season=shortest_season, covariates=covariates, delay=delay)


def _weights_ahead(rhythm: Rhythm, carryover: int, room: int) -> np.ndarray:
    """How the periods from a draw on count in its estimate. Of very many crossovers, those that have `room`."""
    if rhythm.span == 1:
        return np.ones(1 + carryover)
    pairs = max(1, room // (4 * rhythm.hold))
    offsets = np.arange(min(rhythm.span, 2 * rhythm.hold * pairs))
    return rhythm.signs(offsets) * (offsets % rhythm.hold >= min(carryover, rhythm.hold - 1))


def _sums_of_squares(history: Panel, design: Design, first: int, ahead: np.ndarray) -> _Fit:
    """How well its variables predict the outcomes `ahead` of a draw, so weighted, from period `first` on."""
    outcomes = history.outcomes[:_MOST_UNITS]
    strata = Strata.of(history.strata and history.strata[:_MOST_UNITS])
    members = np.ones((len(outcomes), 1)) if strata is None else strata.members
    stop = outcomes.shape[1] - len(ahead) + 1
    if stop < 2:
        raise InputError(
            f"A draw here covers {len(ahead)} periods, and the history has only {outcomes.shape[1]}. Give a longer "
            "history, or name the designs."
        )
    periods = range(max(1, min(first, stop - 1)), stop)

    left = []
    explained = []
    for period, balanced in zip(periods, _variables(history, design, periods), strict=True):
        target = outcomes[:, period : period + len(ahead)] @ ahead
        columns = np.column_stack([balanced, target])
        columns -= members @ (members.T @ columns / members.sum(0)[:, None])
        variables = columns[:, :-1] / np.maximum(np.abs(columns[:, :-1]).max(0), 1e-300)
        fitted = variables @ np.linalg.lstsq(variables, columns[:, -1])[0]
        left.append(np.square(columns[:, -1] - fitted).sum())
        explained.append(np.square(fitted).sum())
    return _Fit(np.array(left), np.array(explained), variables.shape[1])


def _variables(history: Panel, design: Design, periods: range) -> Iterator[np.ndarray]:
    """`(units, variables)`: what the design would balance in each of these periods."""
    outcomes = history.outcomes[:_MOST_UNITS].T
    lags = design.lags
    window = lags.window(len(outcomes), 0)
    timeline = Timeline.of_arrays(0, outcomes, history.covariates_by_period[..., :_MOST_UNITS])
    earlier = outcomes[: periods.start]
    calendar = history.periods[: periods.stop]
    fitted = forecast_fit.fit(forecast_fit.settled(design, earlier, calendar), earlier, calendar, len(periods))
    for place, period in enumerate(periods):
        past = timeline.state_at(window, period).visible(window).of_path(0)
        variables = np.asarray((lags.transform or as_they_are)(past))
        if fitted is None:
            yield variables
        else:
            read = fitted.weights.shape[-1]
            forecast = predict(fitted.at(place), last_rows(outcomes[: max(0, period - lags.delay)], read))
            yield np.column_stack([*forecast, variables[:, read:]])


def _best(base: Design, parts: dict[Balance, _Fit], panel: Panel) -> Design | None:
    units = len(panel.units)
    try:
        base.check_units(units)
        strata = Strata.of(panel.strata)
        first = phases_of(base, units)[0].design
        slots = None if first.halves and strata is None else slots_of(first, units, strata)
    except InputError:
        if base.blocked:
            return None
        raise
    size = min(units // (1 + base.blocked), 40)
    if slots:
        splits = slots.splits()
    else:
        splits = math.comb(size, size // 2) // 2
    possible = [rate for rate in _ACCEPTANCES if rate * splits >= _LEAST_ACCEPTED] or _ACCEPTANCES[:1]
    best = None
    least = math.inf
    for rate in [rate for rate in possible if rate <= 0.01] or possible[-1:]:
        for balance, (left, explained, count) in parts.items():
            half = count * (1 if base.shares else len(base.arm_names) - 1) / 2
            remaining = special.gammainc(half + 1, special.gammaincinv(half, rate)) / rate
            error = math.sqrt(left.sum() + remaining * explained.sum())
            if error < least * _needed_lead(base, balance, rate):
                best = replace(base, balance=balance, acceptance=rate)
                least = error
    return best


def _needed_lead(base: Design, balance: Balance, rate: float) -> float:
    """How far a candidate must cut the error of the best before it."""
    # A forecast is judged with less history than it will have, and that of a difference gains most from more.
    if base.crossovers and isinstance(balance, Forecast) and balance.season != 1:
        return _HEAD_START
    if rate < 0.01:
        return _WORTHWHILE
    if isinstance(balance, Forecast):
        return 1
    # A seasonal blend hedges between four guesses, and so wears well over a long experiment.
    return 1 if isinstance(balance, Lags) and balance.season else _WORTHWHILE


def _margin(design: Design, fit: _Fit) -> float:
    """One standard error of the noise that the judged periods show, as a share of it.

    A few quiet periods would otherwise promise too much. A forecast needs none: it is replayed with less history than
    it will have, which errs on the safe side already.
    """
    if design.forecast or not fit.left.any():
        return 0.0
    of_variance = fit.left.std() / fit.left.mean() / math.sqrt(len(fit.left))
    return min(float(of_variance) / 2, _MOST_MARGIN)


def _is_lost_in_noise(effect: float, fit: _Fit, units: int) -> bool:
    """The last treatment adds a variance of (effect / 2)**2 to the last outcome. That is all that blocks remove."""
    return bool((effect / 2) ** 2 < _NEGLIGIBLE * fit.left.mean() / min(units, _MOST_UNITS))
