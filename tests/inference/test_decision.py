from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import srsb_jax as srsb
from tests.inference.shops import HISTORY, LATE, PERIODS, analyzed, by_period, shops


@pytest.mark.parametrize(
    ("lifts", "decision", "statuses", "opening"),
    [
        ({"sales": 0.05, "orders": 0.2}, "ship", ["passed", "passed"], "Ship: the effect on sales is an improvement"),
        ({"sales": 0.05, "late": 0.5}, "do not ship", ["passed", "failed"], "Do not ship: the harm to late / orders"),
        ({"sales": -0.05}, "do not ship", ["failed", "passed"], "Do not ship: the effect on sales is harmful"),
        ({"sales": 0.05, "late": 0.03}, "undecided", ["passed", "open"], "Undecided: it is still open whether any"),
        ({}, "undecided", ["open", "passed"], "Undecided: it is still open whether the effect on sales"),
    ],
)
def test_the_decision_opens_the_headline(lifts, decision, statuses, opening):
    result = analyzed(shops(**lifts), guardrails=[LATE])
    assert (result.decision, [each.status for each in result.standings]) == (decision, statuses)
    assert result.headline().startswith(opening)
    assert result.to_dict()["decision"] == decision


def test_a_guardrail_is_total_over_total():
    panel = shops(sales=0.05, orders=0.2, late=0.01)
    late, orders = (panel.metrics[name][:, HISTORY:] for name in ("late", "orders"))
    control, treated = (late[panel.assignments == arm].sum() / orders[panel.assignments == arm].sum() for arm in (0, 1))
    result = analyzed(panel, guardrails=LATE)
    assert result.guardrails["late / orders"].estimate == pytest.approx(treated - control)
    assert result.standings["late / orders"].relative_effect == pytest.approx(treated / control - 1)
    assert result.metrics.keys() == ["sales", "orders"]


@given(st.sampled_from(["higher", "lower"]), st.floats(0, 40), st.sampled_from([-0.02, 0.0, 0.02]))
def test_a_margin_is_held_against_the_t_interval(better, margin, lift):
    panel = replace(shops(sales=lift), metrics={})
    sign = 1 if better == "higher" else -1
    lower, upper = stats.ttest_1samp(sign * by_period(panel.outcomes, panel.assignments), 0).confidence_interval()
    wanted = "ship" if lower > -margin else "do not ship" if upper < -margin else "undecided"
    assert analyzed(panel, outcome=srsb.Metric(better=better, margin=margin)).decision == wanted


def test_another_column_can_be_the_outcome_and_the_outcome_a_denominator():
    panel = shops(sales=0.1, late=-0.1)
    result = analyzed(
        panel, outcome=replace(LATE, margin=0), guardrails=[srsb.Metric("orders", per="Sales", margin="2%")]
    )
    assert result.outcome == "late / orders"
    assert [(each.name, each.status) for each in result.standings] == [
        ("late / orders", "passed"),
        ("orders / sales", "failed"),
    ]


def test_each_arm_has_its_own_decision():
    result = analyzed(shops(sales=0.05, late=[0.0, 0.2], arms=3), ["now", "mild", "bold"], guardrails=[LATE])
    assert [arm.decision for arm in result.arms] == ["ship", "do not ship"]
    assert result.headline().startswith("Ship arm 'mild': ")
    assert "Do not ship arm 'bold': " in result.headline()


def test_an_early_look_decides_by_the_sequential_interval():
    panel = shops(sales=0.05)
    fixed = analyzed(panel, guardrails=[LATE]).standings[1].relative_interval[1]
    tight = replace(LATE, margin=f"{100.1 * fixed}%")
    assert analyzed(panel, guardrails=[tight], horizon=PERIODS).decision == "ship"
    assert analyzed(panel, guardrails=[tight], horizon=2 * PERIODS).decision == "undecided"


def test_a_guardrail_is_adjusted_as_it_would_be_as_the_outcome():
    panel = shops(sales=0.05, late=0.01)
    late, orders = panel.metrics["late"], panel.metrics["orders"]
    alone = srsb.Panel(late[:, HISTORY:], panel.assignments, history=late[:, :HISTORY], denominators=orders)
    found = analyzed(panel, guardrails=[LATE], adjust=True).guardrails[0].estimate
    assert found == pytest.approx(analyzed(alone, adjust=True).estimate)
    assert found != pytest.approx(analyzed(alone).estimate)


@pytest.mark.parametrize("column", ["sales", "late"])
def test_carryover_in_either_metric_leaves_it_undecided(column):
    panel = shops(sales=0.05)
    carried = 1 - 0.05 * np.pad(panel.assignments, ((0, 0), (HISTORY + 1, 0)))[:, :-1]
    if column == "sales":
        panel = panel.with_series(panel.series * carried)
    else:
        panel = replace(panel, metrics=panel.metrics | {"late": panel.metrics["late"] / carried})
    result = analyzed(panel, guardrails=[LATE])
    assert result.decision == "undecided"
    assert "a caveat puts its estimate in doubt" in result.headline()
    assert "outlast" in result.headline()


def test_a_ratio_that_rises_while_its_total_falls_does_not_ship_unless_that_is_guarded():
    panel = shops(sales=-0.1, orders=-0.17)
    value = srsb.Metric("sales", per="orders")
    assert analyzed(panel, outcome=value).decision == "undecided"
    assert analyzed(panel, outcome=value, guardrails=[srsb.Metric("sales", margin="20%")]).decision == "ship"


def test_a_metric_that_is_no_guardrail_reaches_the_headline_if_it_moved():
    headline = analyzed(shops(sales=0.05, late=0.5)).headline()
    assert "Treatment raised late by 50." in headline
    assert "The decision does not take 'late' into account" in headline
    assert "That takes higher sales to be better." in headline


def test_a_guardrail_without_events_or_with_a_negative_level_is_not_passed():
    panel = shops(sales=0.05)
    panel = replace(panel, metrics={"none": 0 * panel.series, "loss": -panel.metrics["orders"]})
    guardrails = [srsb.Metric(name, better="lower", margin="5%") for name in panel.metrics]
    result = analyzed(panel, guardrails=guardrails)
    assert [each.obstacle for each in result.standings] == [None, "caveat", "negative control mean"]
    assert result.decision == "undecided"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: srsb.Metric("late", margin="-3%"), "without a sign"),
        (lambda: srsb.Metric("late", margin="three"), "like 0.5 or 2%"),
        (lambda: srsb.Metric("late", better="less"), "higher, lower"),
        (lambda: srsb.Metric("late", per="late"), "by itself"),
        (lambda: analyzed(shops(), guardrails=["late"]), "must be a Metric"),
        (lambda: analyzed(shops(), guardrails=[LATE, LATE]), "given twice"),
        (lambda: analyzed(shops(), guardrails=[srsb.Metric(margin=1)]), "has no column"),
        (lambda: analyzed(shops(), guardrails=[srsb.Metric("lat")]), "no column 'lat', only 'sales', 'orders', 'late'"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(srsb.InputError, match=message):
        mistake()
