import json

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.samplers.seeds import derived_key
from tests.helpers import long_table
from tests.live.driving import COSTS, FUTURE, HISTORY, MARKET, PERIODS, advance, engine_run, outcomes, report, start


@pytest.fixture
def path(tmp_path):
    return tmp_path / "test.srsb"


@pytest.mark.parametrize(
    "design",
    [
        srsb.Design(balance=srsb.Lags(outcomes=2, treatments=1, covariates=2, delay=1), acceptance=0.1),
        srsb.Design(sampler="swap", distance="euclidean"),
        srsb.Design.named("complete"),
    ],
    ids=["delay", "swap", "complete"],
)
@pytest.mark.slow
def test_with_covariates_and_late_outcomes_it_draws_what_the_engine_draws(path, design):
    experiment, delay, drawn = start(path, design=design, covariates=["cost"], adjust=True), design.lags.delay, []
    for period in range(PERIODS + delay):
        if period < PERIODS:
            experiment.observe(report(period, cost=COSTS[:, HISTORY + period]))
            drawn.append(experiment.assign(FUTURE.periods[period]).treatment)
        if period >= delay:
            experiment.observe(outcomes(period - delay, drawn[period - delay]))
    run = engine_run(design, COSTS[:, HISTORY:], adjust=True)
    assert np.array_equal(np.transpose(drawn), run.assignments[0])
    assert experiment.analyze().estimate == pytest.approx(run.estimates[0], rel=1e-4)
    assert experiment.verify().ok


@pytest.mark.slow
def test_a_learned_score_is_stored_as_plain_arrays(path):
    design = srsb.Design(balance=srsb.learn_score(srsb.populations.marketplace(21, 20, seed=1), lags=2, steps=5))
    start(path, design=design)
    experiment = advance(srsb.Experiment(path))
    assert experiment.design.to_dict() == design.to_dict()
    assert np.array_equal(experiment.panel().assignments, engine_run(design).assignments[0])
    with pytest.raises(srsb.InputError, match="cannot be stored"):
        start(path.with_name("other"), design=srsb.Design(balance=lambda past: past.outcomes))


def test_asking_again_never_redraws(path):
    experiment = start(path)
    first, again = experiment.assign(), experiment.assign()
    assert (first.new, again.new) == (True, False)
    experiment.observe(outcomes(0, first.treatment))
    advance(experiment)
    for repeated in (again, experiment.assign("9 Jan 2025")):
        assert repeated.to_frame().equals(first.to_frame())


def test_seeds_come_from_the_system_unless_given(tmp_path):
    drawn = [start(tmp_path / name, seed=None, design="complete").assign().treatment for name in "abc"]
    assert len(np.unique(drawn, axis=0)) > 1


def test_assign_says_what_is_missing(path):
    experiment = start(path, covariates=["cost"])
    with pytest.raises(srsb.InputError, match="'cost' of period 2025-01-09 for all 21 units"):
        experiment.assign()
    experiment.observe(pd.concat([report(period, cost=COSTS[:, period]) for period in range(PERIODS)]))
    table = outcomes(0, experiment.assign().treatment)
    experiment.observe(table[1:])
    with pytest.raises(srsb.InputError, match="'sales' of period 2025-01-09 for 'geo-01'"):
        experiment.assign()
    with pytest.raises(srsb.InputError, match="in order"):
        experiment.assign("2025-01-12")
    experiment.observe(table[:1])
    assert experiment.assign().period == "2025-01-10"


def test_observe_stores_all_or_nothing(path):
    experiment = advance(start(path), 1)
    good, before = outcomes(1, experiment.assign().treatment), experiment.export()
    bad_rows = {
        "Unknown units: 'Mars'": good[:1].assign(geo="Mars"),
        "not yet assigned": outcomes(2, 0),
        "not in the experiment's calendar": good.assign(date=pd.Timestamp("2026-01-01").date()),
        "conflict.*revise=True": report(0, sales=1.0),
    }
    for message, bad in bad_rows.items():
        with pytest.raises(srsb.InputError, match=message):
            experiment.observe(pd.concat([good, bad]))
    assert experiment.export().equals(before)
    cumulative = pd.concat([long_table(MARKET.window(0, HISTORY)), good])
    assert experiment.observe(cumulative).to_dict() == {"added": 21, "revised": 0, "unchanged": 63, "warnings": []}
    content = path.read_bytes()
    assert experiment.observe(cumulative).added == 0
    assert path.read_bytes() == content


