"""Is each covariate fixed before the draws that it adjusts? Adjusting for one that treatment moves is a bias."""

import numpy as np

from srsb_jax.errors import some
from srsb_jax.inference.checks.check import Caveat, Evidence
from srsb_jax.inference.effect_by_lag import Contrasts
from srsb_jax.output.figures import p_statement

_ALARM = 0.01


def check(evidence: Evidence) -> Caveat | None:
    observed = evidence.observed
    panel = observed.panel
    if not observed.estimator.method.adjust or panel.covariates is None:
        return None
    lags = observed.design.hold + observed.estimand.carryover
    arms = len(observed.design.arm_names) - 1
    covariates = panel.covariates.transpose(2, 0, 1)
    p_values = np.ones(len(covariates))
    for number, values in enumerate(covariates):
        by_arm = [Contrasts.of(observed, values, arm, lags) for arm in range(arms)]
        tested = [each.p_values for each in by_arm]
        p_values[number] = np.nan_to_num(tested, nan=1).min() * arms * lags * len(covariates)
    if p_values.min() > _ALARM:
        return None
    names = panel.columns.covariates or [f"covariate {number + 1}" for number in range(len(covariates))]
    moved = some(names[number] for number in np.flatnonzero(p_values <= _ALARM))
    headline = (
        f"Caution: the covariate {moved} differs between the arms ({p_statement(p_values.min())}), so treatment seems "
        "to move it. Adjusting for it then takes away part of the effect, and this estimate is biased."
    )
    remedy = "Analyze again without that covariate, or without adjustment."
    return Caveat(f"{headline} {remedy}", f"{headline} {remedy}", may_be_biased=True)
