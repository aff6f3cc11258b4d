"""The effect within parts of an experiment, and whether it differs between them.

The parts are segments of the units, or slices of time. A *constant* effect may add the same amount everywhere, or the
same share. So parts count as different only if both their amounts and their shares are.
"""

import datetime
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.data.labels import local_moments_of
from srsb_jax.data.units import Strata
from srsb_jax.engine.runner import retrace
from srsb_jax.estimators.contrasts import Series
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.estimators.intervals import Effect
from srsb_jax.estimators.variance import Variance, cosine_error
from srsb_jax.inference.findings import Breakdown, Subgroup
from srsb_jax.inference.observed import Observed
from srsb_jax.output.result import Named
from srsb_jax.simulation.imputing import imputed_job

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_WEEK = datetime.timedelta(7)


class Cut(NamedTuple):
    """A part of the experiment, with the period estimates of all arms. They are NaN outside it."""

    name: str
    units: int
    series: Series
    is_of_time: bool = False

    def effect(self, whole: Effect, arm: int) -> Effect:
        """A slice is a shorter experiment of its own, which has no planned end."""
        estimates, control = self.series.estimates[arm, 0], self.series.control[arm, 0]
        if self.is_of_time:
            whole = whole._replace(planned=None)
            if (kept := np.isfinite(estimates)).any():
                estimates, control = estimates[kept], control[kept]
        return whole.with_estimates(estimates)._replace(control=control)

    def subgroup(self, whole: Effect, arm: int, hypothesis: Hypothesis) -> Subgroup:
        own = self.effect(whole, arm)
        return Subgroup(
            name=self.name,
            units=self.units,
            estimate=own.value,
            std_error=own.std_error,
            interval=own.interval(hypothesis),
            relative_effect=own.relative_value,
            relative_interval=own.relative_interval(hypothesis),
            draws=int(np.isfinite(own.estimates).sum()),
        )


Cuts = dict[str, list[Cut]]  # by their kind


def by_stratum(observed: Observed) -> Cuts:
    strata = observed.estimator.data.strata
    if strata is None:
        return {}
    return {"stratum": _of_groups(strata, lambda code: observed.job.series(observed.trace, stratum=code))}


def by_segment(observed: Observed) -> Cuts:
    """The segments take the place of any strata in the estimator. Under spillover, units cannot be taken apart."""
    panel = observed.panel
    segments = Strata.of(panel.segments)
    if segments is None or observed.estimation.spillover:
        return {}
    assert panel.assignments is not None
    estimation = observed.estimation.with_method(weights="means")._replace(variance=Variance())
    job = imputed_job(panel, observed.design, estimation, np.zeros(2), independent=True, segments=segments)
    trace = retrace(job, panel.assignments)
    return {"segment": _of_groups(segments, lambda code: job.series(trace, stratum=code))}


def _of_groups(groups: Strata, series_of: Callable[[int], Series]) -> list[Cut]:
    sizes = np.bincount(groups.codes)
    return [Cut(str(name), int(sizes[code]), series_of(code)) for code, name in enumerate(groups.names)]


def by_time(observed: Observed) -> Cuts:
    """Any phases; and each kind of slice that the dates give, if most of its slices have two draws or more."""
    cuts = {}
    time = np.arange(len(observed.panel.periods))
    phases = [phase for phase in observed.draws.phases if phase.first < len(time)]
    if len(phases) > 1:
        numbered = enumerate(phases, 1)
        cuts["phase"] = [within(observed, np.isin(time, time[each.periods]), f"phase {n}") for n, each in numbered]
    for kind, labels, names in _calendar(observed):
        slices = [within(observed, labels == label, name) for label, name in names.items()]
        draws = np.array([np.isfinite(each.series.estimates).sum(-1).max() for each in slices])
        if (draws > 1).sum() > max(1, (draws > 0).sum() / 2):
            cuts[kind] = [each for each, count in zip(slices, draws, strict=True) if count]
    return cuts


