import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import srsb_jax as srsb
from tests.inference.shops import LATE, PERIODS, REGIONS, analyzed, by_period, shops

FADING = 0.16 * np.maximum(0, 1 - 2 * np.arange(PERIODS) / PERIODS)


def sales_alone(**options):
    return replace(shops(**options), metrics={})


def test_a_segment_has_the_t_interval_of_its_own_units():
    panel = sales_alone(sales=np.where(REGIONS == "north", 0.1, 0.02)[:, None])
    result = analyzed(panel, segments=REGIONS)
    for name in set(REGIONS):
        own = by_period(panel.outcomes[name == REGIONS], panel.assignments[name == REGIONS])
        assert result.segments[name].interval == pytest.approx(stats.ttest_1samp(own, 0).confidence_interval())
    assert result.segments["north"].relative_effect == pytest.approx(0.1, abs=0.01)
    assert "differs by segment (p < 0.0001), from " in result.headline()
    assert "for 'north'." in result.headline()
    assert result.decision == "ship"
    assert result.estimate == analyzed(panel).estimate


def test_two_segments_are_compared_by_the_paired_t_test():
    panel, is_north = sales_alone(sales=0.03), REGIONS == "north"
    panel = replace(panel.with_series(panel.series - 2000), periods=None)  # without shares, and without dates
    own = [by_period(panel.outcomes[units], panel.assignments[units]) for units in (is_north, ~is_north)]
    assert analyzed(panel, segments=is_north).difference_p_values == {
        "segment": pytest.approx(stats.ttest_rel(*own)[1])
    }


@pytest.mark.parametrize("is_share", [False, True])
def test_one_amount_or_one_share_is_no_difference_and_no_trend(is_share):
    panel = sales_alone()
    levels = np.where(REGIONS == "north", 3, 1)[:, None] * np.linspace(1, 3, PERIODS)
    outcomes = panel.outcomes + 1000 * levels
    outcomes += panel.assignments * (0.2 * outcomes if is_share else 500.0)
    result = analyzed(replace(panel, outcomes=outcomes), segments=REGIONS)
    assert result.caveats == ()
    assert result.trend.direction is None


def test_labels_go_by_the_units_names_where_they_have_them():
    panel = replace(sales_alone(sales=0.05), units=[f"shop {unit}" for unit in range(len(REGIONS))])
    wanted = analyzed(panel, segments=REGIONS).segments["west"].estimate
    shuffled = pd.Series(REGIONS, panel.units).sample(frac=1, random_state=0)
    for labels in (shuffled, dict(shuffled), pd.Series(REGIONS)):
        assert analyzed(panel, segments=labels).segments["west"].estimate == wanted
    for labels, message in ((shuffled[1:], "have no segment"), (REGIONS[1:], "each of the 42"), ("region", "each of")):
        with pytest.raises(srsb.InputError, match=message):
            analyzed(panel, segments=labels)


def test_segments_are_read_from_a_column(tmp_path):
    panel = replace(sales_alone(), segments=REGIONS)
    assert srsb.read_panel(panel.to_frame()).segments == panel.segments
    panel.to_frame().to_csv(tmp_path / "shops.csv", index=False)
    both = srsb.read_panel(tmp_path / "shops.csv", outcome="sales", segments="segments", strata="segments")
    assert both.segments == both.strata == panel.segments


def test_slices_of_time_are_the_means_of_their_periods():
    hours = [datetime.datetime(2025, 1, 6) + datetime.timedelta(hours=12 * half) for half in range(PERIODS)]
    panel = replace(sales_alone(sales=np.resize([0.0, 0.1], PERIODS)), periods=hours)
    result, estimates = analyzed(panel), by_period(panel.outcomes, panel.assignments)
    assert result.slices["week"]["week 2"].estimate == pytest.approx(estimates[14:].mean())
    assert result.slices["weekday"]["Tuesday"].estimate == pytest.approx(estimates[[2, 3, 16, 17]].mean())
    assert result.slices["hour"]["12:00"].interval == pytest.approx(
        stats.ttest_1samp(estimates[1::2], 0).confidence_interval()
    )
    assert [each.split(" (")[0] for each in result.caveats] == ["The effect differs by hour"]


def test_with_lags_a_slice_is_that_of_the_treatment():
    panel = sales_alone(sales=0.05)
    result = analyzed(panel, carryover=2)
    assert result.slices["weekday"]["Monday"].estimate == pytest.approx(result.period_estimates[::7].mean())


def test_an_effect_that_has_faded_is_not_shipped():
    panel = sales_alone(sales=FADING)
    result = analyzed(panel)
    assert (result.significant, result.trend.direction, result.decision) == (True, "fades", "undecided")
    assert result.trend.latest.estimate == pytest.approx(by_period(panel.outcomes, panel.assignments)[-9:].mean())
    assert "in the latest, from period 2025-01-25 on" in result.headline()
    assert "launch would have added" not in result.headline()


@pytest.mark.parametrize(
    ("lifts", "direction", "decision"),
    [
        (FADING + 0.05, "fades", "ship"),
        (FADING[::-1], "grows", "ship"),
        (-FADING, "fades", "undecided"),
        (np.linspace(0.16, -0.1, PERIODS), "reverses", "undecided"),
    ],
)
def test_a_trend_counts_against_the_decision_only_if_the_latest_part_does(lifts, direction, decision):
    result = analyzed(sales_alone(sales=lifts))
    assert (result.trend.direction, result.decision) == (direction, decision)


def test_harm_that_grows_past_the_margin_is_not_passed():
    result = analyzed(shops(sales=0.05, late=FADING[::-1]), guardrails=[replace(LATE, margin="8%")])
    assert result.standings[1].relative_interval[1] < 0.08
    assert (result.decision, result.standings[1].obstacle) == ("undecided", "trend")
    assert "For 'late / orders': Caution: the effect grows" in result.headline()


def test_data_without_noise_and_a_segment_of_one_unit_raise_no_caveat():
    result = analyzed(sales_alone(sales=0.07, noise=0), segments=["alone", *REGIONS[1:]])
    assert result.caveats == ()
    assert np.isnan(result.segments["alone"].estimate)
