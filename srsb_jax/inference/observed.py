"""An experiment as it ran: checked against its design, with its period estimates in float64."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from srsb_jax import validate
from srsb_jax.data.panel import Panel
from srsb_jax.design.rhythm import Rhythm
from srsb_jax.design.slot_distances import is_judged_by_slots
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.recorders import Balances, BalancingVariables
from srsb_jax.engine.runner import retrace
from srsb_jax.errors import InputError, counted, some
from srsb_jax.estimators.contrasts import Series
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.estimator import Estimator
from srsb_jax.estimators.recording import Trace
from srsb_jax.estimators.trust import Doubt, doubt_of_design, rests_on_few_periods
from srsb_jax.estimators.variance import average
from srsb_jax.inference.checks.balance import balance_fault, exceeds
from srsb_jax.inference.checks.draws import Draws
from srsb_jax.inference.checks.group_sizes import check_splits
from srsb_jax.inference.checks.own_scheme import Idleness, check_own_scheme
from srsb_jax.inference.checks.ramps import found_note, with_phases_found
from srsb_jax.inference.checks.sequences import check_patterns, check_repeats
from srsb_jax.schemes.batch import Balance
from srsb_jax.simulation.imputing import counted_cells, drawn_periods, imputed_job, skipped_periods


class Observed(NamedTuple):
    """What every analysis starts from.

    Attributes:
        panel: the periods of the experiment.
        job, trace: the engine's record of the one path that ran.
        series: `(arms - 1, 1, draws)`.
        balance: `(periods, blocks)`, of the draw in force.
        notes: which periods were left out.
        idle_after: how many periods after the last treatment were left out.
        unbalanced: how the panel's values fail to explain the balance, if they do.
        unlike_the_scheme: how the assignments differ from the draws of a user's scheme, if they do.
    """

    panel: Panel
    design: Design
    estimation: Estimation
    draws: Draws
    job: EstimatingJob
    trace: Trace
    series: Series
    balance: Balance
    notes: list[str]
    idle_after: int
    unbalanced: str | None
    unlike_the_scheme: str | None

    @property
    def estimator(self) -> Estimator:
        return self.job.estimator

    @property
    def estimand(self) -> Estimand:
        return self.job.estimator.estimand

    def estimate(self, arm: int = 0) -> float:
        return float(average(self.series.estimates[arm])[0])

    @property
    def doubt(self) -> Doubt | None:
        """Why the t interval cannot be trusted. The paper's variances are used as they are."""
        estimator = self.estimator
        if estimator.variance.kind != "cosine":
            return None
        events = int(np.count_nonzero(self.panel.as_totals().outcomes))
        if doubt := doubt_of_design(self.design, estimator, events, self.panel):
            return doubt
        by_arm = self.series.estimates[:, 0]
        level = estimator.hypothesis_of_each_arm.two_sided_level
        is_significant = np.abs(average(by_arm)) > estimator.standard_error(by_arm, {}).half_width(level)
        if rests_on_few_periods(by_arm, is_significant, level).any():
            return Doubt.FEW_PERIODS_COUNT
        return None

    @property
    def imputable(self) -> bool:
        """Whether a null about the outcome says what the design would have seen."""
        return self.panel.balanced is None or not self.design.lags.outcomes


class _Retraced(NamedTuple):
    """The path that ran, on what a panel says was balanced. `variables` and `balance` are by draw."""

    panel: Panel
    job: EstimatingJob
    trace: Trace
    variables: np.ndarray
    balance: Balance
    unbalanced: str | None = None


