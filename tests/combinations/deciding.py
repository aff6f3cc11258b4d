"""The figures behind a decision, held against the reference: guardrails, segments, slices, pairs of arms and a cap."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests.combinations import expected


def guardrail_of(question):
    """A ratio beside a total, and a total beside a ratio."""
    return srsb.Metric("visits", per=None if question.ratio else "sales", margin="7.5%")


def _of_visits(facts):
    swapped = {"sales": facts.visits, "visits": facts.sales}
    return replace(facts, **swapped, sales_history=facts.visits_history, visits_history=facts.sales_history)


def _periods_of(run, kind, name):
    dates = pd.to_datetime(run.labels[run.facts.sales_history.shape[1] :][: run.end])
    if kind == "phase":
        changes = np.diff(np.vstack([run.facts.shares, run.facts.enrolled])).any(0)
        return set(np.flatnonzero(np.r_[1, changes].cumsum() == int(name.split()[1])))
    if kind == "weekday":
        return set(np.flatnonzero(dates.day_name() == name))
    draws = np.arange(run.end) // run.question.span * run.question.span
    return set(np.flatnonzero(draws // 7 + 1 == int(name.split()[1])))


def check(run, result):
    facts, question = run.facts, run.question
    for arm, own in enumerate(result.arms, 1):

        def hold(where, found, facts=facts, code=None, arm=arm, **changes):
            wanted = expected.analysis(facts, replace(question, **changes), arm, code)
            figures = {"estimate": found.estimate, "percentage": found.relative_effect}
            run.hold_against(f"{where}, arm {arm}", figures, wanted)

        hold("guardrail", own.standings[1], _of_visits(facts), ratio=not question.ratio)
        assert own.segments.keys() == ["0", "1"]
        for segment in own.segments:
            hold(f"segment {segment.name}", segment, replace(facts, strata=run.segments), int(segment.name))
        for kind, slices in own.slices.items():
            for each in slices:
                hold(each.name, each, during=_periods_of(run, kind, each.name))
        if own.trend:
            since = result.period_labels.index(own.trend.latest_since)
            hold("latest", own.trend.latest, during=set(range(since, run.end)))
        _check_decision(own)

    if question.arms == 3:
        first, second = (expected.analysis(facts, replace(question, beside=3 - arm), arm) for arm in (1, 2))
        assert result.versus(2, 1).estimate == pytest.approx(second["estimate"] - first["estimate"])
    told = run.experiment.export().reindex(columns=["treatment", "treatment_applied"]).dropna().astype(int)
    complied = (told.treatment == told.treatment_applied).groupby(told.treatment.astype(str)).mean()
    assert result.compliance_by_arm == pytest.approx(complied.to_dict())


def _check_decision(arm):
    outcome, guardrail = arm.standings
    lower, upper = guardrail.relative_interval
    if arm.decision == "ship":
        assert outcome.estimate > 0 and arm.significant and (lower > -0.075 or guardrail.estimate > 0)
    elif arm.decision == "do not ship":
        assert (outcome.estimate < 0 and arm.significant) or upper < -0.075
    else:
        assert not arm.significant or lower <= -0.075 or np.isnan(lower) or outcome.obstacle or guardrail.obstacle


def check_cap(run, panel, design, facts, **options):
    cap = pd.Series(facts.sales_history.ravel()).quantile(0.9)
    capped = replace(facts, sales=facts.sales.clip(max=cap), sales_history=facts.sales_history.clip(max=cap))
    result = srsb.analyze(srsb.read_panel(panel.to_frame(), cap="90%"), design, **run.analysis, **options)
    run.check("read back", result, capped)
    assert result.capping.amount == pytest.approx((facts.sales - capped.sales).sum())
