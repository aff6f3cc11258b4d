import json
import re
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.live.store import record
from tests.helpers import ROOT, invoke, long_table
from tests.live.driving import FUTURE, HISTORY, MARKET, PERIODS, advance, outcomes, report, start

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "test.srsb"


def stored(experiment, period, column="sales"):
    return experiment.export().query(f"date == '{FUTURE.periods[period]}'")[column].to_numpy(float, copy=True)


def gap(values, arms):
    return values[arms == 1].mean() - values[arms == 0].mean()


def test_one_silent_day_is_filled_for_the_next_draw_and_for_the_estimate(path):
    experiment, largest = advance(start(path, design="srsb"), 2), int(FUTURE.outcomes[:, 0].argmax())
    arms = experiment.assign().treatment
    receipt = experiment.observe(outcomes(2, arms).drop(largest))
    assert f"Still missing: 'sales' of period 2025-01-11 for '{MARKET.units[largest]}'" in receipt.summary()
    following = experiment.assign(without_missing=True)
    before, values = stored(experiment, 1), stored(experiment, 2)
    values[largest] = before[largest] * np.nansum(values) / np.delete(before, largest).sum()
    assert following.distance == pytest.approx(
        gap(values, following.treatment) ** 2 * 110 / 21 / values.var(), abs=1e-6
    )
    experiment.observe(outcomes(3, following.treatment))
    result = advance(experiment).analyze()
    assert result.period_estimates[2] == pytest.approx(gap(values, arms))
    for notes in (result.warnings, experiment.status().notes):
        assert any(note.startswith("Filled 1 value") and MARKET.units[largest] in note for note in notes)
    assert experiment.verify().ok


def test_after_a_lost_day_the_day_before_is_balanced(path):
    experiment = advance(start(path, design="srsb"), 2)
    experiment.assign()
    following, values = experiment.assign(FUTURE.periods[3], without_missing=True), stored(experiment, 1)
    assert following.distance == pytest.approx(
        gap(values, following.treatment) ** 2 * 110 / 21 / values.var(), abs=1e-6
    )
    experiment.observe(outcomes(3, following.treatment))
    assert "Left out the periods '2025-01-11'" in experiment.status().notes[0]


@pytest.mark.parametrize("drawn", [False, True])
def test_a_skipped_period_and_its_carryover_are_left_out(path, drawn):
    experiment = advance(start(path, carryover=1), 2)
    if drawn:
        experiment.assign()
        experiment.skip(FUTURE.periods[2])
    else:
        refused = invoke("assign", path, "--period", FUTURE.periods[3]).stderr
        assert invoke("skip", path, "--before", re.search("--before '(.*)'", refused)[1]).exit_code == 0
    with pytest.raises(srsb.InputError, match="was skipped"):
        experiment.assign(FUTURE.periods[2])
    result = advance(experiment).analyze(method="randomization", draws=99)
    assert np.isfinite(result.period_estimates).tolist() == [False, True, False, False, True]
    assert (result.verdict.kind, stored(experiment, 2, "treatment").any()) == ("fixed", False)
    assert experiment.verify().ok
    assert not any("was empty" in message for message in result.warnings)


def test_the_exact_test_replays_a_skip():
    """With 4 units and nothing to balance, the paths can be listed: the skipped period adds no variance."""
    outcomes = np.array([[1.0, 500, 2], [2, -500, 3], [4, 300, 5], [8, 0, 9]])
    assignments = np.array([[1, 1, 0], [1, 1, 1], [0, 0, 1], [0, 0, 0]])
    panel = srsb.Panel(outcomes, assignments, skipped=[False, True, False])
    replayed = srsb.randomization_test(panel, "complete", draws=2000).null_distribution
    assert set(replayed.round(3)) == {
        (a + b) / 2 for a in (-4.5, -2.5, -1.5, 1.5, 2.5, 4.5) for b in (-4.5, -2.5, -1.5, 1.5, 2.5, 4.5)
    }


