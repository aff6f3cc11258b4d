"""Experiments that are fed with event rows: late ones, and metrics that only some events have."""

import re

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests.helpers import invoke

UNITS = list("abcdef")


def orders(day, count=90):
    """Only some orders are rated, and none of those of unit c."""
    random = np.random.default_rng(day)
    times = pd.Timestamp(2025, 6, day) + pd.to_timedelta(np.linspace(600, 85800, count).round(), "s")
    table = pd.DataFrame({"geo": np.resize(UNITS, count), "time": times, "amount": random.integers(5, 50, count)})
    rated = (random.random(count) < 0.6) & (table.geo != "c")
    return table.assign(stars=np.where(rated, random.integers(1, 6, count), np.nan))


def started(tmp_path, **reading):
    history = pd.concat([orders(1), orders(2)])
    return srsb.Experiment.start(
        tmp_path / "e.srsb", history, periods=4, design="complete", seed=0, period_length="1D", **reading
    )


def stored(experiment, column, day=3):
    return experiment.export().query(f"time == '2025-06-0{day}'")[column].to_numpy(float)


def late(*times):
    return pd.DataFrame(
        {"geo": "b", "time": pd.to_datetime([f"2025-06-03 {time}" for time in times]), "amount": 7, "stars": 1}
    )


@pytest.mark.parametrize("aggregate", ["sum", "mean"])
@pytest.mark.parametrize(
    "events", [late("15:10"), late("00:01", "23:59"), late(*(f"14:{n}" for n in range(10, 30))), orders(3, 80)[1:]]
)
def test_every_flag_that_is_advised_for_late_events_adds_them_once(tmp_path, aggregate, events):
    experiment = started(tmp_path, aggregate=aggregate, metrics=["stars"])
    experiment.assign()
    experiment.observe(orders(3))
    events.to_csv(file := tmp_path / "late.csv", index=False)
    refusal = invoke("observe", experiment.path, file)
    (flag,) = set(re.findall("--[a-z-]+", refusal.stderr)) - {"--revise"}
    for _ in range(2):
        assert invoke("observe", experiment.path, file, flag, *["late"] * (flag == "--part-name")).exit_code == 0
    expected = pd.concat([orders(3), events]).groupby("geo").agg({"amount": aggregate, "stars": aggregate})
    assert stored(experiment, "amount") == pytest.approx(expected.amount.to_numpy())
    assert np.delete(stored(experiment, "stars"), 2) == pytest.approx(expected.stars.drop("c").to_numpy())
    assert experiment.assign(without_missing=True).new


@pytest.mark.parametrize("how", [{"part": True}, {"final": True}, {"part": "late"}])
def test_one_late_order_leaves_its_period_complete(tmp_path, how):
    experiment = started(tmp_path)
    experiment.assign()
    experiment.observe(orders(3))
    assert not experiment.observe(late("15:10"), **how).missing
    assert stored(experiment, "amount").sum() == orders(3).amount.sum() + 7
    assert experiment.assign().new


def gap_in_stars(events):
    means = events.groupby("treatment").stars.mean()
    return means[1] - means[0]


@pytest.mark.parametrize("reading", [{}, {"missing": "zero"}])
def test_each_metric_is_the_mean_of_the_events_that_have_it(tmp_path, reading):
    experiment = started(tmp_path, aggregate="mean", metrics=["stars"], **reading)
    days = []
    for day in range(3, 7):
        arms = dict(zip(UNITS, experiment.assign().treatment, strict=True))
        events = orders(day).query("geo != 'f'" if day == 4 and reading else "amount > 0")
        experiment.observe(events[events.time.dt.hour < 12], part=True)
        experiment.observe(events[events.time.dt.hour >= 12], final=True)
        days.append(events.assign(treatment=events.geo.map(arms)))
    events = pd.concat(days)
    assert np.isnan(stored(experiment, "stars")).tolist() == [unit == "c" for unit in UNITS]
    assert np.isnan(stored(experiment, "stars", 4)[5]) == bool(reading)
    assert experiment.analyze(metric="stars").estimate == pytest.approx(gap_in_stars(events))
    assert experiment.verify().ok
    assert "stars_stand_in" not in experiment.export()
    if not reading:
        options = {"period_length": "1D", "aggregate": "mean", "treatment": "treatment", "metrics": ["stars"]}
        panel = srsb.read_panel(events, outcome="amount", **options)
        for each in (panel, srsb.read_panel(panel.to_frame())):
            assert srsb.analyze(each, "complete", draws=9).metrics["stars"].estimate == pytest.approx(
                gap_in_stars(events)
            )
