import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from srsb_jax.engine import compiling
from tests import reference
from tests.helpers import ALARM, ERRORS, assert_follows, assert_rate, experiments


def population(units, effects, ties=False):
    random = np.random.default_rng(units)
    y = random.normal(size=(units, 5)).cumsum(1)
    y = (y > 0.5) * 0.1 if ties else y
    return srsb.Population.from_table(np.add.outer(y[:, 1:], effects), history=y[:, :1])


LOOSE = {"acceptance": 0.1}
CASES = {
    "plain": (population(24, [0, 0.5]), srsb.Design(**LOOSE), 0.5),
    "large effect": (population(24, [0, 300.0]), srsb.Design(**LOOSE), 300.0),
    "blocked and odd": (population(25, [0, -1.0]), srsb.Design(blocked=True, **LOOSE), -1.0),
    "swap": (population(24, [0, 1.0]), srsb.Design(sampler="swap", max_draws=200, **LOOSE), 1.0),
    "three effects": (population(25, [[0, 1], [0.5, 3.5]]), srsb.Design(blocked=True, **LOOSE), (1, 0.5, 3.5)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
@pytest.mark.repeated
def test_p_values_are_uniform_at_the_true_effect(case):
    people, design, effect = CASES[case]
    panels = experiments(people, design, 1000)
    tests = [
        srsb.randomization_test(panel, design, effect=effect, draws=9, seed=seed) for seed, panel in enumerate(panels)
    ]
    assert_follows([round(10 * test.p_value) for test in tests], dict.fromkeys(range(1, 11), 0.1))
    assert stats.ttest_1samp([test.estimate for test in tests], people.truth).pvalue > ALARM


@pytest.mark.slow
@pytest.mark.repeated
def test_with_many_ties_p_values_are_valid_and_uniform_once_ties_are_broken():
    people, design = population(24, [0, 0.3], ties=True), srsb.Design(max_draws=30, **LOOSE)
    random, ranks, p_values = np.random.default_rng(0), [], []
    for seed, panel in enumerate(experiments(people, design, 1000)):
        test = srsb.randomization_test(panel, design, effect=0.3, draws=9, seed=seed)
        # The estimates lie on a lattice of 0.1 / 48, where ties can be counted exactly.
        observed, replayed = (
            np.round(np.abs(values - 0.3) * 480) for values in (test.estimate, test.null_distribution)
        )
        assert test.p_value == (1 + (replayed >= observed).sum()) / 10
        ranks.append(int((replayed > observed).sum() + random.integers(1 + (replayed == observed).sum())))
        p_values.append(test.p_value)
    assert_follows(ranks, dict.fromkeys(range(10), 0.1))
    assert np.mean(p_values) > 0.58


@pytest.mark.parametrize(("effects", "blocked"), [([[0, 1.5], [0, 1.5]], False), ([[0, 1.0], [0.5, 2.0]], True)])
@pytest.mark.slow
@pytest.mark.repeated
def test_a_tiny_test_matches_the_enumeration_of_all_paths(effects, blocked):
    random, draws = np.random.default_rng(3), 40_000
    history, design, carryover = (
        random.normal(size=6),
        srsb.Design(acceptance=0.4, max_draws=4, blocked=blocked),
        int(blocked),
    )
    real = srsb.Population.from_table(random.normal(size=(6, 2, 2, 2)), history=history)
    run = srsb.simulate(real, design, replications=1, keep_paths=True, carryover=0)
    y, w = run.outcomes[0], run.assignments[0]
    effects = np.array(effects)
    imputed = np.add.outer(y - reference.outcomes(np.broadcast_to(effects, (6, 2, 2, 2)), w), effects)
    law = reference.path_law(imputed, history, 0.4, 4, blocked)
    paths, chances = np.array(list(law)).transpose(0, 2, 1), np.array(list(law.values()))
    estimates = np.array(
        [reference.period_estimates(reference.outcomes(imputed, path), path, carryover).mean() for path in paths]
    )
    observed, null = reference.period_estimates(y, w, carryover).mean(), effects[1, 1]
    for options, extreme in (
        ({}, np.abs(estimates - null) >= abs(observed - null) - 1e-9),
        ({"centred": False}, np.abs(estimates) >= abs(observed) - 1e-9),
        ({"alternative": "greater"}, estimates >= observed - 1e-9),
        ({"alternative": "less"}, estimates <= observed + 1e-9),
    ):
        effect = effects.ravel()[1:] if carryover else null
        test = srsb.randomization_test(srsb.Panel(y, w, history=history), design, effect=effect, draws=draws, **options)
        exact = min(1.0, chances[extreme].sum())
        assert abs(test.p_value - exact) <= ERRORS * np.sqrt(exact * (1 - exact) / draws) + 2 / draws


@pytest.mark.slow
def test_the_printed_rule_cannot_reject_a_distant_null_and_other_effects_compile_nothing():
    people, design, _ = CASES["plain"]
    (panel,) = experiments(people, design)
    assert srsb.randomization_test(panel, design, effect=5.0).p_value == 0.001
    before = compiling._compile.cache_info().misses
    assert srsb.randomization_test(panel, design, effect=-50.0, centred=False).p_value == 1
    assert compiling._compile.cache_info().misses == before


def test_a_test_does_not_replay_the_experiment_s_own_seed():
    people, design, _ = CASES["plain"]
    test = srsb.randomization_test(experiments(people, design, seed=0)[0], design, effect=0.5, draws=9, seed=0)
    assert np.abs(test.null_distribution - test.estimate).min() > 1e-5


@pytest.mark.slow
def test_the_adjusted_test_of_no_effect_at_all_keeps_its_level():
    people, design = population(25, [[0, 0], [0, 0]]), "blocked-complete"
    panels = enumerate(experiments(people, design, 400))
    p_values = [
        srsb.randomization_test(panel, design, carryover=1, adjust=True, draws=9, seed=i).p_value for i, panel in panels
    ]
    assert_rate(np.mean(np.less_equal(p_values, 0.3)), 0.3, 400)
    with pytest.raises(srsb.InputError, match="give three"):
        srsb.randomization_test(experiments(people, design)[0], design, effect=1.0, carryover=1)
