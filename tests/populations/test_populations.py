import dataclasses

import jax
import numpy as np
import pytest
from scipy import signal

import srsb_jax as srsb
from srsb_jax import populations
from tests.helpers import ERRORS

PANEL = populations.marketplace(21, 12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((4, 3)),), "shape"),
        ((np.zeros((1, 3, 2)),), "at least 2 units"),
        ((np.full((4, 3, 2), np.nan),), "not finite"),
        ((np.zeros((4, 3, 2)), np.zeros((3, 4, 1))), "covariates has shape"),
        ((np.zeros((4, 3, 2)), None, np.zeros((3, 1))), "history has shape"),
        (([["a"]],), "real numbers"),
    ],
)
def test_bad_tables_are_refused(arguments, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.Population.from_table(*arguments)


def test_true_effects():
    assert populations.autoregressive().truth == pytest.approx(0.5)
    assert populations.autoregressive_carryover(8, 3).truth == pytest.approx(3.5)
    assert populations.factor(PANEL, tau=0.3, carryover=1).truth == pytest.approx(0.6)
    assert populations.heterogeneous().truth == pytest.approx(3.5, abs=ERRORS * 3.5 / np.sqrt(600 * 39))
    relative = srsb.Population.from_panel(PANEL, effect="2%", carryover=1)
    assert relative.truth == pytest.approx(0.02 * PANEL.outcomes[:, 1:].mean())


@pytest.mark.parametrize("generated", [False, True])
def test_the_autoregression_has_the_paper_s_coefficients(generated):
    population = populations.autoregressive(20_000, 3, rho=1.5, generated=generated)
    y = population.observe(np.zeros((20_000, 3)))
    shocks = y[:, 2] - 0.8 * y[:, 1]
    assert shocks.var() == pytest.approx(1.5**2 + 0.25, rel=ERRORS * np.sqrt(2 / 20_000))
    assert abs(np.corrcoef(shocks, y[:, 1])[0, 1]) < ERRORS / np.sqrt(20_000)


@pytest.mark.slow
def test_a_generated_population_is_balanced_like_a_table():
    runs = [srsb.simulate(populations.autoregressive(400, 20, generated=each), "srsb") for each in (False, True)]
    assert runs[1].rmse == pytest.approx(runs[0].rmse, rel=ERRORS / np.sqrt(500))
    assert runs[1].truth == pytest.approx(0.5)


def test_the_markov_model_follows_its_equations():
    population = populations.markov(PANEL, rho=0.5)
    data = {name: np.asarray(value, float) for name, value in population.source.data.given.items()}

    def literal(w):
        state, outcomes = np.zeros(21), []
        for t in range(12):
            state = 0.5 * state + w[:, t - 1] + data["shocks"][t] if t else state
            outcomes.append(data["base"][t] + 0.5 * np.tanh(state) + 0.5 * w[:, t] * np.tanh(state))
        return np.array(outcomes).T

    run = srsb.simulate(population, "srsb", replications=4, keep_paths=True)
    assert np.allclose(run.outcomes[3], literal(run.assignments[3]), atol=1e-5)
    assert np.allclose(population.observe(run.assignments[0]), literal(run.assignments[0]), atol=1e-5)
    assert run.truth == pytest.approx(
        (literal(np.ones((21, 12))) - literal(np.zeros((21, 12))))[:, 1:].mean(), abs=1e-5
    )


def test_a_faulty_model_is_refused():
    def make(step):
        return srsb.Population.from_model(step, units=4, periods=2, state=np.zeros(4))

    for step, message in (
        (lambda state, w, t, data: w, "must return"),
        (lambda state, w, t, data: (state[:2], w), "shape or type of its state"),
        (lambda state, w, t, data: (state, 1 / w), "not finite"),
    ):
        with pytest.raises(srsb.InputError, match=message):
            make(step)


def test_the_factor_model_recovers_what_made_the_panel():
    random = np.random.default_rng(0)
    factors = 20 * random.normal(size=(300, 2)) @ random.normal(size=(2, 400))
    noise = signal.lfilter([1], [1, -0.6, 0.2], random.normal(size=(300, 400)))
    model = populations.FactorModel.fit(srsb.Panel(factors + noise - (factors + noise).mean()))
    assert model.coefficients == pytest.approx([0.6, -0.2], abs=0.02)
    assert (model.sample(500)[:, :400] - factors).std() == pytest.approx(noise.std(), rel=0.03)


def test_effects_can_be_given_to_the_constructor():
    made = srsb.Population.from_table(np.arange(96.0).reshape(8, 3, 2, 2))
    parts = {name: getattr(made, name) for name in ("outcomes", "covariates", "history", "source")}
    assert srsb.Population(8, 3, 1, effects=np.array([1.0, 2, 4]), **parts).truth == 3
    assert srsb.Population(8, 3, 1, np.array([1.0, 2, 4]), *parts.values()).truth == 3
    assert dataclasses.replace(made, effects=[0, 5, 7]).truth == 6
    assert dataclasses.replace(made, arm_effects=np.array([[0, 5, 9]])).truth == 7
    three = srsb.Population.from_table(np.arange(72.0).reshape(8, 3, 3))
    assert dataclasses.replace(three, effects=[9, 9, 9]).arm_effects.tolist() == [[9, 9, 9], [2, 2, 2]]


def test_generated_noise_is_that_of_jax():
    population = srsb.populations.autoregressive(1001, 1, rho=0, generated=True)
    key = jax.random.fold_in(jax.random.wrap_key_data(population.source.data.given["key"]), 1)
    expected = 0.5 * np.asarray(jax.random.normal(key, (1001,)))
    assert population.observe(np.zeros((1001, 1)))[:, 0] == pytest.approx(expected, abs=1e-6)


def test_a_large_table_keeps_one_cell_only_if_all_units_have_the_same_effect():
    table = np.random.default_rng(0).normal(size=(2**16, 2, 1)) + np.array([0, 0.5])
    assert srsb.Population.from_table(table).source.data.residuals.shape == (2, 1, 2**16)
    table[7, 1, 1] += 1e-6
    assert srsb.Population.from_table(table).source.data.residuals.shape == (2, 2, 2**16)
