"""Each broken assumption is named in the headline, and its advice leads to the right value."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests.helpers import ERRORS

UNITS, PERIODS = 24, 28
RANDOM = np.random.default_rng(1)
SALES = RANDOM.lognormal(6, 0.2, (UNITS, 1)) * RANDOM.lognormal(0, 0.02, (UNITS, PERIODS))
ARMS = RANDOM.permuted(np.tile(np.arange(UNITS)[:, None] % 2, PERIODS), axis=0)


def lagged(lifts):
    lift = sum(size * np.pad(ARMS, ((0, 0), (lag, 0)))[:, :PERIODS] for lag, size in lifts.items())
    return srsb.Panel(SALES * (1 + lift), ARMS)


@pytest.mark.parametrize("lifts", [{3: 0.05}, {0: 0.05, 7: -0.05}, {12: 0.05}])
def test_an_effect_at_any_lag_is_found(lifts):
    result = srsb.analyze(lagged(lifts), "complete")
    assert int(re.search(r"outlast.*carryover=(\d+)", result.headline())[1]) == max(lifts)
    assert result.lag_estimates[max(lifts)] == pytest.approx(lifts[max(lifts)] * SALES.mean(), rel=0.3)
    assert not re.search("rules out|full launch", result.headline())


def test_a_sound_experiment_has_no_caveat_and_its_total_names_its_assumption():
    result = srsb.analyze(lagged({0: 0.05}), "complete")
    assert not result.caveats
    assert "Assuming that units do not affect each other, a full launch" in result.headline()


@pytest.mark.parametrize("lag", [0, 1])
def test_a_covariate_that_treatment_moves_is_named(lag):
    spend = SALES / 10 * (1 + 0.2 * np.pad(ARMS, ((0, 0), (lag, 0)))[:, :PERIODS])
    covariates = np.stack([np.random.default_rng(0).normal(size=SALES.shape), spend], axis=-1)
    panel = srsb.Panel(SALES + 3 * spend, ARMS, covariates)
    assert (
        "the covariate 'covariate 2' differs" in srsb.analyze(panel, "complete", adjust=True, carryover=lag).headline()
    )
    assert "covariate" not in srsb.analyze(panel, "complete", carryover=lag).headline()


def test_silence_that_follows_the_arm_is_named_live_and_in_the_export(tmp_path):
    units, random = [f"geo-{unit}" for unit in range(UNITS)], np.random.default_rng(0)
    history = srsb.Panel(SALES[:, :2], units=units)
    experiment = srsb.Experiment.start(tmp_path / "run.srsb", history, periods=12, design="srsb", seed=0)
    tables, lost = [], []
    for period in range(2, 14):
        is_down = (experiment.assign(period, without_missing=True).treatment == 1) & (random.random(UNITS) < 0.25)
        tables.append(pd.DataFrame({"unit": units, "period": period, "outcome": SALES[:, period]})[~is_down])
        lost.append(SALES[is_down, period].sum() / (SALES[:, period].sum() / 2))
        experiment.observe(tables[-1])
    headline = experiment.analyze().headline()
    assert re.search(r"silent more often in treatment .* than in control \(0.0%", headline)
    assert "rules out" not in headline
    exported = srsb.read_panel(experiment.export(), treatment="treatment")
    assert "silent more often" in srsb.analyze(exported, "srsb").headline()

    for table in tables:
        experiment.observe(table, missing="zero", confirm_zeros=True)
    mended = experiment.analyze()
    assert mended.relative_effect == pytest.approx(-np.mean(lost), abs=0.02)
    assert "silent" not in mended.headline()


def test_silence_by_chance_is_seldom_named():
    random = np.random.default_rng(0)
    results = [
        srsb.analyze(replace(lagged({0: 0}), silent=random.random(ARMS.shape) < 0.03), "complete") for _ in range(60)
    ]
    assert sum("silent" in each.headline() for each in results) <= 0.6 + ERRORS * np.sqrt(0.6)


@pytest.mark.parametrize(
    ("hold", "carryover", "dated", "peaks", "is_in_step"),
    [
        (6, 3, True, 0, True),
        (7, 1, True, 0, True),
        (5, 3, True, 1, False),
        (6, 3, False, 1, True),
        (6, 3, False, 0, False),
    ],
)
def test_a_hold_in_step_with_the_day_the_week_or_the_data_is_named(hold, carryover, dated, peaks, is_in_step):
    hours = np.arange(210)
    outcomes = np.tile(SALES, 8)[:, :210] * (1 + peaks * np.isin(hours % 24, (12, 13, 18, 19)))
    arms = np.random.default_rng(0).permuted(np.tile(ARMS[:, :1], 210 // hold), axis=0).repeat(hold, axis=1)
    periods = pd.date_range("2025-01-06", periods=210, freq="h").to_pydatetime() if dated else None
    design = srsb.Design.named("complete", hold=hold)
    result = srsb.analyze(srsb.Panel(outcomes, arms, periods=periods), design, carryover=carryover)
    assert ("keeps step" in result.headline()) == is_in_step


@pytest.mark.parametrize("count", [1, 4])
def test_a_short_experiment_says_so_if_a_handful_of_values_decide_it(count):
    outcomes = SALES[:, :9] + 10_000 * np.eye(UNITS, 9) * (np.arange(9) < count)
    assert ("handful of huge values" in srsb.analyze(srsb.Panel(outcomes, ARMS[:, :9]), "complete").headline()) == (
        count == 4
    )
