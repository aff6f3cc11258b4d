"""Assignments that depend on one another over time, and true logs whose values have changed."""

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests.helpers import ERRORS, experiments, invoke, long_table

UNITS, PERIODS = 40, 28
MARKET = srsb.populations.marketplace(UNITS, PERIODS + 1).window(1)
POPULATION = srsb.Population.from_panel(MARKET, effect="3%")
RANDOM = np.random.default_rng(0)
SPLITS = RANDOM.permuted(np.tile(np.arange(UNITS) % 2, (PERIODS, 1)), axis=1)
TIME = np.arange(PERIODS)


def top_half(scores):
    return scores > np.median(scores, axis=1, keepdims=True)


def sticky(memory, lag=1):
    scores = RANDOM.normal(size=SPLITS.shape)
    for period in range(lag, PERIODS):
        scores[period] = memory * scores[period - lag] + np.sqrt(1 - memory**2) * scores[period]
    return top_half(scores)


SEQUENCES = {
    "the same units are treated in all 28": SPLITS[0 * TIME],
    "only one split": SPLITS[0] ^ TIME[:, None] % 2,
    "one split, whose": SPLITS[0] ^ RANDOM.integers(2, size=(PERIODS, 1)),
    "only every 7 periods": SPLITS[TIME // 7],
    "7 periods before": SPLITS[TIME % 7],
    "20 periods before": SPLITS[TIME % 20],
    "a crossover, AB": np.where(TIME[:, None] % 2, 1 - SPLITS[TIME // 2], SPLITS[TIME // 2]),
    "of 1 period before": sticky(0.5),
    "that of 1 period before": sticky(-0.5),
    "3 periods before": sticky(0.6, 3),
    "moved along": np.array([np.roll(SPLITS[0], shift) for shift in TIME]),
    "treated in 28 of 28": top_half(RANDOM.normal(size=SPLITS.shape) + 9 * (np.arange(UNITS) == 0)),
    "how often each unit": top_half(RANDOM.normal(size=SPLITS.shape) + 0.5 * RANDOM.normal(size=UNITS)),
    "before|together": top_half(RANDOM.normal(size=(PERIODS, 8))).repeat(5, 1),
    "before|same few": SPLITS[RANDOM.integers(6, size=PERIODS)],
    "depends on": np.r_[SPLITS[:24], SPLITS[[23, 23, 23, 23]]],
}


@pytest.mark.slow
@pytest.mark.parametrize("message", SEQUENCES)
@pytest.mark.parametrize("design", ["complete", "srsb"])
def test_a_pattern_is_refused_and_named(message, design):
    panel = srsb.Panel(MARKET.outcomes, SEQUENCES[message].T, history=MARKET.history)
    with pytest.raises(srsb.InputError, match=f"practically never draw.*({message if design == 'complete' else ''})"):
        srsb.analyze(panel, design)


@pytest.mark.parametrize(("units", "periods"), [(100, 2), (10, 12), (4, 30)])
def test_a_small_fixed_split_is_refused(units, periods):
    outcomes = srsb.populations.marketplace(units, periods).outcomes
    with pytest.raises(srsb.InputError, match="fixed split"):
        srsb.analyze(srsb.Panel(outcomes, np.tile(np.arange(units)[:, None] % 2, periods)), "complete")


def test_treating_the_last_period_s_leaders_is_refused():
    outcomes = RANDOM.normal(size=(PERIODS + 1, UNITS))
    with pytest.raises(srsb.InputError, match="follows the last period's outcomes"):
        srsb.analyze(srsb.Panel(outcomes[1:].T, top_half(outcomes[:-1]).T), "srsb")


@pytest.mark.slow
@pytest.mark.parametrize(("ran", "stated"), [("blocked-srsb", "srsb"), ("srsb", "blocked-srsb")])
def test_the_design_that_fits_is_named(ran, stated):
    (panel,) = experiments(POPULATION, ran)
    with pytest.raises(srsb.InputError, match=rf"state (the design )?{ran}\."):
        srsb.analyze(panel, stated)
    assert not srsb.analyze(panel, ran).warnings


def test_rerandomization_that_is_stated_as_complete_is_noticed():
    assert "far better balanced" in srsb.analyze(*experiments(POPULATION, "srsb"), "complete").warnings[0]
    assert not srsb.analyze(*experiments(POPULATION, "complete"), "complete").warnings


@pytest.mark.parametrize(("design", "giant"), [("srsb", 1), ("srsb", 50), ("blocked-srsb", 1)])
@pytest.mark.slow
@pytest.mark.repeated
def test_a_true_design_with_few_paths_is_not_refused(design, giant):
    outcomes = MARKET.outcomes[:8] * np.r_[giant, np.ones(7)][:, None]
    for panel in experiments(srsb.Population.from_panel(srsb.Panel(outcomes).window(1)), design, 3):
        assert np.isfinite(srsb.analyze(panel, design).estimate)


def test_a_log_whose_values_changed_gets_its_wald_result():
    (panel,) = experiments(POPULATION, "srsb")
    truth, original = srsb.analyze(panel, "srsb"), np.c_[panel.history, panel.outcomes]
    revised = original.copy()
    revised[0, 9] *= 3
    for values in (revised, np.round(original, -3), RANDOM.normal(size=original.shape)):
        table = long_table(srsb.Panel(values), arm=np.c_[np.zeros(UNITS), panel.assignments], first=original)
        changed = srsb.read_panel(table, treatment="arm", outcome="sales")
        wald, signs = srsb.analyze(changed, "srsb"), 2 * panel.assignments - 1
        assert wald.estimate == pytest.approx(2 * np.mean(values[:, 1:] * signs))
        assert any("`balanced`" in warning for warning in wald.warnings)
        with pytest.raises(srsb.InputError, match="`balanced`"):
            srsb.randomization_test(changed, "srsb")
        named = srsb.read_panel(table, treatment="arm", outcome="sales", balanced="first")
        exact = srsb.analyze(named, "srsb", method="randomization", draws=199)
        assert np.allclose(exact.distances, truth.distances)
        assert (exact.estimate, exact.interval) == (pytest.approx(wald.estimate), pytest.approx(wald.interval))


def test_untreated_periods_after_the_experiment_are_left_out(tmp_path):
    (panel,) = experiments(POPULATION, "complete")
    labels = np.where(np.c_[panel.assignments, np.zeros((UNITS, 3))], "test", "holdout")
    long_table(srsb.Panel(np.c_[panel.outcomes, panel.outcomes[:, :3]]), arm=labels).to_csv(tmp_path / "log.csv")
    done = invoke("analyze", tmp_path / "log.csv", "--treatment", "arm", "--treated", "test", "--design", "complete")
    assert "Left out 3 periods after the last treatment" in done.stderr
    assert srsb.analyze(panel, "complete").table()[0]["estimate"] in done.stdout


def test_more_orders_of_the_same_value_do_not_raise_their_mean():
    (panel,) = experiments(POPULATION, "complete")
    counts = RANDOM.poisson(1 + panel.assignments)
    unit, period = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    days = np.datetime64("2025-01-06") + TIME
    orders = pd.DataFrame({"geo": unit, "date": days[period], "value": RANDOM.normal(30, 5, len(unit))})
    arms = long_table(srsb.Panel(counts, periods=days), arm=panel.assignments).drop(columns="sales")
    means = srsb.read_panel(orders, assignments=arms, period_length="1D", aggregate="mean", missing="zero")
    result = srsb.analyze(means, "complete")
    assert abs(result.estimate) < ERRORS * result.std_error < 2
    assert result.control_mean == pytest.approx(30, abs=1)
