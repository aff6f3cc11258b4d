from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import srsb_jax as srsb
from srsb_jax.engine import compiling
from tests.helpers import ERRORS, python

UNITS, PERIODS = 18, 5


def sample(key, size=1.0):
    keys = jax.random.split(key, 3)
    level = jax.random.normal(keys[0], (UNITS, 1)) + 0.3 * jax.random.normal(keys[1], (UNITS, 3 + PERIODS))
    return {"level": 10 + level, "effect": size * (1 + jax.random.uniform(keys[2])), "key": keys[2]}


def covariates(period, data):
    return jax.random.normal(jax.random.fold_in(data["key"], period), (UNITS, 2))


def step(previous, assignment, period, data):
    untreated = data["level"][:, 3 + period] + covariates(period, data)[:, 0]
    return assignment, untreated + data["effect"] * (assignment + 0.5 * previous)


def model(sample=sample, **options):
    parts = {"state": lambda data: 0 * data["level"][:, 0], "history": lambda data: data["level"][:, :3]}
    parts |= {"covariates": covariates} | options
    return srsb.Population.from_model(step, units=UNITS, periods=PERIODS, sample=sample, **parts)


CASES = {
    "plain": ({}, srsb.Design(balance=srsb.Lags(outcomes=2, covariates=2), acceptance=0.2), {}),
    "adjusted": ({}, srsb.Design(blocked=True, acceptance=0.2), {"adjust": True}),
    "own function": ({}, srsb.Design(balance=lambda p: jnp.log(p.outcomes[:, -1]) + p.covariates[:, -1, 0]), {}),
    "arms, hold and strata": (
        {"arms": 3, "strata": np.arange(UNITS) % 2, "history": np.arange(UNITS)[:, None] + 1.0, "covariates": None},
        srsb.Design(arms=3, hold=2, acceptance=0.2, balance=srsb.Lags(delay=1)),
        {"adjust": True},
    ),
}


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (index > 0)) for index, name in enumerate(CASES)]
)
def test_a_replication_is_that_of_its_own_fixed_population(case):
    parts, design, analysis = CASES[case]
    population = model(**parts)
    options = {"replications": 4, "seed": 5, "keep_paths": True, "statistic": lambda y, w: y.max(), **analysis}
    run = srsb.simulate(population, design, **options)
    for number in (0, 3):
        own = population.replication(number, seed=5)
        fixed = srsb.simulate(own, design, **options)
        assert np.array_equal(run.assignments[number], fixed.assignments[number])
        assert run.outcomes[number] == pytest.approx(own.observe(run.assignments[number]), abs=1e-5)
        assert run.statistics[number] == run.outcomes[number].max()
        for arm, (ours, theirs) in enumerate(zip(run.arms, fixed.arms, strict=True), 1):
            assert ours.estimates[number] == pytest.approx(theirs.estimates[number], abs=1e-4)
            assert ours.truths[number] == pytest.approx(1.5 * arm * float(own.source.data.given["effect"]), abs=1e-5)


@pytest.mark.slow
def test_figures_go_by_each_replication_s_own_truth():
    population = model(Partial(sample, size=50.0), covariates=None)
    run = srsb.simulate(population, "blocked-complete", replications=1000, sequential=True)
    assert run.truths.std() == pytest.approx(75 / np.sqrt(12), rel=0.1)
    assert run.truth == pytest.approx(run.truths.mean())
    assert abs(run.truth - 112.5) < ERRORS * run.truth_mc_error
    assert run.rmse == pytest.approx(np.sqrt(np.mean(np.square(run.estimates - run.truths))))
    assert run.rmse < 1
    assert abs(run.bias) < ERRORS * run.bias_mc_error
    assert run.coverage > 0.9
    assert run.sequential_error_rate < 0.1
    assert np.array_equal(run.to_frame().truth, run.truths)
    assert run.plot().axes[0].get_xlabel() == "estimate less its own truth"

    before = compiling._compile.cache_info().misses
    srsb.simulate(model(Partial(sample, size=2.0), covariates=None), "blocked-complete", replications=1000)
    assert compiling._compile.cache_info().misses == before


