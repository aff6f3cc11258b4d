"""The population that an experiment implies under a sharp null."""

import numpy as np

from srsb_jax.design.lens import Revisions
from srsb_jax.design.past import last_rows, reported_mean
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Job, prepare
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.panel import Panel, known_history
from srsb_jax.populations.source import cells_of, table_source


def imputed_job(
    panel: Panel, design: Design, estimation: Estimation, effects: np.ndarray, independent: bool = False
) -> Job:
    """`effects`, by cell, are the same for every unit and period. The design sees what it saw at the time."""
    assert panel.assignments is not None
    untreated = panel.outcomes - effects[cells_of(panel.assignments, len(effects))]
    source = table_source(untreated[..., None], panel.covariates, effects)
    history = known_history(panel.history, len(panel.units))
    job = prepare(source, history, design, estimation, independent)
    if panel.vintages is None:
        return job

    window, scales, lens, periods = job.program.window, source.scales, job.inputs.lens, range(len(panel.periods))
    outcomes, known = np.hstack([history, panel.outcomes]).T, history.shape[1]
    covariates = np.zeros((*panel.outcomes.shape, 0)) if panel.covariates is None else panel.covariates
    now = np.stack([last_rows(outcomes[: max(0, known + t - window.delay)], window.outcomes) for t in periods])
    now_covariates = np.stack([last_rows(covariates.transpose(1, 2, 0)[: t + 1], window.covariates) for t in periods])
    revisions = Revisions(
        _centred(panel.vintages.outcomes - now) * lens.gain / scales.outcome,
        _centred(panel.vintages.covariates - now_covariates) * lens.covariate_gains / scales.covariates,
    )
    inputs = job.inputs._replace(lens=lens._replace(revisions=revisions), counted=panel.vintages.counted)
    return job._replace(inputs=inputs)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - reported_mean(values)
