"""The population that an experiment implies under a sharp null."""

import numpy as np

from srsb_jax.data.panel import Panel, known_history
from srsb_jax.data.ratios import Ratio, reference_ratio
from srsb_jax.data.units import Strata
from srsb_jax.design.forecast import Fitted
from srsb_jax.design.forecast_fit import fit, settled
from srsb_jax.design.phases import phases_of
from srsb_jax.design.spec import Design
from srsb_jax.design.standardizing import reported_mean
from srsb_jax.design.variables import View
from srsb_jax.engine.job import EstimatingJob, prepare
from srsb_jax.engine.scan import Schedule
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.kernels.state import Revision, Timeline
from srsb_jax.populations.source import Scales, cells_of, table_source


def imputed_job(
    panel: Panel,
    design: Design,
    estimation: Estimation,
    effects: np.ndarray,
    independent: bool = False,
    segments: Strata | None = None,
) -> EstimatingJob:
    """`effects`, by cell, are the same for every unit and period. The design sees what it saw at the time."""
    assert panel.assignments is not None
    totals = panel.as_totals()
    seen = panel.as_balanced()
    runs = ~skipped_periods(panel)
    untreated = seen.outcomes - effects[cells_of(panel.assignments * runs, len(effects))]
    source = table_source(untreated[..., None], panel.covariates, effects)
    source = source._replace(strata=Strata.of(panel.strata), neighbours=panel.neighbours, calendar=panel.calendar)
    source = source._replace(enrolled=panel.enrolled)
    if totals.denominators is not None:
        reference = reference_ratio(totals.history, totals.denominator_history)
        source = source._replace(ratio=Ratio(reference, totals.denominators[..., None]))

    history = known_history(seen.history, len(panel.units))
    balanced_history = history if panel.balanced is None else panel.balanced[:, : history.shape[1]]
    design = settled(design, balanced_history.T, panel.calendar)
    job = prepare(source, history, design, estimation, independent, segments)
    counted = counted_cells(panel, job.estimator.estimand)
    if not counted.all():
        job = job.counting(counted)
    if not runs.all():
        schedule = Schedule.of(design.rhythm, len(runs))
        job = job.with_inputs(schedule=schedule._replace(draws=drawn_periods(panel, design), runs=runs))
    if panel.vintages is not None or panel.balanced is not None:
        tables = panel.vintages and panel.vintages.forecast
        forecast = Fitted(*tables) if tables else None
        forecast = forecast or fit(design, balanced_history.T, panel.calendar, len(panel.periods))
        state = job.inputs.state._replace(forecast=forecast if design.forecast else None)
        if state.memory is not None:
            state = state._replace(memory=balanced_history.T[None])
        job = job.with_inputs(revisions=_revisions(seen, design, job, source.scales), state=state)
    return job


def skipped_periods(panel: Panel) -> np.ndarray:
    if panel.skipped is None:
        return np.zeros(len(panel.periods), bool)
    return panel.skipped


def drawn_periods(panel: Panel, design: Design) -> np.ndarray:
    """Where an assignment was drawn.

    A period that was skipped before its draw has the last one again, unless a phase begins with it.
    """
    assert panel.assignments is not None
    changed = np.r_[True, np.diff(panel.assignments).any(0)]
    time = np.arange(len(changed))
    changed |= np.isin(time, [phase.first for phase in phases_of(design, len(panel.units), panel.enrolled)])
    return design.rhythm.draws(time) & (changed | ~skipped_periods(panel))


def counted_cells(panel: Panel, estimand: Estimand) -> np.ndarray:
    """`(units, periods)`: the outcomes that count in the estimate.

    A unit that joined late counts once it was part of all the draws that a period is compared by.
    """
    counted = np.broadcast_to(~estimand.spoiled(skipped_periods(panel)), panel.outcomes.shape)
    if panel.enrolled is not None:
        earliest = np.maximum(np.arange(len(panel.periods)) - estimand.memory * estimand.hold, 0)
        counted = counted & panel.enrolled & panel.enrolled[:, earliest]
    return counted if panel.counted is None else counted & panel.counted


def _revisions(panel: Panel, design: Design, job: EstimatingJob, scales: Scales) -> Revision:
    """For every period: how what the design saw differs from what the panel's outcomes and covariates give now."""
    window = job.program.kernel.window
    rescaling = job.inputs.rescaling
    periods = len(panel.periods)
    covariates = panel.covariates_by_period

    def visible(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each period's window of `series[unit, period]`, and of the covariates."""
        timeline = Timeline.of_arrays(series.shape[1] - periods, series.T, covariates)
        pasts = [timeline.state_at(window, period).visible(window) for period in range(periods)]
        return np.stack([past.outcomes[0] for past in pasts]), np.stack([past.covariates for past in pasts])

    def latest(vintages: np.ndarray, count: int) -> np.ndarray:
        """A window of all lags is shorter before the planned end."""
        return vintages[:, vintages.shape[1] - count :]

    outcomes_now, covariates_now = visible(panel.series if panel.balanced is None else panel.balanced)
    outcomes_then, covariates_then = outcomes_now, covariates_now
    if panel.vintages is not None:
        outcomes_then = latest(panel.vintages.outcomes, window.outcomes)
        covariates_then = latest(panel.vintages.covariates, window.covariates)
    of_covariates = _centred(covariates_then - covariates_now) * rescaling.covariate_gains / scales.covariates
    if panel.balanced is None:
        of_outcomes = _centred(outcomes_then - outcomes_now) * rescaling.gain / scales.outcome
        return Revision(of_outcomes, of_covariates, kept=np.ones(periods))

    return Revision(View.of(design).of_past(outcomes_then, (0, 1, 2)), of_covariates, kept=np.zeros(periods))


def _centred(values: np.ndarray) -> np.ndarray:
    return values - reported_mean(values)