def test_an_estimand_of_the_user_s_gets_each_truth():
    @dataclass(frozen=True)
    class Third(srsb.Estimand):
        def exposures(self, arms):
            return [srsb.Exposure(arms[0])]

        def true_effects(self, population):
            return population.arm_effects[0] / 3

    runs = [srsb.simulate(model(), "complete", replications=4, carryover=0, estimand=each) for each in (None, Third())]
    assert runs[1].truths == pytest.approx(runs[0].truths / 3)


def test_a_checkpoint_keeps_the_truths_of_its_own_sample_alone(tmp_path):
    def run(count, sample=sample, **options):
        return srsb.simulate(model(sample), "complete", replications=count, **options)

    run(3, checkpoint=tmp_path / "run.npz")
    assert np.array_equal(run(4, checkpoint=tmp_path / "run.npz").truths, run(4).truths)
    with pytest.raises(srsb.InputError, match="belongs to a run with"):
        run(4, lambda key: sample(key, 1.00001), checkpoint=tmp_path / "run.npz")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": 1.0}, "Both data and sample"),
        ({"sample": lambda key: sample(key, np.random.rand())}, "sample function is not the same"),
        ({"sample": lambda key: None}, "returned nothing"),
        ({"sample": None}, "Only with sample"),
        ({"history": lambda data: data["level"][:5]}, "history"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(srsb.InputError, match=message):
        model(**options)


def test_one_replication_must_be_chosen_before_it_is_observed():
    with pytest.raises(srsb.InputError, match=r"population.replication\(number"):
        model().panel(np.zeros((UNITS, PERIODS)))


PANEL = srsb.populations.marketplace(12, 8)
PAPERS = {
    "autoregressive": {"units": 12, "periods": 3, "rho": 0.5},
    "autoregressive_carryover": {"units": 12, "periods": 3},
    "heterogeneous": {"units": 12, "periods": 3},
    "factor": {"panel": PANEL, "carryover": 1},
    "markov": {"panel": PANEL},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPERS)
def test_the_paper_s_populations_have_the_law_of_their_tables(name):
    def make(**options):
        return getattr(srsb.populations, name)(**PAPERS[name], history=2, **options)

    def moments(outcomes, assignments):
        products = outcomes[:, 1:] * outcomes[:, :-1]
        return jnp.stack([outcomes.mean(), outcomes[:, 0].var(), products.mean(), (outcomes * assignments).mean()])

    count = 600
    run = srsb.simulate(make(sample=True), "complete", replications=count, statistic=moments, keep_paths=True)
    tables = [make(seed=seed) for seed in range(count)]
    expected = [
        np.r_[moments(table.observe(path), path), table.truth, table.history[:, 1].var()]
        for table, path in zip(tables, run.assignments, strict=True)
    ]
    sampled = make(sample=True)
    histories = [sampled.replication(number).history[:, 1].var() for number in range(count)]
    differences = np.c_[run.statistics, run.truths, histories] - expected
    assert (np.abs(differences.mean(0)) <= ERRORS * differences.std(0) / np.sqrt(count) + 1e-5).all()


@pytest.mark.slow
def test_results_do_not_depend_on_chunks_or_devices():
    script = """
import jax, numpy as np, srsb_jax as srsb
population = srsb.populations.heterogeneous(37, 4, history=2, sample=True)
runs = [
    srsb.simulate(
        population, "blocked-srsb", replications=50, adjust=True, statistic=lambda y, w: (y * w).sum(),
        compute=srsb.Compute(chunk_size=size, devices=jax.devices()[:devices]),
    )
    for size, devices in ((64, 1), (2, 1), (7, 3))
]
for run in runs[1:]:
    assert np.array_equal(run.truths, runs[0].truths)
    assert np.array_equal(run.estimates, runs[0].estimates)
    assert np.array_equal(run.statistics, runs[0].statistics)
"""
    python("-c", script, JAX_NUM_CPU_DEVICES="3")
