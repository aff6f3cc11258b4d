"""Schemes with independent draws, with public names alone. The first is the recipe in docs/extending.md."""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb


@dataclass(frozen=True)
class Bernoulli(srsb.Scheme):
    """Each unit tosses a coin of its own in each period."""

    chance: float = 0.5

    name = "coins"
    independent_draws = True

    def assign(self, key, state, period, variables):
        return state, jax.random.bernoulli(key, self.chance, (len(variables),))


@dataclass(frozen=True)
class BySize(srsb.Scheme):
    """A unit whose last outcome was above 50 is treated more often."""

    name = "by size"
    independent_draws = True

    def chances(self, period, variables):
        return jnp.where(variables[:, 0] > 50, 0.8, 0.3)

    def assign(self, key, state, period, variables):
        return state, jax.random.bernoulli(key, self.chances(period, variables))


def population_of(units, periods, effect=2.0):
    random = np.random.default_rng(units)
    untreated = 50 + 10 * random.normal(size=(units, 1)) + random.normal(size=(units, 1 + periods))
    return srsb.Population.from_table(np.add.outer(untreated[:, 1:], [0, effect]), history=untreated[:, :1])


def differences(outcomes, arms):
    """Each period's difference of means, and NaN where a group is empty."""
    with np.errstate(invalid="ignore"):
        treated, control = ((outcomes * (arms == arm)).sum(-2) / (arms == arm).sum(-2) for arm in (1, 0))
    return treated - control


POPULATION = population_of(23, 21)
DESIGN = srsb.Design(scheme=Bernoulli(0.35))


@pytest.fixture(scope="module")
def run():
    return srsb.simulate(POPULATION, DESIGN, replications=512, keep_paths=True)


def test_the_tosses_are_independent_and_the_estimates_are_numpy_s(run):
    assert run.name == "coins"
    sizes = run.assignments.sum(1).ravel()
    assert stats.binomtest(sizes.sum(), run.assignments.size, 0.35).pvalue > 1e-4
    assert sizes.var() == pytest.approx(23 * 0.35 * 0.65, rel=4 * np.sqrt(2 / len(sizes)))
    for axis in (0, 2):  # from one replication to the next, and from one period to the next
        changes = np.diff(run.assignments, axis=axis) != 0
        assert changes.mean() == pytest.approx(2 * 0.35 * 0.65, abs=4 * np.sqrt(0.4 / changes.size))
    assert run.estimates == pytest.approx(np.nanmean(differences(run.outcomes, run.assignments), axis=1), abs=1e-4)
    assert abs(run.bias) < 4 * run.bias_mc_error
    assert abs(run.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 512)


def test_analyze_gives_the_t_test(run):
    result = srsb.analyze(POPULATION.panel(run.assignments[0]), DESIGN)
    test = stats.ttest_1samp(differences(run.outcomes[0], run.assignments[0]), 0)
    assert (result.method, result.caveats, result.warnings) == ("wald", (), ())
    assert (result.p_value, *result.interval) == pytest.approx((test.pvalue, *test.confidence_interval()))


def test_the_kernel_draws_the_first_replication(run):
    kernel = srsb.kernel(DESIGN)

    def one_period(key, state, outcomes):
        state, arms, _ = kernel.assign(key, state)
        return kernel.observe(state, outcomes), arms

    def experiment(key):
        state = kernel.init(POPULATION.history)
        return jax.lax.scan(lambda state, row: one_period(key, state, row), state, run.outcomes[0].T)[1].T

    first, other = jax.vmap(experiment)(jax.vmap(jax.random.key)(jnp.arange(2)))
    assert np.array_equal(first, run.assignments[0])
    assert not np.array_equal(first, other)


def test_compare_and_sweep_know_it_by_its_name(run):
    comparison = srsb.compare(POPULATION, [DESIGN, "complete"], replications=512)
    assert list(comparison.runs) == ["coins", "complete"]
    assert comparison.runs["coins"].rmse == pytest.approx(run.rmse, rel=1e-4)
    table = srsb.sweep(lambda: POPULATION, {"acceptance": [0.5]}, [DESIGN, "srsb"], replications=512)
    assert table.design.tolist() == ["coins", "srsb"]
    assert len({bars.lines[0].get_color() for bars in table.plot().axes[0].containers}) == 2
    assert abs(table.rmse[0] - run.rmse) < 4 * np.sqrt(2) * run.rmse_mc_error < run.rmse - table.rmse[1]


def test_empty_groups_are_counted_and_the_exact_test_is_that_of_enumeration():
    population, design = population_of(3, 3, effect=30), srsb.Design(scheme=Bernoulli())
    run = srsb.simulate(population, design, replications=512, keep_paths=True)
    by_period = differences(run.outcomes, run.assignments)
    assert run.undefined == np.isnan(by_period).all(1).sum() > 0
    assert any(f"in {np.isnan(by_period).mean():.2%} of periods a group" in each for each in run.warnings)

    arms = np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]])  # its first period treats nobody, and is no history
    panel = population.panel(arms)
    every = np.reshape(list(itertools.product([0, 1], repeat=9)), (-1, 3, 3))
    by_period = differences(panel.outcomes, every)
    estimates = np.nansum(by_period, axis=1) / np.maximum(np.isfinite(by_period).sum(1), 1)
    test = srsb.randomization_test(panel, design, draws=8192)
    exact = np.mean(np.abs(estimates) >= abs(test.estimate) - 1e-9)
    assert test.estimate == pytest.approx(np.nanmean(differences(panel.outcomes, arms)))
    assert abs(test.p_value - exact) < 4 * np.sqrt(exact * (1 - exact) / 8192)
    assert any("33.33% of periods a group" in each for each in test.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("carryover", "hold"), [(0, 1), (1, 1), (0, 3)])
