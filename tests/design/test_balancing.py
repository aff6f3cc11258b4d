import jax.numpy as jnp
import numpy as np
import pytest

import srsb_jax as srsb
from tests import reference

POPULATION = srsb.populations.autoregressive(40, 6, history=2, effect=2.0)


def paths(balance, population=POPULATION, **options):
    return srsb.simulate(population, srsb.Design(balance=balance, **options), replications=16, keep_paths=True)


@pytest.mark.parametrize(
    ("lags", "outcomes", "treatments", "covariates"),
    [
        (srsb.Lags(outcomes=2, treatments=1, covariates=2, delay=1), (3, 2), (2,), (1, 0)),
        (srsb.Lags(outcomes="all", covariates=False), range(1, 9), (), ()),
    ],
)
def test_each_period_balances_the_stated_lags(lags, outcomes, treatments, covariates):
    run, shares = paths(lags), []
    for y, w in zip(run.outcomes, run.assignments, strict=True):
        seen = np.c_[POPULATION.history, y]
        for t in range(6):
            columns = [seen[:, t + 2 - lag] for lag in outcomes if t + 2 >= lag]
            columns += [w[:, t - lag] for lag in treatments if t >= lag]
            variables = np.array(columns + [POPULATION.covariates[:, t - lag, 0] for lag in covariates if t >= lag]).T
            shares.append(reference.mahalanobis(variables, w[:, t]) / reference.threshold(variables, 0.01))
    assert 0.95 < max(shares) < 1.001


def test_a_function_sees_the_past_in_the_data_s_own_units():
    shifted = srsb.Population.from_table(
        3 * POPULATION.outcomes + 50, POPULATION.covariates + 7, 3 * POPULATION.history + 50
    )

    def balance(past):
        assert past.outcomes.shape == (40, 7)
        return jnp.stack([jnp.log(past.outcomes[:, -1]), past.covariates[:, -1, 0] ** 3], axis=1)

    run = paths(balance, shifted)
    for y, w in zip(run.outcomes, run.assignments, strict=True):
        for t in range(6):
            variables = np.c_[np.log(np.c_[shifted.history, y][:, t + 1]), shifted.covariates[:, t, 0] ** 3]
            assert reference.mahalanobis(variables, w[:, t]) < 1.01 * reference.threshold(variables, 0.01)


def everything(past):
    return past.outcomes.sum(1) + past.treatments.sum(1) + past.covariates.sum((1, 2))


def test_the_future_cannot_change_an_assignment():
    outcomes, covariates = POPULATION.outcomes.copy(), POPULATION.covariates.copy()
    outcomes[:, 3:], covariates[:, 4:] = outcomes[::-1, 3:], covariates[::-1, 4:]
    other = srsb.Population.from_table(outcomes, covariates, POPULATION.history)
    first, second = paths(everything).assignments, paths(everything, other).assignments
    assert np.array_equal(first[..., :4], second[..., :4])
    assert not np.array_equal(first[..., 4], second[..., 4])


def test_both_ways_to_start_a_blocked_design():
    variables = np.c_[POPULATION.history[:, -1], POPULATION.covariates[:, 0]]
    worst = {
        start: max(
            reference.mahalanobis(variables, w[:, 0])
            for w in paths(srsb.Lags(), blocked=True, first_period=start).assignments
        )
        for start in ("rerandomize", "complete")
    }
    assert worst["rerandomize"] < reference.threshold(variables, 0.01) < 1 < worst["complete"]


def test_faulty_functions_are_named():
    with pytest.raises(srsb.InputError, match=r"returned shape \(3,\)"):
        paths(lambda past: jnp.ones(3))
    with pytest.raises(srsb.InputError, match="not finite"):
        paths(lambda past: jnp.log(past.outcomes[:, -1]))


def test_a_function_of_data_at_a_huge_level_is_warned_about():
    high = srsb.Population.from_table(POPULATION.outcomes + 1e9, POPULATION.covariates, POPULATION.history + 1e9)
    with pytest.warns(srsb.SrsbWarning, match="Subtract a constant"):
        paths(everything, high)
