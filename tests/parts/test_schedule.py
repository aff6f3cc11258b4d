"""Schemes of one's own with dependent draws, with public names alone. The first is the recipe in docs/extending.md."""

import itertools
import json
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srsb_jax as srsb


@dataclass(frozen=True)
class HalfOfTheTime(srsb.Scheme):
    """Each unit is treated in a random half of the periods."""

    name = "half of the time"

    def init(self, key, units, periods):
        in_order = jnp.tile(jnp.arange(periods) % 2, (units, 1))
        return jax.random.permutation(key, in_order, axis=1, independent=True)

    def assign(self, key, state, period, variables):
        return state, state[:, period]


def population_of(units, periods, effect):
    random = np.random.default_rng(units)
    untreated = 50 + 3 * random.normal(size=(units, 1)) + random.normal(size=(units, periods))
    return srsb.Population.from_table(np.add.outer(untreated, [0, effect]))


def estimates_of(outcomes, arms):
    """The mean difference over the periods that have both groups, and 0 without any."""
    with np.errstate(invalid="ignore"):
        treated, control = ((outcomes * (arms == arm)).sum(-2) / (arms == arm).sum(-2) for arm in (1, 0))
    return np.nansum(treated - control, axis=-1) / np.maximum(np.isfinite(treated - control).sum(-1), 1)


POPULATION = population_of(23, 8, 0.5)
DESIGN = srsb.Design(scheme=HalfOfTheTime())


@pytest.fixture(scope="module")
def run():
    return srsb.simulate(POPULATION, DESIGN, replications=512, keep_paths=True)


def test_a_simulation_has_numpy_s_estimates_and_the_exact_test_s_power(run):
    assert (run.assignments.sum(2) == 4).all()
    assert run.estimates == pytest.approx(estimates_of(run.outcomes, run.assignments), abs=1e-4)
    assert abs(run.bias) < 4 * run.bias_mc_error
    assert np.isnan([run.coverage, run.interval_length, *run.std_errors]).all()
    assert "no t interval" in run.summary()
    json.dumps(run.to_dict(), allow_nan=False)
    # Each experiment's test, with the other experiments as its replays.
    replayed = np.abs(estimates_of(run.outcomes[:128, None], run.assignments[128:]))
    power = np.mean((replayed >= np.abs(run.estimates[:128, None])).mean(1) <= 0.05)
    assert 0.3 < power < 0.95
    assert abs(run.power - power) < 4 * np.sqrt(power * (1 - power) * (1 / 128 + 1 / 512))


def test_the_exact_test_gives_the_verdict_and_the_interval(run, tmp_path):
    panel = POPULATION.panel(run.assignments[0])
    result = srsb.analyze(panel, DESIGN)
    assert (result.method, result.interval_method, result.warnings) == ("randomization", "randomization", ())
    assert result.p_value == srsb.randomization_test(panel, DESIGN).p_value
    assert result.significant == (result.p_value <= 0.05) == (result.interval[0] > 0)
    assert result.interval == pytest.approx(
        (result.estimate - 2 * run.rmse, result.estimate + 2 * run.rmse), abs=0.5 * run.rmse
    )
    assert np.isnan([result.std_error, result.carryover_p_value]).all()
    assert "the exact test decides" in result.headline()
    srsb.write_report(result, tmp_path / "report.html")
    assert "half of the time" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(srsb.InputError, match="planned end alone"):
        srsb.analyze(panel, DESIGN, horizon=20)


def test_where_the_test_cannot_be_inverted_no_t_interval_stands_in(run):
    result = srsb.analyze(POPULATION.panel(run.assignments[0]), DESIGN, carryover=1)
    assert (result.interval_method, result.interval) == ("none", (-np.inf, np.inf))
    assert "(exact test, p " in result.headline() and "there is no interval" in result.headline()
    assert "inf" not in result.summary()


