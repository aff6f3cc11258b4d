import numpy as np
import pytest

import srsb_jax as srsb
from tests import reference
from tests.helpers import ERRORS


@pytest.mark.slow
@pytest.mark.parametrize(("carryover", "design", "periods"), [(0, "complete", 3), (1, "blocked-complete", 4)])
def test_adjustment_is_exactly_unbiased_over_all_paths(carryover, design, periods):
    """Four units have few paths, and a long run meets each of them."""
    random = np.random.default_rng(0)
    table = random.lognormal(size=(4, periods, *[2] * (1 + carryover))) * np.arange(1, 3)
    population = srsb.Population.from_table(table, random.normal(size=(4, periods, 1)), random.normal(size=(4, 2)))
    run = srsb.simulate(population, design, replications=8000, adjust=True, keep_paths=True)
    first = np.unique(run.assignments.reshape(8000, -1), axis=0, return_index=True)[1]
    assert len(first) == (6 * 4**3 if carryover else 6**3)
    assert run.estimates[first].mean() == pytest.approx(population.truth, abs=1e-3)
    plain = reference.period_estimates(run.outcomes[0], run.assignments[0], carryover).mean()
    assert abs(run.estimates[0] - plain) > 1e-3


@pytest.mark.slow
def test_adjustment_reaches_the_noise_that_nothing_predicts():
    population = srsb.populations.autoregressive(200, 40, effect=50.0, history=5)
    run = srsb.simulate(population, "complete", replications=1000, adjust=True, keep_paths=True)
    # The first period has no fit yet for the covariate, whose variance is 1.
    floor = 2 * np.sqrt((0.25 + 1 / 40) / (200 * 40))
    assert run.rmse == pytest.approx(floor, rel=ERRORS / np.sqrt(2000) + 0.02)
    panel = srsb.Panel(run.outcomes[0], run.assignments[0], population.covariates, population.history)
    assert srsb.analyze(panel, "complete", adjust=True).estimate == pytest.approx(run.estimates[0], abs=1e-5)


@pytest.mark.slow
def test_the_rival_of_a_comparison_takes_out_fixed_effects():
    """With unit levels and independent noise, the best that is left is that noise, which a lag alone doubles."""
    random = np.random.default_rng(0)
    outcomes = random.normal(0, 20, (60, 1)) + random.normal(size=(60, 50))
    population = srsb.Population.from_panel(srsb.Panel(outcomes).window(30), effect=3)
    rival = srsb.compare(population, ["complete"], replications=4000).rival
    assert abs(rival.bias) < 4 * rival.bias_mc_error
    assert 0.9 < rival.rmse / np.sqrt(4 / 60 / 20) < 1.25
