"""The designs "bernoulli" and "pairs"."""

import itertools
import json

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import srsb_jax as srsb
from tests.helpers import assert_follows, assert_rate, invoke, long_table, rows
from tests.live.driving import advance, engine_run, start

DRAWS = 4096


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.5, 0.25, 0.25)])
def test_bernoulli_tosses_for_each_unit(shares):
    drawn = srsb.draw(srsb.Design.named("bernoulli", shares=shares), np.zeros(4), size=DRAWS).assignment
    law = {arms: np.prod(np.take(shares, arms)) for arms in itertools.product(range(len(shares)), repeat=4)}
    assert_follows(rows(drawn), law)


def test_pairs_are_neighbours_in_the_variable_and_the_middle_unit_is_left_over():
    values = 1e9 + np.array([30.0, 1, 14, 2, 11, 31, 10])
    law = {(a, b, c, 1 - b, d, 1 - a, 1 - d): 1 / 16 for a, b, c, d in itertools.product((0, 1), repeat=4)}
    assert_follows(rows(srsb.draw("pairs", values, size=DRAWS).assignment), law)


def test_pairs_on_two_variables_find_the_twins_whatever_the_scales():
    corners = np.array(list(itertools.product(range(4), range(2))), float) * [1e-4, 1e6]
    twins = corners.repeat(2, axis=0) * np.random.default_rng(0).normal(1, 1e-3, (16, 2))
    drawn = srsb.draw("pairs", twins, size=64).assignment
    assert (drawn[:, ::2] != drawn[:, 1::2]).all()


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.integers(5, 23), st.sampled_from([(0.5, 0.5), (0.8, 0.2), (1 / 3,) * 3]), st.integers(1, 3), st.integers(0, 3)
)
@example(units=13, shares=(0.6, 0.4), strata=2, variables=2)
def test_pairs_give_every_unit_and_stratum_its_share(units, shares, strata, variables):
    codes = np.arange(units) % strata
    values = np.random.default_rng(units).poisson(3, (units, variables))
    design = srsb.Design.named("pairs", shares=shares)
    drawn = srsb.draw(design, values, size=DRAWS, strata=codes.tolist() if strata > 1 else None).assignment
    for arm, share in enumerate(shares):
        for rate in (drawn == arm).mean(0):
            assert_rate(rate, share, DRAWS)
        for code in range(strata):
            counts = (drawn[:, codes == code] == arm).sum(1)
            assert np.abs(counts - share * (codes == code).sum()).max() < 1.3


@pytest.mark.slow
def test_the_errors_are_those_of_an_independent_implementation():
    population = srsb.populations.autoregressive(200, 20)
    designs = {"bernoulli": "bernoulli", "pairs": srsb.Design.named("pairs", balance=srsb.Lags(covariates=0))}
    runs = srsb.compare(population, designs, replications=512).runs
    assert [run.rmse for run in runs.values()] == pytest.approx([0.057, 0.034], rel=0.15)


@pytest.mark.parametrize("name", ["bernoulli", "pairs"])
def test_a_live_experiment_draws_as_a_simulation_does_and_verifies_in_any_precision(name, tmp_path):
    experiment = start(tmp_path / "e.srsb", design=name)
    advance(experiment)
    assert srsb.Experiment(experiment.path).design == srsb.Design(scheme=name)
    assert np.array_equal(experiment.panel().assignments, engine_run(name).assignments[0])
    with jax.enable_x64(True), jax.threefry_partitionable(False):
        assert experiment.verify().ok


@pytest.mark.slow
def test_a_table_is_held_against_the_stated_rival(tmp_path):
    market = srsb.populations.marketplace(41, 31).window(1)
    population = srsb.Population.from_panel(market, effect="5%")
    tables = {}
    for name in ("bernoulli", "pairs", "complete"):
        arms = srsb.simulate(population, name, replications=2, keep_paths=True).assignments[0]
        tables[name] = population.panel(arms)
    assert not srsb.analyze(tables["pairs"], "pairs").caveats
    with pytest.warns(srsb.SrsbWarning, match="how alike the arms were"):
        assert srsb.analyze(tables["complete"], "pairs").may_be_biased
    with pytest.raises(srsb.InputError, match="do not always have their shares"):
        srsb.analyze(tables["bernoulli"], "pairs")

    long_table(tables["bernoulli"], arm=tables["bernoulli"].assignments).to_csv(file := tmp_path / "t.csv", index=False)
    assert "state the design bernoulli" in invoke("analyze", file, "--treatment", "arm", "--design", "srsb").stderr
    result = json.loads(invoke("analyze", file, "--treatment", "arm", "--design", "bernoulli", "--json").stdout)
    assert (result["design"]["name"], result["warnings"]) == ("bernoulli", [])


@pytest.mark.slow
def test_plan_and_sweep_take_them():
    history = srsb.populations.marketplace(25, 30)
    plan = srsb.plan(history, periods=[14], designs=["bernoulli", "pairs"], shares=(0.8, 0.2), replications=200)
    assert (plan.design.name, plan.design.shares) == ("pairs", (0.8, 0.2))
    population = srsb.Population.from_panel(history.window(16))
    table = srsb.sweep(lambda: population, {"crossovers": [0, 1]}, ["bernoulli"], replications=200)
    assert table.rmse[1] < table.rmse[0] / 3


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("skipped", "carryover", "rates"),
    [([], 0, ["12.50%"]), ([0], 0, ["12.50%"]), (range(0, 16, 2), 0, ["12.50%"]), ([0, 1], 0, []), ([1], 1, [])],
)
def test_an_empty_group_counts_in_every_draw_of_which_a_period_is_measured(skipped, carryover, rates):
    random = np.random.default_rng(0)
    draws = random.permuted(np.tile(np.arange(6) % 2, (8, 1)), axis=1).T
    draws[:, 0] = 0
    panel = srsb.Panel(random.normal(size=(6, 16)), draws.repeat(2, axis=1), skipped=np.isin(np.arange(16), skipped))
    result = srsb.analyze(panel, srsb.Design.named("bernoulli", hold=2), carryover=carryover, draws=19)
    assert [each.split()[2] for each in result.warnings if "was empty" in each] == rates
