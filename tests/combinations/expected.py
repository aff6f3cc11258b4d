"""What an analysis should find, in plain NumPy and one period at a time. Nothing here is shared with the package."""

import functools
from dataclasses import dataclass

import numpy as np

from tests.reference import launch_regression


@dataclass
class Facts:
    """An experiment as it happened. Arrays are `(units, periods)` unless they are the history's or the units'."""

    sales: np.ndarray
    visits: np.ndarray
    sales_history: np.ndarray
    visits_history: np.ndarray
    arms: np.ndarray  # as assigned; a period that drew nothing has the last ones again
    strata: np.ndarray
    silent: np.ndarray
    retired: np.ndarray
    skipped: np.ndarray  # (periods,)
    shares: np.ndarray  # (arms, periods)
    enrolled: np.ndarray

    def until(self, periods):
        kept = {
            name: values if "history" in name or name == "strata" else values[..., :periods]
            for name, values in vars(self).items()
        }
        return Facts(**kept)


@dataclass
class Question:
    arms: int
    hold: int
    carryover: int = 0
    adjust: bool = False
    ratio: bool = False
    unequal: bool = False
    scheme: bool = False
    spillover: bool = False
    forecast: bool = False
    crossovers: int | str = 0
    during: set | None = None  # the periods whose treatment is asked about, if not all
    beside: int | None = None  # the arm that is compared with, if not control

    @property
    def span(self):
        """The periods from one draw to the next."""
        return self.hold * (1000 if self.crossovers == "all" else 1 + self.crossovers)

    def age(self, period):
        """Of the latest outcome that a prediction of this period may use."""
        if self.crossovers:
            return 1 + period % self.span + self.stays * self.span
        return (1 + self.lags + self.stays) * self.hold

    def measures(self, period):
        is_settled = period % self.hold >= self.carryover % self.hold
        return is_settled and (not self.stays or (period >= self.span and period % self.span < self.hold))

    @property
    def paper(self):
        """Whether, without strata, it is one of the paper's two estimands."""
        is_plain = not (self.ratio or self.unequal or self.scheme)
        return self.arms == 2 and self.span == 1 and self.carryover < 2 and is_plain

    @property
    def stays(self):
        """Whether the units that kept their arm are compared."""
        if self.crossovers:
            return self.carryover >= self.hold
        return self.carryover == 1 and self.hold == 1 and not self.spillover

    @property
    def lags(self):
        """How many later draws' periods a draw is credited with."""
        return 0 if self.stays else self.carryover // self.hold


def reported(facts):
    """The sales and visits with short silences filled, and which of them count."""
    sales, visits = (
        np.hstack(pair) for pair in ((facts.sales_history, facts.sales), (facts.visits_history, facts.visits))
    )
    before, absent = facts.sales_history.shape[1], facts.silent | facts.retired
    counted = ~absent
    for unit, period in np.argwhere(facts.silent & ~facts.retired):
        others = ~absent[:, period]
        if facts.silent[unit].sum() <= 2 and facts.silent[:, period].mean() <= 0.25:
            counted[unit, period] = True
            for values in (sales, visits):
                last, now = values[:, before + period - 1], values[:, before + period]
                now[unit] = last[unit] * now[others].sum() / last[others].sum()
    return sales[:, before:], visits[:, before:], counted


def after_skips(facts, question):
    """The periods that a skip spoils."""
    spoiled = np.zeros(len(facts.skipped), bool)
    for period in np.flatnonzero(facts.skipped):
        if question.lags:
            first = period - period % question.hold
            spoiled[first : first + question.hold] = True
        else:
            spoiled[period : period + 1 + question.carryover] = True
    return spoiled


def after_joining(facts, question):
    """A unit counts once it was in every draw that a period is compared by."""
    reach = (question.lags + question.stays) * question.hold
    return np.column_stack([facts.enrolled[:, max(0, period - reach)] for period in range(len(facts.skipped))])


def weight_of(facts, question, arm, period):
    """One over the variance of a difference of means."""
    chances = facts.shares[:, period] * (facts.shares[:, period - question.hold] if question.stays else 1)
    own = min(chances[arm], chances[question.beside or arm])
    return own and 1 / (1 / chances[0] + 1 / own)


