import shutil
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srsb_jax as srsb
from srsb_jax.design.cycles import cycles_for, find_season
from srsb_jax.design.forecast import predict
from srsb_jax.design.forecast_fit import Model
from tests.helpers import ROOT

DESIGN = srsb.Design(balance=srsb.Forecast(), acceptance=0.05)
UNITS, NOISE = 23, 0.05


def city(hours, seed=0):
    """Each zone has its own shape of a working day and of a weekend. Returns the panel, and its expected values."""
    random = np.random.default_rng(seed)
    shapes = random.lognormal(0, 0.5, (UNITS, 2, 24))
    expected = (
        100 * shapes[:, (hours.day_of_week >= 5).astype(int), hours.hour] * (2 + np.sin(hours.hour.to_numpy() / 4))
    )
    outcomes = expected * random.normal(1, NOISE, expected.shape)
    return srsb.Panel(outcomes, periods=hours.to_pydatetime()), expected


def errors(panel, expected, known):
    """The share of the variance of the `expected` values that the forecast misses, in each period after `known`."""
    series = panel.outcomes.T
    model = Model(srsb.Forecast(season=24, span=1), series[:known], panel.periods, len(series) - known)
    fitted = model.fitted()
    forecasts = [predict(fitted.at(t - known), series[t - model.lags : t]) for t in range(known, len(series))]
    return np.array([1 - np.corrcoef(f, e)[0, 1] ** 2 for f, e in zip(forecasts, expected.T[known:], strict=True)])


HOURS = pd.date_range("2025-03-03", periods=5 * 168, freq="h")
# The noise is about this share of the variance between the zones. A profile of n days keeps 1 / n of it.
ONE_DAY = NOISE**2 / (1 - np.exp(-0.25))


def test_it_knows_the_day_and_the_week_together():
    missed = errors(*city(HOURS), 4 * 168).reshape(7, 24).mean(1)
    assert (missed[:5] < ONE_DAY / 8).all()
    assert (missed[5:] < ONE_DAY / 4).all()


@pytest.mark.parametrize("change", ["gap", "late start", "clock", "zeros"])
def test_it_keeps_its_place(change):
    hours = {
        "gap": HOURS.delete(slice(300, 331)),
        "late start": HOURS.delete(slice(-168 - 53, -168)),
        "clock": pd.date_range("2025-02-10", periods=5 * 168, freq="h", tz="America/New_York"),
    }.get(change, HOURS)
    panel, expected = city(hours)
    if change == "zeros":
        outcomes = panel.outcomes.copy()
        outcomes[:, [100, 101, 500, -200, -100, -99]] = 0
        panel = replace(panel, outcomes=outcomes)
    assert errors(panel, expected, len(hours) - 168).mean() < ONE_DAY / 3


@pytest.mark.parametrize(("labels", "season"), [(HOURS, 24), (HOURS[HOURS.hour >= 6], 18)])
def test_the_season_is_found_with_dates_and_without(labels, season):
    panel, _ = city(labels)
    assert find_season(panel.outcomes.T, panel.periods) == season
    assert find_season(panel.outcomes.T, None) == season


def test_noise_has_no_season():
    assert find_season(np.random.default_rng(0).normal(size=(200, 30)), None) == 1


def test_no_period_s_phase_depends_on_a_later_label():
    labels = [str(hour) for hour in HOURS[:100]]
    whole, part = cycles_for(labels, 60, 40, 24), cycles_for(labels[:70], 60, 10, 24)
    assert whole.phases[:70].tolist() == part.phases.tolist() == [hour % 24 for hour in range(70)]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 60), st.integers(1, 8), st.integers(1, 3), st.integers(0, 3), st.integers(-6, 6))
def test_any_history_gives_a_finite_forecast_that_ignores_level_and_scale(known, season, span, delay, power):
    random = np.random.default_rng(known)
    history = random.poisson(3, (known, 6)) * (random.random((known, 1)) < 0.8)
    moved = (history + random.integers(9, size=(known, 1))) * 2.0**power
    forecast = srsb.Forecast(season=season, span=span, delay=delay)
    fits = [Model(forecast, values.astype(float), None, 5).fitted() for values in (history, moved)]
    for table, other in zip(*fits, strict=True):
        assert np.isfinite(table).all()
        assert other == pytest.approx(table, abs=1e-5)


PANEL = city(HOURS[: 3 * 168 + 30])[0]
FUTURE = PANEL.window(3 * 168)


@pytest.fixture(scope="module")
def simulation():
    population = srsb.Population.from_panel(FUTURE, effect="2%")
    return population, srsb.simulate(population, DESIGN, replications=300, seed=3, keep_paths=True, independent=True)


