"""Periods begin where the schedule or an option says, and keep to the wall clock where they should."""

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb

UNITS = ["a", "b", "c", "d"]
ARMS = np.random.default_rng(1).random((4, 8)).argsort(0) < 2


def schedule_and_events(edges):
    """Three events in each window: in its first and last minutes, and in the middle. Treatment makes 10 into 11."""
    schedule, events = [], []
    for unit, arms in zip(UNITS, ARMS, strict=True):
        for start, stop, arm in zip(edges[:-1], edges[1:], arms, strict=True):
            schedule.append((unit, start, int(arm)))
            times = start + pd.Timedelta("2min"), start + (stop - start) / 2, stop - pd.Timedelta("2min")
            events += [(unit, time, 10 + arm) for time in times]
    return pd.DataFrame(schedule, columns=["geo", "time", "treatment"]), pd.DataFrame(
        events, columns=["geo", "time", "amount"]
    )


def assert_aligned(panel):
    assert np.array_equal(panel.outcomes, 3 * (10 + ARMS))


def edges(first, step, zone=None):
    return pd.date_range(first, periods=9, freq=step).tz_localize(zone)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (edges("2025-02-03 07:00", "2h"), {"period_length": "2h"}),
        (edges("2025-02-03 22:30", "5h"), {"period_length": "5h"}),
        (edges("2025-02-03 04:00", "1D"), {"period_length": "1D"}),
        (edges("2025-02-05", "7D"), {"period_length": "1W"}),
        (edges("2025-02-15 06:00", pd.DateOffset(months=1)), {"period_length": "1M"}),
        (edges("2025-02-01", pd.DateOffset(months=3)), {"period_length": "3M"}),
        (edges("2025-02-03", "1D", "Asia/Kolkata"), {"period_length": "1D"}),
        (edges("2025-03-27 04:00", "1D", "Europe/Berlin"), {"period_length": "1D", "timezone": "Europe/Berlin"}),
        (edges("2025-03-29 07:00", "6h", "Europe/Berlin"), {"period_length": "6h", "timezone": "Europe/Berlin"}),
        (edges("2025-10-25 12:00", "12h", "Europe/Berlin"), {"period_length": "12h", "timezone": "Europe/Berlin"}),
    ],
)
def test_periods_follow_the_schedule(times, options):
    schedule, events = schedule_and_events(times)
    panel = srsb.read_panel(events, assignments=schedule, **options)
    assert_aligned(panel)
    assert np.array_equal(panel.assignments, ARMS)


@pytest.mark.parametrize("seconds", [(1, 50), (-20, 20)])
def test_a_schedule_that_was_logged_a_little_early_or_late(seconds):
    schedule, events = schedule_and_events(edges("2025-02-03 07:00", "2h"))
    schedule["time"] += pd.to_timedelta(np.random.default_rng(0).integers(*seconds, len(schedule)), "s")
    assert_aligned(srsb.read_panel(events, assignments=schedule, period_length="2h"))


def test_an_irregular_schedule_is_refused_and_the_advice_works():
    schedule, events = schedule_and_events(edges("2025-03-27 04:00", "1D", "Europe/Berlin"))
    with pytest.raises(srsb.InputError, match=r"not a whole number of periods of 1D apart.*`timezone`"):
        srsb.read_panel(events, assignments=schedule, period_length="1D")
    with pytest.warns(srsb.SrsbWarning, match="within a period"):
        srsb.read_panel(events, assignments=schedule, period_length="1D", period_start="02:00", missing="zero")


@pytest.mark.parametrize(
    ("first", "length", "start"),
    [
        ("2025-02-03 04:00", "1D", "04:00"),
        ("2025-02-03 07:00", "2h", "7:00"),
        ("2025-02-05 04:00", "7D", "2025-01-01 04:00"),
    ],
)
def test_an_option_says_when_periods_begin(first, length, start):
    schedule, events = schedule_and_events(edges(first, length))
    panel = srsb.read_panel(events, period_length=length, period_start=start)
    assert_aligned(panel)
    assert first.startswith(str(panel.periods[0])[:16])
    if "D" in length:  # a schedule of plain dates names the days that begin on them
        dated = schedule.assign(time=schedule.time.dt.date)
        panel = srsb.read_panel(events, assignments=dated, period_length=length, period_start=start)
        assert np.array_equal(panel.assignments, ARMS)


def test_a_start_that_cannot_be_read():
    with pytest.raises(srsb.InputError, match="like 04:00"):
        srsb.read_panel(schedule_and_events(edges("2025-02-03", "1D"))[1], period_length="1D", period_start="25:00")


def test_the_note_on_a_partial_period_gives_the_local_time():
    times = pd.date_range("2025-03-03 00:05", "2025-03-04 17:25", freq="10min", tz="America/Chicago")
    events = pd.DataFrame({"geo": np.resize(["a", "b"], len(times)), "time": times, "amount": 1})
    notes = srsb.read_panel(events, period_length="12h", timezone="America/Chicago").notes
    assert any("the events end at 2025-03-04 17:25" in note for note in notes)


def opening_hours(first, days, hours):
    local = [day + pd.Timedelta(hours=hour) for day in pd.date_range(first, periods=days) for hour in hours]
    times = pd.DatetimeIndex(local).tz_localize("Europe/Berlin")
    rows = [(unit, time, 1.0 + at + time.hour) for time in times for at, unit in enumerate(UNITS)]
    return pd.DataFrame(rows, columns=["geo", "time", "sales"])


@pytest.mark.parametrize("first", ["2025-03-22", "2025-03-26", "2025-10-18"])
@pytest.mark.parametrize(("length", "hours"), [("1h", [11, 12]), ("1h", [11]), ("2h", [10, 12]), ("12h", [0, 12])])
def test_opening_hours_keep_to_the_wall_clock(tmp_path, first, length, hours):
    table = opening_hours(first, 11, hours)
    history, future = table[: 32 * len(hours)], table[32 * len(hours) :]
    reading = {"period_length": length, "timezone": "Europe/Berlin", "skip_absent_periods": True}
    experiment = srsb.Experiment.start(tmp_path / "e.srsb", history, periods=2, design="complete", **reading)
    experiment.extend(3 * len(hours) - 2)
    for time, rows in future.groupby("time"):
        assert experiment.assign(time.tz_localize(None) if time.hour else time).period == str(time)
        experiment.observe(rows)
    assert experiment.export().sales.tolist() == table.sales.tolist()


def test_a_live_day_from_four_o_clock(tmp_path):
    events = schedule_and_events(edges("2025-02-03 04:00", "1D"))[1]
    reading = {"period_length": "1D", "period_start": "04:00"}
    experiment = srsb.Experiment.start(tmp_path / "e.srsb", events, periods=2, until="2025-02-09", **reading)
    assert experiment.assign().period == "2025-02-10"
    experiment.observe(events[events.time > "2025-02-10 04:00"])
    assert experiment.export().amount.tolist() == (3 * (10 + ARMS.T)).ravel().tolist()
