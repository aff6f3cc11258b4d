"""The designs that `plan` tries by itself.

What to balance is chosen without simulating. If the variables explain a share R**2 of the outcome's variance across
units, rerandomization leaves 1 - (1 - v) R**2 of it, where v is the variance of their truncated imbalance (Morgan and
Rubin, 2012). That is added up over the history's last periods, at most half of it. A forecast or a learned score is
fitted only to periods before them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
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
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.slots import slots_of
from srsb_jax.design.spec import Design
from srsb_jax.design.standardizing import last_rows
from srsb_jax.errors import InputError
from srsb_jax.kernels.state import Timeline
from srsb_jax.simulation.cautions import hold_out_of_step
from srsb_jax.simulation.compare import complete_among

_ACCEPTANCES = (0.3, 0.1, 0.01, 0.001)
_LEAST_ACCEPTED = 30  # splits, so that the design keeps enough paths
_WORTHWHILE = 0.95  # a later candidate must cut the error this far, or its lead may be luck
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


def choose(panel: Panel, base: Design, carryover: int, shortest: int, effect: float = math.inf) -> Choice:
    """Complete randomization, and the best balance with and without blocks for each hold that is worth trying.

    Given the `effect` on a typical unit, blocks are left out where they have nothing to gain.
    """
    history = panel.as_history()
    split = len(panel.periods) // 2
    seasons = _seasons(history)
    hold = hold_out_of_step(carryover, math.lcm(*seasons[:1], *cycles_of(panel.periods)))
    if base.hold == 1 and carryover and 3 * hold <= shortest:
        holds = {base.hold, hold}
    else:
        holds = {base.hold}
    season = find_season(history.outcomes.T, history.periods)
    judged = max(split, len(panel.periods) - max(_JUDGED, 7 * season))
    designs = {"complete": base.unbalanced()}
    margins = []
    for hold in sorted(holds):
        if hold > 1:
            ahead = range(min(carryover, hold - 1), hold)
        else:
            ahead = range(carryover + 1)
        balances = _candidates(history, seasons, split if ahead == range(1) else 0, season)
        parts = {each: _sums_of_squares(history, Design(balance=each, hold=hold), judged, ahead) for each in balances}
        for blocked in (False, True):
            if design := _best(replace(base, hold=hold, blocked=blocked), parts, panel):
                name = design.name if hold == base.hold else f"{design.name}, held {hold}"
                designs[name] = design
                fit = parts[cast(Balance, design.balance)]
                margins.append(_margin(design, fit))
                if design.forecast and not carryover and _is_lost_in_noise(effect, fit, len(panel.units)):
                    break  # without trying blocks
    forecast = next((design.forecast for design in designs.values() if design.forecast), None)
    if forecast or season > 1:  # for regression adjustment to subtract
        designs["complete"] = replace(designs["complete"], balance=forecast or Forecast(season=season))
    return Choice(designs, split, max(margins))


def choose_for(history: Panel, base: Design, carryover: int, periods: int) -> dict[str, Design]:
    """The same designs, ready to run after the `history`."""
    designs = choose(history, base, carryover, periods).designs
    return {name: refitted(design, history) for name, design in designs.items()}


def refitted(design: Design, panel: Panel) -> Design:
    """With its score, if it has one, fitted to the whole history, as the command that starts it will."""
    if not isinstance(design.balance, LearnedScore):
        return design
    return replace(design, balance=learn_score(panel, lags=int(design.balance.lags.outcomes), steps=0))


def _seasons(history: Panel) -> list[int]:
    """The calendar's cycle, and the lag at which the units' own swings repeat most."""
    swings = history.outcomes[:_MOST_UNITS] - history.outcomes[:_MOST_UNITS].mean(0)
    changes = np.diff(swings)
    longest = min(swings.shape[1] // 3, _MOST_LAGS)
    repeats = [(changes[:, lag:] * changes[:, :-lag]).sum() for lag in range(2, longest + 1)]
    found = [season_of(history.periods), 2 + int(np.argmax(repeats)) if repeats else None]
    return [season for season in dict.fromkeys(found) if season and 1 < season <= min(swings.shape[1] // 2, _MOST_LAGS)]


def _candidates(history: Panel, seasons: list[int], fit_until: int, shortest_season: int) -> Iterator[Balance]:
    periods = len(history.periods)
    for covariates in (1, 0) if history.covariates is not None else (1,):
        yield Lags(covariates=covariates)
        for season in seasons:
            yield Lags(outcomes=min(4 * season, periods, _MOST_LAGS), season=season, covariates=covariates)
        yield from (
            Lags(outcomes=count, average=True, covariates=covariates) for count in (3, 7, 28) if count <= periods
        )
        yield Lags(outcomes=2, covariates=covariates)
    for lags in dict.fromkeys(season + 1 for season in seasons or [2]):
        if lags + 4 <= fit_until:
            yield learn_score(history.window(0, fit_until), lags=lags, steps=0)
    for covariates in (1, 0) if history.covariates is not None else (1,):
        yield Forecast(season=shortest_season, covariates=covariates)


def _sums_of_squares(history: Panel, design: Design, first: int, ahead: range) -> _Fit:
    """How well its variables predict the sum of the outcomes `ahead` of a draw, from period `first` on."""
    outcomes = history.outcomes[:_MOST_UNITS]
    strata = Strata.of(history.strata and history.strata[:_MOST_UNITS])
    members = np.ones((len(outcomes), 1)) if strata is None else strata.members
    stop = outcomes.shape[1] - ahead[-1]
    periods = range(max(1, min(first, stop - 1)), stop)

    left = []
    explained = []
    for period, balanced in zip(periods, _variables(history, design, periods), strict=True):
        target = outcomes[:, period + ahead[0] : period + ahead[-1] + 1].sum(1)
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
            read = fitted.weights.shape[1]
            forecast = predict(fitted.at(place), last_rows(outcomes[:period], read))
            yield np.column_stack([forecast, variables[:, read:]])


def _best(base: Design, parts: dict[Balance, _Fit], panel: Panel) -> Design | None:
    units = len(panel.units)
    try:
        base.check_units(units)
        strata = Strata.of(panel.strata)
        slots = None if base.halves and strata is None else slots_of(base, units, strata)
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
            if error < least * _needed_lead(balance, rate):
                best = replace(base, balance=balance, acceptance=rate)
                least = error
    return best


def _needed_lead(balance: Balance, rate: float) -> float:
    """How far a candidate must cut the error of the best before it."""
    if rate < 0.01:
        return _WORTHWHILE
    if isinstance(balance, Forecast):  # it is judged with less history than it will have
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
