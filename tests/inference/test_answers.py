"""The sentence that people act on, where it could mislead."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests.helpers import ERRORS, assert_rate, invoke, long_table

MARKET = srsb.populations.marketplace(40, 29)


def run(design="srsb", count=1, panel=MARKET, **effect):
    population = srsb.Population.from_panel(panel.window(1), **effect)
    paths = srsb.simulate(population, design, replications=count, keep_paths=True).assignments
    return [replace(population.panel(each), periods=panel.periods[1:], columns=panel.columns) for each in paths]


def test_the_headline():
    (raised,), (lowered,), (nothing,) = (run(effect=size) for size in ("6%", "-6%", 0))
    result = srsb.analyze(raised, "srsb")
    lower, upper = result.relative_interval
    assert result.headline().startswith(
        "Ship: the effect on sales is an improvement. That takes higher sales to be better. "
        f"Treatment raised sales by {result.relative_effect:.1%} (95% interval {lower:.1%} to {upper:.1%})."
    )
    assert "40 units from 2025-01-07 to 2025-02-03" in result.headline()
    assert f"added {float(f'{result.estimate * 40 * 28:.3g}'):,.0f} in total" in result.headline()
    assert re.match(
        r"Do not ship: .*Treatment lowered sales by \d\.\d% \(95% interval \d\.\d% to \d\.\d%\)",
        srsb.analyze(lowered, "srsb").headline(),
    )
    assert re.search(
        r"no clear effect.*rules out a rise of more than \d.*a fall of more than \d",
        srsb.analyze(nothing, "srsb").headline(),
    )


def test_sales_that_are_pulled_forward_are_caught_and_the_advice_leads_to_no_effect():
    (panel,) = run(effect="10%", decay=(1, -1))
    naive = srsb.analyze(panel, "srsb")
    assert naive.significant
    assert naive.lag_estimates[1] == pytest.approx(-naive.estimate, abs=ERRORS * naive.lag_std_errors[1])
    advised = srsb.analyze(panel, "srsb", carryover=int(re.search(r"outlast.*carryover=(\d+)", naive.headline())[1]))
    assert abs(advised.estimate) < ERRORS * advised.std_error
    assert any(axes.get_title(loc="left").startswith("Effect by lag") for axes in naive.plot().axes)


@pytest.mark.slow
def test_without_carryover_its_test_keeps_its_size_and_the_relative_interval_covers():
    results = [srsb.analyze(panel, "srsb") for panel in run(count=500, effect="10%")]
    margin = ERRORS * np.sqrt(0.05 * 0.95 / 500)
    assert np.mean([each.carryover_p_value <= 0.05 for each in results]) < 0.05 + margin
    assert_rate(np.mean([each.relative_interval[0] < 0.1 < each.relative_interval[1] for each in results]), 0.95, 500)


def test_before_the_planned_end_the_sequential_interval_decides():
    (panel,) = run(effect=0)
    error = srsb.analyze(panel, "srsb")
    panel = replace(panel, outcomes=panel.outcomes + (2.5 * error.std_error - error.estimate) * panel.assignments)
    final, early = (srsb.analyze(panel, "srsb", horizon=horizon) for horizon in (28, 56))
    assert (final.significant, early.significant) == (True, False)
    assert "28 of 56 planned" in early.headline()
    assert 1 < np.ptp(final.sequential_interval) / np.ptp(final.interval) <= 1.7


def test_a_weekly_switch_is_analyzed_by_the_advice_and_the_weekday_trap_is_named(tmp_path):
    long = srsb.populations.marketplace(40, 57)
    (panel,) = run(srsb.Design.named("complete", hold=7), panel=long, effect=300)
    long_table(panel, arm=panel.assignments).to_csv(tmp_path / "run.csv", index=False)
    words = ["analyze", tmp_path / "run.csv", "--treatment", "arm", "--design", "complete", "--json"]
    advice = re.search(r"--hold \d+", invoke(*words).stderr)[0].split()
    gaps = panel.outcomes[panel.assignments == 1].mean() - panel.outcomes[panel.assignments == 0].mean()
    assert json.loads(invoke(*words, *advice).stdout)["estimate"] == pytest.approx(gaps)
    assert "same weekdays" in invoke(*words, *advice, "--carryover", 3).stderr
    assert "--hold 7" in invoke(*words, "--hold", 4).stderr
    assert "--since 2025-01-14" in invoke(*words, *advice, "--since", "2025-01-09").stderr
    assert invoke(*words, *advice, "--since", "2025-01-14").exit_code == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "advice"), [({"arms": 3}, "--arms 3"), ({"shares": (0.8, 0.2)}, "--shares 0.8,0.2")]
)
def test_arms_that_are_not_stated_are_named_and_their_exact_test_keeps_its_size(tmp_path, options, advice):
    design = srsb.Design(acceptance=0.1, **options)
    panels = run(design, 200, MARKET.window(0, 6), effect=0)
    long_table(panels[0], arm=panels[0].assignments).to_csv(tmp_path / "run.csv", index=False)
    words = ["analyze", tmp_path / "run.csv", "--treatment", "arm", "--design", "srsb", "--acceptance", 0.1, "--json"]
    assert advice in invoke(*words).stderr
    assert json.loads(invoke(*words, *advice.split()).stdout)["estimate"] == pytest.approx(
        srsb.analyze(panels[0], design).estimate
    )
    tests = [srsb.randomization_test(panel, design, draws=99, seed=seed) for seed, panel in enumerate(panels)]
    assert_rate(np.mean([test.p_value <= 0.3 for test in tests]), 0.3, 200)


def test_several_metrics_have_exact_and_adjusted_p_values():
    (panel,) = run(effect="6%")
    noise = np.random.default_rng(0).normal(size=panel.outcomes.shape)
    panel = replace(panel, metrics={"visits": noise, "returns": noise + panel.assignments})
    result = srsb.analyze(panel, "srsb", draws=199)
    assert result.metrics.keys() == ["sales", "visits", "returns"]
    alone = srsb.randomization_test(replace(panel, outcomes=noise, balanced=panel.series), "srsb", draws=199)
    assert [each.p_value for each in result.metrics] == [0.005, alone.p_value, 0.005]
    assert [each.adjusted_p_value for each in result.metrics] == pytest.approx(
        [0.015, max(0.015, alone.p_value), 0.015]
    )
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["metrics"][1]["name"] == "visits"


def test_the_mean_of_events_is_total_over_count():
    (panel,) = run("complete")
    random, cells = np.random.default_rng(0), long_table(panel, arm=panel.assignments)
    events = cells.loc[cells.index.repeat(random.poisson(1.2 + 0.6 * cells.arm))]
    events = events.assign(sales=random.lognormal(size=len(events)), date=pd.to_datetime(events.date))
    read = srsb.read_panel(
        events.drop(columns="arm"), period_length="1D", aggregate="mean", assignments=cells.drop(columns="sales")
    )
    means = events.groupby("arm").sales.mean()
    assert srsb.analyze(read, "complete").estimate == pytest.approx(means[1] - means[0])
    assert np.array_equal(srsb.read_panel(read.to_frame()).counts, read.counts)


def test_a_day_on_which_nobody_is_treated_counts_as_skipped():
    (panel,) = run(effect="6%")
    whole, idle = srsb.analyze(panel, "srsb"), np.arange(28) == 9
    result = srsb.analyze(replace(panel, assignments=panel.assignments * ~idle), "srsb")
    assert result.estimate == pytest.approx(whole.period_estimates[~idle].mean())
    assert "2025-01-16" in result.warnings[0]


def test_thin_data_are_warned_about():
    (few,) = run("complete", panel=srsb.populations.marketplace(8, 25))
    assert any("blocked design next time" in each for each in srsb.analyze(few, "complete", carryover=1).warnings)
    sparse = replace(few, outcomes=np.random.default_rng(0).poisson(0.1, few.outcomes.shape))
    result = srsb.analyze(sparse, "complete")
    assert result.p_value == srsb.randomization_test(sparse, "complete").p_value
    assert re.search("so sparse.*from the exact test.*too narrow", result.headline())


def test_ratios_strata_and_metrics_read_back():
    table = long_table(
        MARKET, visits=MARKET.outcomes // 9, cost=MARKET.outcomes / 3, cohort=np.repeat(list("ab") * 20, 29)
    )
    panel = srsb.read_panel(table.drop(5), denominator="visits", strata="cohort", metrics=["cost"]).window(3)
    again = srsb.read_panel(panel.to_frame())
    assert (again.strata, again.metric_name, panel.denominators[0, 2]) == (("a", "b") * 20, "sales / visits", 0)
    for part in ("outcomes", "history", "denominators", "denominator_history"):
        assert np.array_equal(getattr(again, part), getattr(panel, part))
    assert np.array_equal(again.metrics["cost"], panel.metrics["cost"])
    with pytest.raises(srsb.InputError, match="both 'b', 'a'"):
        srsb.read_panel(table.assign(cohort=["b", *table.cohort[1:]]), strata="cohort")
