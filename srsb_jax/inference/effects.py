"""One arm against control: every interval and p-value of an analysis, from the period estimates."""

from typing import Any, NamedTuple

import numpy as np

from srsb_jax.aliases import Seed
from srsb_jax.engine.replications import Replications
from srsb_jax.estimators.contrasts import Series
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.intervals import quotient_interval, sequential_multiplier, sequential_p_value
from srsb_jax.estimators.trust import level_for_each
from srsb_jax.estimators.variance import StandardError, average, cosine_error
from srsb_jax.inference.effect_by_lag import effect_by_lag
from srsb_jax.inference.findings import Part, Stratum, Verdict
from srsb_jax.inference.launch import Parts, launch_total
from srsb_jax.inference.observed import Observed
from srsb_jax.inference.randomization import RandomizationTest
from srsb_jax.inference.results import Analysis
from srsb_jax.output.figures import Interval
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


class _Intervals(NamedTuple):
    """Makes an arm's intervals from the cosine variance. The arrays are `(draws,)`."""

    estimates: np.ndarray
    control: np.ndarray
    dependent: bool
    error: StandardError
    planned: int | None  # period estimates at the horizon

    def fixed(self, level: float) -> float:
        """Standard errors in half of the interval of one look."""
        return float(self.error.multiplier(level)[0])

    def any_look(self, level: float) -> float:
        return float(sequential_multiplier(self.error, len(self.estimates), self.planned, level)[0])

    def p_value_at_any_look(self) -> float:
        return sequential_p_value(self.error, float(average(self.estimates)), len(self.estimates), self.planned)

    def absolute(self, multiplier: float) -> Interval:
        half_width = multiplier * float(self.error.value[0]) if np.isfinite(multiplier) else np.inf
        return _around(float(average(self.estimates)), half_width)

    def relative(self, multiplier: float) -> Interval:
        if not average(self.control) > 0:
            return np.nan, np.nan
        return quotient_interval(self.estimates, self.control, self.dependent, multiplier)


def effect_of(
    observed: Observed,
    question: Question,
    arm: int,
    test: RandomizationTest | None,
    exact: Interval | None,
    parts: Parts | None,
) -> Analysis:
    """With a `test`, the p-value is that test's, and the interval is the `exact` one if there is one."""
    level = observed.estimator.level
    estimate = observed.estimate(arm)
    error = observed.estimator.standard_error(observed.series.estimates[arm], observed.trace)
    intervals = _intervals(observed, observed.series, question, arm)
    control_mean = float(average(intervals.control))
    arms = len(observed.design.arm_names) - 1

    interval = exact or _around(estimate, error.half_width(level)[0])
    relative = intervals.relative(intervals.fixed(level))
    if (exact or observed.estimator.variance.kind != "cosine") and control_mean > 0:
        relative = _as_shares(interval, estimate, control_mean, observed.design.arm_shares[1])
    p_value = test.p_value if test else float(error.p_value(np.array(estimate))[0])
    is_sequential = question.is_sequential(observed)
    verdict = _verdict(intervals, Verdict(False, "fixed", interval, relative), p_value, level, arms, is_sequential)
    multiplier = intervals.any_look(level) if is_sequential else intervals.fixed(level)
    if is_sequential:
        relative = intervals.relative(multiplier)
    simultaneous = verdict.interval if is_sequential or arms > 1 else interval
    by_lag = effect_by_lag(observed, arm)
    total = launch_total(observed, arm, verdict.interval)
    verdict_p_value = intervals.p_value_at_any_look() if is_sequential else p_value
    return Analysis(
        estimate=estimate,
        std_error=float(error.value[0]),
        interval=interval,
        p_value=test.p_value if test else verdict_p_value,
        fixed_p_value=p_value,
        verdict_p_value=verdict_p_value,
        p_value_mc_error=test.p_value_mc_error if test else None,
        method="randomization" if test else "wald",
        interval_method="randomization" if exact else "wald",
        control_mean=control_mean,
        null_distribution=test.null_distribution if test else None,
        relative_interval=relative,
        sequential_interval=intervals.absolute(intervals.any_look(level)),
        simultaneous_interval=simultaneous,
        adjusted_p_value=verdict_p_value,
        verdict=verdict,
        carryover_p_value=float(np.minimum(1, arms * by_lag.p_value)),
        lag_estimates=by_lag.estimates,
        lag_std_errors=by_lag.std_errors,
        lag_half_widths=by_lag.half_widths,
        carryover_needed=by_lag.last - observed.design.hold + 1,
        total_effect=total.effect,
        total_interval=total.interval,
        measured_periods=total.periods,
        strata=_by_stratum(observed, question, arm),
        **_incremental_return(observed, arm, multiplier),
        **_effect_on_numerator(observed, arm, multiplier),
        **_by_part(observed, question, parts, arm, control_mean),
        **_by_period(observed, arm),
        **_settings(observed, question, arm),
    )