def test_after_stop_or_extend_the_verdict_is_sequential(path):
    experiment = start(path, periods=2)
    assert experiment.extend(1).periods == 3  # before any period has run, this is still the plan
    assert advance(experiment, 3).analyze().verdict.kind == "fixed"
    assert experiment.extend(2).next_period == str(FUTURE.periods[3])
    assert advance(experiment, 4).stop().to_dict() | {"stopped": True, "periods": 4} == experiment.stop().to_dict()
    with pytest.raises(srsb.InputError, match="was stopped"):
        experiment.assign(FUTURE.periods[4])
    result = experiment.analyze()
    assert (result.verdict.kind, result.verdict.interval, result.horizon) == (
        "sequential",
        result.sequential_interval,
        3,
    )
    assert any("stopped after 4" in message for message in result.warnings)
    assert experiment.verify().ok


def test_a_treatment_that_was_not_applied_is_stored(path):
    experiment = advance(start(path), 1)
    arms = experiment.assign().treatment
    applied = np.r_[1 - arms[:3], arms[3:]]
    table = outcomes(1, applied).assign(treatment=applied)
    assert "contradicts the assignment for 3 units" in experiment.observe(table).warnings[0]
    result = experiment.analyze()
    assert result.compliance == experiment.status().compliance == 18 / 21
    assert result.period_estimates[1] == pytest.approx(gap(table.sales, arms))
    assert "85.7% of unit-periods complied" in result.headline()
    assert stored(experiment, 1, "treatment_applied").tolist() == applied.tolist()
    receipt = experiment.observe(table.assign(treatment=arms))
    assert (receipt.added, receipt.revised, receipt.unchanged, experiment.status().compliance) == (0, 0, 21, 1)


def test_parts_of_a_table_add_up_once(path):
    experiment = start(path)
    experiment.assign()
    morning, evening = report(0, sales=np.arange(21.0)), report(0, sales=100.0)
    for _ in range(2):
        experiment.observe(morning, part=True)
    with pytest.raises(srsb.InputError, match="still open"):
        experiment.assign()
    with pytest.raises(srsb.InputError, match="for the last, `final=True`"):
        experiment.observe(evening)
    for table, how in ((evening, "final"), (evening, "final"), (morning, "part")):
        experiment.observe(table, **{how: True})
    assert stored(experiment, 0).tolist() == list(range(100, 121))
    assert experiment.assign().new


@pytest.mark.parametrize("aggregate", ["sum", "mean", "count"])
def test_events_show_by_their_times_that_they_are_a_part(path, aggregate):
    random = np.random.default_rng(0)
    times = pd.Timestamp("2025-01-06") + pd.to_timedelta(random.integers(4 * 86400, size=4000), "s")
    events = pd.DataFrame(
        {"geo": random.choice(MARKET.units, 4000), "date": times, "sales": random.lognormal(size=4000)}
    )
    history, day = events.query("date < '2025-01-09'"), events.query("date >= '2025-01-09'")
    experiment = srsb.Experiment.start(
        path, history, periods=3, outcome="sales", period_length="1D", aggregate=aggregate
    )
    experiment.assign()
    hours = day.date.dt.hour
    for part in (day[hours < 6], day[hours < 9], day[hours >= 18], day[hours < 9]):
        assert "still open" in experiment.observe(part).summary()
    with pytest.raises(srsb.InputError, match="overlap in time"):
        experiment.observe(day[hours.between(7, 17)], revise=True)
    for part in (day[hours.between(9, 17)], day[hours >= 18], day):
        assert not experiment.observe(part).missing
    assert stored(experiment, 0) == pytest.approx(day.groupby("geo").sales.agg(aggregate).to_numpy())
    assert experiment.assign().new
    assert experiment.verify().ok


def test_an_export_that_is_cut_short_is_not_stored_as_zeros(path):
    experiment = start(path, missing="zero")
    table = outcomes(0, experiment.assign().treatment)
    with pytest.raises(srsb.InputError, match=r"cut short: 18 units.*missing='error'.*confirm_zeros=True"):
        experiment.observe(table[:3])
    assert experiment.observe(table[:3], missing="error").added == 3
    smallest = table.sales[3:].idxmin()
    assert not experiment.observe(table.drop(smallest)).missing  # the start's option holds
    assert stored(experiment, 0)[smallest] == 0
    assert experiment.observe(outcomes(1, experiment.assign().treatment)[:3], confirm_zeros=True).added == 21


