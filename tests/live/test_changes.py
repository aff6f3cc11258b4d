"""New shares and new units while an experiment runs."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.live import drawing
from srsb_jax.live.store.record import Record
from tests.helpers import ROOT, long_table
from tests.live.driving import FUTURE, HISTORY, MARKET, advance, outcomes, start

NEWCOMER = pd.DataFrame({"geo": "Aarhus", "date": MARKET.periods, "sales": 2 * MARKET.outcomes.mean(0)})


def log_of(experiment):
    with closing(sqlite3.connect(experiment.path)) as connection:
        return [kind for (kind,) in connection.execute("SELECT kind FROM log")]


def test_a_change_acts_from_the_next_draw_is_logged_once_and_makes_the_verdict_sequential(tmp_path):
    experiment = advance(start(tmp_path / "test.srsb", design=srsb.Design(hold=2)), 1)
    for _ in range(2):
        status = experiment.change(shares=(2 / 3, 1 / 3))
    assert log_of(experiment).count("phase") == 1 and status.shares == (2 / 3, 1 / 3)
    advance(experiment).change(shares=(2 / 3, 1 / 3))
    assert experiment.panel().assignments.sum(0).tolist()[2:] == [7, 7, 7]
    assert experiment.verify().ok
    assert experiment.analyze().verdict.kind == "sequential"
    with pytest.raises(srsb.InputError, match="Extend the experiment first"):
        experiment.change(shares=(0.5, 0.5))


def test_phases_that_are_fixed_before_the_first_period_keep_the_usual_verdict(tmp_path):
    experiment = start(tmp_path / "test.srsb", design=srsb.Design.named("complete", phases={4: (0.8, 0.2)}))
    with pytest.warns(srsb.SrsbWarning, match="cancelled"):
        experiment.change(shares=(2 / 3, 1 / 3))
    assert advance(experiment).panel().assignments.sum(0).tolist() == [7] * 5
    result = experiment.analyze(draws=19)
    assert result.verdict.kind == "fixed" and not any("earlier release" in note for note in result.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "nothing to change"),
        ({"shares": (0.99, 0.01)}, "at least 100 units"),
        ({"shares": (0, 1)}, "stop the experiment"),
        ({"shares": (0.8, 0.2), "units": NEWCOMER}, "not yet assigned"),
        ({"units": NEWCOMER[:HISTORY].assign(geo=f"{MARKET.units[0]}.")}, "look like one unit"),
        ({"units": NEWCOMER[:1].assign(date="2024-01-01")}, "no 'sales' in the last 28 periods"),
    ],
)
def test_a_refused_change_leaves_the_file_as_it_was(tmp_path, change, message):
    experiment = start(tmp_path / "test.srsb")
    content = experiment.path.read_bytes()
    with pytest.raises(srsb.InputError, match=message):
        experiment.change(**change)
    assert experiment.path.read_bytes() == content


@pytest.mark.slow
def test_a_unit_joins_with_part_of_its_past_and_the_export_reads_back(tmp_path):
    experiment = advance(start(tmp_path / "test.srsb", design=srsb.Design(balance=srsb.Forecast(season=1))), 2)
    before = experiment.assign(FUTURE.periods[1]).to_frame()
    for _ in range(2):
        experiment.change(units=pd.concat([long_table(MARKET.window(0, HISTORY)), NEWCOMER[2:4]]))
    assert experiment.assign(FUTURE.periods[1]).to_frame().equals(before)
    for period in (2, 3, 4):
        arms = experiment.assign().treatment
        experiment.observe(outcomes(period, arms[:-1]))
        assert experiment.status().next_action["missing"][0]["units"] == ["Aarhus"]
        experiment.observe(NEWCOMER.iloc[[HISTORY + period]])
    assert experiment.verify().to_dict() == {"ok": True, "periods": 5, "redrawn": 5, "problems": []}

    table = experiment.export()
    usual = table[table.geo != "Aarhus"].groupby("date").sales.mean().to_numpy()
    guesses = usual[[0, 1, 4]] * NEWCOMER.sales[2:4].sum() / usual[2:4].sum()
    assert table.sales_stand_in.dropna().tolist() == pytest.approx(guesses)
    means = table[table.unit_enrolled & table.assigned_at.notna()].groupby(["date", "treatment"]).sales.mean().unstack()
    result = experiment.analyze(method="randomization", draws=19)
    again = srsb.analyze(srsb.read_panel(table, outcome="sales", treatment="treatment"), experiment.design)
    assert result.estimate == pytest.approx(np.mean(means[1] - means[0])) == again.estimate
    assert result.fallback_rate == 0 and not result.excluded_units


def test_a_new_unit_s_segment_is_spelled_as_the_experiment_has_it(tmp_path):
    history = long_table(MARKET.window(0, HISTORY)).assign(coast="West")
    experiment = srsb.Experiment.start(tmp_path / "test.srsb", history, periods=5, segments="coast")
    experiment.change(units=NEWCOMER[:HISTORY].assign(coast="WEST"), segments="coast")
    assert experiment.export().groupby("segment").geo.nunique().to_dict() == {"West": 22}


def test_verify_notices_an_edited_change_and_a_draw_that_ignores_one(tmp_path):
    experiment = advance(start(tmp_path / "test.srsb", design="complete"), 1)
    with Record.open(experiment.path) as record:
        halves = drawing.draw_period(record, 1)
    experiment.change(shares=(2 / 3, 1 / 3))
    edited = shutil.copy(experiment.path, tmp_path / "edited.srsb")
    with closing(sqlite3.connect(edited)) as connection:
        connection.executescript("UPDATE events SET json = replace(json, 'true', 'false')")
    assert "(phase at" in srsb.Experiment(edited).verify().problems[0]
    with Record.open(experiment.path, write=True) as record:
        record.add_assignment(1, *halves)
    assert "not the design's shares" in experiment.verify().problems[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1", "2", "3", "4", "4-five-percent", "5-pairs", "6"])
def test_an_experiment_of_any_format_goes_on_and_can_be_changed(tmp_path, name):
    experiment = srsb.Experiment(shutil.copy(ROOT / "tests" / "fixtures" / f"experiment-format-{name}.srsb", tmp_path))
    before = experiment.export()
    arms = len(experiment.design.arm_names)
    experiment.extend(3)
    experiment.change(shares=(0.75, 0.25, *[0] * (arms - 2)))
    with Record.open(experiment.path) as record:
        settings, metrics = record.settings, record.metrics()
    for _ in range(3):
        table = experiment.assign(experiment.status().next_period, without_missing=True).to_frame()
        columns = filter(None, [settings.outcome, settings.denominator, *settings.covariates, *metrics])
        values = dict.fromkeys(columns, 100.0 + np.arange(len(table)) % 7)
        experiment.observe(table.assign(**values), revise=True, final=bool(settings.event_times))
    assert abs(table.treatment.sum() - len(table) / 4) <= 1
    assert experiment.verify().ok
    assert np.isfinite(experiment.analyze(draws=19).estimate)
    assert experiment.export().treatment[: before.treatment.count()].equals(before.treatment.dropna())
    with closing(sqlite3.connect(experiment.path)) as connection:  # or an earlier release would pass over the change
        assert connection.execute("PRAGMA user_version").fetchone() == (6,)


def test_a_unit_that_was_excluded_joins_only_when_asked_and_is_read_from_then_on(tmp_path):
    table = pd.concat([long_table(MARKET), NEWCOMER])
    on = {day: table[table.date == day] for day in FUTURE.periods}
    past = table[~table.date.isin(FUTURE.periods)]
    experiment = srsb.Experiment.start(tmp_path / "test.srsb", past, periods=5, design="srsb", exclude="Aarhus")
    with pytest.warns(srsb.SrsbWarning) as caught:
        experiment.change(units=past)
    assert "Excluded units do not join: 'Aarhus'" in str(caught[0].message)
    assert "phase" not in log_of(experiment)
    experiment.change(units=past, exclude="")
    for day in FUTURE.periods[:2]:
        assert len(experiment.assign().treatment) == len(MARKET.units) + 1
        experiment.observe(on[day])
    panel = experiment.panel()
    assert panel.outcomes[panel.units.index("Aarhus")] == pytest.approx(2 * FUTURE.outcomes[:, :2].mean(0))