def _intervals(observed: Observed, series: Series, question: Question, arm: int) -> _Intervals:
    estimand = observed.estimand
    estimates = series.estimates[arm]
    planned = None if question.horizon is None else len(estimand.places(question.horizon))
    error = cosine_error(estimates, estimand.dependent)
    return _Intervals(estimates[0], series.control[arm, 0], estimand.dependent, error, planned)


def _verdict(
    intervals: _Intervals, fixed: Verdict, p_value: float, level: float, arms: int, is_sequential: bool
) -> Verdict:
    level = level_for_each(level, arms)
    if is_sequential:
        multiplier = intervals.any_look(level)
        lower, upper = intervals.absolute(multiplier)
        return Verdict(not lower <= 0 <= upper, "sequential", (lower, upper), intervals.relative(multiplier))
    significant = bool(p_value <= 1 - level)
    if arms == 1:
        return fixed._replace(significant=significant)
    multiplier = intervals.fixed(level)
    return Verdict(significant, "simultaneous", intervals.absolute(multiplier), intervals.relative(multiplier))


def _as_shares(interval: Interval, estimate: float, control_mean: float, treated_share: float) -> Interval:
    """An effect above the estimate means that the control group happened to be the higher one."""

    def share(effect: float) -> float:
        if not np.isfinite(effect):
            return effect
        return effect / max(control_mean - treated_share * (effect - estimate), 1e-300)

    return share(interval[0]), share(interval[1])


def _around(estimate: float, half_width: float) -> Interval:
    half_width = np.inf if np.isnan(half_width) else float(half_width)
    return estimate - half_width, estimate + half_width


def _incremental_return(observed: Observed, arm: int, multiplier: float) -> dict[str, Any]:
    """The effect on a ratio's numerator over that on its denominator."""
    series = observed.series
    if series.numerator is None or series.second is None or observed.panel.counts is not None:
        return {"incremental_return": None, "incremental_return_interval": None}
    gained = series.numerator[arm, 0]
    spent = series.second[arm, 0]
    return {
        "incremental_return": float(average(gained) / (average(spent) or np.nan)),
        "incremental_return_interval": quotient_interval(gained, spent, observed.estimand.dependent, multiplier),
    }


def _effect_on_numerator(observed: Observed, arm: int, multiplier: float) -> dict[str, Any]:
    """For a ratio, by unit and period."""
    numerator = observed.series.numerator
    if numerator is None:
        return {}
    error = cosine_error(numerator[arm], observed.estimand.dependent).value[0]
    effect = float(average(numerator[arm, 0]))
    half_width = multiplier * error if np.isfinite(multiplier) else np.inf
    return {"numerator_effect": effect, "numerator_interval": _around(effect, half_width)}


