"""When `plan` recommends a crossover."""

import json
import shlex

import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.planning.choosing import choose
from tests.helpers import invoke, long_table

RANDOM = np.random.default_rng(0)
LEVELS = 100 + 10 * RANDOM.normal(size=(41, 1))
WALK = srsb.Panel(LEVELS + RANDOM.normal(size=(41, 120)).cumsum(1))


@pytest.mark.parametrize(
    ("base", "carryover", "offered"),
    [({}, 0, ["srsb, AB"]), ({"hold": 3}, 0, ["srsb, AB"]), ({}, 1, []), ({"arms": 3}, 0, []), ({"hold": 8}, 0, [])],
)
def test_it_is_tried_where_it_can_run(base, carryover, offered):
    designs = choose(WALK, srsb.Design(**base), carryover, 30, tries_crossover=True).designs
    assert [name for name, design in designs.items() if design.crossovers] == offered


def test_a_stated_crossover_gets_a_hold_that_outlasts_the_carryover():
    designs = choose(WALK, srsb.Design(crossovers=1), 3, 30).designs
    assert list(designs) == ["complete", "srsb, AB, held 4", "blocked-srsb, AB, held 4"]


@pytest.mark.slow
@pytest.mark.repeated
def test_it_is_recommended_where_noise_persists_with_what_it_assumes_and_its_command_starts_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    long_table(WALK).to_csv("walk.csv", index=False)
    plan = json.loads(invoke("plan", "walk.csv", "--periods", 40, "--effect", 0.1, "--json").stdout)
    errors = {row["design"]: row["rmse"] for row in plan["rows"]}
    # One step of the walk in two periods, against one in each.
    assert errors["srsb, AB"] / errors["srsb"] == pytest.approx(np.sqrt(1 / 2), rel=0.1)
    assert plan["recommended"]["design"] == "srsb, AB"
    assert f"(--carryover 1), the choice is {plan['with_carryover']['design']}" in plan["recommendation"]
    # A hold of 2 has two steps in its one measured period, and a crossover one step shared between two periods.
    assert plan["with_carryover"]["cost"] == pytest.approx(8, rel=0.3)
    assert invoke(*shlex.split(plan["start_command"])[1:]).exit_code == 0
    assert srsb.Experiment("experiment.srsb").design.crossovers == 1


@pytest.mark.slow
@pytest.mark.repeated
def test_it_is_passed_over_where_it_gains_nothing():
    noise = srsb.Panel(LEVELS + 3 * np.random.default_rng(1).normal(size=(41, 120)))
    plan = srsb.plan(noise, periods=40, effect=0.4, designs="auto", replications=4000)
    assert "srsb, AB" in plan.designs
    assert (plan.design.crossovers, plan.with_carryover) == (0, None)
