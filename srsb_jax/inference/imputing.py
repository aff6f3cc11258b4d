"""The population that an experiment implies under a sharp null."""

import numpy as np

from srsb_jax.design.lens import Revisions
from srsb_jax.design.past import View, fill_unreported, last_rows, reported_mean, standardize
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Job, prepare
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.panel import Panel, known_history
from srsb_jax.populations.source import Scales, cells_of, table_source


def imputed_job(
    panel: Panel, design: Design, estimation: Estimation, effects: np.ndarray, independent: bool = False
) -> Job:
    """`effects`, by cell, are the same for every unit and period. The design sees what it saw at the time."""
    assert panel.assignments is not None
    untreated = panel.outcomes - effects[cells_of(panel.assignments, len(effects))]
    source = table_source(untreated[..., None], panel.covariates, effects)
    history = known_history(panel.history, len(panel.units))
    job = prepare(source, history, design, estimation, independent)
    counted = counted_cells(panel)
    inputs = job.inputs._replace(counted=None if counted.all() else counted.T)
    if panel.vintages is not None or panel.balanced is not None:
        inputs = inputs._replace(lens=inputs.lens._replace(revisions=_revisions(panel, design, job, source.scales)))
    return job._replace(inputs=inputs)


def counted_cells(panel: Panel) -> np.ndarray:
    """`(units, periods)`: the outcomes that count in the estimate."""
    counted = np.ones(panel.outcomes.shape, bool) if panel.reported is None else panel.reported
    return counted if panel.vintages is None else counted & panel.vintages.counted.T


def _revisions(panel: Panel, design: Design, job: Job, scales: Scales) -> Revisions:
    window, lens, periods = job.program.window, job.inputs.lens, range(len(panel.periods))
    history = known_history(panel.history, len(panel.units))

    def lags(series: np.ndarray) -> np.ndarray:
        stops = (max(0, history.shape[1] + period - window.delay) for period in periods)
        return np.stack([last_rows(series.T[:stop], window.outcomes) for stop in stops])

    covariates = np.zeros((*panel.outcomes.shape, 0)) if panel.covariates is None else panel.covariates
    now = np.stack([last_rows(covariates.transpose(1, 2, 0)[: t + 1], window.covariates) for t in periods])
    then = now if panel.vintages is None else panel.vintages.covariates
    changes = _centred(then - now) * lens.covariate_gains / scales.covariates
    seen = lags(panel.balanced) if panel.vintages is None else panel.vintages.outcomes  # type: ignore[arg-type]
    if panel.balanced is None:
        revised = _centred(seen - lags(np.hstack([history, panel.outcomes])))
        return Revisions(revised * lens.gain / scales.outcome, changes, np.ones(()))
    view, (standard, means, scale) = View.of(design), standardize(fill_unreported(seen), (0, 1, 2))
    return Revisions((standard * scale if view.scale else standard) + means * view.level, changes, np.zeros(()))


def _centred(values: np.ndarray) -> np.ndarray:
    return values - reported_mean(values)
