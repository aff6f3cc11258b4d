"""An experiment as it ran: checked against its design, with its estimate in float64."""

from typing import NamedTuple

import jax
import numpy as np

from srsb_jax import checks
from srsb_jax.analysis import audit, cautions
from srsb_jax.analysis.wald import with_variance
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.design.step import Balance
from srsb_jax.engine.job import prepare_replay
from srsb_jax.engine.runner import retrace
from srsb_jax.errors import InputError
from srsb_jax.estimators.contrasts import Estimator, average
from srsb_jax.estimators.variance import Spread, Variance
from srsb_jax.panel import Panel


class Observed(NamedTuple):
    panel: Panel
    design: Design
    estimator: Estimator
    estimate: float
    period_estimates: np.ndarray
    spread: Spread
    balance: Balance  # (periods, blocks)
    warnings: list[str]


def observe(panel: Panel, design: Design | str, estimator: Estimator, variance: Variance | None = None) -> Observed:
    checks.instance("panel", panel, Panel, "Panel(outcomes, assignments) or read_panel(..., treatment=...)")
    design, variance = checked_design(design), variance or Variance()
    if panel.assignments is None:
        raise InputError("The panel has no assignments. Give Panel its assignments, or read_panel a treatment column.")
    panel = _from_first_treatment(panel)
    job = with_variance(prepare_replay(panel, design, estimator, np.zeros(2)), design, variance)
    audit.check_splits(panel, design)
    trace = retrace(job)
    estimates = job.period_estimates(trace)
    balance = jax.tree.map(lambda part: part[0], trace.balance)
    audit.check_balance(panel, design, balance, trace.variables[0])
    if np.isnan(estimates).all():
        raise InputError('No period has units in both groups, so there is nothing to compare. Use weights="fixed".')
    balance = balance._replace(accepted=~audit.exceeds(balance.distance, balance.threshold))
    messages = [
        *cautions.fallback_caution(design, 1 - balance.accepted.all(-1).mean()),
        *cautions.empty_group_caution(np.isnan(estimates).mean()),
        *cautions.precision_caution(design, job),
    ]
    spread = variance(estimates, estimator.carryover, job.plugin_variances(trace))
    return Observed(panel, design, estimator, float(average(estimates)[0]), estimates[0], spread, balance, messages)


def _from_first_treatment(panel: Panel) -> Panel:
    """Leading periods in which nobody is treated are history: every design treats half of the units."""
    assert panel.assignments is not None
    if not panel.assignments.any():
        raise InputError("No unit is ever treated. Check the treatment column.")
    start = int(panel.assignments.any(0).argmax())
    return panel.window(start) if start else panel
