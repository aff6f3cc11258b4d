"""The population that an experiment implies under a sharp null."""

import numpy as np

from srsb_jax.design.lens import Revisions
from srsb_jax.design.past import View, fill_unreported, last_rows, reported_mean, standardize
from srsb_jax.design.slots import Strata
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Job, prepare
from srsb_jax.engine.scan import Schedule
from srsb_jax.estimators.estimands import Estimand
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.general import Ratio
from srsb_jax.panel import Panel, known_history, reference_ratio
from srsb_jax.populations.source import Scales, cells_of, table_source


def imputed_job(
    panel: Panel, design: Design, estimation: Estimation, effects: np.ndarray, independent: bool = False
) -> Job:
    """`effects`, by cell, are the same for every unit and period. The design sees what it saw at the time."""
    assert panel.assignments is not None
    totals = panel.as_totals()
    seen = panel.as_balanced()
    runs = ~skipped_periods(panel)
    untreated = seen.outcomes - effects[cells_of(panel.assignments * runs, len(effects))]
    source = table_source(untreated[..., None], panel.covariates, effects)._replace(strata=Strata.of(panel.strata))
    if totals.denominators is not None:
        reference = reference_ratio(totals.history, totals.denominator_history)
        source = source._replace(ratio=Ratio(reference, totals.denominators[..., None]))
    job = prepare(source, known_history(seen.history, len(panel.units)), design, estimation, independent)
    counted = counted_cells(panel, job.estimation.estimand)
    inputs = job.inputs._replace(counted=None if counted.all() else counted.T)
    if not runs.all():
        inputs = inputs._replace(schedule=Schedule(drawn_periods(panel, design), runs))
    if panel.vintages is not None or panel.balanced is not None:
        inputs = inputs._replace(lens=inputs.lens._replace(revisions=_revisions(seen, design, job, source.scales)))
    return job._replace(inputs=inputs)


def skipped_periods(panel: Panel) -> np.ndarray:
    if panel.skipped is None:
        return np.zeros(len(panel.periods), bool)
    return panel.skipped


def drawn_periods(panel: Panel, design: Design) -> np.ndarray:
    """Where an assignment was drawn. A period that was skipped before its draw has the last one again."""
    assert panel.assignments is not None
    changed = np.r_[True, np.diff(panel.assignments).any(0)]
    return (np.arange(len(changed)) % design.hold == 0) & (changed | ~skipped_periods(panel))


def counted_cells(panel: Panel, estimand: Estimand) -> np.ndarray:
    """`(units, periods)`: the outcomes that count in the estimate."""
    counted = np.broadcast_to(~estimand.spoiled(skipped_periods(panel)), panel.outcomes.shape)
    if panel.counted is None:
        return counted
    return counted & panel.counted


def _revisions(panel: Panel, design: Design, job: Job, scales: Scales) -> Revisions:
    window = job.program.window
    lens = job.inputs.lens
    periods = range(len(panel.periods))
    history = known_history(panel.history, len(panel.units))

    def lags(series: np.ndarray) -> np.ndarray:
        stops = (max(0, history.shape[1] + period - window.delay) for period in periods)
        return np.stack([last_rows(series.T[:stop], window.outcomes) for stop in stops])

    def latest(vintages: np.ndarray, count: int) -> np.ndarray:
        """A window of all lags is shorter before the planned end."""
        return vintages[:, vintages.shape[1] - count :]

    if panel.covariates is None:
        covariates = np.zeros((*panel.outcomes.shape, 0))
    else:
        covariates = panel.covariates
    now = np.stack([last_rows(covariates.transpose(1, 2, 0)[: t + 1], window.covariates) for t in periods])
    if panel.vintages is None:
        then = now
    else:
        then = latest(panel.vintages.covariates, window.covariates)
    changes = _centred(then - now) * lens.covariate_gains / scales.covariates
    if panel.vintages is None:
        seen = lags(panel.balanced)
    else:
        seen = latest(panel.vintages.outcomes, window.outcomes)  # type: ignore[arg-type]
    if panel.balanced is None:
        revised = _centred(seen - lags(np.hstack([history, panel.outcomes])))
        return Revisions(revised * lens.gain / scales.outcome, changes, np.ones(()))
    view = View.of(design)
    (standard, means, scale) = standardize(fill_unreported(seen), (0, 1, 2))
    return Revisions((standard * scale if view.scale else standard) + means * view.level, changes, np.zeros(()))


def _centred(values: np.ndarray) -> np.ndarray:
    return values - reported_mean(values)
