"""The kernel inside a user's own jit, vmap and scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srsb_jax as srsb
from srsb_jax.design.balancing import Window
from srsb_jax.kernels.state import Timeline
from srsb_jax.schemes.batch import Split
from tests import reference
from tests.design.test_slots import enumerated_law
from tests.helpers import assert_follows, rows

slow = pytest.mark.slow


def experiment(kernel, history, table, covariates=None):
    """From a key to `(periods, units)` arms and their infos. `table` is [unit, period, previous, current]."""
    units, periods = table.shape[:2]
    table = jnp.asarray(table)

    def run(key):
        def one_period(carry, period):
            state, previous = carry
            current = None if covariates is None else jnp.asarray(covariates)[:, period]
            state, arms, info = kernel.assign(key, state, current)
            outcomes = table[jnp.arange(units), period, jnp.minimum(previous, 1), jnp.minimum(arms, 1)]
            return (kernel.observe(state, outcomes), arms), (arms, info)

        state = kernel.init(history, covariates=0 if covariates is None else covariates.shape[-1])
        return jax.lax.scan(one_period, (state, jnp.zeros(units, jnp.int32)), jnp.arange(periods))[1]

    return run


def keys(count):
    return jax.random.split(jax.random.key(0), count)


@pytest.mark.parametrize(("units", "periods", "blocked"), [(4, 3, False), pytest.param(7, 2, True, marks=slow)])
@pytest.mark.slow
def test_whole_paths_follow_the_adaptive_design(units, periods, blocked):
    random = np.random.default_rng(5)
    table, history = random.normal(size=(units, periods, 2, 2)), random.normal(size=units)
    kernel = srsb.kernel(srsb.Design(acceptance=0.4, max_draws=3, blocked=blocked))
    arms, _ = jax.jit(jax.vmap(experiment(kernel, history[:, None], table)))(keys(20_000))
    paths = [tuple(rows(path)) for path in np.asarray(arms)]
    assert_follows(paths, reference.path_law(table, history, 0.4, 3, blocked))


@slow
@pytest.mark.parametrize(("arms", "strata"), [(3, "aaaaaaa"), (2, "abbaabbb")])
def test_arms_and_strata_follow_the_enumerated_law(arms, strata):
    values = np.random.default_rng(1).lognormal(size=len(strata))
    kernel = srsb.kernel(srsb.Design(arms=arms, acceptance=0.4, max_draws=10_000), strata=list(strata))
    drawn = jax.vmap(kernel.assign, (0, None))(keys(10_000), kernel.init(values[:, None]))[1]
    assert_follows(rows(drawn), enumerated_law(values, np.array(list(strata)), arms))


def log_of_last(past):
    return jnp.log(50 + past.outcomes[:, -1])


@pytest.mark.parametrize(
    "options",
    [
        {"hold": 2, "balance": srsb.Lags(outcomes=2, treatments=1, delay=1), "first_period": "complete"},
        pytest.param({"blocked": True, "balance": srsb.Lags(season=2)}, marks=slow),
        pytest.param({"sampler": "swap", "distance": "euclidean"}, marks=slow),
        pytest.param({"balance": log_of_last}, marks=slow),
        pytest.param({"shares": (2 / 3, 1 / 3), "blocked": True, "strata": [0] * 21 + [1] * 24}, marks=slow),
        pytest.param({"acceptance": 1.0, "arms": 3}, marks=slow),
    ],
)
@pytest.mark.slow
def test_it_draws_what_a_simulation_draws_first(options):
    strata = options.get("strata")
    design = srsb.Design(**{name: value for name, value in options.items() if name != "strata"})
    people = srsb.populations.autoregressive_carryover(45, 4, history=2)
    population = srsb.Population.from_table(people.outcomes, people.covariates, people.history, strata=strata)
    run = experiment(srsb.kernel(design, strata=strata, periods=4), people.history, people.outcomes, people.covariates)
    arms, info = jax.jit(run)(jax.random.key(3))
    expected = srsb.simulate(population, design, replications=2, seed=3, keep_paths=True, carryover=0)
    assert np.array_equal(arms.T, expected.assignments[0])
    assert (info.draws > 0).tolist() == [period % design.hold == 0 for period in range(4)]


@pytest.mark.slow
def test_a_member_of_any_vmap_draws_what_it_draws_alone():
    kernel = srsb.kernel(srsb.Design(hold=2, acceptance=0.2))
    outcomes = np.random.default_rng(0).normal(size=(3, 10))
    states = [kernel.init(outcomes[0])]
    for values in outcomes[1:]:  # the members are in different periods, one of which holds
        states.append(kernel.observe(kernel.assign(keys(1)[0], states[-1])[0], values))
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *states)
    arms = jax.vmap(jax.vmap(kernel.assign, (0, None)), (None, 0))(keys(2), stacked)[1]
    assert np.array_equal(arms, [[kernel.assign(key, state)[1] for key in keys(2)] for state in states])
    assert np.array_equal(arms[1, 1], states[1].previous.assignment[0])


@pytest.mark.slow
@pytest.mark.parametrize(("level", "scale"), [(1e6, 1.0), (0.0, 1e-25), (0.0, 1e25)])
def test_the_level_and_scale_of_float32_outcomes_cost_no_precision(level, scale):
    values = jnp.asarray(level + scale * np.random.default_rng(0).normal(size=(2, 40)), jnp.float32)
    kernel = srsb.kernel(srsb.Design(balance=srsb.Lags(outcomes=2)))
    state = kernel.observe(kernel.init(values[0][:, None]), values[1])
    _, arms, info = kernel.assign(jax.random.PRNGKey(1), state)
    exact = reference.mahalanobis(np.asarray(values, np.float64).T / scale, np.asarray(arms))
    assert info.accepted
    assert float(info.distance) == pytest.approx(exact, rel=1e-3)


def test_an_outcome_that_is_not_finite_weighs_on_neither_arm():
    values = np.random.default_rng(0).normal(size=10)
    kernel = srsb.kernel(srsb.Design(acceptance=0.2))
    _, arms, info = kernel.assign(keys(1)[0], kernel.init(np.r_[np.nan, np.inf, values[2:]]))
    values[:2] = values[2:].mean()
    assert float(info.distance) == pytest.approx(reference.mahalanobis(values[:, None], np.asarray(arms)), rel=1e-3)


@slow
def test_a_derivative_passes_around_the_draw():
    kernel = srsb.kernel("srsb")

    def treated_total(effect):
        outcomes = effect * jnp.arange(10.0)
        return (outcomes * kernel.assign(keys(1)[0], kernel.init(outcomes))[1]).sum()

    assert jax.grad(treated_total)(2.0) == pytest.approx(treated_total(2.0) / 2)


def test_bad_input_names_its_remedy():
    kernel = srsb.kernel("srsb")
    state = kernel.init(np.zeros((10, 0)), covariates=2)
    for call, message in (
        (lambda: srsb.kernel(srsb.Design(balance=srsb.Lags(outcomes="all"))), "Give periods="),
        (lambda: kernel.init(np.zeros((1, 3))), "at least 2 units"),
        (lambda: kernel.assign(keys(1)[0], state), "call init with covariates="),
        (lambda: kernel.assign(0, state, np.zeros((10, 2))), "jax.random.key"),
        (lambda: kernel.assign(state, keys(1)[0]), "what init or observe returned"),
        (lambda: kernel.observe(state, np.zeros(9)), r"shape \(10,\)"),
        (lambda: srsb.kernel("srsb", strata="ab").init(np.zeros((10, 0))), "label for each of the 10"),
    ):
        with pytest.raises(srsb.InputError, match=message):
            call()


@given(st.builds(Window, *[st.integers(0, 3)] * 4), st.integers(0, 4), st.integers(0, 5))
def test_a_state_that_is_looked_up_is_the_one_that_was_carried(window, history, period):
    random = np.random.default_rng(0)
    outcomes, covariates = random.normal(size=(history + 6, 5)), random.normal(size=(6, 2, 5))
    arms = random.integers(2, size=(6, 5)).astype(float)
    timeline = Timeline.of_arrays(history, outcomes, covariates)._replace(treatments=lambda a, b: arms[a:b])
    carried = timeline.state_at(window, 0)
    for now in range(period):
        carried = carried._replace(current=Split(arms[now][None], None)).after(outcomes[history + now][None])
        carried = carried._replace(current_covariates=covariates[now + 1])
    past = timeline.state_at(window, period).visible(window)
    assert all(map(np.array_equal, carried.visible(window), past))
    latest = history + period - 1 - window.delay
    if window.outcomes and latest >= 0:
        assert np.array_equal(past.outcomes[0, -1], outcomes[latest])


@pytest.mark.parametrize("units", [200, pytest.param(20_000, marks=slow)])
def test_outcomes_near_the_limit_of_float32_are_balanced_or_refused(units):
    values = np.random.default_rng(0).uniform(1, 3, (units, 1))
    kernel = srsb.kernel("srsb")
    _, arms, info = kernel.assign(keys(1)[0], kernel.init(jnp.asarray(1e37 * values)))
    assert info.accepted
    assert float(info.distance) == pytest.approx(reference.mahalanobis(values, np.asarray(arms)), rel=1e-2, abs=1e-8)
    with pytest.raises(srsb.InputError, match="too large for float32"):
        kernel.init(1e39 * values)
    population = srsb.Population.from_panel(srsb.Panel(1e37 * values.repeat(3, 1)))
    with pytest.raises(srsb.InputError, match="beyond float32"):
        srsb.simulate(population, srsb.Design(balance=lambda past: past.outcomes[:, -1:]))