def _calendar(observed: Observed) -> Iterator[tuple[str, np.ndarray, dict[int, str]]]:
    """Each kind, with a label for each period and the labels' names. A draw lies in the week that it begins in."""
    moments = local_moments_of(observed.panel.periods)
    span = observed.estimand.rhythm.span
    if not moments or not observed.design.has_t_interval:
        return
    weeks = np.array([(moments[period - period % span] - moments[0]) // _WEEK for period in range(len(moments))])
    if 2 * len(set(weeks)) <= len(observed.estimand.places(len(moments))) + 1:
        yield "week", weeks, {week: f"week {week + 1}" for week in np.unique(weeks).tolist()}
    # With a hold and lags, an estimate mixes periods; and a month's weekday is only that of its label.
    if (observed.estimand.lags and span > 1) or (moments[-1] - moments[0]) / len(moments) > _WEEK / 3:
        return
    weekdays = np.array([moment.weekday() for moment in moments])
    yield "weekday", weekdays, {day: _WEEKDAYS[day] for day in np.unique(weekdays).tolist()}
    if len({moment.date() for moment in moments}) < len(moments):
        hours = np.array([moment.hour for moment in moments])
        yield "hour", hours, {hour: f"{hour:02}:00" for hour in np.unique(hours).tolist()}


def within(observed: Observed, periods: np.ndarray, name: str) -> Cut:
    """The slice of the treatment in those `(periods,)` that are true. With lags, later periods show part of it."""
    estimand = observed.estimand
    treated_in = np.arange(len(periods))[:, None] - estimand.rhythm.span * np.arange(1 + estimand.lags)
    is_kept = periods[treated_in.clip(0)]  # (periods, exposures)
    totals = observed.trace[observed.job.program.recorders[0]]
    totals = totals._replace(counts=totals.counts * is_kept[..., None, None])
    contrasts = replace(observed.estimator.contrasts(), fixed_size=None)
    return Cut(name, len(observed.panel.units), contrasts.series(totals), is_of_time=True)


def breakdown_of(observed: Observed, cuts: Cuts, arm: int, effect: Effect) -> Breakdown:
    """`arm` counts from 0 for the first after control. The p-values allow for all kinds and arms."""
    hypothesis = observed.estimator.hypothesis
    found = {kind: Named(each.subgroup(effect, arm, hypothesis) for each in own) for kind, own in cuts.items()}
    p_values = {}
    if observed.doubt is None:
        tests = len(cuts) * (observed.estimator.data.arms - 1)
        for kind, own in cuts.items():
            p_values[kind] = float(np.minimum(1, tests * _p_value(own, effect, arm, observed.estimator.tolerance)))
    return Breakdown(
        strata=found.pop("stratum", Named()),
        segments=found.pop("segment", Named()),
        slices=found,
        difference_p_values=p_values,
    )


def _p_value(cuts: Sequence[Cut], whole: Effect, arm: int, tolerance: float) -> float:
    """That the parts have one amount or one share. Each is held against the others, by Bonferroni's rule."""
    cuts = [each for each in cuts if np.isfinite(each.series.estimates[arm]).sum() > 1]
    if len(cuts) < 2:
        return np.nan
    estimates = np.stack([each.series.estimates[arm, 0] for each in cuts])
    control = np.stack([each.series.control[arm, 0] for each in cuts])
    freedom = np.array([each.effect(whole, arm).error.degrees_of_freedom[0] for each in cuts])
    weights = np.array([each.units for each in cuts]) * np.isfinite(estimates).sum(1)
    p_value = _against_the_others(estimates, weights, freedom, whole.dependent, tolerance)

    levels = np.nanmean(control, axis=1, keepdims=True)
    if (levels > 0).all():
        shares = np.nanmean(estimates, axis=1, keepdims=True) / levels
        linearized = shares + (estimates - shares * control) / levels
        of_shares = _against_the_others(linearized, weights, freedom, whole.dependent, tolerance / levels.max())
        p_value = max(p_value, of_shares)
    return p_value


def _against_the_others(
    estimates: np.ndarray, weights: np.ndarray, freedom: np.ndarray, dependent: bool, least_error: float
) -> float:
    """Of `estimates[part, draw]`. Parts may share draws, so their differences are taken draw by draw."""
    parts, draws = estimates.shape
    counts = np.isfinite(estimates).sum(1, keepdims=True)
    means = np.nanmean(estimates, axis=1, keepdims=True)
    # Spread over all draws, with the same mean and the same standard error of that mean.
    spread = means + np.nan_to_num(estimates - means) * np.sqrt(draws * (draws - 1) / (counts * (counts - 1)))
    others = (weights @ spread - weights[:, None] * spread) / (weights.sum() - weights)[:, None]
    differences = spread - others
    error = cosine_error(differences, dependent)
    least_freedom = np.minimum(error.degrees_of_freedom, np.minimum(freedom, freedom.sum() - freedom))
    error = error._replace(value=np.maximum(error.value, least_error), degrees_of_freedom=least_freedom)
    return float(error.p_value(differences.mean(1)).min()) * (parts if parts > 2 else 1)
