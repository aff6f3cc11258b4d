"""From an experiment's period estimates to each arm's effect: overall, and on a ratio's numerator."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.aliases import Json, Seed
from srsb_jax.data.metric import DecisionRule
from srsb_jax.engine.layout import Replications
from srsb_jax.estimators.contrasts import Series, unweighted
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.intervals import Effect, quotient_interval
from srsb_jax.estimators.variance import average, cosine_error
from srsb_jax.inference.findings import Capping, Estimate, OfRatio, Setup
from srsb_jax.inference.observed import Observed
from srsb_jax.simulation.imputing import counted_cells, skipped_periods


class Question(NamedTuple):
    """The options of `analyze`."""

    estimation: Estimation
    method: str
    replays: Replications
    seed: Seed
    horizon: int | None
    sequential: bool | None
    rule: DecisionRule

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
        excluded = np.asarray((~panel.counted & panel.taking_part)[:, panel.counted.any(0)].any(1))
    thresholds = np.where(np.isfinite(balance.threshold), balance.threshold, 0).sum(-1)
    return Setup(
        design=observed.design,
        outcome=panel.columns.outcome if estimator.method.of_numerator else panel.metric_name,
        ratio=observed.series.numerator is not None and not estimator.method.of_numerator,
        denominator=panel.columns.denominator,
        units=len(panel.units),
        excluded_units=tuple(panel.units[unit] for unit in np.flatnonzero(excluded)),
        capping=_capping(observed),
        phases=_phases(observed),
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


def _phases(observed: Observed) -> tuple[Json, ...]:
    """Those that have begun, unless there is only one."""
    panel = observed.panel
    rows = tuple(
        {
            "since": panel.periods[phase.first],
            "periods": len(panel.periods[phase.periods]),
            "units": int(panel.taking_part[:, phase.first].sum()),
            "shares": phase.shares,
        }
        for phase in observed.draws.phases
        if phase.first < len(panel.periods)
    )
    return rows if len(rows) > 1 else ()


def _capping(observed: Observed) -> Capping | None:
    """In the cells that count."""
    panel = observed.panel
    if panel.cap is None or panel.above_cap is None:
        return None
    assert panel.assignments is not None
    weights = counted_cells(panel, observed.estimand).astype(float)
    if panel.counts is not None:
        weights *= panel.counts[:, -len(panel.periods) :]
    taken = weights * panel.above_cap
    before = weights * panel.outcomes + taken

    def share(cells: np.ndarray | slice) -> float:
        return float(taken[cells].sum() / before[cells].sum()) if before[cells].sum() > 0 else np.nan

    return Capping(
        cap=panel.cap,
        cells=int(np.count_nonzero(taken)),
        amount=float(taken.sum()),
        share=share(slice(None)),
        share_by_arm={name: share(panel.assignments == arm) for arm, name in enumerate(observed.design.arm_names)},
    )


def estimate_of(observed: Observed, question: Question, arm: int) -> Estimate:
    """`arm` counts from 0 for the first after control."""
    estimand = observed.estimand
    effect = effect_of(observed, question, observed.series, arm)
    estimates = observed.series.estimates[arm, 0]
    weights = np.isfinite(estimates).astype(float)
    if observed.series.weights is not None:
        weights = observed.series.weights[arm, 0]
        estimates = unweighted(estimates, weights)

    def by_period(by_draw: np.ndarray) -> np.ndarray:
        values = np.full(len(observed.panel.periods), np.nan)
        values[estimand.places(len(values))] = by_draw
        return values

    name = observed.design.arm_names[arm + 1]
    return Estimate(
        name=name,
        arm=name,
        estimate=effect.value,
        std_error=effect._replace(is_sequential=False).std_error,
        control_mean=effect.control_mean,
        period_estimates=by_period(estimates),
        period_weights=by_period(weights / np.nansum(weights)) if observed.design.phases else None,
        series=effect,
        shared_series=_beside_other_arms(observed, question, arm),
    )


def effect_of(observed: Observed, question: Question, series: Series, arm: int) -> Effect:
    """An arm that was dropped has a shorter series."""
    estimand = observed.estimand
    stop = None
    if series.weights is not None:
        stop = 1 + int(np.flatnonzero(np.isfinite(series.weights[arm, 0])).max(initial=0))
    estimates = series.estimates[arm, :, :stop]
    has_t_interval = observed.design.has_t_interval
    error = cosine_error(estimates, estimand.dependent)
    effect = Effect(
        estimates=estimates[0],
        control=series.control[arm, 0, :stop],
        dependent=estimand.dependent,
        error=error if has_t_interval else error._replace(value=np.array([np.nan])),
        planned=None if question.horizon is None else len(estimand.places(question.horizon)),
        is_sequential=question.is_sequential(observed),
        has_t_interval=has_t_interval,
    )
    if observed.estimator.variance.kind != "cosine":
        return effect._replace(papers_error=observed.estimator.standard_error(estimates, observed.trace))
    return effect


def _beside_other_arms(observed: Observed, question: Question, arm: int) -> dict[str, Effect]:
    """Under phases, by each other arm's name: on the periods that the two have in common, with the same weights.

    Otherwise a change of the outcome over time would pass for a difference between them.
    """
    contrasts = observed.estimator.contrasts()
    if contrasts.precisions is None:
        return {}
    totals = observed.trace[observed.job.program.recorders[0]]
    found = {}
    for other, name in enumerate(observed.design.arm_names[1:]):
        if other != arm:
            shared = np.broadcast_to(contrasts.precisions[[arm, other]].min(0), contrasts.precisions.shape)
            series = replace(contrasts, precisions=shared).series(totals)
            found[name] = effect_of(observed, question, series._replace(weights=None), arm)
    return found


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
