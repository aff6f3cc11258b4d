"""An experiment as it ran: checked against its design, with its estimate in float64."""

from typing import NamedTuple

import jax
import numpy as np

from srsb_jax import checks
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.design.step import Balance
from srsb_jax.engine.recorders import Balances
from srsb_jax.engine.runner import retrace
from srsb_jax.errors import InputError, counted
from srsb_jax.estimators.estimands import average
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.variance import Spread
from srsb_jax.inference import audit, sequences
from srsb_jax.inference.imputing import imputed_job
from srsb_jax.panel import Panel
from srsb_jax.simulation import cautions

BALANCE_REMEDY = (
    "State the design that ran, with its acceptance, lags, covariates and history. If it balanced another column, or "
    "values that were since revised or rounded, name a column with the originals as --balanced."
)


class Observed(NamedTuple):
    panel: Panel
    design: Design
    estimation: Estimation
    estimate: float
    terms: np.ndarray
    spread: Spread
    balance: Balance  # (periods, blocks)
    warnings: list[str]
    unbalanced: str | None  # how the panel's values fail to explain the balance, if they do

    @property
    def imputable(self) -> bool:
        """Whether a null about the outcome says what the design would have seen."""
        return self.panel.balanced is None or not self.design.lags.outcomes


def observe(panel: Panel, design: Design | str, estimation: Estimation) -> Observed:
    checks.instance("panel", panel, Panel, "Panel(outcomes, assignments) or read_panel(..., treatment=...)")
    design = checked_design(design)
    if panel.assignments is None:
        raise InputError("The panel has no assignments. Give Panel its assignments, or read_panel a treatment column.")
    panel, messages = _experiment_within(panel)
    assert panel.assignments is not None
    job = imputed_job(panel, design, estimation, np.zeros(2), independent=True).recording(Balances())
    audit.check_splits(panel, design)
    sequences.check_repeats(panel, design, job)
    trace = retrace(job, panel.assignments)
    terms, (variables, balance) = job.terms(trace), jax.tree.map(lambda part: part[0], trace[Balances()])
    unbalanced = audit.balance_fault(panel, design, balance, variables)
    sequences.check_patterns(panel, design, variables, not unbalanced)
    if np.isnan(terms).all():
        raise InputError('No period has units in both groups, so there is nothing to compare. Use weights="fixed".')
    balance = balance._replace(accepted=~audit.exceeds(balance.distance, balance.threshold))
    if unbalanced and estimation.variance.kind == "plugin":
        raise InputError(f'{unbalanced} The plug-in variance rests on that balance. Use the default, "cosine".')
    fallback = cautions.fallback_caution(design, 1 - balance.accepted.all(-1).mean())
    doubt = f"{unbalanced} The Wald result holds all the same if the arms were drawn at random. {BALANCE_REMEDY}"
    messages += [
        *([doubt] if unbalanced else fallback),
        *audit.overbalance_caution(panel, design),
        *cautions.empty_group_caution(np.isnan(terms).mean()),
        *cautions.precision_caution(design, job),
    ]
    estimate = float(average(terms)[0])
    spread = job.spread(terms, trace)
    return Observed(panel, design, estimation, estimate, terms[0], spread, balance, messages, unbalanced)


def _experiment_within(panel: Panel) -> tuple[Panel, list[str]]:
    """Periods at either end in which nobody is treated are not part of it. Those before it are history."""
    assert panel.assignments is not None
    if not len(treated := np.flatnonzero(panel.assignments.any(0))):
        raise InputError("No unit is ever treated. Check the treatment column.")
    start, stop = int(treated[0]), int(treated[-1]) + 1
    after = len(panel.periods) - stop
    notes = [f"Left out {counted(after, 'period')} after the last treatment, in {panel.periods[stop - 1]}."] * bool(
        after
    )
    return panel.window(start, stop) if start or after else panel, notes