def checked_experiment(
    panel: Panel, design: Design | str, estimation: Estimation, like: Observed | None = None
) -> Observed:
    """Refuse assignments that the design cannot have drawn, and estimate from the others.

    The checks are not repeated for a further metric of an experiment that they have passed already, `like` this one.
    """
    validate.instance("panel", panel, Panel, "Panel(outcomes, assignments) or read_panel(..., treatment=...)")
    design = checked_design(design)
    if panel.assignments is None:
        raise InputError("The panel has no assignments. Give Panel its assignments, or read_panel a treatment column.")
    panel, notes, idle_after = experiment_within(panel, design)
    if panel.vintages is None and (phased := with_phases_found(panel, design)) is not None:
        design = phased
        notes.append(found_note(panel, design))
    if panel.denominators is not None and not panel.denominators.any():
        raise InputError("The denominators are all zero in the experiment. Leave out the denominator.")
    if _an_arm_has_no_denominator(panel, estimation.estimand_under(design)):
        estimation = estimation.with_method(of_numerator=True)

    job = _job(panel, design, estimation)
    draws = Draws.of(panel, design)
    unlike_the_scheme = None
    if like is not None:
        unlike_the_scheme = like.unlike_the_scheme
        run = _retraced(panel, job)._replace(unbalanced=like.unbalanced)
    elif design.scheme is None:
        run = _checked_run(panel, draws, job, estimation)
    else:
        unlike_the_scheme = check_own_scheme(panel, draws)
        run = _retraced(panel, job)

    series = run.job.series(run.trace)
    if np.isnan(series.estimates).all(-1).any():
        raise InputError(_nothing_to_compare(panel, series, job.estimator))
    if run.unbalanced and estimation.variance.kind == "plugin":
        raise InputError(f'{run.unbalanced} The plug-in variance rests on that balance. Use the default, "cosine".')
    draw_in_force = drawn_periods(panel, design).cumsum() - 1
    balance = jax.tree.map(lambda part: part[draw_in_force], _with_fallbacks(run, draws))
    return Observed(
        run.panel,
        design,
        estimation,
        draws,
        run.job,
        run.trace,
        series,
        balance,
        notes,
        idle_after,
        run.unbalanced,
        unlike_the_scheme,
    )


def _checked_run(panel: Panel, draws: Draws, job: EstimatingJob, estimation: Estimation) -> _Retraced:
    """Under one of the package's own schemes, whose sizes, sequences and balance are all known."""
    phases = draws.by_phase()
    is_from_table = panel.vintages is None  # `verify` checks a live experiment
    for each in phases:
        if not (panel.vintages and panel.vintages.has_drifted):
            check_splits(each.draws)
        if is_from_table:
            check_repeats(each.draws, int(job.inputs.parameters.rule.max_draws))

    def judged(run: _Retraced) -> _Retraced:
        faults = (balance_fault(each.draws, each.of(run.balance), each.variables(run.variables)) for each in phases)
        return run._replace(unbalanced=next(filter(None, faults), None))

    run = judged(_retraced(panel, job))
    if run.unbalanced and is_from_table and panel.balanced is None and panel.as_totals().denominators is not None:
        # The design may have balanced the outcome itself, and not the ratio's residual.
        plain = replace(panel, balanced=panel.series)
        again = judged(_retraced(plain, _job(plain, draws.design, estimation)))
        if not again.unbalanced:
            run = again
    if is_from_table:
        for each in phases:
            check_patterns(each.draws, each.variables(run.variables), not run.unbalanced)
    return run


def _job(panel: Panel, design: Design, estimation: Estimation) -> EstimatingJob:
    job = imputed_job(panel, design, estimation, np.zeros(2), independent=True)
    return job.recording(BalancingVariables()).recording(Balances())


def _retraced(panel: Panel, job: EstimatingJob) -> _Retraced:
    assert panel.assignments is not None
    trace = retrace(job, panel.assignments)
    records = trace[BalancingVariables()], trace[Balances()]
    variables, balance = jax.tree.map(lambda part: part[0, job.draws], records)
    return _Retraced(panel, job, trace, variables, balance)


def _an_arm_has_no_denominator(panel: Panel, estimand: Estimand) -> bool:
    """As when spend is switched off. Where treatment lasts, what is left just after a switch does not count."""
    if panel.denominators is None or panel.assignments is None:
        return False
    arms = panel.assignments
    measured = counted_cells(panel, estimand) & estimand.compared(arms)
    return any(not panel.denominators[measured & (arms == arm)].any() for arm in np.unique(arms[measured]))


