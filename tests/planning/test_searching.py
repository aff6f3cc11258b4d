import datetime
import json
import shlex
from dataclasses import replace

import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.planning.durations import Clock
from srsb_jax.planning.windows import repeated_window
from tests.helpers import invoke, long_table

RANDOM = np.random.default_rng(0)
START = datetime.datetime(2025, 1, 6)


def dated(step, count, keep=lambda moment: True):
    return [moment for moment in (START + place * step for place in range(count)) if keep(moment)]


HOUR = datetime.timedelta(hours=1)
DAY = datetime.timedelta(1)
# Four periods a day for 60 days. With perfect balance, a period's estimate has a deviation of 2 / sqrt(40).
CYCLIC = srsb.Panel(
    100 + np.tile(RANDOM.normal(0, 5, (40, 4)), 60) + RANDOM.normal(size=(40, 240)), periods=dated(6 * HOUR, 240)
)


@pytest.fixture(scope="module")
def found():
    return srsb.plan(CYCLIC, effect=0.17, designs="auto", replications=400, crossovers=0)


@pytest.mark.parametrize(
    ("periods", "count", "said"),
    [
        (dated(HOUR, 200), 72, "3 days (72 periods)"),
        (dated(HOUR, 200), 336, "2 weeks (336 periods)"),
        (dated(HOUR, 200), 30, "30 periods"),
        (dated(HOUR, 200, lambda moment: moment.hour >= 6), 36, "2 days (36 periods)"),
        (dated(DAY, 30), 12, "12 days"),
        (dated(DAY, 30), 7, "1 week (7 periods)"),
        (dated(DAY, 30, lambda moment: moment.weekday() < 5), 10, "2 weeks (10 periods)"),
        (dated(7 * DAY, 30), 9, "9 weeks"),
        ([datetime.date(2025, month, 1) for month in range(1, 13)], 5, "5 months"),
        (range(30), 14, "14 periods"),
    ],
)
def test_a_duration_is_said_by_the_calendar(periods, count, said):
    panel = srsb.Panel(np.random.default_rng(0).normal(size=(200, len(periods))), periods=periods)
    assert Clock.of(panel).said(count) == said


@pytest.mark.slow
def test_the_duration_is_the_shortest_in_whole_days(found):
    periods = found.recommended["periods"]
    assert periods % 4 == 0
    assert 2.8**2 * 4 / 40 / 0.17**2 <= periods < 60  # no design beats the noise
    assert found.recommendation.startswith(f"Run {found.recommended['design']} for {found.duration}.")
    shorter = srsb.plan(CYCLIC, periods=periods - 4, effect=0.17, designs="auto", replications=400, crossovers=0)
    assert max(row["power"] for row in shorter.rows[:2]) < 0.8 <= found.recommended["power"]


@pytest.mark.slow
def test_the_rival_has_the_same_forecast_and_stands_in_the_table(found):
    (rival,) = found.rivals
    complete, balanced = found.rows  # blocks have nothing to gain from so small an effect
    assert rival["rmse"] == pytest.approx(balanced["rmse"], rel=0.15)
    assert rival["rmse"] < complete["rmse"] / 3
    assert [row["design"] for row in found.table()] == [*found.designs, "complete, adjusted"]


@pytest.mark.slow
def test_a_weaker_design_is_never_the_best(found):
    found = replace(found, rows=(*found.rows, found.rows[1] | {"design": "blocked-srsb"}))
    found = replace(found, designs=found.designs | {"blocked-srsb": srsb.Design(blocked=True)})

    def with_sizes(*sizes, rival=1.0):
        sound = {"power": 0.9, "false_positive_rate": 0.05, "rmse": 1.0}
        rows = tuple(row | sound | {"mde": size} for row, size in zip(found.rows, sizes, strict=True))
        return replace(found, rows=rows, rivals=(found.rivals[0] | {"mde": rival, "false_positive_rate": 0.05},))

    assert with_sizes(0.9, 0.150, 0.151).recommended["design"] == "srsb"
    assert with_sizes(0.9, 0.151, 0.150).recommended["design"] == "blocked-srsb"
    assert "adjustment does better" not in with_sizes(0.9, 0.15, 0.16, rival=0.15).recommendation
    assert "adjustment does better" in with_sizes(0.9, 0.15, 0.16, rival=0.1).recommendation

    found.designs["blocked-srsb"] = srsb.Design(crossovers=1)
    assert with_sizes(0.9, 0.150, 0.145).recommended["design"] == "srsb"
    sharper = with_sizes(0.9, 0.150, 0.140)
    assert sharper.design.crossovers
    sure = replace(sharper, rows=tuple(row | {"power": 1.0} for row in sharper.rows))
    assert not sure.design.crossovers
    assert replace(sure, searched_up_to=None).design.crossovers


@pytest.mark.slow
def test_the_page_marks_the_recommended_row(found, tmp_path):
    srsb.write_report(found, tmp_path / "plan.html")
    (marked,) = [row for row in (tmp_path / "plan.html").read_text().split("<tr") if "recommended</span>" in row]
    assert f">{found.recommended['design']} <span" in marked


@pytest.mark.slow
def test_only_a_duration_that_is_enough_gets_a_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = long_table(CYCLIC)
    table.to_csv("sales.csv", index=False)
    words = ["plan", "sales.csv", "--replications", 400]
    plan = json.loads(invoke(*words, "--effect", 0.17, "--json").stdout)
    assert invoke(*shlex.split(plan["start_command"])[1:]).exit_code == 0
    assert srsb.Experiment("experiment.srsb").status().periods == plan["recommended"]["periods"]

    hopeless = invoke(*words, "--effect", 0.001, "--report", "plan.html").stdout
    assert "No experiment of up to 120 days (480 periods) detects" in hopeless
    assert "srsb start" not in hopeless + (tmp_path / "plan.html").read_text()
    assert json.loads(invoke(*words, "--effect", 0.001, "--json").stdout)["start_command"] is None


def test_a_repeated_history_keeps_its_calendar_and_hides_its_own_periods():
    window = repeated_window(CYCLIC, 300, 112)
    np.testing.assert_array_equal(window.history, CYCLIC.outcomes[:, :128])
    np.testing.assert_array_equal(window.outcomes, np.tile(CYCLIC.outcomes[:, 128:], 3)[:, :300])
    assert window.calendar[128 + 112] == CYCLIC.periods[128]


@pytest.mark.slow
def test_a_duration_beyond_the_history_follows_the_root_law():
    short, long = srsb.plan(
        CYCLIC, periods=(100, 400), effect=0.1, designs="auto", replications=1000, crossovers=0
    ).rows[1::3]
    assert (short["source"], long["source"]) == ("history", "repeated history")
    assert short["rmse"] / long["rmse"] == pytest.approx(2, rel=4 / np.sqrt(1000))
