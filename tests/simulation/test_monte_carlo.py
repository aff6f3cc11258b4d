import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.simulation import monte_carlo
from tests.helpers import ERRORS, assert_rate

SEEDS = 120


def assert_errors_match_the_spread(table):
    """A standard deviation from n seeds errs by about 1 / sqrt(2 n) of itself."""
    names = [name.removesuffix("_mc_error") for name in table if name.endswith("_mc_error")]
    assert len(names) > 5
    for name in names:
        claimed = np.sqrt(np.square(table[f"{name}_mc_error"]).mean())
        assert table[name].std() == pytest.approx(claimed, rel=ERRORS / np.sqrt(2 * len(table)), abs=1e-12), name


@pytest.mark.slow
def test_each_error_is_the_spread_over_seeds():
    population = srsb.populations.autoregressive(16, 8, effect=0.4)
    design = srsb.Design(acceptance=0.3, max_draws=4)
    options = {"replications": 256, "sequential": True, "level": 0.7}
    rows = [srsb.compare(population, [design], seed=seed, **options).designs[0] for seed in range(SEEDS)]
    table = pd.DataFrame(rows).drop(columns="name")
    without_error = {name for name in table if "_mc_error" not in name and f"{name}_mc_error" not in table}
    assert without_error <= {"replications", "undefined", "truth", "launch_truth"}
    assert_errors_match_the_spread(table)


def test_the_error_of_a_gain_allows_for_shared_noise_and_for_gaps():
    random = np.random.default_rng(0)
    shared, own = random.normal(size=(2, 2000, 400))
    errors = np.where(random.random(own.shape) < 0.05, np.nan, shared + 0.3 * own)
    gains = np.array([monte_carlo.gain(*pair) for pair in zip(2 * shared, errors, strict=True)])
    assert gains[:, 0].mean() == pytest.approx(2 / np.sqrt(1.09), rel=0.002)
    assert gains[:, 0].std() == pytest.approx(gains[:, 1].mean(), rel=ERRORS / np.sqrt(4000))


@pytest.mark.filterwarnings("ignore:.*(was empty|coverage of only)")
def test_replications_without_an_estimate_are_counted():
    """Of the six splits of four units, one leaves nobody in their arm."""
    with pytest.warns(srsb.SrsbWarning, match="of 3,000 replications no unit ever stayed"):
        run = srsb.simulate(srsb.populations.autoregressive_carryover(4, 2), "complete", replications=3000)
    assert_rate(run.undefined / 3000, 1 / 6, 3000)
    assert run.rmse == pytest.approx(np.sqrt(np.nanmean(np.square(run.estimates - 3.5))))
    assert run.coverage == 1
    assert f"{run.undefined} without an estimate" in repr(run)
    assert run.plot().axes


def failing_when(count):
    def step(state, assignment, period, data):
        fails = (period == 1) & (assignment[:count].sum() == count) & (assignment.sum() < 8)
        return state, jnp.where(fails, jnp.inf, jnp.arange(8.0) + assignment)

    return srsb.Population.from_model(step, units=8, periods=3, carryover=0)


@pytest.mark.filterwarnings("ignore:.*coverage of only")
def test_a_path_on_which_the_model_fails_has_no_estimate():
    with pytest.warns(srsb.SrsbWarning, match="not finite. Check its step"):
        run = srsb.simulate(failing_when(2), "complete", keep_paths=True)
    assert np.array_equal(np.isnan(run.estimates), run.assignments[:, :2, 1].all(1))
    assert 0 < run.undefined < 250