def predictions(values, history, cells, counted, age_in):
    """From each unit's value `age` periods before, without its effect, by a slope fitted on what is that old."""
    units, periods = values.shape
    history, age = history - history.mean(0), age_in(0)
    earlier, later = history[:, :-age], history[:, age:]
    prior = (earlier * later).sum() / (earlier**2).sum() if earlier.size else 1
    untreated = [*np.zeros((age, units)), *history.T]
    squares, products, predicted = np.zeros(periods), np.zeros(periods), np.zeros((units, periods))
    for period in range(periods):
        age = age_in(period)
        lagged, old = untreated[-age], slice(max(0, period - age + 1))
        ridge = 1e-5 + 1 / (units * max(period, 1))
        slope = prior + (products[old].sum() / squares[old].sum() / (1 + ridge) if squares[old].sum() > 1e-12 else 0)
        predicted[:, period] = slope * lagged
        untreated.append(slope * lagged)
        for cell in np.unique(cells[counted[:, period], period]):
            members = counted[:, period] & (cells[:, period] == cell)
            x, y = (each[members] - each[members].mean() for each in (lagged, values[:, period]))
            squares[period] += x @ x
            products[period] += x @ (y - prior * x)
            untreated[-1][members] += y - slope * x
    return predicted


def by_forecast(values, history, cells, counted, age_in, strata):
    """The same with a `Forecast` without a season.

    So short a history fits no weights: the forecast is half the last score and half the mean of the last seven. A
    period without scores has the unit's usual one, in which a period of the history counts half after 21 more.
    """
    deviations = history - history.mean(0)
    weights = 0.5 ** (np.arange(history.shape[1])[::-1] / 21)
    usual = deviations @ weights / (deviations.std(0) @ weights)
    units, periods = values.shape
    untreated = [*np.zeros((8 + age_in(0), units)), *history.T]
    predicted = np.zeros((units, periods))
    for period in range(periods):
        age = age_in(period)
        lags = np.array(untreated[len(untreated) - age - 7 : len(untreated) - age + 1])
        is_known = lags.std(1) > 1e-4 * lags.std(1).max()
        scores = [(lag - lag.mean()) / lag.std() if known else usual for lag, known in zip(lags, is_known, strict=True)]
        forecast, outcomes = scores[-1] / 2 + np.mean(scores[1:], 0) / 2, values[:, period].copy()
        present = counted[:, period]
        groups = [present & (cells[:, period] == cell) for cell in np.unique(cells[present, period])]
        for group in groups:
            outcomes[group] -= outcomes[group].mean()
        for stratum in np.unique(strata[present]):
            for series in (forecast, outcomes):
                series[strata == stratum] -= series[present & (strata == stratum)].mean()
        squares = [forecast[group].var() * group.sum() for group in groups]
        products = [(forecast[group] - forecast[group].mean()) @ outcomes[group] for group in groups]
        unit = np.mean(forecast[present] ** 2) if present.any() else 1
        common = sum(products) / (sum(squares) + 0.01 * unit)
        untreated.append(common * forecast)
        for group, square, product in zip(groups, squares, products, strict=True):
            predicted[group, period] = forecast[group] * (product + 0.2 * unit * common) / (square + 0.2 * unit)
            rest = (values - predicted)[group, period]
            untreated[-1][group] += rest - rest.mean()
    return predicted