def _by_part(
    observed: Observed, question: Question, parts: Parts | None, arm: int, control_mean: float
) -> dict[str, Any]:
    """The two parts of a launch's effect, and the test of the neighbours' part."""
    if parts is None:
        return {}
    level = observed.estimator.level
    planned = None if question.horizon is None else len(observed.estimand.places(question.horizon))

    def of(name: str, estimates: np.ndarray) -> Part:
        error = cosine_error(estimates[None], parts.dependent)
        intervals = _Intervals(estimates, estimates, parts.dependent, error, planned)
        multiplier = intervals.any_look(level) if question.is_sequential(observed) else intervals.fixed(level)
        estimate = float(average(estimates))
        relative = estimate / control_mean if control_mean > 0 else np.nan
        return Part(name, estimate, float(error.value[0]), intervals.absolute(multiplier), relative)

    error = cosine_error(parts.neighbours[arm][None], parts.dependent)
    # Differences at the level of the regression's rounding, as in data without noise, are no evidence.
    error = error._replace(value=np.maximum(error.value, 1e-4 * abs(average(parts.direct[arm]))))
    p_value = error.p_value(average(parts.neighbours[arm]))[0]
    return {
        "parts": Named([of("direct", parts.direct[arm]), of("neighbours", parts.neighbours[arm])]),
        "spillover_p_value": float(np.minimum(1, len(parts.direct) * p_value)),
    }


def _by_period(observed: Observed, arm: int) -> dict[str, Any]:
    balance = observed.balance
    estimates = np.full(len(observed.panel.periods), np.nan)
    estimates[observed.estimand.places(len(estimates))] = observed.series.estimates[arm, 0]
    thresholds = np.where(np.isfinite(balance.threshold), balance.threshold, 0).sum(-1)
    return {
        "period_labels": observed.panel.periods,
        "period_estimates": estimates,
        "distances": np.asarray(balance.distance).sum(-1),
        "thresholds": np.where(thresholds > 0, thresholds, np.inf),
        "accepted": np.asarray(balance.accepted.all(-1)),
    }


def _settings(observed: Observed, question: Question, arm: int) -> dict[str, Any]:
    """What was analyzed, and how."""
    panel = observed.panel
    estimator = observed.estimator
    excluded = np.zeros(len(panel.units), bool)
    if panel.counted is not None:
        excluded = np.asarray(~panel.counted[:, panel.counted.any(0)].all(1))
    return {
        "level": estimator.level,
        "variance": estimator.variance.kind,
        "design": observed.design,
        "estimand": estimator.estimand.name,
        "is_launch_effect": estimator.estimand.is_launch_effect,
        "carryover": estimator.estimand.carryover,
        "weights": estimator.method.weights,
        "spillover": observed.estimation.spillover,
        "adjust": estimator.method.adjust,
        "seed": question.seed,
        "horizon": question.horizon,
        "outcome": panel.columns.outcome if estimator.method.of_numerator else panel.metric_name,
        "ratio": observed.series.numerator is not None and not estimator.method.of_numerator,
        "denominator": panel.columns.denominator,
        "units": len(panel.units),
        "excluded_units": tuple(panel.units[unit] for unit in np.flatnonzero(excluded)),
        "name": observed.design.arm_names[arm + 1],
        "arm": observed.design.arm_names[arm + 1],
        "warnings": (),
    }


def _by_stratum(observed: Observed, question: Question, arm: int) -> Named[Stratum]:
    strata = observed.estimator.data.strata
    if strata is None:
        return Named()

    def within(code: int) -> Stratum:
        intervals = _intervals(observed, observed.job.series(observed.trace, stratum=code), question, arm)
        level = observed.estimator.level
        multiplier = intervals.any_look(level) if question.is_sequential(observed) else intervals.fixed(level)
        estimate = float(average(intervals.estimates))
        control_mean = float(average(intervals.control))
        return Stratum(
            name=str(strata.names[code]),
            units=int((strata.codes == code).sum()),
            estimate=estimate,
            std_error=float(intervals.error.value[0]),
            interval=intervals.absolute(multiplier),
            relative_effect=estimate / control_mean if control_mean > 0 else np.nan,
            relative_interval=intervals.relative(multiplier),
        )

    return Named(map(within, range(len(strata.names))))