def test_the_exact_test_is_that_of_enumeration():
    own = [arms for arms in itertools.product([0, 1], repeat=4) if sum(arms) == 2]
    every = np.array(list(itertools.product(own, repeat=4)))
    panel = population_of(4, 4, 1.5).panel(every[500])
    test = srsb.randomization_test(panel, DESIGN, draws=8192)
    exact = np.mean(np.abs(estimates_of(panel.outcomes, every)) >= abs(estimates_of(panel.outcomes, every[500])) - 1e-9)
    assert abs(test.p_value - exact) < 4 * np.sqrt(exact * (1 - exact) / 8192)


@pytest.mark.slow
def test_under_a_hold_its_periods_are_the_draws_in_the_kernel_too():
    design = srsb.Design(scheme=HalfOfTheTime(), hold=2)
    expected = srsb.simulate(POPULATION, design, replications=2, keep_paths=True).assignments[0]
    assert (expected.sum(1) == 4).all() and np.array_equal(expected[:, ::2], expected[:, 1::2])
    kernel = srsb.kernel(design, periods=8)
    state = kernel.init(np.zeros((23, 0)))
    for column in expected.T:
        state, arms, _ = kernel.assign(jax.random.key(0), state)
        state = kernel.observe(state, np.zeros(23))
        assert np.array_equal(arms, column)
    with pytest.raises(srsb.InputError, match="Give periods="):
        srsb.kernel(design).init(np.zeros((23, 0)))


@pytest.mark.slow
def test_a_table_that_it_did_not_draw_is_doubted_or_refused(run):
    class Checked(HalfOfTheTime):
        def fault(self, assignments):
            return None if (assignments.mean(1) == 0.5).all() else "a unit is not treated half of the time"

    panel = POPULATION.panel(np.random.default_rng(0).integers(2, size=(23, 8)))
    result = srsb.analyze(panel, DESIGN)
    assert result.may_be_biased and "do not look like those of the scheme" in result.headline()
    with pytest.raises(srsb.InputError, match=r"cannot have produced.*half of the time"):
        srsb.analyze(panel, srsb.Design(scheme=Checked()))


@dataclass(frozen=True)
class SteppedWedge(srsb.Scheme):
    """Nobody is treated at first, and then three more units in each period. The state is a key."""

    def init(self, key, units, periods):
        return key

    def assign(self, key, state, period, variables):
        return state, jax.random.permutation(state, len(variables)) < 3 * period


@pytest.mark.parametrize("history", [0, 2])
def test_untreated_periods_are_history_only_if_the_scheme_does_not_draw_them(history):
    arms = np.arange(23)[:, None] < 3 * np.arange(-history, 8)
    outcomes = np.random.default_rng(1).normal(size=arms.shape)
    result = srsb.analyze(srsb.Panel(outcomes, arms), srsb.Design(scheme=SteppedWedge()))
    assert (result.periods, result.may_be_biased) == (8, False)
    assert result.estimate == pytest.approx(estimates_of(outcomes, arms))


@dataclass(frozen=True)
class Mirrored(srsb.schemes.Halves):
    """The package's own halves, each followed by its mirror image."""

    name = "mirrored"
    independent_draws = False

    def draw(self, search, parameters, address, variables, previous):
        split, balance = super().draw(search, parameters, address, variables, previous)
        return split._replace(assignment=jnp.where(address.period % 2, ~previous.assignment, split.assignment)), balance


@pytest.mark.slow
def test_the_package_s_own_schemes_are_written_with_public_names():
    population = srsb.populations.autoregressive(45, 4, history=1)
    usual, mirrored = (
        srsb.simulate(population, srsb.Design(scheme=scheme), replications=4, keep_paths=True).assignments
        for scheme in (None, Mirrored())
    )
    assert np.array_equal(mirrored[..., 0], usual[..., 0])
    assert np.array_equal(mirrored[..., 1::2], 1 - mirrored[..., ::2])
