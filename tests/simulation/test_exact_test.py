"""`simulate(method="randomization")`."""

import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from tests import reference
from tests.helpers import assert_rate

DESIGN = srsb.Design(acceptance=0.2)
EXACT = {"method": "randomization", "draws": 19}


def population_of(effect, units=13, periods=5):
    untreated = np.random.default_rng(0).lognormal(size=(units, 1 + periods)).cumsum(1)
    return srsb.Population.from_table(np.add.outer(untreated[:, 1:], [0, effect]), history=untreated[:, :1])


@pytest.mark.repeated
def test_without_an_effect_the_p_values_are_uniform_and_the_rest_is_unchanged():
    run = srsb.simulate(population_of(0.0), DESIGN, replications=4000, **EXACT)
    assert stats.chisquare(np.bincount(np.round(20 * run.p_values).astype(int))[1:]).pvalue > 1e-4
    assert run.power == np.mean(run.p_values <= 0.05)
    assert_rate(run.power, 0.05, 4000)
    assert "exact test with 19 replays" in run.summary()
    assert run.estimates == pytest.approx(srsb.simulate(population_of(0.0), DESIGN, replications=4000).estimates)


def test_each_p_value_is_that_of_enumeration_on_the_replication_s_own_outcomes():
    population, draws = population_of(2.0, units=6, periods=2), 4000
    design = srsb.Design(acceptance=0.5, max_draws=2)
    run = srsb.simulate(population, design, replications=3, keep_paths=True, method="randomization", draws=draws)
    for outcomes, estimate, p_value in zip(run.outcomes, run.estimates, run.p_values, strict=True):
        null = np.broadcast_to(outcomes[..., None, None], (6, 2, 2, 2))
        law = reference.path_law(null, population.history[:, -1], 0.5, 2, blocked=False)
        sizes = [abs(reference.period_estimates(outcomes, np.array(path).T).mean()) for path in law]
        assert_rate(p_value, np.dot(list(law.values()), np.array(sizes) >= abs(estimate) - 1e-5), draws)


@pytest.mark.slow
def test_chunks_memory_and_a_checkpoint_change_no_p_value(tmp_path):
    population = population_of(0.5, units=31)

    def p_values(replications=70, **options):
        return srsb.simulate(population, DESIGN, replications=replications, **EXACT, **options).p_values

    whole = p_values()
    assert np.array_equal(whole, p_values(compute=srsb.Compute(chunk_size=3)))
    assert np.array_equal(whole, p_values(compute=srsb.Compute(memory=3e6)))
    p_values(33, checkpoint=tmp_path / "run.npz")
    assert np.array_equal(whole, p_values(checkpoint=tmp_path / "run.npz"))
    with pytest.raises(srsb.InputError, match="another"):
        srsb.simulate(population, DESIGN, checkpoint=tmp_path / "run.npz")


def ratio_with_more_visits():
    """Treatment triples some units' visits and sales, so that replays with the wrong visits would be far off."""
    random = np.random.default_rng(0)
    visits = random.uniform(5, 9, (30, 4, 1)) * np.where(np.arange(30)[:, None, None] % 2, [1, 3], [1, 1])
    return srsb.Population.from_table(visits * random.normal(2, 0.1, (30, 4, 1)), denominators=visits)


@pytest.mark.slow
@pytest.mark.repeated
@pytest.mark.parametrize("kind", ["sampled", "ratio"])
def test_a_replication_is_replayed_on_its_own_history_covariates_and_denominators(kind):
    population = ratio_with_more_visits()
    if kind == "sampled":
        population = srsb.populations.autoregressive(30, 4, history=2, effect=0.15, sample=True)
    options = {"adjust": kind == "sampled", "draws": 3999}
    run = srsb.simulate(population, DESIGN, replications=3, keep_paths=True, method="randomization", **options)
    for number, p_value in enumerate(run.p_values):
        panel = population.replication(number).panel(run.assignments[number])
        other = srsb.randomization_test(panel, DESIGN, **options).p_value
        assert abs(p_value - other) < 4 * np.sqrt(2 * other * (1 - other) / 3999) + 1e-3


@pytest.mark.slow
def test_a_sweep_takes_it_as_an_option_and_as_an_entry():
    grid = {"effect": [0.0, 3.0], "draws": [9, 19]}
    with pytest.warns(srsb.SrsbWarning, match="`draws=19` or more"):
        table = srsb.sweep(population_of, grid, [DESIGN], replications=200, method="randomization")
    assert table.power[[0, 2]].tolist() == [0, 0]
    assert table.power[1] < 0.12 < 0.9 < table.power[3]


def test_too_many_replays_are_refused():
    with pytest.raises(srsb.InputError, match="Lower `draws`"):
        srsb.simulate(population_of(0.0), DESIGN, replications=10**7, method="randomization", draws=999)
