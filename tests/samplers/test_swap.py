import numpy as np
from scipy import stats

import srsb_jax as srsb
from tests import reference
from tests.helpers import ERRORS, assert_follows, rows


def test_swap_follows_its_markov_chain():
    """Absorption probabilities of the chain, from its transition matrix."""
    variables, limit = np.random.default_rng(4).normal(size=(7, 2)), 0.8
    splits = reference.halves(7)
    distance = np.array([reference.mahalanobis(variables, split) for split in splits])
    neighbours = (np.abs(splits[:, None] - splits).sum(-1) == 2) & (splits.sum(1)[:, None] == splits.sum(1))
    moves = neighbours / 12 * np.minimum(1, (distance[:, None] / distance) ** 10) * (distance >= limit)[:, None]
    chain = np.linalg.matrix_power(moves + np.diag(1 - moves.sum(1)), 19_999).mean(0)
    assert chain[distance >= limit].sum() < 1e-9
    law = {split: chance for split, chance in zip(rows(splits), chain, strict=True) if chance > 1e-9}
    drawn = srsb.draw(srsb.Design(sampler="swap", threshold=limit), variables, size=40_000)
    assert_follows(rows(drawn.assignment), law)


def test_swap_reaches_what_rejection_cannot_and_treats_the_arms_alike():
    variables, previous = np.random.default_rng(0).normal(size=(301, 8)), np.arange(301) % 2
    drawn = srsb.draw(srsb.Design(sampler="swap", acceptance=1e-4, blocked=True), variables, previous, size=1000)
    assert drawn.accepted.mean() > 0.99
    for assignment in drawn.assignment[drawn.accepted][:20]:
        for block in (previous == 0, previous == 1):
            assert reference.mahalanobis(variables[block], assignment[block]) < 1.001 * stats.chi2.ppf(1e-4, 8)
    assert np.abs(drawn.assignment.mean(0) - 0.5).max() < (ERRORS + 1.3) * 0.5 / np.sqrt(1000)  # 301 looks


def test_swap_stops_at_the_limit_with_its_best():
    variables = np.random.default_rng(4).normal(size=(7, 2))
    drawn = srsb.draw(srsb.Design(sampler="swap", threshold=1e-9, max_draws=300), variables, size=200)
    best = min(reference.mahalanobis(variables, split) for split in reference.halves(7))
    assert not drawn.accepted.any()
    assert (drawn.draws == 300).all()
    assert np.isclose(drawn.distance.min(), best, rtol=1e-3)
    assert np.allclose(drawn.distance, [reference.mahalanobis(variables, each) for each in drawn.assignment], rtol=1e-3)
