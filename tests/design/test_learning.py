import json

import numpy as np
import pytest

import srsb_jax as srsb


def series(step, periods=70):
    random = np.random.default_rng(0)
    y = list(random.normal(size=(3, 120)))
    while len(y) < periods:
        y.append(step(y) + 0.3 * random.normal(size=120))
    return srsb.Panel(np.array(y).T)


SEASONAL = series(lambda y: 0.97 * y[-3])


@pytest.mark.slow
def test_the_score_finds_the_lag_that_matters_and_balances_on_it():
    score = srsb.learn_score(SEASONAL.window(0, 50), lags=3)
    assert score.weights.linear == pytest.approx([0.97, 0, 0], abs=0.03)
    later = srsb.Population.from_panel(SEASONAL.window(50))
    learned, plain = (srsb.simulate(later, design) for design in (srsb.Design(balance=score), "srsb"))
    assert learned.rmse < 0.4 * plain.rmse

    stored = srsb.Design.from_dict(json.loads(json.dumps(srsb.Design(balance=score).to_dict())))
    assert np.array_equal(srsb.simulate(later, stored).estimates, learned.estimates)
    with pytest.raises(ValueError, match="read-only"):
        score.weights.linear[0] = 0


def test_training_improves_on_the_linear_fit_where_there_is_a_curve():
    score = srsb.learn_score(series(lambda y: 1.5 - 1.3 * np.abs(y[-1]), 50), lags=3)
    assert score.held_out["score"] < 0.6 * score.held_out["linear"]


def test_only_enough_untreated_history_is_accepted():
    with pytest.raises(srsb.InputError, match="needs 11 periods"):
        srsb.learn_score(SEASONAL.window(0, 10))
    with pytest.raises(srsb.InputError, match="treated periods"):
        srsb.learn_score(srsb.Panel(SEASONAL.outcomes, SEASONAL.outcomes > 0))
