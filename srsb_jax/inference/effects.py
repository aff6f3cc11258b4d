"""One arm against control: every interval and p-value of an analysis, from the terms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.aliases import Seed
from srsb_jax.design.slots import Strata
from srsb_jax.engine.replications import Replications
from srsb_jax.estimators.estimands import average
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.general import General
from srsb_jax.estimators.intervals import quotient_interval, sequential_multiplier
from srsb_jax.estimators.variance import Spread, Variance
from srsb_jax.inference.analysis import Analysis, Interval, Stratum, Verdict
from srsb_jax.inference.effect_by_lag import effect_by_lag
from srsb_jax.inference.observed import Observed
from srsb_jax.inference.randomization import RandomizationTest
from srsb_jax.result import Named


class Question(NamedTuple):
    """The options of `analyze`."""

    estimation: Estimation
    method: str
    paths: Replications
    seed: Seed
    horizon: int | None
    sequential: bool | None

    def is_sequential(self, periods: int) -> bool:
        if self.sequential is None:
            return self.horizon not in (None, periods)
        return self.sequential


def effect_of(
    observed: Observed, question: Question, arm: int, test: RandomizationTest | None, exact: Interval | None
) -> Analysis:
    """With a `test`, the p-value is that test's, and the interval is the `exact` one if there is one."""
    panel = observed.panel
    design = observed.design
    (estimand, variance, level) = observed.estimation
    terms = observed.series.terms[arm]
    control = observed.series.control[arm]
    estimate = observed.estimate(arm)
    spread = observed.job.spread(terms, observed.trace)
    cosine = Variance()(terms, estimand.dependent, None)
    base = float(average(control)[0])
    arms = len(design.arm_names) - 1
    if question.horizon is None:
        planned = None
    else:
        planned = len(estimand.places(question.horizon))
    together = 1 - (1 - level) / arms  # Bonferroni's

    def fixed(level: float) -> float:
        return float(Spread(np.ones(1), cosine.freedom).half_width(level)[0])

    def any_look(level: float) -> float:
        return float(sequential_multiplier(cosine.freedom, terms.shape[1], planned, level)[0])

    def both(multiplier: float) -> tuple[Interval, Interval]:
        if np.isfinite(multiplier):
            half = multiplier * float(cosine.std_error[0])
        else:
            half = np.inf
        relative = quotient_interval(terms[0], control[0], estimand.dependent, multiplier)
        return _around(estimate, half), relative if base > 0 else (np.nan, np.nan)

    interval = exact or _around(estimate, spread.half_width(level)[0])
    relative = both(fixed(level))[1]
    if (exact or variance.kind != "cosine") and base > 0:
        # An effect above the estimate means that the control group happened to be the higher one.
        relative = tuple(
            end / max(base - design.arm_shares[1] * (end - estimate), 1e-300) if np.isfinite(end) else end
            for end in interval
        )  # type: ignore[assignment]
    if test:
        p_value = test.p_value
    else:
        p_value = float(spread.p_value(np.array(estimate))[0])
    verdict = Verdict(bool(p_value <= 1 - level), "fixed", interval, relative)
    if question.is_sequential(len(panel.periods)):
        ends = both(any_look(together))
        verdict = Verdict(not ends[0][0] <= 0 <= ends[0][1], "sequential", *ends)
    elif arms > 1:
        verdict = Verdict(bool(p_value <= 1 - together), "simultaneous", *both(fixed(together)))

    gained = observed.series.numerator
    spent = observed.series.second
    gain = None
    gain_interval = None
    if gained is not None and spent is not None and panel.counts is None:
        gain_interval = quotient_interval(
            gained[arm, 0],
            spent[arm, 0],
            estimand.dependent,
            (any_look if verdict.kind == "sequential" else fixed)(level),
        )
        gain = float(average(gained[arm, 0]) / (average(spent[arm, 0]) or np.nan))
    by_period = np.full(len(panel.periods), np.nan)
    balance = observed.balance
    by_lag = effect_by_lag(observed, arm)
    by_period[estimand.places(len(by_period))] = terms[0]
    thresholds = np.where(np.isfinite(balance.threshold), balance.threshold, 0).sum(-1)
    if panel.counted is None:
        counted = np.ones((1, len(panel.units)), bool)
    else:
        counted = panel.counted.T
    return Analysis(
        estimate=estimate,
        std_error=float(spread.std_error[0]),
        interval=interval,
        p_value=p_value,
        p_value_mc_error=test.p_value_mc_error if test else None,
        level=level,
        method="randomization" if test else "wald",
        interval_method="randomization" if exact else "wald",
        variance=variance.kind,
        design=design,
        carryover=estimand.carryover,
        weights=estimand.weights,
        adjust=estimand.adjust,
        seed=question.seed,
        outcome=panel.columns.outcome if estimand.of_numerator else panel.metric_name,
        units=len(panel.units),
        control_mean=base,
        period_labels=panel.periods,
        period_estimates=by_period,
        distances=np.asarray(balance.distance).sum(-1),
        thresholds=np.where(thresholds > 0, thresholds, np.inf),
        accepted=np.asarray(balance.accepted.all(-1)),
        null_distribution=test.null_distribution if test else None,
        excluded_units=tuple(panel.units[unit] for unit in np.flatnonzero(~counted[counted.any(1)].all(0))),
        warnings=(),
        name=design.arm_names[arm + 1],
        arm=design.arm_names[arm + 1],
        ratio=gained is not None and not estimand.of_numerator,
        horizon=question.horizon,
        relative_interval=relative,
        sequential_interval=both(any_look(level))[0],
        simultaneous_interval=interval if arms == 1 else both(fixed(together))[0],
        adjusted_p_value=p_value,
        verdict=verdict,
        carryover_p_value=float(np.minimum(1, arms * by_lag.p_value)),
        lag_estimates=by_lag.estimates,
        lag_std_errors=by_lag.spread.std_error,
        incremental_return=gain,
        incremental_return_interval=gain_interval,
        strata=_by_stratum(observed, arm),
    )


def _around(estimate: float, half: float) -> Interval:
    half = np.inf if np.isnan(half) else float(half)
    return estimate - half, estimate + half


def _by_stratum(observed: Observed, arm: int) -> Named[Stratum]:
    strata = Strata.of(observed.panel.strata)
    job = observed.job
    (estimand, _, level) = observed.estimation
    if strata is None or not isinstance(estimand, General):
        return Named()

    def within(code: int) -> Stratum:
        series = replace(estimand, only=code).series(observed.trace[job.contrasts], job.scale, job.levels)
        spread = Variance()(series.terms[arm], estimand.dependent, None)
        estimate, base = (float(average(part[arm])[0]) for part in (series.terms, series.control))
        interval = _around(estimate, spread.half_width(level)[0])
        share = estimate / base if base > 0 else np.nan
        return Stratum(
            str(strata.names[code]),
            int((strata.codes == code).sum()),
            estimate,
            float(spread.std_error[0]),
            interval,
            share,
        )

    return Named(map(within, range(len(strata.names))))
