"""An experiment as it ran: checked against its design, with its estimate in float64."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from srsb_jax import validate
from srsb_jax.design.drawing import Balance
from srsb_jax.design.slots import is_judged_by_slots
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.engine.job import Job
from srsb_jax.engine.recorders import Balances
from srsb_jax.engine.runner import retrace
from srsb_jax.errors import InputError, counted, some
from srsb_jax.estimators.estimands import Estimand, Series, TwoGroups, average
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.recording import Trace
from srsb_jax.inference import audit, group_sizes, sequences
from srsb_jax.inference.imputing import counted_cells, drawn_periods, imputed_job, skipped_periods
from srsb_jax.labels import season_of
from srsb_jax.panel import Panel
from srsb_jax.populations.source import cells_of
from srsb_jax.simulation import cautions

BALANCE_REMEDY = (
    "State the design that ran, with its acceptance, lags, covariates and history. If it balanced another column, or "
    "values that were since revised or rounded, name a column with the originals as --balanced."
)


class Observed(NamedTuple):
    panel: Panel
    design: Design
    job: Job
    trace: Trace
    series: Series  # (arms - 1, 1, terms)
    balance: Balance  # (periods, blocks), of the draw in force
    warnings: list[str]
    unbalanced: str | None  # how the panel's values fail to explain the balance, if they do

    @property
    def estimation(self) -> Estimation:
        return self.job.estimation

    def estimate(self, arm: int = 0) -> float:
        return float(average(self.series.terms[arm])[0])

    @property
    def imputable(self) -> bool:
        """Whether a null about the outcome says what the design would have seen."""
        return self.panel.balanced is None or not self.design.lags.outcomes


def observe(panel: Panel, design: Design | str, estimation: Estimation) -> Observed:
    validate.instance("panel", panel, Panel, "Panel(outcomes, assignments) or read_panel(..., treatment=...)")
    design = checked_design(design)
    if panel.assignments is None:
        raise InputError("The panel has no assignments. Give Panel its assignments, or read_panel a treatment column.")
    panel, messages = experiment_within(panel, design)
    if panel.denominators is not None and not panel.denominators.any():
        raise InputError("The denominators are all zero in the experiment. Leave out the denominator.")
    job = imputed_job(panel, design, estimation, np.zeros(2), independent=True).recording(Balances())
    if _an_arm_has_no_denominator(panel, job.estimation.estimand):
        estimation = estimation._replace(estimand=replace(estimation.estimand, of_numerator=True))
        job = imputed_job(panel, design, estimation, np.zeros(2), independent=True).recording(Balances())
    draws = audit.Draws.of(panel, design)
    from_table = panel.vintages is None  # `verify` checks a live experiment
    group_sizes.check_splits(draws)
    if from_table:
        sequences.check_repeats(draws, job)
    trace, variables, balance, unbalanced = _retraced(panel, draws, job)
    if unbalanced and panel.balanced is None and from_table and panel.as_totals().denominators is not None:
        # The design may have balanced the outcome itself, and not the ratio's residual.
        plain = replace(panel, balanced=panel.series)
        other = imputed_job(plain, design, estimation, np.zeros(2), independent=True).recording(Balances())
        if not (again := _retraced(plain, draws, other))[-1]:
            panel = plain
            job = other
            (trace, variables, balance, unbalanced) = again
    if from_table:
        sequences.check_patterns(draws, variables, not unbalanced)
    series = job.series(trace)
    estimand = job.estimation.estimand
    if np.isnan(series.terms).all(-1).any():
        raise InputError(_nothing_to_compare(panel, series, estimand))
    if isinstance(estimand, TwoGroups) and estimand.adjust:
        control = (cells_of(panel.assignments, estimand.cells) == 0) & counted_cells(panel, estimand)  # type: ignore[arg-type]
        means = average(np.where(control, panel.outcomes, np.nan).T)[estimand.carryover :]
        series = series._replace(control=np.where(np.isnan(series.terms), np.nan, means))
    balance = _with_fallbacks(balance, panel, draws, job)
    if unbalanced and estimation.variance.kind == "plugin":
        raise InputError(f'{unbalanced} The plug-in variance rests on that balance. Use the default, "cosine".')
    fallback = cautions.fallback_caution(design, 1 - float(balance.accepted.all(-1).mean()))
    doubt = f"{unbalanced} The Wald result holds all the same if the arms were drawn at random. {BALANCE_REMEDY}"
    measurable = np.asarray(counted_cells(panel, estimand).any(0))
    if estimand.stays:
        empty = np.isnan(series.terms[..., measurable[estimand.places(len(measurable))]]).mean()
    else:
        empty = 0.0
    messages += [
        *([doubt] if unbalanced else fallback),
        *audit.overbalance_caution(draws),
        *cautions.empty_group_caution(design, empty),
        *cautions.precision_caution(design, job),
        *cautions.cycle_caution(design, estimand, season_of(panel.periods)),
    ]
    in_force = drawn_periods(panel, design).cumsum() - 1
    return Observed(
        panel, design, job, trace, series, jax.tree.map(lambda part: part[in_force], balance), messages, unbalanced
    )


def _an_arm_has_no_denominator(panel: Panel, estimand: Estimand) -> bool:
    """As when spend is switched off. Where treatment lasts, what is left just after a switch does not count."""
    if panel.denominators is None or panel.assignments is None:
        return False
    arms = panel.assignments
    measured = counted_cells(panel, estimand) & estimand.measured(len(panel.periods))
    if estimand.stays:
        measured = measured & (arms == np.roll(arms, 1, axis=1))
    return any(not panel.denominators[measured & (arms == arm)].any() for arm in np.unique(arms[measured]))


def _nothing_to_compare(panel: Panel, series: Series, estimand: Estimand) -> str:
    if series.numerator is not None and np.isfinite(series.numerator).any(-1).all():
        what = "denominators" if panel.counts is None else "events"
        return f"An arm has no {what} to divide by. Analyze the total, without --denominator or --aggregate mean."
    remedy = "Wait for more periods" + ", or lower --carryover" * bool(estimand.carryover)
    if isinstance(estimand, TwoGroups) and estimand.weights == "means":
        remedy += ', or use weights="fixed"'
    return f"No period that can be measured has units in both groups, so there is nothing to compare. {remedy}."


def _with_fallbacks(balance: Balance, panel: Panel, draws: audit.Draws, job: Job) -> Balance:
    """With `accepted` false where a draw must have reached the limit."""
    if not is_judged_by_slots(draws.design, draws.strata):
        return balance._replace(accepted=~audit.exceeds(balance.distance, balance.threshold))  # type: ignore[arg-type]
    # The arms' distance has no threshold then, and only a live experiment's record knows of a fallback.
    accepted = np.ones(balance.accepted.shape, bool)
    if panel.vintages is not None and panel.vintages.accepted is not None:
        accepted[:, 0] = panel.vintages.accepted[job.draws]
    return balance._replace(threshold=np.full(accepted.shape, np.inf), accepted=accepted)  # type: ignore[arg-type]


def _retraced(panel: Panel, draws: audit.Draws, job: Job) -> tuple[Trace, np.ndarray, Balance, str | None]:
    """The record, each draw's variables and balance, and how the design fails to explain them."""
    assert panel.assignments is not None
    trace = retrace(job, panel.assignments)
    variables, balance = jax.tree.map(lambda part: part[0, job.draws], trace[Balances()])
    return trace, variables, balance, audit.balance_fault(draws, balance, variables)