def effect_and_level(facts, question, values, predicted, counted, arm, strata, links=None):
    """In these strata: the effect on `values`, and their mean without treatment. With `links`, under spillover."""
    periods, hold, lags = values.shape[1], question.hold, question.lags
    measured = list(filter(question.measures, range(periods)))
    terms = []

    def in_stratum(stratum, period, lag):
        """The difference, the mean of all, and how far that lies above the control's."""
        arms = facts.arms[:, period - period % hold - lag * hold]
        if links is not None:
            return by_regression(period, arms) if period >= lag * hold else None
        present = counted[:, period] & (facts.strata == stratum)
        compared = present & (arms == facts.arms[:, period - hold]) if question.stays else present
        control, treated = compared & (arms == 0), compared & (arms == arm)
        if period < lag * hold or not (control.any() and treated.any()):
            return None
        if question.during is not None and period - lag * hold not in question.during:
            return None
        rest = values[:, period] - predicted[:, period]
        overall = rest[compared].mean() + predicted[present, period].mean()
        return np.array(
            [rest[treated].mean() - rest[control].mean(), overall, rest[compared].mean() - rest[control].mean()]
        )

    def by_regression(period, arms):
        present, outcomes = counted[:, period], values[:, period]
        if len(set(arms[present])) < question.arms:
            return None
        fitted = launch_regression(outcomes, arms, question.arms, predicted[:, period], links, facts.strata, present)
        return np.array([fitted[1][arm - 1], outcomes[present].mean(), outcomes[present].mean() - fitted[2][0]])

    @functools.cache
    def by_period(lag):
        """The strata by the units that count. One that lacks a group in some periods goes by its others."""
        rows = {s: {t: row for t in measured if (row := in_stratum(s, t, lag)) is not None} for s in strata}
        rows = {stratum: own for stratum, own in rows.items() if own}
        usable = set().union(*rows.values())
        sizes = {s: {t: (counted[:, t] & (facts.strata == s)).sum() for t in usable} for s in rows}
        result = dict.fromkeys(usable, 0)
        for stratum, own in rows.items():
            weights = {t: sizes[stratum][t] / sum(each[t] for each in sizes.values()) for t in usable}
            mean = np.average(list(own.values()), 0, [weights[t] for t in own])
            share = sum(weights[t] for t in own) / sum(weights.values())
            for t in usable:
                result[t] += weights[t] * (mean + (own.get(t, mean) - mean) / share)
        return result

    for draw in range(measured[-1] // question.span + 1 - lags):
        by_lag = [
            [row for t, row in by_period(lag).items() if t // question.span == draw + lag] for lag in range(lags + 1)
        ]
        if all(by_lag) and (weight := weight_of(facts, question, arm, draw * question.span)):
            differences, overall, lifts = np.array([np.mean(rows, 0) for rows in by_lag]).T
            terms.append((differences.sum(), overall.mean() - lifts.sum(), weight * min(map(len, by_lag))))
    if not terms:
        return np.nan, np.nan
    effects, levels, weights = np.array(terms).T
    return np.average(effects, weights=weights), np.average(levels, weights=weights)


def analysis(facts, question, arm, stratum=None):
    """The estimate, the level without treatment, and their quotient."""
    sales, visits, counted = reported(facts)
    counted &= ~after_skips(facts, question) & after_joining(facts, question)
    strata = np.unique(facts.strata) if stratum is None else [stratum]
    # What is predicted is what the design balances: for a ratio, the residual from the history's own.
    usual = facts.sales_history.sum() / facts.visits_history.sum() * question.ratio
    residuals, nothing = sales - usual * visits, np.zeros_like(sales)
    paper = question.paper and len(np.unique(facts.strata)) == 1 and (facts.shares == 0.5).all()

    predicted = nothing
    if question.adjust:
        previous = np.pad(facts.arms, ((0, 0), (1, 0)))[:, :-1]
        cells = facts.arms + 2 * previous if paper and question.stays else facts.arms
        history = facts.sales_history - usual * facts.visits_history
        if question.forecast:
            predicted = by_forecast(residuals, history, cells, counted, question.age, facts.strata)
        else:
            predicted = predictions(residuals, history, cells, counted, question.age)

    effect, level = effect_and_level(facts, question, sales, predicted, counted, arm, strata)
    if paper:  # its estimands give the control group's own mean, also when they are adjusted
        level = effect_and_level(facts, question, sales, nothing, counted, arm, strata)[1]
    if question.ratio:
        more_visits, usual_visits = effect_and_level(facts, question, visits, nothing, counted, arm, strata)
        effect, level = (level + effect) / (usual_visits + more_visits) - level / usual_visits, level / usual_visits
    return {"estimate": effect, "level": level, "percentage": effect / level if level > 0 else np.nan}


def under_spillover(facts, question, arm, links, predicted):
    """The estimate and the level of a launch, given the forecasts."""
    sales, visits, counted = reported(facts)
    counted &= ~after_skips(facts, question)
    whole = [np.bincount(facts.strata).argmax()]  # any stratum that is always there stands for the one regression
    effect, level = effect_and_level(facts, question, sales, predicted, counted, arm, whole, links)
    if question.ratio:
        more_visits, usual_visits = effect_and_level(facts, question, visits, predicted, counted, arm, whole, links)
        effect, level = (level + effect) / (usual_visits + more_visits) - level / usual_visits, level / usual_visits
    return {"estimate": effect, "level": level}
