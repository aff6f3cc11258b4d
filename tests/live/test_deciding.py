"""Margins, guardrails, segments and a cap that are fixed at the start."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests.helpers import invoke

UNITS, HISTORY, PERIODS = 21, 6, 12
DAYS = pd.date_range("2025-03-03", periods=HISTORY + PERIODS).strftime("%Y-%m-%d")
GEOS = [f"geo-{unit:02}" for unit in range(UNITS)]
LATE = srsb.Metric("late", per="orders", better="lower", margin="5%")


def day(place, treatment=0, late=0.0):
    random = np.random.default_rng(place)
    noise = random.lognormal(0, 0.01, (3, UNITS))
    orders = 100 * noise[0] * (1 + 0.1 * np.asarray(treatment))
    columns = {
        "sales": 10 * orders * noise[1],
        "orders": orders,
        "late": orders * noise[2] * (1 + late * treatment) / 9,
    }
    return pd.DataFrame({"geo": GEOS, "date": DAYS[place], "coast": np.repeat(["east", "west"], [8, 13]), **columns})


def history():
    return pd.concat(map(day, range(HISTORY)), ignore_index=True)


def started(folder, table=None, **options):
    options = {"design": "complete", "outcome": "sales", "guardrails": [LATE], "seed": 3} | options
    return srsb.Experiment.start(
        folder / "test.srsb", history() if table is None else table, periods=PERIODS, **options
    )


def run(experiment, late=0.0, changed=lambda table: table):
    for period in range(PERIODS):
        arms = experiment.assign().treatment
        experiment.observe(changed(day(HISTORY + period, arms, late).assign(treatment=arms)))
    return experiment


@pytest.fixture(scope="module")
def harmless(tmp_path_factory):
    return run(started(tmp_path_factory.mktemp("live"), segments="coast", adjust=True))


def test_the_stored_guardrail_decides(harmless, tmp_path):
    assert harmless.analyze().decision == "ship"
    harmful = run(started(tmp_path, adjust=True), late=0.2).analyze()
    assert (harmful.decision, harmful.standings["late / orders"].status) == ("do not ship", "failed")


def test_the_export_carries_the_history_that_adjusts_each_metric(harmless):
    table = harmless.export()
    assert table.late[: UNITS * HISTORY].tolist() == history().late.tolist()
    panel = srsb.read_panel(table, outcome="sales", treatment="treatment", metrics=[LATE], segments="segment")
    again, result = srsb.analyze(panel, "complete", adjust=True, guardrails=[LATE]), harmless.analyze()
    assert again.guardrails[0].interval == pytest.approx(result.guardrails[0].interval)
    assert again.segments["east"].interval == pytest.approx(result.segments["east"].interval)


def test_a_margin_that_is_changed_later_decides_nothing_and_a_further_guardrail_can_only_stop(harmless):
    wider = harmless.analyze(guardrails=[srsb.Metric("late", per="orders", better="lower", margin="50%")])
    assert wider.decision == "undecided" and "not the margins" in wider.headline()
    assert harmless.analyze(outcome=srsb.Metric(margin="20%")).decision == "undecided"
    further = harmless.analyze(guardrails=[srsb.Metric("late", better="lower", margin="1%")])
    assert further.decision == "do not ship" and "not fixed at the start" in further.headline()
    assert harmless.analyze(metric="orders").decision == "undecided"


def test_an_edited_margin_decides_nothing(tmp_path):
    experiment = run(started(tmp_path, adjust=True), late=0.2)
    with closing(sqlite3.connect(experiment.path)) as connection:
        connection.executescript("UPDATE settings SET json = replace(json, '5%', '50%')")
    assert experiment.analyze().headline().startswith("Undecided: the record was edited.")


def test_a_guardrail_that_never_arrives_keeps_it_open(tmp_path):
    experiment = started(tmp_path, adjust=True)
    with pytest.warns(srsb.SrsbWarning, match="no 'late', which a guardrail needs"):
        run(experiment, changed=lambda table: table.drop(columns="late"))
    assert experiment.analyze().standings[1].obstacle == "no data"


def test_compliance_is_given_by_arm(tmp_path):
    def off_in_the_first_seven(table):
        return table.assign(treatment=table.treatment * (table.index >= 7))

    experiment = run(started(tmp_path, adjust=True), changed=off_in_the_first_seven)
    table = experiment.export().dropna(subset="treatment_applied")
    expected = (table.treatment == table.treatment_applied).groupby(table.treatment.astype(str)).mean().to_dict()
    assert experiment.analyze().compliance_by_arm == experiment.status().compliance_by_arm == pytest.approx(expected)


def test_a_misspelt_guardrail_is_refused_and_one_without_a_history_can_be_declared(tmp_path):
    with pytest.raises(srsb.InputError, match="no column 'late'"):
        started(tmp_path, history().drop(columns="late"))
    started(tmp_path, history().drop(columns="late"), metrics=["late"])
    assert srsb.Experiment(tmp_path / "test.srsb").export().orders.tolist() == history().orders.tolist()


def test_a_panel_s_own_frame_may_be_given_a_guardrail_s_column(tmp_path):
    frame = srsb.read_panel(history(), outcome="sales", metrics=["orders"]).to_frame()
    assert started(tmp_path, frame.assign(late=frame.orders / 8)).export().eval("orders == 8 * late").all()


def test_a_gap_in_a_metric_s_history_costs_no_unit(tmp_path):
    table = history()
    table.loc[3, "late"] = np.nan
    with pytest.warns(srsb.SrsbWarning, match="history of 'late' has gaps"):
        experiment = started(tmp_path, table, guardrails=[], metrics=["late"], missing="drop-units")
    assert experiment.status().units == UNITS


@pytest.mark.parametrize("aggregate", ["sum", "mean"])
def test_the_history_s_cap_applies_to_later_events_in_any_parts(tmp_path, aggregate):
    random = np.random.default_rng(0)
    count = 300 * len(DAYS)
    times = pd.Timestamp(DAYS[0]) + pd.to_timedelta(np.sort(random.uniform(0, len(DAYS), count)), "D").round("s")
    events = pd.DataFrame({"geo": random.choice(GEOS, count), "time": times, "sales": random.lognormal(0, 1, count)})
    days = times.strftime("%Y-%m-%d")
    earlier = events[days < DAYS[HISTORY]]
    experiment = started(tmp_path, earlier, guardrails=[], period_length="1D", cap="97%", aggregate=aggregate)
    for label in DAYS[HISTORY : HISTORY + 3]:
        experiment.assign()
        own = events[days == label]
        experiment.observe(own[:100])
        experiment.observe(own[100:])
    assert not experiment.observe(events[days <= label]).added
    with pytest.raises(srsb.InputError, match="cap is fixed"):
        experiment.observe(own, cap=2)

    cap = earlier.sales.quantile(0.97)
    seen = events[days <= label]
    expected = seen.sales.clip(upper=cap).groupby([days[days <= label], seen.geo]).agg(aggregate)
    assert experiment.export().sales.tolist() == pytest.approx(expected.tolist())
    assert experiment.analyze(draws=19).capping.amount == pytest.approx(
        (seen.sales[len(earlier) :] - cap).clip(0).sum()
    )


def test_the_flags_are_stored_and_a_guardrail_may_divide_by_the_outcome(tmp_path):
    history().drop(columns="orders").rename(columns={"late": "late/lost: all"}).to_csv(tmp_path / "h.csv", index=False)
    path = tmp_path / "test.srsb"
    guardrail = ["--guardrail", r"late\/lost: all / Sales:Lower:2.5%"]
    assert not invoke(
        "start", path, "--history", tmp_path / "h.csv", "--periods", 3, "--margin", 4, *guardrail
    ).exit_code
    with closing(sqlite3.connect(path)) as connection:
        settings = json.loads(connection.execute("SELECT json FROM settings").fetchone()[0])
    assert settings["outcome_metric"] == {"column": "sales", "per": None, "better": "higher", "margin": 4.0}
    assert settings["guardrails"] == [{"column": "late/lost: all", "per": "sales", "better": "lower", "margin": "2.5%"}]
