import json
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from srsb_jax.inference import own_statistic
from tests.helpers import assert_rate, experiments

RANDOM = np.random.default_rng(0)
COUNTS = srsb.Panel(RANDOM.poisson(RANDOM.gamma(2, 1, (21, 1)), (21, 7)).astype(float)).window(2)


def median(outcomes, assignments):
    treated, control = (jnp.nanmedian(jnp.where(assignments == arm, outcomes, jnp.nan)) for arm in (1, 0))
    return treated - control


def rank_sum(outcomes, assignments):
    ranks = jax.vmap(jax.scipy.stats.rankdata, 1, 1)(outcomes)
    return (ranks * (assignments == 1)).sum()


def two_way_fixed_effects(outcomes, assignments):
    within = assignments - assignments.mean(0) - assignments.mean(1, keepdims=True) + assignments.mean()
    return (within * outcomes).sum() / (within * assignments).sum()


def difference(outcomes, assignments):
    treated, control = assignments == 1, assignments == 0
    return (outcomes.mean(0, where=treated) - outcomes.mean(0, where=control)).mean()


def everything(outcomes, assignments):
    functions = median, rank_sum, two_way_fixed_effects
    return {each.__name__: each(outcomes, assignments) for each in functions} | {"zeros": (outcomes == 0).sum(0)}


def in_numpy(outcomes, assignments):
    units, periods = outcomes.shape
    dummies = np.c_[assignments.ravel(), np.eye(units).repeat(periods, 0), np.tile(np.eye(periods), (units, 1))]
    return {
        "median": np.median(outcomes[assignments == 1]) - np.median(outcomes[assignments == 0]),
        "rank_sum": stats.rankdata(outcomes, axis=0)[assignments == 1].sum(),
        "two_way_fixed_effects": np.linalg.lstsq(dummies, outcomes.ravel())[0][0],
        "zeros": (outcomes == 0).sum(0),
    }


def counting_step(state, assignment, period, data):
    return assignment, data[:, period] + assignment + 2 * state


CASES = {
    "table": (srsb.Population.from_panel(COUNTS, effect=1), srsb.Design()),
    "carryover, three arms": (
        srsb.Population.from_panel(COUNTS, effect=[2, 4], carryover=1),
        srsb.Design(arms=3, acceptance=0.2, hold=2),
    ),
    "lasting": (srsb.Population.from_panel(COUNTS, effect="137%", decay=0.3), "complete"),
    "model": (
        srsb.Population.from_model(counting_step, units=21, periods=5, state=np.zeros(21), data=COUNTS.outcomes),
        "complete",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_statistics_agree_with_numpy_ties_and_zeros_too(case):
    population, design = CASES[case]
    run = srsb.simulate(population, design, replications=9, statistic=everything, keep_paths=True)
    for path, assignments in enumerate(run.assignments):
        for name, expected in in_numpy(population.observe(assignments), assignments).items():
            assert run.statistics[name][path] == pytest.approx(expected, abs=1e-5), name


@pytest.mark.slow
def test_values_reach_every_table_and_change_no_draw():
    population = CASES["table"][0]
    run = srsb.simulate(population, "srsb", statistic=lambda y, w: {"own": difference(y, w), "pair": (y[0, :2], 1)})
    assert np.array_equal(run.estimates, srsb.simulate(population, "srsb").estimates)
    assert run.statistics["own"] == pytest.approx(run.estimates, abs=1e-5)
    assert run.figures()["own_rmse"] == pytest.approx(run.rmse, rel=1e-4)
    assert list(run.to_frame())[-4:] == ["own", "pair_0_0", "pair_0_1", "pair_1"]
    assert len(json.loads(json.dumps(run.to_dict()))["statistics"]["own"]) == 500
    assert "own: mean" in repr(run)
    compared = srsb.compare(population, ["srsb"], statistic=difference, replications=64)
    assert compared.designs[0]["statistic_bias"] == pytest.approx(compared.designs[0]["bias"], abs=1e-5)


def test_a_checkpoint_keeps_the_values_of_its_own_statistic_alone(tmp_path):
    def run(count, statistic=median, **options):
        return srsb.simulate(CASES["table"][0], "complete", replications=count, statistic=statistic, **options)

    run(20, checkpoint=tmp_path / "run.npz")
    assert np.array_equal(run(30, checkpoint=tmp_path / "run.npz").statistics, run(30).statistics)
    for other in (difference, None):
        with pytest.raises(srsb.InputError, match="belongs to a run with"):
            run(30, other, checkpoint=tmp_path / "run.npz")


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda y, w: np.median(y), "jax.numpy in place of NumPy"),
        (lambda y, w: y[w == 1].mean(), "jnp.where"),
        (lambda y, w: None, "no real number"),
        (lambda y, w: y.sum() * np.random.rand(), "not the same from one trace"),
        ("median", "a JAX function"),
        (lambda y, w: jnp.zeros(10**8), "16 GiB"),
    ],
)
def test_a_bad_statistic_is_refused(statistic, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.simulate(CASES["table"][0], "srsb", statistic=statistic)


def test_a_level_that_float32_cannot_hold_is_warned_of():
    population = srsb.Population.from_panel(srsb.Panel(1e8 + COUNTS.outcomes))
    with pytest.warns(srsb.SrsbWarning, match="rounding hides"):
        srsb.simulate(population, "complete", statistic=difference, replications=4)
    with jax.enable_x64():
        run = srsb.simulate(population, "complete", statistic=difference, replications=4)
    assert run.statistics == pytest.approx(run.estimates, abs=1e-6)
    assert not run.warnings


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0.0, 0.7])
def test_the_estimate_as_a_statistic_gives_the_usual_test(effect):
    (panel,) = experiments(srsb.populations.autoregressive(21, 5), "srsb")
    usual = srsb.randomization_test(panel, "srsb", effect=effect, draws=199)
    own = srsb.randomization_test(panel, "srsb", effect=effect, draws=199, statistic=difference)
    assert own.null_distribution == pytest.approx(usual.null_distribution, abs=1e-5)
    assert (own.estimate, own.p_value) == pytest.approx((usual.estimate, usual.p_value), abs=1e-5)
    assert (own.effect, own.measure) == (effect, "statistic")


def test_a_rank_sum_finds_a_fall_as_well_as_a_rise():
    for effect in (-3, 3):
        (panel,) = experiments(srsb.Population.from_panel(COUNTS, effect=effect), "complete")
        test = srsb.randomization_test(panel, "complete", statistic=rank_sum, draws=99)
        assert test.estimate == in_numpy(panel.outcomes, panel.assignments)["rank_sum"]
        assert test.p_value == 0.01
    with pytest.raises(srsb.InputError, match="one number"):
        srsb.randomization_test(panel, "complete", statistic=everything)


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [median, rank_sum, two_way_fixed_effects])
@pytest.mark.repeated
def test_the_test_stays_exact(statistic, monkeypatch):
    monkeypatch.setattr(own_statistic, "traced_statistic", cache(own_statistic.traced_statistic))  # it is never edited
    design, count = srsb.Design(acceptance=0.1), 500
    panels = experiments(srsb.populations.autoregressive(12, 4, effect=2, history=1), design, count)
    tests = [
        srsb.randomization_test(panel, design, effect=2, draws=19, seed=seed, statistic=statistic)
        for seed, panel in enumerate(panels)
    ]
    rate = np.mean([test.p_value <= 0.25 for test in tests])
    # Ties can only lower the rate, and of these three the fixed effects alone have none.
    assert_rate(rate if statistic is two_way_fixed_effects else max(rate, 0.25), 0.25, count)
