"""Draws against full enumeration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srsb_jax as srsb
from tests import reference
from tests.helpers import assert_follows, assert_rate, rows

X = np.random.default_rng(1).normal(size=(11, 2))
BLOCKS = np.array([0, 1, 1, 0, 1, 0, 0, 1, 1, 0, 1])
CASES = {
    "plain": (X[:10], 0.2, 2000, None),
    "odd": (X[:9], 0.2, 2000, None),
    "two units": (X[:2], 0.2, 30, None),
    "three units": (X[:3], 0.5, 30, None),
    "collinear": (np.c_[X[:10, 0], 3 - 2 * X[:10, 0]], 0.2, 2000, None),
    "constant column": (np.c_[np.full(10, 0.1), X[:10, 0]], 0.2, 2000, None),
    "nothing varies": (np.full((10, 2), 1e9 / 3), 0.01, 2000, None),
    "one draw": (X[:10], 0.05, 1, None),
    "limit within a batch": (X[:10], 0.05, 7, None),
    "limit across batches": (X[:10], 1e-6, 150, None),
    "ties at the limit": (np.c_[np.arange(10) < 3, np.arange(10) % 2] * 0.7, 1e-6, 40, None),
    "more variables than units": (np.random.default_rng(2).normal(size=(6, 8)), 0.01, 100, None),
    "blocked and odd": (X, 0.4, 2000, BLOCKS),
    "blocked at the limit": (X, 0.01, 4, BLOCKS),
    "constant in a block": (np.c_[X[:, 0], BLOCKS], 0.4, 2000, BLOCKS),
}


QUICK = ("odd", "limit within a batch", "blocked and odd")


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in CASES]
)
def test_draws_follow_the_algorithm(case):
    variables, acceptance, max_draws, previous = CASES[case]
    design = srsb.Design(acceptance=acceptance, max_draws=max_draws, blocked=previous is not None)
    drawn = srsb.draw(design, variables, previous, size=40_000, seed=3)
    assert_follows(rows(drawn.assignment), reference.law(variables, acceptance, max_draws, previous))


@pytest.mark.parametrize("units", [9, 10])
def test_reported_distance_acceptance_and_draws(units):
    variables, count = X[:units], 20_000
    drawn = srsb.draw(srsb.Design(threshold=0.3, max_draws=6), variables, size=count)
    expected = [reference.mahalanobis(variables, assignment) for assignment in drawn.assignment[:200]]
    assert np.allclose(drawn.distance[:200], expected, rtol=1e-4)
    assert np.array_equal(drawn.accepted, drawn.distance < 0.3)
    fail = np.mean([reference.mahalanobis(variables, half) >= 0.3 for half in reference.halves(units)])
    assert_rate(drawn.accepted.mean(), 1 - fail**6, count)
    assert_follows(drawn.draws.tolist(), {k: fail ** (k - 1) * (1 - fail * (k < 6)) for k in range(1, 7)})


@given(st.integers(-30, 30), st.floats(-1e6, 1e6), st.integers(0, 1000))
def test_rescaling_and_shifting_change_nothing(exponent, shift, seed):
    moved = (X[:10] + np.array([shift, 0])) * [10.0**exponent, -3]
    before, after = (srsb.draw(srsb.Design(acceptance=0.2), x, size=5, seed=seed).assignment for x in (X[:10], moved))
    assert np.array_equal(before, after)


def test_nearly_collinear_variables_keep_their_rank():
    random = np.random.default_rng(0)
    variables = random.normal(size=(60, 1)) + 1e-3 * random.normal(size=(60, 6))
    drawn = srsb.draw(srsb.Design(), variables, size=50)
    exact = np.array([reference.mahalanobis(variables, assignment) for assignment in drawn.assignment])
    assert np.allclose(drawn.distance, exact, rtol=0.01)
    assert exact.max() > 0.9 * reference.threshold(variables, 0.01)


def test_a_single_draw_is_the_first_of_many():
    one, many = (srsb.draw(srsb.Design(acceptance=0.2), X[:10], size=size, seed=5) for size in (None, 300))
    assert one.assignment.shape == (10,)
    assert np.array_equal(one.assignment, many.assignment[0])
    assert len(many.to_frame()) == 3000


@pytest.mark.parametrize("previous", [[1] * 10, [1] + [0] * 9])
def test_blocks_of_any_size_are_halved(previous):
    assignment = srsb.draw("blocked-complete", X[:10], previous, size=4000).assignment
    assert set(assignment[:, np.equal(previous, previous[-1])].sum(1)) <= {4, 5}
    assert_rate(assignment[:, 0].mean(), 0.5, 4000)
