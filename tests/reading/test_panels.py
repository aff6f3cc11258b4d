"""Ambiguity, gaps, columns and limits."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb


@pytest.fixture
def read(tmp_path):
    def from_lines(lines, header="geo,date,sales", **options):
        (tmp_path / "table.csv").write_text("\n".join([header, *lines.split()]), encoding="utf-8")
        return srsb.read_panel(tmp_path / "table.csv", **options)

    return from_lines


def test_an_ambiguous_date_needs_its_order(read):
    lines = "a,03/04/2025,1 b,03/04/2025,2 a,04/04/2025,3 b,04/04/2025,4"
    with pytest.raises(srsb.InputError, match=r"2025-04-03 or 2025-03-04.*date_order="):
        read(lines)
    assert read(lines, date_order="dmy").periods[0] == datetime.date(2025, 4, 3)
    assert read(lines, date_order="mdy").periods[0] == datetime.date(2025, 3, 4)


@pytest.mark.parametrize(("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_an_ambiguous_number_needs_its_mark(read, cell, point, comma):
    lines, header = f"a;1;{cell} b;1;5", "geo;date;sales"
    with pytest.raises(srsb.InputError, match="decimal="):
        read(lines, header)
    assert read(lines, header, decimal=".").outcomes[0, 0] == point
    assert read(lines, header, decimal=",").outcomes[0, 0] == comma
    assert read(f"{lines} c;1;2,5", header).outcomes[0, 0] == comma


@pytest.mark.parametrize(
    "labels",
    [(9, 10, 11), ("week9", "week10", "week11"), ("2024-12", "2025-01", "2025-02"), ("2024Q4", "2025Q1", "2025Q2")],
)
def test_periods_come_in_time_order(read, labels):
    lines = " ".join(f"{unit},{labels[t]},{t}" for t in (1, 2, 0) for unit in "ab")
    assert read(lines).outcomes.tolist() == [[0, 1, 2]] * 2


def test_guesses_are_announced_and_doubt_is_not_resolved(read):
    with pytest.warns(srsb.SrsbWarning):
        panel = read("a,1,5,7 b,1,6,8", "Store_ID,Week,Revenue,cost")
    assert panel.columns[:3] == ("Store_ID", "Week", "Revenue")
    assert "Took 'Revenue' as the outcome column." in panel.notes
    with pytest.raises(srsb.InputError, match="Give `outcome`"):
        read("a,1,5,7 b,1,6,8", "geo,week,revenue,orders")


def test_gaps_are_never_filled_silently(read):
    lines = "a,1,1 a,2,2 b,1,3 b,2,4 c,1,5 d,1,NA d,2,8"
    with pytest.raises(srsb.InputError, match=r"2 gaps.*'c in 2', 'd in 1'.*missing='zero'.*missing='drop-units'"):
        read(lines)
    filled, dropped = read(lines, missing="zero"), read(lines, missing="drop-units")
    assert filled.outcomes.tolist() == [[1, 2], [3, 4], [5, 0], [0, 8]]
    assert "Filled 2 gaps with zero." in filled.notes
    assert dropped.units == ("a", "b")
    assert "Dropped 2 units with gaps: 'c', 'd'." in dropped.notes


def test_a_period_that_is_absent_for_all_units_is_noticed(read):
    lines = " ".join(f"{unit},2025-01-0{day},{day}" for unit in "ab" for day in (1, 2, 4))
    with pytest.raises(srsb.InputError, match="absent for all units, such as '2025-01-03'"):
        read(lines)
    assert read(lines, missing="zero").outcomes[0].tolist() == [1, 2, 0, 4]
    assert read(lines, skip_absent_periods=True).outcomes[0].tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a,1,1 b,1,2 a,1,1", "duplicates.*'a in 1'"),
        ("a,1,1 b,1,2 Total,1,4", "'Total' looks like a row of totals"),
        ("a,1,1 b,1,2 c,1,3 d,1,5 Everywhere,1,11", "'Everywhere' looks like a row of totals"),
        ("a,1,1 ,2,2 b,1,2 ,2,3", "no unit or no period"),
        ("a,1,1 a,2,2", "at least 2 units"),
    ],
)
def test_tables_that_are_no_panel_are_refused(read, lines, message):
    with pytest.raises(srsb.InputError, match=message):
        read(lines)


@pytest.mark.parametrize(("off", "on"), [(0, 1), ("FALSE", "True"), ("control", "Treatment")])
def test_treatments_and_covariates(read, off, on):
    lines, header = f"a,1,5,{on},7 b,1,6,{off},8", "geo,date,sales,arm,cost"
    panel = read(lines, header, treatment="arm", covariates=["cost"])
    assert panel.assignments.tolist() == [[1], [0]]
    assert panel.covariates.tolist() == [[[7]], [[8]]]
    with pytest.raises(srsb.InputError, match="Write 0/1"):
        read(f"{lines} c,1,5,B,9", header, treatment="arm")
    with pytest.raises(srsb.InputError, match="treatment is missing"):
        read(f"{lines} c,1,5,,9", header, treatment="arm", missing="zero")


@pytest.mark.parametrize("rows", [200_000, 5000])
def test_raw_timestamps_are_refused_before_a_panel_is_allocated(rows):
    random = np.random.default_rng(0)
    times = np.datetime64("2025-01-01") + random.choice(10**7, rows, replace=False).astype("timedelta64[s]")
    events = pd.DataFrame({"geo": random.integers(5000, size=rows), "time": times, "sales": 1.0})
    tracemalloc.start()
    with pytest.raises(srsb.InputError, match=r"The limits are.*`period_length`"):
        srsb.read_panel(events, missing="zero")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * 2**20
