"""The effect of a launch in two parts: what a unit's own treatment does to it, and what its neighbours' does."""

from typing import NamedTuple

import numpy as np

from srsb_jax.data.strata import Strata
from srsb_jax.engine.runner import retrace
from srsb_jax.estimators.spillover import obstacle_to_spillover
from srsb_jax.estimators.variance import Variance
from srsb_jax.inference.observed import Observed
from srsb_jax.simulation.imputing import imputed_job


class Parts(NamedTuple):
    """Period estimates `(arms - 1, draws)`, which add up to the launch's."""

    direct: np.ndarray
    neighbours: np.ndarray
    dependent: bool


def obstacle_to_parts(observed: Observed) -> str | None:
    panel = observed.panel
    covariates = panel.covariates_by_period.shape[1] * observed.estimator.method.adjust
    return obstacle_to_spillover(observed.estimator.data._replace(strata=Strata.of(panel.strata)), covariates)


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
