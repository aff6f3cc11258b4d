"""Held designs, long carryover, ratios, arms and strata, against their literal formulas."""

from dataclasses import replace

import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.estimators.intervals import holm, quotient_interval, sequential_multiplier
from srsb_jax.estimators.variance import cosine_error
from tests.helpers import ERRORS, assert_rate

PANEL = srsb.populations.marketplace(30, 25).window(1)


def gap(values, arms, arm=1):
    return values[arms == arm].mean() - values[arms == 0].mean()


@pytest.mark.slow
@pytest.mark.parametrize(("hold", "carryover"), [(1, 3), (4, 3), (3, 1), (2, 3)])
def test_a_draw_is_credited_with_the_periods_that_it_affects(hold, carryover):
    population = srsb.Population.from_panel(PANEL, effect=100, carryover=carryover)
    run = srsb.simulate(population, srsb.Design.named("complete", hold=hold), replications=2000, keep_paths=True)
    y, w, lags = run.outcomes[0], run.assignments[0], carryover // hold
    assert np.array_equal(w, np.repeat(w[:, ::hold], hold, axis=1))
    terms = [
        sum(gap(y[:, start + lag * hold + offset], w[:, start]) for lag in range(lags + 1))
        for start in range(0, 24 - lags * hold, hold)
        for offset in range(carryover % hold, hold)
    ]
    assert run.estimates[0] == pytest.approx(np.mean(terms), abs=1e-2)
    assert run.truth == pytest.approx(100)
    assert abs(run.bias) < ERRORS * run.bias_mc_error


def test_a_fading_effect_arrives_by_halves():
    once = np.zeros((30, 24), int)
    once[0, 2] = 1
    gained = srsb.Population.from_panel(PANEL, effect=64, decay=0.5).observe(once) - PANEL.outcomes
    assert gained[0, :6] == pytest.approx([0, 0, 32, 16, 8, 4], abs=1e-2)


def test_a_ratio_is_total_over_total_and_more_orders_are_no_effect():
    random = np.random.default_rng(0)
    orders = random.poisson(random.lognormal(0.5, 1, (30, 1)), (30, 25))
    revenue = random.gamma(4 * orders, random.lognormal(2, 0.3, (30, 1)))
    population = srsb.Population.from_panel(srsb.Panel(revenue, denominators=orders).window(5), volume="30%")
    run = srsb.simulate(population, "srsb", replications=2000, keep_paths=True)
    panel = population.panel(run.assignments[0])
    low, high = (
        panel.outcomes[panel.assignments == arm].sum() / panel.denominators[panel.assignments == arm].sum()
        for arm in (0, 1)
    )
    result = srsb.analyze(panel, "srsb")
    assert (run.estimates[0], result.estimate, result.control_mean) == pytest.approx(
        (high - low, high - low, low), abs=1e-4
    )
    assert run.truth == pytest.approx(0, abs=1e-9)
    assert run.power < 0.05 + ERRORS * np.sqrt(0.05 * 0.95 / 2000)
    gained, spent = (gap(part, panel.assignments) for part in (panel.outcomes, panel.denominators))
    assert result.incremental_return == pytest.approx(gained / spent)
    residual = revenue[:, 4] - orders[:, 4] * revenue[:, :5].sum() / orders[:, :5].sum()
    assert result.distances[0] == pytest.approx(
        gap(residual, panel.assignments[:, 0]) ** 2 * 30 / 4 / residual.var(), abs=1e-8
    )


def test_each_arm_is_compared_with_control_within_strata():
    strata, design = np.repeat(["north", "south"], (10, 20)), srsb.Design(arms=["old", "low", "high"], acceptance=0.1)
    population = srsb.Population.from_panel(replace(PANEL, strata=strata), effect=["5%", "-20%"])
    run = srsb.simulate(population, design, replications=2000, keep_paths=True)
    y, w = run.outcomes[0], run.assignments[0]
    result = srsb.analyze(population.panel(w), design)
    for number, name in enumerate(("low", "high"), 1):
        within = [
            np.mean([gap(y[strata == s, t], w[strata == s, t], number) for t in range(24)]) for s in ("north", "south")
        ]
        arm = result.arms[name]
        assert [stratum.estimate for stratum in arm.strata] == pytest.approx(within)
        assert arm.estimate == pytest.approx(within[0] / 3 + 2 * within[1] / 3)
        assert arm.simultaneous_interval[0] < arm.interval[0] < arm.interval[1] < arm.simultaneous_interval[1]
        assert abs(run.arms[name].bias) < ERRORS * run.arms[name].bias_mc_error
    assert "Arm 'high' lowered" in result.headline()


def test_the_sequence_is_that_of_lindon_et_al_and_survives_daily_looks():
    terms, (t, g) = np.random.default_rng(0).normal(size=(4000, 28)), (20, 2.8)
    r = g / (g + t)
    q = (r * 0.05**2) ** (1 / t)
    literal = terms[0, :t].std(ddof=1) / np.sqrt(t) * np.sqrt((t - 1) * (1 - q) / (q - r))

    def half_width(count):
        error = cosine_error(terms[:, :count], dependent=False)
        return error.value * sequential_multiplier(error, count, 28, 0.95)

    assert half_width(t)[0] == pytest.approx(literal)
    looks = [np.abs(terms[:, :t].mean(1)) > half_width(t) for t in range(1, 29)]
    assert 0 < np.any(looks, axis=0).mean() < 0.05


def test_a_quotient_s_interval_covers():
    random = np.random.default_rng(0)
    above, below = random.multivariate_normal([3, 2], [[4, -1], [-1, 1]], (2000, 15)).transpose(2, 0, 1)
    ends = np.array([quotient_interval(a, b, False, 2.1448) for a, b in zip(above, below, strict=True)])
    assert_rate(np.mean((ends[:, 0] < 1.5) & (ends[:, 1] > 1.5)), 0.95, 2000)


def test_holm():
    assert holm(np.array([0.04, 0.01, 0.03, 0.6])) == pytest.approx([0.09, 0.04, 0.09, 0.6])
