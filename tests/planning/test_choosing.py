import datetime
import json
import shlex

import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.design.forecast_fit import settled
from srsb_jax.planning.choosing import choose
from tests.helpers import invoke, long_table

RANDOM = np.random.default_rng(0)


def cyclic(length, periods, weight=1.0):
    """Each unit has a profile of its own over the cycle."""
    return (
        50 + weight * np.tile(RANDOM.normal(0, 5, (40, length)), periods // length) + RANDOM.normal(size=(40, periods))
    )


@pytest.mark.parametrize("dated", [True, False])
def test_the_daily_cycle_is_found(dated):
    hours = [datetime.datetime(2025, 1, 1) + datetime.timedelta(hours=2 * step) for step in range(96)]
    choice = choose(srsb.Panel(cyclic(12, 96), periods=hours if dated else None), srsb.Design(), 0, 12)
    assert choice.designs["srsb"].balance == choice.rival.balance == srsb.Forecast(season=12)


@pytest.mark.parametrize(("effect", "carryover", "offered"), [(0.1, 0, False), (2, 0, True), (0.1, 1, True)])
def test_blocks_are_offered_where_they_may_gain(effect, carryover, offered):
    designs = choose(srsb.Panel(cyclic(12, 96)), srsb.Design(), carryover, 12, effect).designs
    assert ("blocked-srsb" in designs) == offered


def test_a_random_walk_is_balanced_on_its_last_outcome():
    walk = np.random.default_rng(1).normal(size=(40, 60)).cumsum(1)
    assert choose(srsb.Panel(walk), srsb.Design(), 0, 12).designs["srsb"].balance == srsb.Lags()


def test_the_margin_is_one_standard_error_of_the_noise():
    # A period's sum of squares is chi-squared with 38 degrees of freedom, and 30 periods are judged.
    walks = np.random.default_rng(1).normal(size=(8, 40, 60)).cumsum(-1)
    margins = [choose(srsb.Panel(walk), srsb.Design(), 0, 12).margin for walk in walks]
    assert np.mean(margins) == pytest.approx(np.sqrt(2 / 38 / 30) / 2, rel=3 / np.sqrt(2 * 30 * 8))


def test_a_lasting_effect_is_offered_a_hold_that_is_not_a_week():
    designs = choose(srsb.populations.marketplace(40, 60), srsb.Design(), 6, 56).designs
    assert {design.hold for design in designs.values()} == {1, 8}


def test_few_units_get_a_wider_acceptance():
    designs = choose(srsb.populations.marketplace(12, 20), srsb.Design(), 0, 14).designs
    assert designs["srsb"].acceptance == 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcomes", "options"),
    [(cyclic(7, 42), []), (cyclic(7, 42, 0) + RANDOM.normal(0, 9, (40, 1)), ["--decay", 0.3, "--shares", "0.75,0.25"])],
    ids=["forecast", "held"],
)
def test_the_printed_command_starts_the_recommended_design(tmp_path, monkeypatch, outcomes, options):
    monkeypatch.chdir(tmp_path)
    long_table(srsb.Panel(outcomes)).to_csv("sales.csv", index=False)
    plan = json.loads(invoke("plan", "sales.csv", "--periods", 18, "--replications", 128, "--json", *options).stdout)
    assert invoke(*shlex.split(plan["start_command"])[1:]).exit_code == 0
    started = srsb.Experiment("experiment.srsb").design
    planned = srsb.Design.from_dict(plan["design"])
    assert started == settled(planned, outcomes.T, None)
    assert options or started.forecast.season == 7


@pytest.mark.slow
def test_the_gain_on_the_sales_panel(data):
    panel = srsb.read_panel(data / "salesandcost.csv", outcome="sales", missing="zero")
    design = srsb.plan(panel.window(0, 28), periods=28, designs="auto").design
    runs = srsb.compare(srsb.Population.from_panel(panel.window(28, 56)), {"auto": design}, replications=20_000)
    assert runs.designs[0]["gain"] > 11


@pytest.mark.slow
@pytest.mark.parametrize(("name", "history", "least"), [("taxi", 672, (5.0, 6.7)), ("metro", 270, (8.3, 10.8))])
def test_the_gain_on_the_hourly_panels(data, name, history, least):
    panel = getattr(srsb, f"{name}_panel")()
    designs = choose(panel.window(0, history), srsb.Design(), 0, 168, tries_crossover=True).designs
    window = panel.window(history, history + 168)
    population = srsb.Population.from_panel(window, effect="2%")
    # Complete randomization's, in closed form: the variance of the mean of a unit's two outcomes, times 4 / N.
    baseline = np.sqrt(4 * (1.01 * window.outcomes).var(0, ddof=1).sum() / len(panel.units)) / 168
    for label, gain in zip(("srsb", "srsb, AB"), least, strict=True):
        run = srsb.simulate(population, designs[label], replications=8000)
        assert baseline / run.rmse > gain
        assert run.coverage > 0.94


@pytest.mark.slow
def test_an_effect_that_is_sure_to_be_found_gets_the_design_that_measures_it_best():
    walk = 100 + np.random.default_rng(1).normal(size=(40, 60)).cumsum(1)
    for seed in range(3):  # which design detects the smaller effect is a toss-up
        plan = srsb.plan(srsb.Panel(walk), periods=20, effect=10, designs=["srsb", "blocked-srsb"], seed=seed)
        assert plan.recommended["design"] == "blocked-srsb"


def test_a_short_history_is_called_optimistic():
    plan = srsb.plan(srsb.populations.marketplace(21, 8), periods=5, designs=["complete"], replications=64)
    assert any("optimistic" in message for message in plan.warnings)


@pytest.mark.slow
def test_the_design_is_chosen_under_a_delay_and_phases_and_the_command_keeps_both(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    invoke("example", "sales.csv")
    options = ["--delay", 3, "--shares", "0.75,0.25", "--phase", "4:0.5,0.5", "--periods", 14, "--replications", 100]
    plan = json.loads(invoke("plan", "sales.csv", "--effect", "4%", *options, "--json").stdout)
    assert plan["reaches_power"]
    assert invoke(*shlex.split(plan["start_command"])[1:]).exit_code == 0
    design = srsb.Experiment("experiment.srsb").design
    assert design.lags.delay == 3 and design.lags.outcomes > 1
    assert design.schedule == ((0, (0.75, 0.25)), (4, (0.5, 0.5)))
