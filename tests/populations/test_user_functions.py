"""A user's functions are run as they are when they are handed over, whatever was compiled before."""

import dataclasses
import pickle
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import srsb_jax as srsb

UNITS, PERIODS = 12, 3
BASE = np.arange(float(UNITS)) ** 2 % 7
SETTINGS = {"lift": 1.0}
TABLE = np.ones(UNITS)


@dataclasses.dataclass
class Market:
    lift: float

    def __call__(self, state, assignment, period, data):
        return state, BASE + self.lift * assignment


MARKET = Market(1.0)


def reads_a_global(state, assignment, period, data):
    return state, BASE + SETTINGS["lift"] * assignment


@jax.jit
def jitted_gain(assignment):
    return np.full(UNITS, SETTINGS["lift"]) * assignment


def calls_a_jitted_helper(state, assignment, period, data):
    return state, BASE + jitted_gain(assignment)


def loop_body(_, assignment):
    return SETTINGS["lift"] * assignment


def has_a_loop(state, assignment, period, data):
    return state, BASE + jax.lax.fori_loop(0, 1, loop_body, assignment)


def reads_an_array(state, assignment, period, data):
    return state, BASE + TABLE * assignment


def set_lift(lift):
    SETTINGS["lift"] = MARKET.lift = TABLE[:] = lift


def population(step, **options):
    return srsb.Population.from_model(step, units=UNITS, periods=PERIODS, carryover=0, **options)


def lift_in(run):
    """From the outcomes that the engine made."""
    return np.unique((run.outcomes - BASE[:, None])[run.assignments == 1].round(3)).tolist()


def simulated(population, design="complete", **options):
    return srsb.simulate(population, design, replications=4, keep_paths=True, **options)


@pytest.mark.parametrize(
    "step", [reads_a_global, reads_an_array, MARKET, MARKET.__call__, calls_a_jitted_helper, has_a_loop]
)
def test_a_changed_constant_gives_the_new_values(step):
    for lift in (1.0, 5.0):
        set_lift(lift)
        run = simulated(made := population(step))
        assert (run.truth, lift_in(run)) == (pytest.approx(lift), [lift])
        assert made.observe(np.ones((UNITS, PERIODS)))[:, 0] == pytest.approx(BASE + lift)
        assert not [message for message in run.warnings if "has changed" in message]


@pytest.mark.parametrize("step", [reads_a_global, reads_an_array])
def test_an_earlier_population_stays_as_it_was_and_says_so(step):
    set_lift(2.0)
    earlier = population(step)
    set_lift(3.0)
    with pytest.warns(srsb.SrsbWarning, match="step has changed.*from_model again"):
        run = simulated(earlier)
    assert (run.truth, lift_in(run)) == (pytest.approx(2), [2])


READERS = {
    "directly": lambda lifts, assignment: lifts * assignment,
    "in a jitted helper": lambda lifts, assignment: jax.jit(lambda each: lifts * each)(assignment),
    "in a loop": lambda lifts, assignment: jax.lax.fori_loop(0, 1, lambda _, each: lifts * each, assignment),
}


@pytest.mark.slow
@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("shape", "dtype"), [(UNITS, "float64"), (UNITS, "float32"), (UNITS, "int64"), ((), "float64")]
)
def test_an_array_that_is_edited_in_place_reaches_new_populations_only(reader, shape, dtype):
    lifts = np.full(shape, 2, dtype)

    def step(state, assignment, period, data):
        return state, BASE + READERS[reader](lifts, assignment)

    tried_out = jax.jit(step)  # the user's own trace holds the array too
    tried_out(None, jnp.ones(UNITS), 0, None)
    earlier = population(step)
    lifts[...] = 3
    treated = np.ones((UNITS, PERIODS))
    assert population(step).observe(treated)[:, 0] == pytest.approx(BASE + 3)
    assert earlier.observe(treated)[:, 0] == pytest.approx(BASE + 2)