def test_the_calendar_settles_an_ambiguous_date(path):
    experiment = start(path)
    assert experiment.observe(outcomes(0, experiment.assign().treatment).assign(date="09/01/2025")).added == 21


@pytest.mark.slow
def test_the_estimate_uses_revisions_and_the_replay_what_was_known(path):
    experiment = advance(start(path))
    panel, before = experiment.panel(), experiment.analyze(method="randomization", draws=99)
    # The revision turns the period upside down; a design that had seen it would have drawn otherwise.
    revised = report(1, sales=panel.outcomes[::-1, 1])
    assert experiment.observe(revised, revise=True).revised == 20
    after = experiment.analyze(method="randomization", draws=99)
    treated = panel.assignments[:, 1] == 1
    assert after.period_estimates[1] == pytest.approx(revised.sales[treated].mean() - revised.sales[~treated].mean())
    assert np.allclose(after.distances, before.distances)
    assert experiment.verify().ok
    kept = json.loads(experiment.export().earlier_values.dropna().iloc[0])
    assert kept[0]["value"] == panel.outcomes[0, 1]

    # Under no effect the replayed paths are those of the unrevised data; only period 1's outcomes differ.
    table = np.repeat(panel.outcomes[..., None], 2, axis=2)
    key = derived_key(0, 1)
    paths = srsb.simulate(
        srsb.Population.from_table(table, history=panel.history),
        "blocked-srsb",
        replications=99,
        seed=key,
        keep_paths=True,
    )
    latest, w = experiment.panel().outcomes, paths.assignments
    expected = ((w * latest).sum(1) / w.sum(1) - ((1 - w) * latest).sum(1) / (1 - w).sum(1)).mean(1)
    assert np.allclose(after.null_distribution, expected, atol=1e-2)


def test_a_silent_unit_does_not_strand_the_experiment(path):
    experiment = advance(start(path), 2)
    for period in range(2, PERIODS):
        experiment.observe(outcomes(period, experiment.assign(without_missing=True).treatment)[1:])
    result, table = experiment.analyze(), experiment.export().dropna(subset=["sales", "assigned_at"])
    means = table.groupby(["date", "treatment"]).sales.mean().unstack()
    assert result.estimate == pytest.approx((means[1] - means[0]).mean())
    assert result.excluded_units == ("geo-01",)
    assert any("'geo-01' did not report in 3" in message for message in result.warnings)
    assert experiment.verify().ok


@pytest.mark.slow
def test_secondary_metrics_and_early_analysis(path):
    experiment = start(path, metrics=["orders"])
    for period in range(3):
        treatment = experiment.assign().treatment
        experiment.observe(outcomes(period, treatment, orders=5 + 2 * treatment))
    with pytest.warns(srsb.SrsbWarning) as caught:
        assert experiment.analyze(metric="orders").estimate == pytest.approx(2)
    assert any("before the planned end: 3 of 5" in str(each.message) for each in caught)
    with pytest.raises(srsb.InputError, match="Unknown metric"):
        experiment.analyze(metric="visits")
    assert experiment.analyze(metric="orders", method="randomization").p_value == 0.001
    status = experiment.status()
    assert (status.assigned, status.next_step) == (3, "Next: assign period 2025-01-12.")
    assert np.allclose(status.to_frame().distance, experiment.analyze().distances, atol=1e-5)


@pytest.mark.parametrize(
    ("history", "options", "first"),
    [
        (["2025-01-31", "2025-02-28"], {}, "2025-03-31"),
        (["week 8", "week 9"], {}, "week 10"),
        (pd.bdate_range("2025-01-06", "2025-01-17"), {"skip_absent_periods": True}, "2025-01-20"),
        (["2025-01-01", "2025-01-02"], {"begin": "2025-02-01"}, "2025-02-01"),
        (["2025-01-01 21:10", "2025-01-01 23:59"], {"period_length": "2h"}, "2025-01-02 00:00:00"),
    ],
)
def test_the_calendar_continues_the_history(path, history, options, first):
    table = long_table(srsb.Panel(np.arange(4 * len(history)).reshape(4, -1), periods=list(history)))
    assert srsb.Experiment.start(path, table, periods=3, **options).status().next_period == first
