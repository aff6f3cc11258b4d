"""The verdict of `analyze`, the numbers around it, and the power that `simulate` and `plan` give for it."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srsb_jax as srsb
from srsb_jax.estimators.intervals import sequential_multiplier, sequential_p_value
from srsb_jax.estimators.trust import rests_on_few_periods
from srsb_jax.estimators.variance import StandardError
from srsb_jax.simulation import monte_carlo
from srsb_jax.simulation.replaying import Replay
from srsb_jax.simulation.summary import _ExactTest
from tests import reference
from tests.helpers import ERRORS, assert_rate, long_table

RANDOM = np.random.default_rng(1)
SALES = RANDOM.lognormal(6, 0.2, (24, 1)) * RANDOM.lognormal(0, 0.02, (24, 28))
ARMS = RANDOM.permuted(np.tile(np.arange(24)[:, None] % 2, 28), axis=0)
CAUTIOUS = srsb.Design.named("complete", shares=(0.9, 0.1))


def with_huge_orders(size, effect=0.0):
    random = np.random.default_rng(0)
    sales = random.normal(400, 40, (60, 28))
    sales[random.choice(60, 6), random.choice(28, 6, replace=False)] += size
    return srsb.Population.from_panel(srsb.Panel(sales), effect=effect)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1200, 20_000])
def test_skewed_estimates_get_the_exact_test_and_keep_their_size(size):
    population = with_huge_orders(size)
    run = srsb.simulate(population, CAUTIOUS, replications=1000, keep_paths=True)
    fooled = np.abs(run.estimates) > run.half_widths
    assert fooled.mean() > 0.08
    assert_rate(run.power, 0.05, 800)  # the critical values have an error of their own
    result = srsb.analyze(population.panel(run.assignments[fooled.argmax()]), CAUTIOUS, draws=199)
    assert (result.method, result.interval_method, result.significant) == ("randomization", "randomization", False)
    assert "too skewed for the t interval, so the verdict comes from the exact test" in result.headline()


@pytest.mark.slow
def test_without_huge_orders_the_t_interval_decides():
    run = srsb.simulate(with_huge_orders(0), CAUTIOUS, replications=1000, keep_paths=True)
    assert run.exact_tests is None
    assert srsb.analyze(with_huge_orders(0).panel(run.assignments[0]), CAUTIOUS).method == "wald"


def sampled_orders():
    def sample(key):
        noise, huge = jax.random.split(key)
        return jax.random.normal(noise, (30, 20)) + 300 * jax.random.bernoulli(huge, 0.01, (30, 20))

    return srsb.Population.from_model(
        lambda state, arms, period, data: (state, data[:, period] + 8 * arms),
        units=30,
        periods=20,
        sample=sample,
        carryover=0,
    )


POWERS = {
    "arms": (lambda: srsb.Population.from_panel(srsb.Panel(SALES), effect=20), srsb.Design.named("complete", arms=4)),
    "skewed": (lambda: with_huge_orders(1200, effect=13), CAUTIOUS),
    "sparse": (
        lambda: srsb.Population.from_table(np.random.default_rng(0).poisson([0.02, 0.06], (24, 28, 2))),
        "complete",
    ),
    "sampled": (sampled_orders, CAUTIOUS),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", POWERS)
@pytest.mark.optimized
def test_simulate_gives_the_power_of_the_verdict(case):
    make, design = POWERS[case]
    population = make()
    run = srsb.simulate(population, design, replications=500, keep_paths=True)
    panels = [population.replication(number).panel(run.assignments[number]) for number in range(120)]
    said = np.array([srsb.analyze(panel, design, draws=399).significant for panel in panels])
    assert 0.05 < said.mean() < 0.95
    assert np.mean(said == (np.abs(run.estimates) > run.thresholds)[:120]) >= (1 if case == "arms" else 0.88)
    assert_rate(said.mean(), run.power, 100)


@pytest.mark.slow
def test_a_plan_for_several_arms_delivers_its_power():
    design, panel = srsb.Design.named("complete", arms=4), srsb.Panel(SALES)
    size = srsb.plan(panel, periods=27, effect=0, designs=[design], replications=2000).recommended["mde"]
    run = srsb.simulate(srsb.Population.from_panel(panel.window(1), effect=size), design, replications=2000, seed=1)
    assert_rate(np.mean(np.abs(run.estimates) / run.std_errors > 2.559), 0.8, 1000)  # t with 26 degrees, at 5% / 3


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=60), st.floats(-10, 10), st.sampled_from([0.5, 0.9, 0.95]))
def test_the_critical_value_agrees_with_the_p_value(values, estimate, level):
    hypothesis, replayed = srsb.Hypothesis(level=level), np.array(values, float)
    test = _ExactTest(None, np.array(1e-3), np.array(hypothesis.replays_needed(len(values))))
    simulated = test(np.array([estimate]), abs(replayed)[None])
    p_value = simulated["p_values"][0]
    assert (abs(estimate) > simulated["critical"][0]) == (p_value <= 1 - level + 1e-12)
    if abs(abs(estimate) - abs(replayed) - 1e-3).min() > 1e-4:  # the two allow for rounding a little differently
        assert p_value == Replay(0.0, replayed, np.zeros(0), 1e-3).p_value(estimate, hypothesis)


def test_a_rate_that_is_known_for_part_of_a_group_has_the_right_error():
    random = np.random.default_rng(0)
    in_group = random.random((3000, 400)) < 0.6
    events = random.random(in_group.shape) < np.where(in_group, 0.5, 0.1)
    known = in_group & (in_group.cumsum(1) <= 40)
    rates = np.array([monte_carlo.rate_by_sample(*each) for each in zip(events, in_group, known, strict=True)])
    assert rates[:, 0].mean() == pytest.approx(0.34, abs=ERRORS * 0.05 / np.sqrt(3000))
    assert rates[:, 0].std() == pytest.approx(rates[:, 1].mean(), rel=ERRORS / np.sqrt(6000))


@given(st.floats(0.1, 8), st.integers(3, 60), st.sampled_from([None, 28, 60]))
def test_the_sequential_p_value_is_where_the_interval_reaches_zero(score, count, planned):
    error = StandardError(np.ones(1), np.array([count - 1.0]))
    p_value = sequential_p_value(error, score, count, planned)
    if p_value < 1:
        assert sequential_multiplier(error, count, planned, 1 - p_value)[0] == pytest.approx(score, rel=1e-4)
    else:
        assert sequential_multiplier(error, count, planned, 1e-9)[0] > score - 1e-6


def test_at_an_early_look_every_table_and_plot_agrees_with_the_verdict():
    arms = np.vstack(
        [np.random.default_rng(seed).permuted(np.tile(np.arange(12)[:, None] % 2, 28), axis=0) for seed in (2, 3)]
    )
    panel = srsb.Panel(SALES, arms, strata=np.arange(24) // 12)
    plain = srsb.analyze(panel, "complete")
    outcomes = SALES + (2.5 * plain.std_error - plain.estimate) * arms
    result = srsb.analyze(replace(panel, outcomes=outcomes, metrics={"again": outcomes}), "complete", horizon=56)
    assert result.fixed_p_value < 0.05 < result.p_value
    assert all(not each.significant and each.p_value == result.p_value for each in result.metrics)
    rows = [*result.table(), *result.more_tables()["All metrics"]]
    assert {row["95% sequential interval"][0] for row in rows} == {"-"}
    assert np.ptp(result.strata[0].interval) > 1.4 * np.ptp(plain.strata[0].interval)
    band = result.plot().axes[0].patches[0]
    assert (band.get_y(), band.get_y() + band.get_height()) == pytest.approx(result.verdict.interval)


WEEKDAYS = np.arange(28) % 7 < 5


@pytest.mark.parametrize(("horizon", "is_early"), [(28, False), (26, False), (20, False), (35, True), (24, True)])
def test_a_complete_table_with_pauses_is_no_early_look(horizon, is_early):
    assert srsb.analyze(srsb.Panel(SALES, ARMS * WEEKDAYS), "complete", horizon=horizon).is_early == is_early


def test_rows_of_an_experiment_that_was_stopped_do_not_make_it_complete():
    assert srsb.analyze(srsb.Panel(SALES, ARMS * (np.arange(28) < 15)), "complete", horizon=28).is_early


def test_the_total_is_over_what_was_measured():
    level = np.full(SALES.shape, 100.0)
    paused = srsb.analyze(srsb.Panel(level + 10 * ARMS * WEEKDAYS, ARMS * WEEKDAYS), "complete")
    assert paused.total_effect == pytest.approx(10 * 24 * 20)
    assert "over the 20 measured periods" in paused.headline()

    counted = (np.arange(24)[:, None] < 18) | (np.arange(28) < 10)
    rising = np.arange(28.0)
    retired = srsb.analyze(srsb.Panel(level + rising * ARMS, ARMS, counted=counted), "complete")
    assert retired.total_effect == pytest.approx((rising * counted).sum())

    held = ARMS[:, :7].repeat(4, axis=1)
    design = srsb.Design.named("complete", hold=4)
    short = srsb.analyze(srsb.Panel(level + rising * held, held, counted=counted).window(0, 27), design, carryover=1)
    assert short.total_effect == pytest.approx((rising * counted * (rising % 4 > 0))[:, :27].sum(), rel=0.01)


def test_each_arm_has_its_own_return():
    arms = np.random.default_rng(2).permuted(np.tile(np.arange(24)[:, None] % 3, 28), axis=0)
    panel = srsb.Panel(np.array([100.0, 80, 105])[arms] + SALES / 400, arms, denominators=np.array([10.0, 5, 20])[arms])
    headline = srsb.analyze(panel, srsb.Design.named("complete", arms=["usual", "half", "double"])).headline()
    returns = re.findall(r"control and arm '(\w+)', each further unit of the denominator brought ([\d.]+)", headline)
    assert {name: float(value) for name, value in returns} == pytest.approx({"half": 4, "double": 0.5}, abs=0.02)


def test_the_smallest_p_value_of_an_exact_test_reads_as_a_bound():
    panel = srsb.Panel(SALES + 100 * ARMS, ARMS)
    assert srsb.randomization_test(panel, "complete").summary().endswith("p ≤ 0.001")
    assert srsb.analyze(panel, "complete").table()[0]["p-value (wald)"] == "< 0.0001"


def test_no_biased_design_wins_a_comparison():
    population = srsb.Population.from_panel(srsb.Panel(SALES).window(1), effect="30%", carryover=1)
    assert srsb.compare(population, ["srsb"], carryover=0).best is None
    assert "No design can be recommended" in repr(srsb.compare(population, ["srsb"], carryover=0))


@pytest.mark.slow
def test_a_design_whose_noise_hides_its_bias_is_not_called_unbiased():
    population = srsb.Population.from_panel(srsb.Panel(SALES).window(1), effect=4.0, carryover=1)
    comparison = srsb.compare(population, ["complete", "srsb"], carryover=0)  # half of the effect is missed
    assert comparison.best == "complete"
    (size,) = re.findall(r"But complete is biased too, by (\S+);", comparison.headline())
    assert float(size) == pytest.approx(-2, abs=ERRORS * comparison.baseline.bias_mc_error)
    assert "biased" not in srsb.compare(population, ["complete", "srsb"], carryover=1).headline()


@pytest.mark.slow
def test_a_fading_effect_gets_a_carryover_that_suits_the_error():
    def plan(noise, **options):
        panel = srsb.Panel(np.random.default_rng(0).normal(100, noise, (100, 30)))
        return srsb.plan(panel, periods=24, effect="10%", decay=0.25, designs=["complete"], replications=200, **options)

    assert plan(60).carryover == 1
    precise = plan(1)
    assert 0.25 ** (precise.carryover + 1) * 10 < 0.3 * precise.recommended["rmse"]
    assert not any("leaves out" in each for each in precise.warnings)
    assert any("leaves out 6.2% of the effect" in each for each in plan(1, carryover=1).warnings)


@pytest.mark.parametrize(("large", "is_luck"), [(4, True), (7, False)])
def test_a_finding_that_a_few_signs_could_give_is_doubted(large, is_luck):
    """Four equal signs have a chance of 1 in 8, and seven of 1 in 64; the t test rejects both."""
    estimates = np.r_[np.ones(large), np.zeros(28 - large)][None]
    assert rests_on_few_periods(estimates, np.array([True]), 0.95) == is_luck


@pytest.mark.parametrize(
    ("units", "periods", "options"), [(12, 3, {}), (6, 6, {}), (9, 3, {"arms": 3}), (15, 3, {"shares": (0.8, 0.2)})]
)
def test_a_small_fixed_split_is_refused(units, periods, options):
    design = srsb.Design.named("complete", **options)
    arms = np.repeat(np.arange(len(design.arm_names)), np.round(np.multiply(design.arm_shares, units)).astype(int))
    with pytest.raises(srsb.InputError, match="a fixed split"):
        srsb.analyze(srsb.Panel(SALES[:units, :periods], np.tile(arms[:, None], periods)), design)


def test_a_fixed_split_that_chance_could_draw_is_not_trusted():
    result = srsb.analyze(srsb.Panel(SALES[:6, :3], np.tile(np.arange(6)[:, None] % 2, 3)), "complete")
    assert result.may_be_biased and "no unit ever changed its arm" in result.headline()


def test_every_interval_of_an_early_look_is_sequential_or_named():
    panel = srsb.Panel(SALES, ARMS)
    early, final = (srsb.analyze(panel, "complete", horizon=horizon).to_dict() for horizon in (56, 28))
    assert early["simultaneous_interval"] == early["sequential_interval"] == early["verdict"]["interval"]
    assert early["relative_interval"] == early["verdict"]["relative_interval"] != final["relative_interval"]
    intervals = [
        key for key in early if key.endswith(("interval", "p_value")) and early[key] and "None" not in str(early[key])
    ]
    unchanged = {key for key in intervals if early[key] == final[key]} - {"carryover_p_value"}
    assert unchanged == set(early["for_a_single_look"]) == {"interval", "fixed_p_value"}
    assert final["for_a_single_look"] == []


@pytest.mark.parametrize("name", ["orders", "customers", "ad_spend"])
def test_a_price_rise_that_loses_revenue(name):
    orders = (100 + SALES / 400) * (1 - 0.17 * ARMS)
    revenue = 20 * orders * (1 + 0.084 * ARMS)
    table = long_table(srsb.Panel(revenue), arm=ARMS, **{name: orders})
    result = srsb.analyze(srsb.read_panel(table, outcome="sales", treatment="arm", denominator=name), "complete")
    assert result.numerator_effect == pytest.approx(reference.period_estimates(revenue, ARMS).mean())
    assert re.search(f"raised .* But the total of 'sales' fell, .* because '{name}' fell further", result.headline())
    assert ("further unit" in result.headline()) == (name == "ad_spend")
