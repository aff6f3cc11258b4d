import json
import shlex

import numpy as np
import pytest

import srsb_jax as srsb
from tests.helpers import experiments, invoke, long_table

PANEL = srsb.populations.marketplace(21, 8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long_table(PANEL).to_csv("my sales.csv", index=False)


@pytest.mark.slow
def test_simulate_prints_the_library_s_figures(tmp_path):
    words = [
        "simulate",
        "my sales.csv",
        "--effect",
        5,
        "--warmup",
        3,
        "--designs",
        "blocked-srsb",
        "--replications",
        64,
    ]
    result = json.loads(invoke(*words, "--json", "--plot", "plot.png").stdout)
    population = srsb.Population.from_panel(PANEL.window(3), effect=5)
    best, plain = (srsb.simulate(population, name, replications=64) for name in ("blocked-srsb", "complete"))
    (design,) = result["designs"]
    assert (result["units"], result["periods"], design["name"]) == (21, 5, "blocked-srsb")
    assert (design["rmse"], design["bias"], design["gain"]) == (best.rmse, best.bias, plain.rmse / best.rmse)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert "The most precise design is blocked-srsb" in invoke(*words).stdout


def test_without_a_file_simulate_says_what_it_uses():
    assert "generated marketplace" in invoke("simulate", "--designs", "complete", "--replications", 4).stderr


def test_the_command_that_plan_prints_starts_the_experiment():
    output = invoke(
        *shlex.split("plan 'my sales.csv' --periods 5 --effect 90% --designs blocked-srsb"),
        *shlex.split("--replications 64 --acceptance 0.05"),
    )
    assert invoke(*shlex.split(output.stdout.splitlines()[-1])[1:]).exit_code == 0
    experiment = srsb.Experiment("experiment.srsb")
    assert experiment.design == srsb.Design(blocked=True, acceptance=0.05)
    assert experiment.status().periods == 5


def test_analyze_reads_a_table_and_checks_its_design():
    (panel,) = experiments(srsb.Population.from_panel(PANEL.window(3), effect=5), "complete")
    arms = [("control", "treatment")[arm] for arm in panel.assignments.ravel()]
    long_table(panel, arm=arms).to_csv("run.csv", index=False)
    words = ["analyze", "run.csv", "--treatment", "arm", "--json", "--design"]
    result, expected = json.loads(invoke(*words, "complete").stdout), srsb.analyze(panel, "complete")
    assert (result["estimate"], *result["interval"]) == pytest.approx((expected.estimate, *expected.interval))
    refused = invoke(*words, "blocked-srsb")
    assert refused.exit_code == 2
    assert "cannot have produced" in json.loads(refused.stdout)["error"]["message"]
    assert "cannot have produced" in refused.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate absent.csv", "Check the path"),
        ("simulate 'my sales.csv' --outcome profit", "no column 'profit'"),
        ("simulate --designs best", "Unknown design 'best'"),
        ("simulate 'my sales.csv' --periods 8", "Lower --periods or --warmup"),
        ("simulate --designs auto --lags 2", "Leave out --lags"),
        ("simulate --acceptance 2", "(0, 1]"),
        ("simulate 'my sales.csv' --warmup 8", "Lower the warmup"),
        ("simulate --report nowhere/page.html", "does not exist"),
        ("simulate --unit geo", "Give the FILE"),
        ("plan --periods 2w", "whole numbers"),
        ("analyze 'my sales.csv'", "--treatment COLUMN"),
        ("status absent.srsb", "srsb start"),
        ("assign 'my sales.csv'", "not an experiment"),
        ("reproduce everything", "Unknown study"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(words, message):
    result = invoke(*shlex.split(words))
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.count("Error: ") == 1
    assert message in result.stderr


@pytest.mark.parametrize(("words", "window"), [(["--periods", 3], (5, 8)), (["--periods", 3, "--warmup", 2], (2, 5))])
def test_simulate_replays_the_periods_that_are_asked_for(words, window):
    options = ["--designs", "complete", "--replications", 16, "--json"]
    result = json.loads(invoke("simulate", "my sales.csv", *words, *options).stdout)
    expected = srsb.simulate(srsb.Population.from_panel(PANEL.window(*window)), "complete", replications=16)
    assert result["designs"][0]["rmse"] == pytest.approx(expected.rmse)


@pytest.mark.slow
def test_simulate_chooses_its_designs_from_the_history():
    random = np.random.default_rng(0)
    outcomes = 50 + np.tile(random.normal(0, 5, (40, 6)), 12) + random.normal(size=(40, 72))
    long_table(srsb.Panel(outcomes)).to_csv("cycles.csv", index=False)
    output = invoke("simulate", "cycles.csv", "--designs", "auto", "--periods", 6, "--replications", 64).stdout
    assert "40 units, 6 periods" in output
    assert "balancing a forecast" in output
