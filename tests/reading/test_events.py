import datetime

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb


def every(step, start, end):
    """One event of size 1 for each of two units, at regular moments in UTC."""
    times = pd.date_range(start, end, freq=step, tz="UTC", inclusive="left")
    return pd.DataFrame({"geo": np.repeat(["a", "b"], len(times)), "time": times.append(times), "sales": 1.0})


@pytest.mark.parametrize("aggregate", ["sum", "mean", "count"])
@pytest.mark.parametrize(("length", "rows"), [("2h", 60_000), ("1D", 3000)])
def test_events_add_up_as_in_pandas(tmp_path, aggregate, length, rows):
    random = np.random.default_rng(0)
    times = pd.Timestamp("2025-05-05") + pd.to_timedelta(random.integers(6 * 86400, size=rows), "s")
    events = pd.DataFrame({"geo": random.integers(3, size=rows), "time": times, "sales": random.random(rows)})
    events.to_csv(tmp_path / "log.csv", index=False)
    panel = srsb.read_panel(tmp_path / "log.csv", period_length=length, aggregate=aggregate, washover="20min")
    kept = events[events.time - events.time.dt.floor(length) >= pd.Timedelta("20min")]
    expected = kept.groupby(["geo", kept.time.dt.floor(length)]).sales.agg(aggregate).unstack()
    assert np.allclose(panel.outcomes, expected, rtol=1e-12)
    assert list(map(pd.Timestamp, panel.periods)) == list(expected.columns)


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [("03-28 23:00", "03-31 22:00", [24, 23, 24]), ("10-24 22:00", "10-27 23:00", [24, 25, 24])],
)
def test_days_follow_the_local_clock_and_hours_stay_equal(start, end, hours):
    events = every("30min", f"2025-{start}", f"2025-{end}")
    written = events.assign(time=events.time.dt.tz_convert("Europe/Paris").map(pd.Timestamp.isoformat))
    for table in (events, written):
        days = srsb.read_panel(table, period_length="1D", timezone="Europe/Paris", washover="1h")
        assert days.outcomes[0].tolist() == [2 * (count - 1) for count in hours]
        hourly = srsb.read_panel(table, period_length="1h", timezone="Europe/Paris")
        assert hourly.outcomes[0].tolist() == [2] * sum(hours)


def test_a_local_time_that_happens_twice_is_refused():
    events = pd.DataFrame({"geo": ["a", "b"], "time": ["2025-10-26 02:30"] * 2, "sales": 1})
    with pytest.raises(srsb.InputError, match="skipped or repeated"):
        srsb.read_panel(events, period_length="1h", timezone="Europe/Paris")
    assert srsb.read_panel(events, period_length="1D", timezone="Europe/Paris").outcomes.sum() == 2


def test_weeks_start_on_monday_and_part_weeks_are_noted():
    panel = srsb.read_panel(every("1D", "2025-01-01", "2025-01-13"), period_length="1W")
    assert panel.periods == (datetime.date(2024, 12, 30), datetime.date(2025, 1, 6))
    assert panel.outcomes[0].tolist() == [5, 7]
    assert any("only some days" in note for note in panel.notes)


def test_a_period_without_events_is_a_gap():
    events = every("1D", "2025-01-01", "2025-01-04").drop(1)
    with pytest.raises(srsb.InputError, match="'a in 2025-01-02'"):
        srsb.read_panel(events, period_length="1D")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period_length": "1 fortnight"}, "Write it like 30min"),
        ({"period_length": "1h", "washover": "1h"}, "leaves nothing"),
        ({"period_length": "1h", "timezone": "Paris"}, "Unknown time zone"),
        ({"period_length": "1s"}, "The limits are"),
        ({"washover": "1h"}, "Give `period_length`"),
        ({"period_lenght": "1h"}, "Unknown option"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.read_panel(every("1D", "2025-01-01", "2025-01-04"), **options)


@pytest.mark.parametrize("weekdays", [[6], [0, 1, 2, 3, 4], [2, 3, 4]])
def test_a_week_is_partial_only_if_it_lacks_days_that_the_others_have(weekdays):
    days = [day for day in pd.date_range("2025-01-06", periods=70) if day.weekday() in weekdays]
    table = pd.DataFrame([(geo, day, 1.0) for day in days for geo in "aabb"], columns=["geo", "date", "sales"])
    assert "partial" not in " ".join(srsb.read_panel(table, period_length="1W").notes)
    cut_short = srsb.read_panel(table[:-4], period_length="1W")
    assert ("last period, 2025-03-10, looks partial" in " ".join(cut_short.notes)) == (len(weekdays) > 1)


@pytest.mark.parametrize("ends", [("start_time", "end_time"), ("valid_from", "valid_to"), ("Start", "End")])
@pytest.mark.parametrize("time", ["ts", "end_time"])
def test_a_schedule_with_ends_is_read_by_its_starts(ends, time):
    starts = pd.date_range("2025-03-03", periods=6, freq="2h").repeat(2)
    arms = [0, 1, 1, 0, 1, 0, 0, 1, 0, 1, 1, 0]
    schedule = pd.DataFrame({"city": ["a", "b"] * 6, "variant": arms, "test": "fees"})
    schedule = schedule.assign(**dict(zip(ends, (starts, starts + pd.Timedelta("2h")), strict=True)))
    rides = pd.DataFrame({"city": schedule.city, time: starts + pd.Timedelta("7min"), "fare": 20.0})
    panel = srsb.read_panel(rides, period=time, period_length="2h", assignments=schedule)
    assert panel.assignments.T.ravel().tolist() == arms
