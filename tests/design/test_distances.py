import jax.numpy as jnp
import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.design.rule import weighted_chi2_quantile
from tests import reference
from tests.helpers import ERRORS, assert_follows, rows

FORM = np.array([[2.0, 0.5], [0.5, 1.0]])


@pytest.mark.parametrize(("distance", "form"), [("euclidean", np.eye(2)), (FORM, FORM)])
def test_a_quadratic_form_accepts_exactly_the_splits_below_its_threshold(distance, form):
    variables = np.random.default_rng(0).normal(size=(9, 2)) * [30, 10] + 500
    gaps = {
        split: variables[np.equal(split, 1)].mean(0) - variables[np.equal(split, 0)].mean(0)
        for split in rows(reference.halves(9))
    }
    distances = {split: gap @ form @ gap for split, gap in gaps.items()}
    good = [split for split, value in distances.items() if value < 100]
    drawn = srsb.draw(srsb.Design(distance=distance, threshold=100), variables, size=20_000)
    assert_follows(rows(drawn.assignment), dict.fromkeys(good, 1 / len(good)))
    assert np.allclose(drawn.distance[:50], [distances[split] for split in rows(drawn.assignment[:50])], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [[1, 0, 0, 0], [0.25] * 4, [0.9, 0.09, 0.009, 0.001]])
@pytest.mark.parametrize("level", [0.001, 0.01, 0.3, 0.65, 0.9])
def test_calibrated_thresholds_are_within_a_tenth_of_their_rate(weights, level):
    count = 2_000_000
    sums = np.random.default_rng(0).chisquare(1, (count, 4)) @ weights
    rate = np.mean(sums < float(weighted_chi2_quantile(jnp.array(weights, float), jnp.array(level))))
    assert abs(rate / level - 1) < 0.1 + ERRORS / np.sqrt(level * count)


def test_a_simulation_measures_euclidean_distance_in_the_data_s_own_units():
    random = np.random.default_rng(0)
    outcomes, covariates = 40 * random.normal(size=(300, 1, 1)) + [0, 1], 9 * random.normal(size=(300, 1, 1))
    history = 5 * random.normal(size=(300, 1)) + 1e4
    population = srsb.Population.from_table(outcomes, covariates, history)
    run = srsb.simulate(
        population, srsb.Design(distance="euclidean", acceptance=0.05), replications=200, keep_paths=True
    )
    variables = np.c_[history, covariates[:, 0]]

    def squares(assignments):
        return np.square((2 * assignments - 1) @ variables / 150).sum(1)

    uniform = random.permuted(np.tile(np.arange(300) % 2, (40_000, 1)), axis=1)
    assert np.mean(squares(uniform) < squares(run.assignments[..., 0]).max()) == pytest.approx(0.05, rel=0.2)