def _nothing_to_compare(panel: Panel, series: Series, estimator: Estimator) -> str:
    if series.numerator is not None and np.isfinite(series.numerator).any(-1).all():
        what = "denominators" if panel.counts is None else "events"
        return f"An arm has no {what} to divide by. Analyze the total, without `denominator` or `aggregate='mean'`."
    remedy = "Wait for more periods"
    if estimator.estimand.carryover:
        remedy += ", or lower `carryover`"
    if estimator.is_papers and estimator.method.weights == "means":
        remedy += ', or use weights="fixed"'
    return f"No period that can be measured has units in both groups, so there is nothing to compare. {remedy}."


def _with_fallbacks(run: _Retraced, draws: Draws) -> Balance:
    """With `accepted` false where a draw must have reached the limit."""
    balance = run.balance
    accepted = ~exceeds(balance.distance, balance.threshold)
    threshold = np.array(balance.threshold)
    vintages = run.panel.vintages
    for each in draws.by_phase():
        if is_judged_by_slots(each.draws.design, each.draws.strata):
            # The arms' distance has no threshold then, and only a live experiment's record knows of a fallback.
            threshold[each.places] = np.inf
            accepted[each.places] = True
            if vintages is not None and vintages.accepted is not None:
                accepted[each.places, 0] = vintages.accepted[run.job.draws[each.places]]
    return balance._replace(threshold=threshold, accepted=accepted)  # type: ignore[arg-type]


def experiment_within(panel: Panel, design: Design) -> tuple[Panel, list[str], int]:
    """Periods in which nobody is treated: history before the experiment, skipped within it, and left out after it.

    Those that a scheme can leave idle by itself are its draws. Also returns notes, and how many were left out after it.
    """
    assert panel.assignments is not None
    treated = np.flatnonzero(panel.assignments.any(0))
    if not len(treated):
        raise InputError("No unit is ever treated. Check the treatment column.")
    own = Idleness.of(panel, design)
    start = 0 if treated[0] <= own.most_first else int(treated[0]) - own.fewest_first
    stop = int(treated[-1]) + 1
    if len(panel.periods) - stop <= own.most_last:
        stop = len(panel.periods)
    notes = []
    if after := len(panel.periods) - stop:
        notes.append(f"Left out {counted(after, 'period')} after the last treatment, in {panel.periods[stop - 1]}.")
    if start or after:
        panel = panel.window(start, stop)

    assignments = np.array(panel.assignments)
    idle = np.asarray(~assignments.any(0))
    # Idle periods that were kept at either end are the scheme's own draws, and not skipped ones.
    first_treated, last_treated = treated[[0, -1]] - start
    idle[:first_treated] = False
    idle[last_treated:] = False
    if own.within or not idle.any():
        return panel, notes, after
    if 2 * idle.sum() + 1 >= len(idle) and len(idle) > 3 and assignments[:, ~idle].all():
        raise InputError(
            "All units are switched on and off together, so nothing can be compared within a period. No design "
            "here draws that; analyze it as a time series."
        )
    for period in np.flatnonzero(idle).tolist():
        assignments[:, period] = _arms_if_it_had_run(assignments, idle, period, design.rhythm)
    labels = some(panel.periods[period] for period in np.flatnonzero(idle))
    notes.append(f"Nobody is treated in {labels}. Such a period counts as skipped, and is left out of the estimate.")
    return replace(panel, assignments=assignments, skipped=idle | skipped_periods(panel)), notes, after


def _arms_if_it_had_run(assignments: np.ndarray, idle: np.ndarray, period: int, rhythm: Rhythm) -> np.ndarray:
    """A draw that starts with a skipped period shows in a later one. Otherwise the last arms stand, or trade places."""
    later = period + np.flatnonzero(~idle[period : period + rhythm.span])
    if rhythm.draws(period) and len(later):
        shown, is_mirrored = int(later[0]), rhythm.signs(int(later[0])) < 0
    else:
        shown, is_mirrored = period - 1, bool(rhythm.crosses(period))
    return assignments[:, shown] == 0 if is_mirrored else assignments[:, shown]
