"""An experiment as it ran: checked against its design, with its estimate in float64."""

from typing import NamedTuple

import jax
import numpy as np

from srsb_jax import checks
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.design.step import Balance
from srsb_jax.engine.recorders import Balances
from srsb_jax.engine.runner import retrace
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimands import average
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.variance import Spread
from srsb_jax.inference import audit
from srsb_jax.inference.imputing import imputed_job
from srsb_jax.panel import Panel
from srsb_jax.simulation import cautions


class Observed(NamedTuple):
    panel: Panel
    design: Design
    estimation: Estimation
    estimate: float
    terms: np.ndarray
    spread: Spread
    balance: Balance  # (periods, blocks)
    warnings: list[str]


def observe(panel: Panel, design: Design | str, estimation: Estimation) -> Observed:
    checks.instance("panel", panel, Panel, "Panel(outcomes, assignments) or read_panel(..., treatment=...)")
    design = checked_design(design)
    if panel.assignments is None:
        raise InputError("The panel has no assignments. Give Panel its assignments, or read_panel a treatment column.")
    panel = _from_first_treatment(panel)
    assert panel.assignments is not None
    job = imputed_job(panel, design, estimation, np.zeros(2), independent=True).recording(Balances())
    audit.check_splits(panel, design)
    trace = retrace(job, panel.assignments)
    terms, (variables, balance) = job.terms(trace), jax.tree.map(lambda part: part[0], trace[Balances()])
    audit.check_balance(panel, design, balance, variables)
    if np.isnan(terms).all():
        raise InputError('No period has units in both groups, so there is nothing to compare. Use weights="fixed".')
    balance = balance._replace(accepted=~audit.exceeds(balance.distance, balance.threshold))
    messages = [
        *cautions.fallback_caution(design, 1 - balance.accepted.all(-1).mean()),
        *cautions.empty_group_caution(np.isnan(terms).mean()),
        *cautions.precision_caution(design, job),
    ]
    estimate = float(average(terms)[0])
    return Observed(panel, design, estimation, estimate, terms[0], job.spread(terms, trace), balance, messages)


def _from_first_treatment(panel: Panel) -> Panel:
    """Leading periods in which nobody is treated are history: every design treats half of the units."""
    assert panel.assignments is not None
    if not panel.assignments.any():
        raise InputError("No unit is ever treated. Check the treatment column.")
    start = int(panel.assignments.any(0).argmax())
    return panel.window(start) if start else panel