@pytest.mark.slow
def test_balancing_it_leaves_little_but_the_noise(simulation):
    _, run = simulation
    expected = city(HOURS[: 3 * 168 + 30])[1][:, -30:]
    floor = np.sqrt(np.square(NOISE * expected).mean() * 4 / (UNITS * 30))
    assert floor * (1 - 3 / np.sqrt(600)) < run.rmse < 1.4 * floor


@pytest.mark.slow
def test_the_rival_subtracts_the_same_forecast_and_has_no_bias_from_large_units():
    population = srsb.Population.from_panel(FUTURE, effect="30%")
    comparison = srsb.compare(population, [DESIGN], replications=1000)
    rival = comparison.rival
    assert rival.design.balance == DESIGN.balance
    assert rival.rmse < comparison.baseline.rmse / 4
    assert abs(rival.bias) < 0.002 * population.truth + 3 * rival.bias_mc_error


@pytest.mark.slow
def test_the_kernel_draws_what_a_simulation_does():
    undated = srsb.Population.from_table(FUTURE.outcomes[..., None] + [0, 0], history=FUTURE.history)
    run = srsb.simulate(undated, DESIGN, replications=1, seed=3, keep_paths=True)
    kernel = srsb.kernel(DESIGN, periods=30)

    def step(state, outcomes):
        state, assignment, _ = kernel.assign(jax.random.key(3), state)
        return kernel.observe(state, outcomes), assignment

    _, assignments = jax.lax.scan(step, kernel.init(FUTURE.history), FUTURE.outcomes.T)
    assert np.array_equal(assignments.T, run.assignments[0])
    with pytest.raises(srsb.InputError, match="outside of jit"):
        jax.jit(kernel.init)(FUTURE.history)
    with pytest.raises(srsb.InputError, match="Give periods="):
        srsb.kernel(DESIGN)


@pytest.mark.slow
def test_a_live_experiment_draws_the_same_and_keeps_its_forecast_when_the_history_is_corrected(simulation, tmp_path):
    population, run = simulation
    table = PANEL.to_frame()
    table.attrs.clear()
    unit, period, outcome = PANEL.columns[:3]
    history = table[table[period] < FUTURE.periods[0]]
    experiment = srsb.Experiment.start(tmp_path / "run.srsb", history, periods=6, design=DESIGN, seed=3)
    assert experiment.design.balance == srsb.Forecast(season=24, span=1)
    order = [int(name) for name in experiment.assign().units]
    for hour in range(8):
        if hour == 4:
            experiment.observe(history[history[period] < PANEL.periods[200]].assign(**{outcome: 1.0}), revise=True)
            experiment.extend(2)
        assert list(experiment.assign().treatment) == run.assignments[0, order, hour].tolist()
        outcomes = run.outcomes[0, :, hour]
        experiment.observe(pd.DataFrame({unit: PANEL.units, period: FUTURE.periods[hour], outcome: outcomes}))
    assert experiment.verify().ok

    untouched = population.panel(run.assignments[0]).window(0, 8)
    options = {"method": "randomization", "draws": 200, "seed": 1}
    live, stated = experiment.analyze(**options), srsb.analyze(untouched, DESIGN, **options)
    assert live.p_value == stated.p_value
    assert live.estimate == pytest.approx(stated.estimate)
    assert not [each for each in (*live.warnings, *stated.warnings) if "not what the" in each]


def test_format_4_keeps_its_forecast(tmp_path):
    experiment = srsb.Experiment(shutil.copy(ROOT / "tests" / "fixtures" / "experiment-format-4.srsb", tmp_path))
    assert experiment.design.balance == srsb.Forecast(season=7, span=1)
    assert experiment.verify().ok
    assert experiment.analyze().estimate == pytest.approx(40, abs=3 * experiment.analyze().std_error)
    assert experiment.assign().new


def test_complete_randomization_keeps_a_forecast_for_the_adjustment():
    assert srsb.Design.named("complete", balance=srsb.Forecast(season=7)).balance == srsb.Forecast(season=7)
    assert srsb.Design.named("complete", balance=srsb.Lags(outcomes=7)).balance is None


def test_a_constant_effect_moves_the_adjusted_estimate_by_itself_in_uneven_strata():
    panel = replace(srsb.populations.marketplace(23, 12), strata=np.arange(23) % 3).window(6)
    design = srsb.Design.named("complete", balance=srsb.Forecast(season=1))
    (arms,) = srsb.simulate(srsb.Population.from_panel(panel), design, replications=1, keep_paths=True).assignments
    plain, shifted = (
        srsb.analyze(replace(panel, outcomes=panel.outcomes + effect * arms, assignments=arms), design, adjust=True)
        for effect in (0, 1e4)
    )
    assert shifted.estimate - plain.estimate == pytest.approx(1e4, abs=1e-6)