def experiment_within(panel: Panel, design: Design) -> tuple[Panel, list[str]]:
    """Periods in which nobody is treated: history before the experiment, skipped within it, and left out after it."""
    assert panel.assignments is not None
    if not len(treated := np.flatnonzero(panel.assignments.any(0))):
        raise InputError("No unit is ever treated. Check the treatment column.")
    start = int(treated[0])
    stop = int(treated[-1]) + 1
    notes = []
    if after := len(panel.periods) - stop:
        notes.append(f"Left out {counted(after, 'period')} after the last treatment, in {panel.periods[stop - 1]}.")
    if start or after:
        panel = panel.window(start, stop)
    assignments = np.array(panel.assignments)
    if (idle := np.asarray(~assignments.any(0))).any():
        if 2 * idle.sum() + 1 >= len(idle) and len(idle) > 3 and assignments[:, ~idle].all():
            raise InputError(
                "All units are switched on and off together, so nothing can be compared within a period. No design "
                "here draws that; analyze it as a time series."
            )
        for period in np.flatnonzero(idle).tolist():
            held = period + np.flatnonzero(~idle[period : period + design.hold] & (period % design.hold == 0))
            assignments[:, period] = assignments[:, held[0] if len(held) else period - 1]
        labels = some(panel.periods[period] for period in np.flatnonzero(idle))
        notes.append(
            f"Nobody is treated in {labels}. Such a period counts as skipped, and is left out of the estimate."
        )
        panel = replace(panel, assignments=assignments, skipped=idle | skipped_periods(panel))
    return panel, notes
