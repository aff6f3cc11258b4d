"""A criterion of one's own, with public names alone. The class is the recipe in docs/extending.md."""

import itertools
from collections import Counter
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb


@dataclass(frozen=True)
class Largest(srsb.Criterion):
    """The largest standardized difference between the arms."""

    name = "the largest difference"

    def distance(self, differences):
        return jnp.abs(differences).max()


def largest(variables, arms):
    differences = variables[arms == 1].mean(0) - variables[arms == 0].mean(0)
    return np.abs(differences / variables.std(0)).max()


def test_each_acceptable_split_is_equally_likely_and_no_other_is_drawn():
    variables = np.random.default_rng(1).normal(size=(9, 3)) * [1, 1000, 0.01] + 7
    splits = [arms for arms in itertools.product([0, 1], repeat=9) if sum(arms) in (4, 5)]
    acceptable = [arms for arms in splits if largest(variables, np.array(arms)) < 0.6]
    drawn = srsb.draw(srsb.Design(distance=Largest(), threshold=0.6), variables, size=4096, independent=True)
    counts = Counter(map(tuple, drawn.assignment.tolist()))
    assert 10 < len(acceptable) < len(splits) / 2
    assert sorted(counts) == acceptable
    assert stats.chisquare(list(counts.values())).pvalue > 1e-4
    assert drawn.distance[:50] == pytest.approx([largest(variables, arms) for arms in drawn.assignment[:50]], rel=1e-4)


@pytest.mark.parametrize("correlation", [0, 0.95])
def test_an_acceptance_is_the_share_that_passes(correlation):
    random = np.random.default_rng(2)
    variables = np.sqrt(correlation) * random.normal(size=(201, 1)) + np.sqrt(1 - correlation) * random.normal(
        size=(201, 3)
    )
    drawn = srsb.draw(srsb.Design(distance=Largest(), acceptance=0.05), variables, size=512, independent=True)
    # The number of draws is geometric, and the calibration rests on about 100 points that pass.
    assert drawn.draws.mean() == pytest.approx(20, rel=4 * np.sqrt(1 / 512 + 1 / 400))


def test_it_goes_through_a_blocked_experiment_and_its_exact_test():
    population = srsb.populations.autoregressive(45, 4, history=1)
    design = srsb.Design(distance=Largest(), threshold=0.15, blocked=True)
    run = srsb.simulate(population, design, replications=32, keep_paths=True)
    arms, outcomes = run.assignments[0], run.outcomes[0]
    result = srsb.analyze(population.panel(arms), design, carryover=1, method="randomization", draws=32)
    for period in range(1, 4):
        variables = np.column_stack([outcomes[:, period - 1], population.covariates[:, period]])
        blocks = [largest(variables[block], arms[block, period]) for block in (arms[:, period - 1] == [[0], [1]])]
        assert max(blocks) < 0.15
        assert result.distances[period] == pytest.approx(sum(blocks))
    assert result.to_dict()["design"]["distance"] == {"object": "Largest()"}


def test_mistakes_are_named():
    class Each(srsb.Criterion):
        def distance(self, differences):
            return jnp.abs(differences)

    variables = np.random.default_rng(3).normal(size=(20, 2))
    with pytest.raises(srsb.InputError, match="must return one number"):
        srsb.draw(srsb.Design(distance=Each()), variables)
    with pytest.raises(srsb.InputError, match="Give a threshold"):
        srsb.draw(srsb.Design(distance=Largest(), acceptance=1e-4), variables)
    for options, cause in [({"sampler": "swap"}, "sums of squares"), ({"arms": 3}, "plain halves")]:
        with pytest.raises(srsb.InputError, match=cause):
            srsb.Design(distance=Largest(), **options)
    with pytest.raises(srsb.InputError, match="an instance"):
        srsb.Design(distance=Largest)
