import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import srsb_jax as srsb
from srsb_jax.estimators.variance import Variance
from tests import reference
from tests.helpers import assert_rate, experiments

UNEVEN = srsb.populations.heterogeneous(23, 12, history=2)


@pytest.mark.parametrize("carryover", [0, 1])
@pytest.mark.parametrize("weights", ["means", "fixed"])
def test_estimates_match_the_formulas(carryover, weights):
    options = {"carryover": carryover, "weights": weights}
    run = srsb.simulate(UNEVEN, "srsb", replications=8, keep_paths=True, **options)
    expected = [reference.period_estimates(y, w, **options) for y, w in zip(run.outcomes, run.assignments, strict=True)]
    assert np.allclose(run.outcomes[0], reference.outcomes(UNEVEN.outcomes, run.assignments[0]), rtol=0, atol=0)
    assert np.allclose(run.estimates, np.mean(expected, axis=1), atol=1e-5)
    panel = srsb.Panel(run.outcomes[0], run.assignments[0], UNEVEN.covariates, UNEVEN.history)
    result = srsb.analyze(panel, "srsb", **options)
    assert np.allclose(result.period_estimates[carryover:], expected[0], atol=1e-11)
    assert result.std_error == pytest.approx(run.std_errors[0], rel=1e-4)


def test_a_level_of_a_billion_changes_nothing():
    high = srsb.Population.from_table(UNEVEN.outcomes + 1e9, UNEVEN.covariates - 1e9, UNEVEN.history + 1e9)
    low, high = (srsb.simulate(each, "srsb", replications=8, keep_paths=True) for each in (UNEVEN, high))
    assert np.array_equal(low.assignments, high.assignments)
    assert np.allclose(low.estimates, high.estimates, atol=1e-5)


@pytest.mark.slow
def test_empty_stay_groups_are_never_silent():
    population = srsb.populations.autoregressive_carryover(4, 30)
    with pytest.warns(srsb.SrsbWarning, match="was empty"):
        run = srsb.simulate(population, "complete", replications=50, keep_paths=True)
    assert run.estimates[0] == pytest.approx(
        np.nanmean(reference.period_estimates(run.outcomes[0], run.assignments[0], 1))
    )
    assert np.isfinite([run.rmse, run.interval_length]).all()
    with pytest.warns(srsb.SrsbWarning, match="nothing to compare. Use a blocked design"):
        assert srsb.simulate(srsb.populations.autoregressive_carryover(2, 2), "complete").undefined


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=40, unique=True))
def test_without_carryover_the_default_is_the_t_interval(estimates):
    spread = Variance()(np.array([estimates]), 0, None)
    expected = stats.t.ppf(0.975, len(estimates) - 1) * np.std(estimates, ddof=1) / np.sqrt(len(estimates))
    assert spread.half_width(0.95)[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("periods", [19, 99])
def test_the_cosine_interval_covers_at_the_strongest_possible_correlation(periods):
    shocks = np.random.default_rng(0).normal(size=(20_000, periods + 1))
    errors = shocks[:, 1:] + shocks[:, :-1]
    assert_rate(np.mean(np.abs(errors.mean(1)) < Variance()(errors, 1, None).half_width(0.95)), 0.95, 20_000)


@given(st.integers(2, 12), st.integers(1, 40))
def test_the_prediction_variance_is_the_paper_s(block_size, count):
    estimates = np.random.default_rng(count).normal(1, 1, count)
    spread = Variance(kind="prediction", block_size=block_size)(estimates[None], 1, None)
    assert spread.value[0] ** 2 == pytest.approx(reference.prediction_variance(estimates, block_size))


@pytest.mark.parametrize(
    ("predictor", "errors"),
    [("zero", [3, 7, 11]), ("mean", [3, 4, 6]), ("last-block", [3, 4, 4]), (lambda earlier: 1.0, [1, 5, 9])],
)
def test_predictors(predictor, errors):
    spread = Variance(kind="prediction", block_size=2, predictor=predictor)(np.arange(1.0, 7)[None], 0, None)
    assert spread.value[0] == pytest.approx(np.linalg.norm(errors) / 6)


def test_the_plugin_variance_is_li_ding_and_rubin_s():
    population = srsb.populations.autoregressive(40, 6, history=2)
    (panel,) = experiments(population, "srsb")
    lagged, limit = np.c_[panel.history[:, -1], panel.outcomes], stats.chi2.ppf(0.01, 2)
    parts = [
        reference.plugin_variance(
            np.c_[lagged[:, t], panel.covariates[:, t]], panel.outcomes[:, t], panel.assignments[:, t], limit
        )
        for t in range(6)
    ]
    assert srsb.analyze(panel, "srsb", variance="plugin").std_error == pytest.approx(np.sqrt(sum(parts)) / 6, rel=1e-6)
    with pytest.raises(srsb.InputError, match="does not hold with carryover"):
        srsb.analyze(panel, "srsb", variance="plugin", carryover=1)


@pytest.mark.slow
def test_the_plugin_variance_covers_under_blocking():
    population = srsb.populations.autoregressive(400, 4)
    assert_rate(srsb.simulate(population, "blocked-srsb", replications=2000, variance="plugin").coverage, 0.95, 2000)
