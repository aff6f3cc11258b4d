import json
import warnings

import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.planning.windows import windows
from tests.helpers import assert_rate

PANEL = srsb.populations.marketplace(40, 30)


@pytest.mark.parametrize(("design", "effect", "carryover"), [("srsb", "2%", 0), ("blocked-complete", -50.0, 1)])
@pytest.mark.slow
def test_fresh_simulations_agree_with_the_plan(design, effect, carryover):
    result = srsb.plan(PANEL, periods=12, effect=effect, designs=[design], carryover=carryover, replications=4000)
    (row,) = result.rows

    def fresh(size):
        size = f"{100 * size}%" if result.relative else size
        populations = [
            srsb.Population.from_panel(each, effect=size, carryover=carryover) for each in windows(PANEL, 12, 1)[0]
        ]
        return np.mean([srsb.simulate(each, design, seed=seed).power for seed, each in enumerate(populations, 1)])

    # Both sides have 4,000 replications, so their difference varies like one rate from 2,000.
    assert_rate(fresh(np.copysign(row["mde"], result.effect)), 0.8, 2000)
    assert_rate(fresh(result.effect), row["power"], 2000)
    assert_rate(fresh(0.0), row["false_positive_rate"], 2000)
    assert np.interp(row["mde"], result.effect_grid, result.power_curves[0]) == pytest.approx(0.8, abs=0.02)


@pytest.mark.slow
def test_the_recommendation_is_the_shortest_that_is_enough():
    result = srsb.plan(PANEL, periods=(12, 40), effect="10%", designs=["complete", "srsb"], replications=4000)
    assert [row["source"] for row in result.rows] == ["history"] * 2 + ["factor model"] * 2
    assert any("too short for 40 periods" in message for message in result.warnings)
    assert result.recommendation.startswith("Run srsb for 12 days.")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["recommended"]["design"] == "srsb"
    hopeless = srsb.plan(PANEL, periods=12, effect="0.1%", designs=["srsb"], replications=4000)
    assert hopeless.recommendation.startswith("None of these detects an effect of 0.1%")


def test_a_dominant_unit_and_too_few_units_are_warned_about():
    outcomes = PANEL.outcomes[:8] * [[100], *[[1]] * 7]
    result = srsb.plan(srsb.Panel(outcomes, units=list("Xbcdefgh")), periods=4, designs=["complete"], replications=16)
    assert any("dominant unit 'X'" in message for message in result.warnings)
    assert any("only 8 units" in message for message in result.warnings)


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (PANEL, {"periods": 1}, "A duration is 1"),
        (PANEL, {"effect": "big"}, "cannot be read"),
        (PANEL, {"power": 80}, "between 0 and 1"),
        (srsb.Panel(-PANEL.outcomes), {}, "positive mean"),
        (srsb.Panel(PANEL.outcomes, PANEL.outcomes > 1000), {}, "treated periods"),
    ],
)
def test_bad_input(panel, options, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.plan(panel, **options)


@pytest.mark.slow
def test_periods_before_a_launch_are_skipped():
    late = srsb.Panel(np.c_[np.zeros((40, 25)), PANEL.outcomes, np.zeros(40)])
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        skipped, clean = (srsb.plan(each, periods=12, designs=["srsb"]) for each in (late, PANEL))
    assert skipped.rows == clean.rows
    assert "Skipped 26 periods" in skipped.warnings[0]


def test_a_stretch_without_a_positive_mean_is_skipped():
    outcomes = PANEL.outcomes - 2 * PANEL.outcomes.mean() * (np.arange(30) < 9)
    result = srsb.plan(srsb.Panel(outcomes), periods=12, designs=["srsb"])
    assert "no positive mean" in result.warnings[0]
    assert 0 < result.rows[0]["mde"] < 0.1


@pytest.mark.slow
def test_the_detectable_effect_is_found_where_the_effect_widens_the_errors():
    giant = srsb.Panel(PANEL.outcomes * np.r_[3000, np.ones(39)][:, None])
    (row,) = srsb.plan(giant, periods=12, designs=["complete"], replications=4000).rows
    populations = (srsb.Population.from_panel(each, effect=f"{100 * row['mde']}%") for each in windows(giant, 12, 1)[0])
    runs = [srsb.simulate(each, "complete", seed=seed) for seed, each in enumerate(populations, 1)]
    assert row["mde"] > 2
    assert_rate(np.mean([run.estimates > run.half_widths for run in runs]), 0.8, 2000)
