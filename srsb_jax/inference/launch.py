"""What a full launch would do: its total, and the parts from a unit's own treatment and from its neighbours'."""

from typing import NamedTuple

import numpy as np

from srsb_jax.data.units import Strata
from srsb_jax.engine.runner import retrace
from srsb_jax.estimators.intervals import Effect
from srsb_jax.estimators.spillover import obstacle_to_spillover
from srsb_jax.estimators.variance import Variance, average, cosine_error
from srsb_jax.inference.findings import Launch, Part
from srsb_jax.inference.observed import Observed
from srsb_jax.output.figures import Interval
from srsb_jax.output.result import Named
from srsb_jax.simulation.imputing import counted_cells, imputed_job


class _Total(NamedTuple):
    """`periods` is how many it covers."""

    effect: float
    interval: Interval
    periods: int


class Parts(NamedTuple):
    """Period estimates `(arms - 1, draws)`, which add up to the launch's."""

    direct: np.ndarray
    neighbours: np.ndarray
    dependent: bool


def launch_of(observed: Observed, arm: int, effect: Effect, interval: Interval, parts: Parts | None) -> Launch:
    """For an arm's `effect`, whose verdict goes by this `interval`."""
    total = _total(observed, arm, interval)
    by_part, p_value = (Named(), np.nan) if parts is None else _by_part(observed, arm, effect, parts)
    return Launch(
        total_effect=total.effect,
        total_interval=total.interval,
        measured_periods=total.periods,
        parts=by_part,
        spillover_p_value=p_value,
    )


def _by_part(observed: Observed, arm: int, effect: Effect, parts: Parts) -> tuple[Named[Part], float]:
    """And the p-value of the neighbours' part, which allows for the number of arms."""
    whole = effect._replace(dependent=parts.dependent)
    direct, neighbours = (whole.with_estimates(each[arm]) for each in (parts.direct, parts.neighbours))
    hypothesis = observed.estimator.hypothesis
    by_part = Named(
        Part(name, own.value, own.std_error, own.interval(hypothesis), own.relative_value)
        for name, own in (("direct", direct), ("neighbours", neighbours))
    )
    # Differences at the level of the regression's rounding, as in data without noise, are no evidence.
    error = neighbours.error._replace(value=np.maximum(neighbours.error.value, 1e-4 * abs(direct.value)))
    p_value = error.p_value(np.array(neighbours.value))[0]
    return by_part, float(np.minimum(1, len(parts.direct) * p_value))


def _total(observed: Observed, arm: int, interval: Interval) -> _Total:
    """Each draw's estimate times the values that it measured, with the `interval` of the estimate scaled to match."""
    estimand = observed.estimand
    estimates = observed.series.estimates[arm, 0]
    periods = len(observed.panel.periods)
    present = counted_cells(observed.panel, estimand).sum(0) * estimand.measured(periods)
    starts = np.arange(0, periods, estimand.rhythm.span)
    draws = estimand.places(periods) // estimand.rhythm.span
    has_estimate = np.isfinite(estimates)
    lengths = np.add.reduceat((present > 0).astype(int), starts)[draws] * has_estimate
    cells = np.add.reduceat(present, starts)[draws] * has_estimate
    is_ratio = observed.series.numerator is not None and not observed.estimator.method.of_numerator
    if is_ratio or not estimand.is_launch_effect or not cells.any():
        return _Total(np.nan, (np.nan, np.nan), int(lengths.sum()))

    # A draw's deviation from the estimate is already weighted: by its length, and under phases by its shares too.
    estimate = float(average(estimates))
    own = lengths if observed.series.weights is None else np.nan_to_num(observed.series.weights[arm, 0])
    weights = cells / np.where(own > 0, own, 1) * own.sum()
    deviations = (estimates - estimate) * weights
    total = estimate * cells.sum() + float(average(deviations))
    of_total, of_estimate = cosine_error(np.stack([deviations, estimates]), estimand.dependent).value
    scale = of_total / of_estimate if of_estimate > 1e-9 * abs(estimate) else cells.sum()
    lower, upper = (float(total + (end - estimate) * scale) for end in interval)
    return _Total(float(total), (lower, upper), int(lengths.sum()))


def obstacle_to_parts(observed: Observed) -> str | None:
    panel = observed.panel
    covariates = panel.covariates_by_period.shape[1] * observed.estimator.method.adjust
    data = observed.estimator.data._replace(strata=Strata.of(panel.strata))
    with_spillover = observed.estimation._replace(spillover=True, estimand=None)
    return obstacle_to_spillover(data, covariates) or with_spillover.obstacle_under(observed.design)


def parts_of(observed: Observed) -> Parts | None:
    """Whenever the panel's neighbours allow it, also for an analysis that does not allow for spillover."""
    panel = observed.panel
    assert panel.assignments is not None
    if panel.neighbours is None or obstacle_to_parts(observed):
        return None
    job, trace = observed.job, observed.trace
    if not observed.estimation.spillover:
        estimation = observed.estimation.with_method(weights="means")
        estimation = estimation._replace(spillover=True, estimand=None, variance=Variance())
        if not len(estimation.estimand_under(observed.design).places(len(panel.periods))):
            return None
        job = imputed_job(panel, observed.design, estimation, np.zeros(2), independent=True)
        trace = retrace(job, panel.assignments)
    totals = trace[job.program.recorders[0]]
    contrasts = job.estimator.contrasts()
    launch = contrasts.series(totals).estimates[:, 0]
    direct = contrasts.series(totals._replace(sums=totals.direct)).estimates[:, 0]
    return Parts(direct, launch - direct, job.estimator.estimand.dependent)
