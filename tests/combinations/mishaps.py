"""What can go wrong in a live experiment, each handled as docs/live.md says.

A mishap plays one day in place of `Run.usual_day`, and tells the run's `facts` what the analysis should make of it.
"""

import numpy as np
import pytest

import srsb_jax as srsb


def silence(days):
    def mishap(run):
        for _ in range(days):
            run.facts.silent[run.unit, run.day] = True
            run.report(run.apply().drop(run.unit))

    return mishap


def lost_day(run):
    run.facts.silent[:, run.day] = True
    run.apply()
    run.day += 1


def scheduler_down(run):
    run.facts.skipped[run.day] = run.facts.silent[:, run.day] = True
    run.day += 1
    run.experiment.skip(before=run.label)


def never_applied(run):
    run.facts.skipped[run.day] = True
    table = run.apply(np.zeros_like)
    run.experiment.skip(run.label)
    run.report(table)


def not_complied(run):
    table = run.apply(lambda arms: np.where(np.arange(len(arms)) == run.unit, arms == 0, arms))
    run.report(table.assign(treatment=run.applied[:, run.day]))


def closed_unit(run):
    run.facts.retired[run.unit, run.day :] = True
    run.experiment.retire(run.units[run.unit])


def revised_later(run):
    table = run.apply()
    run.report(table.assign(sales=table.sales.sample(frac=1, random_state=0).to_numpy()))
    run.usual_day()
    run.usual_day()
    run.experiment.observe(table, revise=True)


def late_unit(run):
    table = run.apply()
    run.report(table.drop(run.unit))
    run.usual_day()
    run.usual_day()
    run.experiment.observe(table)


def in_parts(run):
    table = run.apply()
    first, second = table.copy(), table.copy()
    first[run.columns] = (table[run.columns] / 3).round()
    second[run.columns] -= first[run.columns]
    for _ in range(2):
        run.experiment.observe(first, part=True)
    run.report(second, final=True)


def sold_nothing(run):
    table = run.apply()
    run.facts.sales[run.unit, run.day] = run.facts.visits[run.unit, run.day] = 0
    run.report(table.drop(run.unit), missing="zero", confirm_zeros=True)


def bad_export(run):
    """Cut short at first, and then with a unit that is not in the experiment."""
    table = run.apply()
    with pytest.raises(srsb.InputError, match="cut short"):
        run.experiment.observe(table[:1], missing="zero")
    table.loc[len(table)] = table.iloc[0].replace(run.units[0], "elsewhere")
    run.report(table, ignore_unknown_units=True)


def stopped(run):
    run.end -= 2
    while run.day < run.end:
        run.usual_day()
    run.experiment.stop()


def extended(run):
    run.end += 2
    run.experiment.extend(2)


def ramped(run):
    """Of three arms, the first treatment is dropped."""
    run.usual_day()
    run.usual_day()
    shares = (0.6, 0.4) if run.question.arms == 2 else (0.5, 0, 0.5)
    if run.question.crossovers or run.settings.get("sampler") == "swap":
        with pytest.raises(srsb.InputError, match=r"equal shares|plain halves"):
            run.experiment.change(shares=shares)
    elif len(run.units) > 9 or run.question.arms == 3 or not run.stratified:
        for _ in range(2):
            run.experiment.change(shares=shares)
        run.facts.shares[:, run.next_draw :] = np.array(shares)[:, None]


def joined(run):
    """The last unit was left out at the start, if any can join."""
    run.usual_day()
    if not run.has_newcomer:
        table = run.table_so_far().replace(run.units[0], "elsewhere")
        with pytest.raises(srsb.InputError, match=r"neighbours are fixed|No draw is left"):
            run.experiment.change(units=table, strata="cohort", segments="coast")
        return
    for _ in range(2):
        run.experiment.change(units=run.table_so_far(), strata="cohort", segments="coast")
    run.facts.enrolled[-1, run.next_draw :] = True
    run.reporting += 1


MISHAPS = {
    "none": lambda run: None,
    "short_silence": silence(2),
    "long_silence": silence(3),
    **{
        mishap.__name__: mishap
        for mishap in (
            *(lost_day, scheduler_down, never_applied, not_complied, closed_unit, revised_later, late_unit),
            *(in_parts, sold_nothing, bad_export, stopped, extended, ramped, joined),
        )
    },
}
