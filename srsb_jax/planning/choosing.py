"""The designs that `plan` tries by itself.

What to balance is chosen without simulating. If the variables explain a share R**2 of the outcome's variance across
units, rerandomization leaves 1 - (1 - v) R**2 of it, where v is the variance of their truncated imbalance (Morgan and
Rubin, 2012). That is added up over the later half of the history; a learned score is fitted to the earlier half.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from srsb_jax.design.lags import Lags
from srsb_jax.design.learning import learn_score
from srsb_jax.design.past import as_they_are
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.slots import slots_of
from srsb_jax.design.spec import Design
from srsb_jax.design.strata import Strata
from srsb_jax.errors import InputError
from srsb_jax.kernels.state import Timeline
from srsb_jax.labels import cycles_of, season_of
from srsb_jax.panel import Panel
from srsb_jax.simulation.cautions import hold_out_of_step

_ACCEPTANCES = (0.3, 0.1, 0.01, 0.001)
_LEAST_ACCEPTED = 30  # splits, so that the design keeps enough paths
_WORTHWHILE = 0.95  # a later candidate must cut the error this far, or its lead may be luck
_MOST_LAGS = 200
_MOST_JUDGED = 100
_MOST_UNITS = 5000


class Choice(NamedTuple):
    designs: dict[str, Design]  # a learned score in them has seen only the periods before `judged_from`
    judged_from: int


class _Fit(NamedTuple):
    """The sums of squares that some balancing variables leave and explain, and how many they are."""

    left: float
    explained: float
    variables: int


def choose(panel: Panel, base: Design, carryover: int, shortest: int) -> Choice:
    """Complete randomization, and the best balance with and without blocks for each hold that is worth trying."""
    history = panel.as_history()
    split = len(panel.periods) // 2
    seasons = _seasons(history)
    hold = hold_out_of_step(carryover, math.lcm(*seasons[:1], *cycles_of(panel.periods)))
    if base.hold == 1 and carryover and 3 * hold <= shortest:
        holds = {base.hold, hold}
    else:
        holds = {base.hold}
    designs = {"complete": base.unbalanced()}
    for hold in sorted(holds):
        if hold > 1:
            ahead = range(min(carryover, hold - 1), hold)
        else:
            ahead = range(carryover + 1)
        balances = _candidates(history, seasons, split if ahead == range(1) else 0)
        parts = {balance: _sums_of_squares(history, balance, split, ahead) for balance in balances}
        for blocked in (False, True):
            if design := _best(replace(base, hold=hold, blocked=blocked), parts, panel):
                name = design.name if hold == base.hold else f"{design.name}, held {hold}"
                designs[name] = design
    return Choice(designs, split)


def refitted(design: Design, panel: Panel) -> Design:
    """With its score, if it has one, fitted to the whole history, as `srsb start --learned-score` does it."""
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


def _candidates(history: Panel, seasons: list[int], fit_until: int) -> Iterator[Lags | LearnedScore]:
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


def _sums_of_squares(history: Panel, balance: Lags | LearnedScore, first: int, ahead: range) -> _Fit:
    """How well the variables predict the sum of the outcomes `ahead` of a draw, from period `first` on."""
    outcomes = history.outcomes[:_MOST_UNITS]
    lags = Design(balance=balance).lags
    window = lags.window(len(history.periods), 0)
    timeline = Timeline.of_arrays(0, outcomes.T, history.covariates_by_period[..., :_MOST_UNITS])
    strata = Strata.of(history.strata and history.strata[:_MOST_UNITS])
    members = np.ones((len(outcomes), 1)) if strata is None else strata.members

    stop = outcomes.shape[1] - ahead[-1]
    fit = _Fit(0.0, 0.0, 1)
    for period in range(max(1, min(first, stop - 1), stop - _MOST_JUDGED), stop):
        past = timeline.state_at(window, period).visible(window).of_path(0)
        target = outcomes[:, period + ahead[0] : period + ahead[-1] + 1].sum(1)
        columns = np.column_stack([(lags.transform or as_they_are)(past), target])
        columns -= members @ (members.T @ columns / members.sum(0)[:, None])
        variables = columns[:, :-1] / np.maximum(np.abs(columns[:, :-1]).max(0), 1e-300)
        fitted = variables @ np.linalg.lstsq(variables, columns[:, -1])[0]
        left = np.square(columns[:, -1] - fitted).sum()
        fit = _Fit(fit.left + left, fit.explained + np.square(fitted).sum(), variables.shape[1])
    return fit


def _best(base: Design, parts: dict[Lags | LearnedScore, _Fit], panel: Panel) -> Design | None:
    units = len(panel.units)
    try:
        base.check_units(units)
        slots = slots_of(base, units, Strata.of(panel.strata))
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
            error = math.sqrt(left + explained * special.gammainc(half + 1, special.gammaincinv(half, rate)) / rate)
            # A seasonal blend hedges between four guesses, and so wears best over a long experiment.
            hedged = isinstance(balance, Lags) and balance.season and rate >= 0.01
            if error < least * (1 if hedged else _WORTHWHILE):
                best = replace(base, balance=balance, acceptance=rate)
                least = error
    return best
