"""From an experiment's period estimates to each arm's effect: overall, by stratum, and on a ratio's numerator."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.aliases import Seed
from srsb_jax.engine.layout import Replications
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.intervals import Effect, quotient_interval
from srsb_jax.estimators.variance import average, cosine_error
from srsb_jax.inference.findings import Estimate, OfRatio, Setup, Stratum
from srsb_jax.inference.observed import Observed
from srsb_jax.output.result import Named
from srsb_jax.simulation.imputing import skipped_periods


class Question(NamedTuple):
    """The options of `analyze`."""

    estimation: Estimation
    method: str
    replays: Replications
    seed: Seed
    horizon: int | None
    sequential: bool | None

    def is_sequential(self, observed: Observed) -> bool:
        """Whether this is another look than the one at the planned end."""
        if self.sequential is not None:
            return self.sequential
        if self.horizon is None:
            return False
        skipped = skipped_periods(observed.panel)
        # A table may end with a pause, but one that is longer than any before it is an early stop.
        longest_pause = max(np.diff(np.flatnonzero(np.r_[True, ~skipped, True]))) - 1
        pause = observed.idle_after if observed.idle_after <= max(1, longest_pause) else 0
        return not (len(skipped) <= self.horizon <= len(skipped) + pause or self.horizon == (~skipped).sum())


def setup_of(observed: Observed, question: Question) -> Setup:
    panel = observed.panel
    estimator = observed.estimator
    balance = observed.balance
    excluded = np.zeros(len(panel.units), bool)
    if panel.counted is not None:
        excluded = np.asarray(~panel.counted[:, panel.counted.any(0)].all(1))
    thresholds = np.where(np.isfinite(balance.threshold), balance.threshold, 0).sum(-1)
    return Setup(
        design=observed.design,
        outcome=panel.columns.outcome if estimator.method.of_numerator else panel.metric_name,
        ratio=observed.series.numerator is not None and not estimator.method.of_numerator,
        denominator=panel.columns.denominator,
        units=len(panel.units),
        excluded_units=tuple(panel.units[unit] for unit in np.flatnonzero(excluded)),
        period_labels=panel.periods,
        distances=np.asarray(balance.distance).sum(-1),
        thresholds=np.where(thresholds > 0, thresholds, np.inf),
        accepted=np.asarray(balance.accepted.all(-1)),
        estimand=estimator.estimand.name,
        is_launch_effect=estimator.estimand.is_launch_effect,
        carryover=estimator.estimand.carryover,
        spillover=observed.estimation.spillover,
        weights=estimator.method.weights,
        adjust=estimator.method.adjust,
        variance=estimator.variance.kind,
        level=estimator.hypothesis.level,
        horizon=question.horizon,
        seed=question.seed,
    )


def estimate_of(observed: Observed, question: Question, arm: int) -> Estimate:
    """`arm` counts from 0 for the first after control."""
    estimand = observed.estimand
    estimates = observed.series.estimates[arm]
    has_t_interval = observed.design.has_t_interval
    error = cosine_error(estimates, estimand.dependent)
    effect = Effect(
        estimates=estimates[0],
        control=observed.series.control[arm, 0],
        dependent=estimand.dependent,
        error=error if has_t_interval else error._replace(value=np.array([np.nan])),
        planned=None if question.horizon is None else len(estimand.places(question.horizon)),
        is_sequential=question.is_sequential(observed),
        has_t_interval=has_t_interval,
    )
    if observed.estimator.variance.kind != "cosine":
        effect = effect._replace(papers_error=observed.estimator.standard_error(estimates, observed.trace))
    by_period = np.full(len(observed.panel.periods), np.nan)
    by_period[estimand.places(len(by_period))] = effect.estimates
    name = observed.design.arm_names[arm + 1]
    return Estimate(
        name=name,
        arm=name,
        estimate=effect.value,
        std_error=effect._replace(is_sequential=False).std_error,
        control_mean=effect.control_mean,
        period_estimates=by_period,
        series=effect,
    )


def of_ratio(observed: Observed, arm: int, effect: Effect) -> OfRatio:
    """The effect on the numerator by unit and period, and that over the effect on the denominator."""
    series = observed.series
    if series.numerator is None:
        return OfRatio()
    hypothesis = observed.estimator.hypothesis
    gained = effect.with_estimates(series.numerator[arm, 0])
    figures = OfRatio(numerator_effect=gained.value, numerator_interval=gained.interval(hypothesis))
    if series.second is None or observed.panel.counts is not None:
        return figures
    spent = series.second[arm, 0]
    interval = quotient_interval(gained.estimates, spent, effect.dependent, effect.multiplier(hypothesis))
    return replace(
        figures,
        incremental_return=float(gained.value / (average(spent) or np.nan)),
        incremental_return_interval=interval,
    )


def by_stratum(observed: Observed, arm: int, effect: Effect) -> Named[Stratum]:
    strata = observed.estimator.data.strata
    if strata is None:
        return Named()
    hypothesis = observed.estimator.hypothesis

    def within(code: int) -> Stratum:
        series = observed.job.series(observed.trace, stratum=code)
        own = effect.with_estimates(series.estimates[arm, 0])._replace(control=series.control[arm, 0])
        return Stratum(
            name=str(strata.names[code]),
            units=int((strata.codes == code).sum()),
            estimate=own.value,
            std_error=own.std_error,
            interval=own.interval(hypothesis),
            relative_effect=own.relative_value,
            relative_interval=own.relative_interval(hypothesis),
        )

    return Named(map(within, range(len(strata.names))))
