"""Where all units are alike, every estimate is exact. It must then equal the truth, however the effect varies."""

import numpy as np
import pytest

import srsb_jax as srsb

UNITS = 8
SIZES = np.random.default_rng(0).uniform(10, 90, (2, 23))


def alike(series):
    return np.tile(series, (UNITS, 1))


def growing(state, assignment, period, data):
    return state, (1.0 + period) ** 2 * assignment


def rising_ratio():
    denominators = np.stack([alike(SIZES[1]), alike(1.5 * SIZES[1])], -1)
    return srsb.Population.from_table(alike(SIZES[0])[..., None] * [1, 2], denominators=denominators)


POPULATIONS = {
    "table": lambda: srsb.Population.from_table(alike(SIZES[0])[..., None] * [1, 2]),
    "model": lambda: srsb.Population.from_model(growing, units=UNITS, periods=23, state=0.0),
    "lasting": lambda: srsb.Population.from_panel(srsb.Panel(alike(SIZES[0])), effect="50%", decay=(1, 0, 0)),
    "ratio": lambda: srsb.Population.from_panel(srsb.Panel(alike(SIZES[0]), denominators=alike(SIZES[1])), effect="9%"),
    "responding ratio": rising_ratio,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", POPULATIONS)
@pytest.mark.parametrize(("hold", "carryover"), [(6, 3), (5, 2), (1, 1)])
def test_the_truth_is_that_of_the_measured_periods(kind, hold, carryover):
    population = POPULATIONS[kind]()
    design = srsb.Design(acceptance=1, hold=hold, blocked=hold == 1)
    run = srsb.simulate(population, design, carryover=carryover, replications=2)
    assert run.estimates == pytest.approx(run.truth, rel=1e-5)
    assert run.launch_truth == pytest.approx(population.truth)


def test_a_whole_launch_is_shown_beside_it():
    population = srsb.Population.from_table(alike(np.arange(24.0))[..., None] * [0, 1])
    run = srsb.simulate(population, srsb.Design(acceptance=1, hold=6), carryover=3, replications=2)
    assert "true effect 13.0 where measured, and 11.5 in a whole launch" in run.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hold", "carryover", "options"),
    [
        (1, 2, {}),
        (1, 2, {"carryover": 2}),
        (2, 3, {"carryover": 3}),
        (3, 4, {"decay": (0.1, 0.1, 0.1, 0.1, 0.6)}),
        (2, 7, {"decay": 0.3}),
    ],
)
def test_with_lags_an_effect_counts_as_the_draw_that_caused_it(hold, carryover, options):
    """The last draws have no estimate. Only the lagged comparisons are random here."""
    population = srsb.Population.from_panel(srsb.Panel(alike(np.arange(24.0) ** 2)), effect="50%", **options)
    run = srsb.simulate(population, srsb.Design(acceptance=1, hold=hold), carryover=carryover, replications=100_000)
    assert abs(run.bias) < 4 * run.bias_mc_error < abs(run.launch_truth - run.truth) / 2