def test_an_edit_that_a_kept_trace_hides_is_never_missed():
    lifts = np.full(UNITS, 2.0)

    def step(state, assignment, period, data):
        return state, BASE + lifts * assignment

    kept = jax.make_jaxpr(step)(None, jnp.ones(UNITS), 0, None)
    lifts[:] = 3
    with pytest.warns(srsb.SrsbWarning, match="edited it in place.*copy"):
        population(step)
    lifts = lifts.copy()
    assert population(step).observe(np.ones((UNITS, PERIODS)))[:, 0] == pytest.approx(BASE + 3)
    assert kept.eqns


def test_a_model_that_was_not_edited_leaves_the_caches_of_jax_alone(monkeypatch):
    def step(state, assignment, period, data):
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), period), (UNITS,))
        return state, BASE + jax.scipy.stats.rankdata(noise) + jax.jit(lambda each: TABLE * each)(assignment)

    population(step)  # other tests have edited the table
    monkeypatch.setattr(jax, "clear_caches", pytest.fail)
    assert simulated(population(step)).truth == pytest.approx(TABLE[0], abs=1e-4)


def test_data_that_is_changed_in_place_does_not_reach_the_population():
    buffer = np.ones(UNITS + 16, np.float32)
    lifts = buffer[-buffer.ctypes.data % 64 // 4 :][:UNITS]  # aligned, so that JAX could share it
    made = population(lambda state, assignment, period, data: (state, BASE + data * assignment), data=lifts)
    lifts[:] = 9
    assert lift_in(simulated(made)) == [1]


@pytest.mark.slow
def test_changed_covariate_and_balancing_functions_give_the_new_draws():
    columns, chosen = np.random.default_rng(0).normal(size=(2, UNITS)), [0]

    def covariates(period, data):
        return columns[chosen[0]]

    by_function = srsb.Design(balance=lambda past: columns[chosen[0]], acceptance=0.05)
    by_covariate = srsb.Design(balance=srsb.Lags(outcomes=0), acceptance=0.05)
    for chosen[0] in (0, 1):
        for run in (
            simulated(population(MARKET, covariates=covariates), by_covariate),
            simulated(population(MARKET), by_function),
        ):
            gaps = np.abs(np.einsum("cu,put->cpt", columns, 2 * run.assignments - 1.0)).max((1, 2))
            assert gaps[chosen[0]] < 0.3 < gaps[1 - chosen[0]]


@pytest.mark.parametrize("noise", [lambda: np.random.normal(size=UNITS), random.random])
def test_noise_from_outside_jax_is_refused(noise):
    with pytest.raises(srsb.InputError, match=r"model's step is not the same.*jax\.random"):
        population(lambda state, assignment, period, data: (state, assignment + noise()))
    with pytest.raises(srsb.InputError, match="covariate function is not the same"):
        population(MARKET, covariates=lambda period, data: BASE + noise())
    with pytest.raises(srsb.InputError, match="balancing function is not the same"):
        simulated(population(MARKET), srsb.Design(balance=lambda past: BASE + noise()))


def test_a_step_that_jax_cannot_trace_is_explained():
    with pytest.raises(srsb.InputError, match=r"cannot trace the model's step.*jax\.numpy"):
        population(lambda state, assignment, period, data: (state, np.exp(assignment)))


def test_a_dataclass_can_balance():
    @dataclasses.dataclass
    class Scaled:
        factor: float

        def __call__(self, past):
            return self.factor * past.outcomes[:, -1]

    made = population(MARKET, history=BASE)
    assert np.array_equal(
        simulated(made, srsb.Design(balance=Scaled(2))).assignments, simulated(made, "srsb").assignments
    )


def test_a_model_survives_pickling():
    assert lift_in(simulated(pickle.loads(pickle.dumps(population(Market(5.0)))))) == [5]


def test_the_error_about_the_state_names_each_entry():
    def step(state, assignment, period, data):
        return {"stock": assignment, "count": state["count"] + 0.5, "fine": state["fine"]}, assignment

    with pytest.raises(srsb.InputError) as refusal:
        population(step, state={"stock": 0.0, "count": 0, "fine": jnp.zeros(3)})
    assert "state['stock'] starts as float32 of shape () and is returned as float32 of shape (12,)" in str(
        refusal.value
    )
    assert "state['count'] starts as int32" in str(refusal.value)
    assert "fine" not in str(refusal.value)