def test_unequal_chances_are_weighed_without_bias(carryover, hold):
    design = srsb.Design(scheme=BySize(), hold=hold)
    run = srsb.simulate(POPULATION, design, replications=8192, keep_paths=True, carryover=carryover)
    arms, outcomes = run.assignments[0], run.outcomes[0]
    last = np.hstack([POPULATION.history, outcomes])[:, :-1:hold].repeat(hold, axis=1)
    chances = np.where(last > 50, 0.8, 0.3)
    weights = arms / chances - (1 - arms) / (1 - chances)
    if carryover:
        weights = (arms[:, 1:] == arms[:, :-1]) * weights[:, 1:] * np.abs(weights[:, :-1])
    others = (outcomes.sum(0) - outcomes) / (len(outcomes) - 1)
    expected = (weights * (outcomes - others)[:, carryover:]).mean()
    result = srsb.analyze(POPULATION.panel(arms), design, carryover=carryover)
    assert result.estimate == pytest.approx(expected)
    assert run.estimates[0] == pytest.approx(expected, abs=1e-4)
    assert abs(run.bias) < 4 * run.bias_mc_error < 0.1 * run.truth
    assert np.nanmean(differences(run.outcomes, run.assignments)) > 3 * run.truth  # plain means are far off
    assert "Carryover could not be checked" in result.headline()


def scheme_that(returns, chances=None):
    members = {"assign": lambda self, key, state, period, variables: returns(state, period, len(variables))}
    return type("Faulty", (srsb.Scheme,), members | ({"chances": lambda *_: chances} if chances is not None else {}))()


def alternating(state, period, units):
    return state, (jnp.arange(units) + period) % 2


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (scheme_that(lambda state, period, units: (state, jnp.zeros((units, 1)))), r"shape \(23, 1\).*\(23,\)"),
        (scheme_that(lambda state, period, units: jnp.zeros(units)), "return state, arms"),
        (scheme_that(lambda state, period, units: (period, jnp.zeros(units))), "given the state None"),
        (scheme_that(lambda state, period, units: (state, jnp.arange(units) % (2 + (period == 4)))), "arm in period 4"),
        (scheme_that(lambda state, period, units: (state, jnp.full(units, 0.5))), "unknown arm in period 0"),
        (scheme_that(lambda state, period, units: (state, jnp.ones(units))), "never put units in both groups"),
        (
            scheme_that(lambda state, period, units: (state, jnp.ones(units) if period else 0)),
            "cannot trace the scheme",
        ),
        (scheme_that(alternating, np.linspace(0, 0.5, 23)), "chances in period 0 .* not all above 0"),
        (scheme_that(alternating, 0.5), r"chances have shape \(\)"),
    ],
)
def test_a_scheme_s_mistake_is_named(scheme, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.simulate(POPULATION, srsb.Design(scheme=scheme), replications=2)


def test_what_does_not_go_with_a_scheme_is_refused(tmp_path):
    history = srsb.populations.marketplace(12, 20)
    kernel = srsb.kernel(srsb.Design(scheme=scheme_that(lambda state, period, units: (state, -jnp.ones(units)))))
    for call, message in [
        (lambda: srsb.Design(scheme=Bernoulli), "an instance of your subclass"),
        (
            lambda: srsb.Design(scheme=Bernoulli(), blocked=True, shares=(0.8, 0.2)),
            "blocked and shares would do nothing",
        ),
        (lambda: srsb.draw(DESIGN, np.zeros(5)), "whole experiment"),
        (lambda: srsb.plan(history, designs=[DESIGN]), "Use compare"),
        (lambda: srsb.Experiment.start(tmp_path / "e.srsb", history, periods=3, design=DESIGN), "scheme of your own"),
        (lambda: srsb.simulate(POPULATION, DESIGN, weights="fixed"), "a scheme"),
        (lambda: srsb.simulate(POPULATION, srsb.Design(scheme=BySize()), carryover=2), "Hold each draw"),
        (lambda: kernel.assign(jax.random.key(0), kernel.init(np.zeros((5, 1)))), "unknown arm"),
    ]:
        with pytest.raises(srsb.InputError, match=message):
            call()


def test_an_edit_to_what_it_reads_takes_effect():
    arms = np.arange(23) % 2
    design = srsb.Design(scheme=type("Fixed", (Bernoulli,), {"assign": lambda _, key, state, *__: (state, arms)})())
    for _ in range(2):
        assert np.array_equal(
            srsb.simulate(POPULATION, design, replications=2, keep_paths=True).assignments[0, :, 0], arms
        )
        arms[:] = 1 - arms