def test_a_retired_unit_is_not_waited_for(path):
    experiment = advance(start(path), 2)
    assert invoke("retire", path, "GEO-01").exit_code == 0
    for period in range(2, PERIODS):
        assert not experiment.observe(outcomes(period, experiment.assign().treatment)[1:]).missing
    result = experiment.analyze()
    assert result.period_estimates[3] == pytest.approx(
        gap(stored(experiment, 3)[1:], stored(experiment, 3, "treatment")[1:])
    )
    assert any("'geo-01' is retired, and left out from 2025-01-11" in message for message in result.warnings)
    assert experiment.verify().ok


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"arms": ["old", "low", "high"]}, {"shares": (0.75, 0.25), "blocked": True}, {"hold": 2, "blocked": True}],
)
def test_arms_strata_holds_and_ratios_draw_what_the_engine_draws(path, options):
    design, visits = srsb.Design(acceptance=0.1, **options), np.round(MARKET.outcomes**0.7)
    table = long_table(MARKET, visits=visits, cohort=np.repeat(list("ab") * 10 + ["a"], HISTORY + PERIODS))
    reading = {"denominator": "visits", "strata": "cohort"}
    experiment = srsb.Experiment.start(
        path, table, periods=PERIODS, design=design, seed=3, until=MARKET.periods[HISTORY - 1], **reading
    )
    for period in FUTURE.periods:
        experiment.assign(period)
        experiment.observe(table[table.date == period])
    population = srsb.Population.from_panel(srsb.read_panel(table, **reading).window(HISTORY))
    run = srsb.simulate(population, design, replications=1, seed=3, keep_paths=True, independent=True)
    assert np.array_equal(experiment.panel().assignments, run.assignments[0])
    result = experiment.analyze(method="randomization", draws=99)
    assert result.estimate == pytest.approx(run.estimates[0], abs=1e-5)
    assert experiment.verify().ok


def test_format_1_migrates_with_its_first_write_or_not_at_all(tmp_path, monkeypatch):
    experiment = srsb.Experiment(shutil.copy(FIXTURES / "experiment-format-1.srsb", tmp_path))
    content, before = experiment.path.read_bytes(), experiment.export()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(record, "digest", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        experiment.extend(2)
    assert experiment.path.read_bytes() == content
    periods = experiment.status().periods
    assert experiment.extend(2).periods == periods + 2
    experiment.skip()
    assert experiment.stop().stopped
    with closing(sqlite3.connect(experiment.path)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (2,)
    assert experiment.export()[before.columns].dropna(subset="sales").equals(before.dropna(subset="sales"))
    assert experiment.verify().ok


def test_format_2_opens_whole_and_an_edited_event_shows(tmp_path):
    experiment = srsb.Experiment(shutil.copy(FIXTURES / "experiment-format-2.srsb", tmp_path))
    expected = json.loads((FIXTURES / "experiment-format-2.json").read_text())
    assert experiment.analyze().estimate == pytest.approx(expected["estimate"])
    assert experiment.export().sales.sum() == pytest.approx(expected["sales"])
    assert experiment.verify().ok
    with closing(sqlite3.connect(experiment.path)) as connection:
        connection.executescript("DELETE FROM events WHERE kind = 'skip'")
    assert not experiment.verify().ok


def test_a_ratio_waits_for_a_busy_unit_and_not_for_one_that_is_often_empty(path):
    orders = np.full(MARKET.outcomes.shape, 40.0)
    orders[1], orders[2] = np.arange(HISTORY + PERIODS) % 2, 2
    table = long_table(MARKET, orders=orders, sales=30 * orders)
    experiment = srsb.Experiment.start(path, table, periods=2, denominator="orders", until=MARKET.periods[HISTORY - 1])
    experiment.assign()
    receipt = experiment.observe(table[table.date == FUTURE.periods[0]][3:])
    assert stored(experiment, 0, "orders")[:4] == pytest.approx([np.nan, 0, 0, 40], nan_ok=True)
    assert "'geo-01'" in receipt.missing[0]
