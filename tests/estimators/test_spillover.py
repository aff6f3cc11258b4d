import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.estimators.spillover_forecast import fit_forecast
from tests import reference
from tests.helpers import ERRORS, ROOT, invoke, long_table

UNITS = 30
RING = np.array([(unit, (unit + step) % UNITS) for unit in range(UNITS) for step in (1, 2) if unit % 7 or step == 1])
MARKET = replace(srsb.populations.marketplace(UNITS, 56), neighbours=RING)
TAKING = srsb.Population.from_panel(MARKET.window(28), effect="20%", spillover=-0.6)


def experiment(population=TAKING, design="complete"):
    return population.panel(srsb.simulate(population, design, replications=1, keep_paths=True).assignments[0])


def test_a_population_takes_a_share_of_each_gain_from_the_neighbours():
    panel = srsb.Panel(np.full((4, 1), 100.0), neighbours=[(0, 1), (0, 2)])
    population = srsb.Population.from_panel(panel, effect="10%", spillover=-0.6)
    assert population.observe([[1], [0], [0], [1]])[:, 0] == pytest.approx([110, 97, 97, 110])
    assert population.truth == pytest.approx((3 * 4 + 10) / 4)


@pytest.mark.parametrize("history", [0, 3, 28])
def test_each_period_is_the_literal_regression(history):
    population = srsb.Population.from_panel(MARKET.window(history, history + 12), effect="20%", spillover=-0.6)
    run = srsb.simulate(population, "complete", replications=2, keep_paths=True, spillover=True)
    panel = population.panel(run.assignments[0])
    result = srsb.analyze(panel, "complete", spillover=True)
    fitted = fit_forecast(panel.series[:, :history].T, 1)
    predicted = reference.forecasts(panel.series, history, len(fitted.daily), fitted.weights, 1)
    expected = [
        reference.launch_regression(panel.outcomes[:, t], panel.assignments[:, t], 2, predicted[:, t], RING)
        for t in range(12)
    ]
    direct, launch = np.array(expected)[:, :2, 0].T
    assert result.period_estimates == pytest.approx(launch, rel=1e-3, abs=0.01)
    assert result.parts["direct"].estimate == pytest.approx(direct.mean(), rel=1e-4)
    assert run.estimates[0] == pytest.approx(result.estimate, rel=1e-3)


def test_a_forecast_finds_the_day_and_beats_the_last_outcome():
    random = np.random.default_rng(0)
    history = np.tile(random.normal(size=(5, 40)), (20, 1)) + random.normal(0, 0.3, (100, 40))
    fitted = fit_forecast(history, 1)
    assert len(fitted.daily) == 5
    assert fitted.weights[:2].sum() > 0.7
    assert len(fit_forecast(random.normal(size=(100, 40)), 1).daily) == 1


@pytest.mark.slow
def test_the_launch_is_found_where_the_usual_estimate_misses_it():
    with pytest.warns(srsb.SrsbWarning, match="Units that affect each other also cause bias"):
        usual = srsb.simulate(TAKING, "complete", adjust=True)
    run = srsb.simulate(TAKING, "complete", spillover=True, replications=1000)
    direct = 0.2 * TAKING.untreated_mean
    assert (usual.estimates.mean(), run.truth) == pytest.approx((direct, 0.4 * direct), rel=0.05)
    assert abs(run.bias) < 0.05 * direct
    assert run.coverage > 0.95 - ERRORS * np.sqrt(0.05 * 0.95 / 1000)


def test_the_headline_warns_and_its_advice_gives_the_launch(tmp_path):
    panel = replace(experiment(), units=MARKET.units)
    panel.to_frame().to_csv(tmp_path / "run.csv", index=False)
    pd.DataFrame(np.array(MARKET.units)[RING], columns=["a", "b"]).to_csv(tmp_path / "links.csv", index=False)
    words = ["analyze", tmp_path / "run.csv", "--treatment", "treatment", "--design", "complete"]
    words += ["--neighbours", tmp_path / "links.csv"]
    usual = invoke(*words).stdout
    assert "there is spillover. Treating a unit lowers" in usual
    assert "would have added" not in usual
    result = json.loads(invoke(*words, "--spillover", "--json", "--report", tmp_path / "page.html").stdout)
    assert result["interval"][0] < TAKING.truth < result["interval"][1]
    assert sum(part["estimate"] for part in result["parts"]) == pytest.approx(result["estimate"])
    assert "Its two parts" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_direct_effect_without_noise_is_no_spillover():
    panel = experiment(srsb.Population.from_panel(replace(MARKET.window(28), outcomes=np.ones((UNITS, 28))), effect=1))
    assert srsb.analyze(panel, "complete").spillover_p_value > 0.5
    assert np.isnan(srsb.analyze(replace(panel, neighbours=None), "complete").spillover_p_value)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"neighbours": None}, {}, "which units are neighbours"),
        ({"neighbours": np.argwhere(np.ones((UNITS, UNITS)))}, {}, "neighbour of every other"),
        ({"neighbours": np.arange(UNITS).reshape(-1, 2), "strata": np.arange(UNITS) // 2}, {}, "merge each such group"),
        ({}, {"design": srsb.Design(arms=6)}, "at least 33 units"),
    ],
)
def test_what_cannot_work_is_refused_at_the_start(changes, options, message, tmp_path):
    with pytest.raises(srsb.InputError, match=message):
        srsb.Experiment.start(tmp_path / "run.srsb", replace(MARKET, **changes), periods=5, spillover=True, **options)
    assert not list(tmp_path.iterdir())


def test_format_3_keeps_its_neighbours_and_its_plan(tmp_path):
    experiment = srsb.Experiment(shutil.copy(ROOT / "tests" / "fixtures" / "experiment-format-3.srsb", tmp_path))
    assert experiment.verify().ok
    assert experiment.panel().neighbours.tolist() == [[unit, unit + 1] for unit in range(11)]
    assert experiment.analyze().spillover
    assert experiment.analyze().parts["direct"].estimate == pytest.approx(10, abs=1)
    assert "departs from the plan, which has spillover=True" in experiment.analyze(spillover=False).headline()


@pytest.mark.slow
def test_a_plan_says_what_it_costs_and_starts_an_experiment_that_has_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long_table(MARKET).to_csv("sales.csv", index=False)
    pd.DataFrame(np.array(MARKET.units)[RING], columns=["a", "b"]).to_csv("links.csv", index=False)
    words = ["plan", "sales.csv", "--neighbours", "links.csv", "--periods", 14, "--designs", "srsb", "--json"]
    without, plan = (json.loads(invoke(*words, *more).stdout) for more in ([], ["--spillover"]))
    cost = (plan["recommended"]["rmse"] / without["recommended"]["rmse"]) ** 2
    assert (plan["spillover_cost"], without["spillover_cost"]) == pytest.approx((cost, cost), rel=1e-3)
    assert f"takes {cost:.1f} times as long" in without["recommendation"]
    assert invoke(*plan["start_command"].split()[1:]).exit_code == 0
