"""Ordinary tables that are easy to misread. Where an error advises a remedy, the test follows it."""

import datetime
import io
import re
import uuid
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import srsb_jax as srsb
from srsb_jax.reading.formats import quotes, sources
from tests.helpers import invoke, long_table

MARKET = srsb.populations.marketplace(6, 16)
TABLE = long_table(MARKET)
MONDAY = datetime.date(2025, 1, 6)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def noted(panel, pattern):
    return any(re.search(pattern, note) for note in panel.notes)


def refused(source, pattern, **options):
    with pytest.raises(srsb.InputError, match=pattern) as caught:
        srsb.read_panel(source, **options)
    return str(caught.value)


def assert_market(panel, periods=MARKET.periods, units=MARKET.units):
    assert (panel.units, panel.periods) == (tuple(units), tuple(periods))
    assert np.array_equal(panel.outcomes, MARKET.outcomes)


def labelled(labels):
    return TABLE.assign(date=list(labels) * len(MARKET.units))


def steps(first, days):
    return [first + datetime.timedelta(days * step) for step in range(len(MARKET.periods))]


def workbook(rows, edit=lambda book: None):
    book, content = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(list(row))
    edit(book)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("closed_later", [False, True])
def test_an_unclosed_quote_names_its_row(saved, closed_later):
    lines = TABLE.assign(note="x").to_csv(index=False).splitlines()
    lines[40] = lines[40][:-1] + '"5 inch'
    lines[70] += '"' * closed_later
    refused(saved("\n".join(lines)), "Row 41 .* Remove that quote")
    lines[40] = lines[40].replace('"', "")
    assert_market(srsb.read_panel(saved("\n".join(lines))))


@pytest.mark.parametrize("note", ['two\nlines, one "quote"', 'one line, one "quote"', "two\rlines, no quote"])
@pytest.mark.parametrize("piece", [7, 100, 2**22])
def test_a_quoted_cell_stays_whole_wherever_the_file_is_cut_for_reading(saved, monkeypatch, note, piece):
    monkeypatch.setattr(quotes, "_PIECE_BYTES", piece)
    assert_market(srsb.read_panel(saved(TABLE.assign(note=note))))


@pytest.mark.parametrize("form", ["%G%V", "%G-%V", "%G-W%V", "%G-W%V-1", "%GW%V"])
def test_weeks_go_on_into_the_next_year(saved, tmp_path, form):
    mondays = steps(datetime.date(2024, 9, 9), 7)
    path = saved(labelled(day.strftime(form) for day in mondays))
    assert_market(srsb.read_panel(path), mondays)
    experiment, week = srsb.Experiment.start(tmp_path / "e", path, periods=3), datetime.date(2024, 12, 30)
    assert experiment.assign(week.strftime(form)).period == str(week)
    first = pd.DataFrame({"geo": MARKET.units, "date": week.strftime(form), "sales": 1.0})
    assert experiment.observe(saved(first, "first.csv")).added == 6


def test_a_code_that_could_be_weeks_or_months_says_which(saved):
    table = labelled(202501 + np.arange(16)).query("date <= 202510")
    assert noted(srsb.read_panel(table), "as months.*period_format='week'")
    for weeks in (
        srsb.read_panel(table, period_format="week"),
        srsb.read_panel(table.rename(columns={"date": "week"})),
    ):
        assert weeks.periods[:2] == (datetime.date(2024, 12, 30), MONDAY)
    assert srsb.read_panel(table, period_format="number").periods[0] == 202501


@pytest.mark.parametrize(
    ("write", "note"),
    [
        (lambda day: day.strftime("%y/%m/%d"), "year first"),
        (lambda day: (day - datetime.date(1899, 12, 30)).days, "day numbers"),
        (lambda day: int(pd.Timestamp(day).timestamp()), "Unix time"),
        (lambda day: int(pd.Timestamp(day).timestamp()) * 1000, "Unix time"),
        (lambda day: day.strftime("%G-W%V-%u"), "Took"),
        (lambda day: str(day).translate({48 + digit: 0xFF10 + digit for digit in range(10)}), "Took"),
    ],
)
def test_coded_dates(saved, write, note):
    panel = srsb.read_panel(saved(labelled(map(write, MARKET.periods))))
    assert_market(panel)
    assert noted(panel, note)


def test_months_by_name(saved):
    months = pd.date_range("2023-01-01", periods=16, freq="MS")
    assert_market(srsb.read_panel(saved(labelled(months.strftime("%b-%y")))), months.date)


@pytest.mark.parametrize("period", [None, "week", "year,week", ["week", "year"]])
def test_year_and_week_are_read_together(period):
    mondays = steps(datetime.date(2024, 11, 4), 7)
    years, weeks, _ = zip(*(day.isocalendar() for day in mondays), strict=True)
    table = TABLE.drop(columns="date").assign(year=years * 6, week=weeks * 6)
    assert_market(srsb.read_panel(table, period=period), mondays)


@pytest.mark.parametrize("names", [MARKET.units, ["101", "102", "103", "104", "105", "106"], list("ABCDEF")])
@pytest.mark.parametrize("header", ["date", "week_start", ""])
def test_a_column_for_each_unit(saved, names, header):
    wide = pd.DataFrame(MARKET.outcomes.T, pd.Index(MARKET.periods, name=header), names)
    assert_market(srsb.read_panel(saved(wide.to_csv())), units=names)


@pytest.mark.parametrize("function", ["mean", "sum", "median"])
@pytest.mark.parametrize("axes", [("geo", "date"), ("date", "geo")])
def test_margins_are_left_out(saved, function, axes):
    pivot = TABLE.pivot_table("sales", *axes, aggfunc=function, margins=True)
    assert_market(srsb.read_panel(saved(pivot.to_csv())))


def test_a_doubtful_margin_can_be_excluded():
    table = pd.concat([TABLE, TABLE.query("geo == 'geo-1'").assign(geo="Total")])
    refused(table, "Leave it out with `exclude`")
    assert_market(srsb.read_panel(table, exclude="Total"))


def events(count=3000, days=6, seed=0):
    random = np.random.default_rng(seed)
    times = pd.Timestamp(MONDAY) + pd.to_timedelta(np.sort(random.integers(days * 86400, size=count)), "s")
    return pd.DataFrame({"geo": random.choice(list("abcd"), count), "time": times, "sales": random.gamma(9, 3, count)})


@pytest.mark.parametrize(
    ("kept", "option"), [("time < '2025-01-11 03:00'", "until"), ("time > '2025-01-06 20:00'", "since")]
)
def test_a_partial_period_is_noted_and_can_be_left_out(kept, option):
    whole, table = srsb.read_panel(events(), period_length="1D"), events().query(kept)
    assert not noted(whole, "partial")
    bound = re.search(f"partial.*{option}='(.*)'", " ".join(srsb.read_panel(table, period_length="1D").notes))[1]
    panel = srsb.read_panel(table, period_length="1D", **{option: bound})
    assert np.allclose(panel.outcomes, whole.outcomes[:, :-1] if option == "until" else whole.outcomes[:, 1:])
    assert not noted(panel, "partial")


@pytest.mark.parametrize("missing", ["error", "zero"])
def test_a_cell_without_events_has_no_mean(missing):
    table = events(600)
    panel = srsb.read_panel(table, period_length="2h", aggregate="mean", missing=missing, skip_absent_periods=True)
    means = table.groupby(["geo", table.time.dt.floor("2h")]).sales.mean().unstack().to_numpy()
    assert np.array_equal(panel.counts > 0, ~np.isnan(means))
    assert np.allclose(panel.outcomes[panel.counts > 0], means[panel.counts > 0])
    assert np.isclose((panel.outcomes * panel.counts).sum(), table.sales.sum())
    assert panel.outcomes.min() > 0


def test_blank_events_are_passed_over_as_in_sql():
    table = events(300)
    table.loc[::7, "sales"] = np.nan
    panel, counts = (srsb.read_panel(table, period_length="1D", aggregate=kind) for kind in ("mean", "count"))
    assert np.allclose(panel.outcomes, table.groupby(["geo", table.time.dt.date]).sales.mean().unstack())
    assert noted(panel, "Passed over 43 events")
    assert counts.outcomes.sum() == 300
    assert noted(counts, "also those with blank")


@pytest.mark.parametrize(
    ("options", "frequency"),
    [({"period_length": "1W", "week_start": "sun"}, "W-SAT"), ({"period_length": "1M"}, "M")],
)
def test_weeks_from_any_day_and_months(options, frequency):
    table = events(days=100)
    expected = table.groupby(["geo", table.time.dt.to_period(frequency)]).sales.sum().unstack()
    panel = srsb.read_panel(table, **options)
    assert np.allclose(panel.outcomes, expected)
    assert list(panel.periods) == list(expected.columns.start_time.date)


def test_events_take_their_treatment_from_a_table():
    table, days = events(60), pd.date_range(MONDAY, periods=6).date
    arms = pd.DataFrame([(geo, day, (at + day.day) % 2) for at, geo in enumerate("abcd") for day in days])
    arms.columns = ["geo", "date", "arm"]
    table = table.assign(date=table.time.dt.date).merge(arms).drop(columns="date")
    options = {"period_length": "1D", "missing": "zero", "outcome": "sales"}
    assert "Add" not in refused(table, "as `assignments`", treatment="arm", **options)
    for treatment in (None, "arm"):
        panel = srsb.read_panel(table, assignments=arms, treatment=treatment, **options)
        assert np.array_equal(panel.assignments.ravel(), arms.arm)
        assert panel.outcomes.sum() == pytest.approx(table.sales.sum())
    refused(table, "lacks 1 unit-period, such as 'b in 2025-01-07'", assignments=arms.drop(7), **options)


@pytest.mark.parametrize("other", ["NEW YORK", "New\u00a0York", "New  York", "New\tYork", "New York\u200b"])
def test_spellings_of_a_name_are_one_unit(other):
    names = [*MARKET.units[:5], "New York"]
    table = TABLE.assign(geo=np.repeat(names, 16))
    table.loc[91:, "geo"] = other
    panel = srsb.read_panel(table, missing="zero")
    assert np.array_equal(panel.outcomes[panel.units.index("New York")], MARKET.outcomes[5])
    assert len(panel.units) == 6
    assert noted(panel, "as one unit.*exact_names=True")
    assert len(srsb.read_panel(table, missing="zero", exact_names=True).units) == 7


def test_names_are_as_they_are_shown(saved):
    def stored(names):
        columns = {"geo": names, "date": [1, 1], "sales": [3.0, 4.0], "clock": pa.array([1, 2], pa.time64("ns"))}
        parquet.write_table(pa.table(columns), path := saved("", "table.parquet"))
        return srsb.read_panel(path).units

    assert stored([b"a", b"b"]) == ("a", "b")
    assert stored([1.1, 2.0]) == ("1.1", "2")
    ids = [uuid.UUID(int=1), uuid.UUID(int=2)]
    frame = pd.DataFrame({"geo": ids, "date": 1, "sales": [3.0, 4.0], "band": pd.cut([1, 5], 2)})
    assert srsb.read_panel(frame).units == tuple(map(str, ids))

    def padded(book):
        book.active["A2"].number_format = "000"

    rows = [("geo", "date", "sales"), (7, 1, 3.0), (1.1, 1, 4.0), ("x", 1, 5.0)]
    assert set(srsb.read_panel(saved(workbook(rows, padded), "table.xlsx")).units) == {"007", "1.1", "x"}


def test_workbooks(saved):
    rows = [tuple(TABLE), *TABLE.itertuples(index=False)]
    formulas = [*rows[:-1], (*rows[-1][:2], "=1+1")]
    assert "--missing" not in refused(saved(workbook(formulas), "table.xlsx"), "1 formula whose values")

    def hidden(book):
        sheet = book.create_sheet("lookup")
        sheet.append(["a", "b"])
        sheet.sheet_state = "hidden"

    content, changed = zipfile.ZipFile(io.BytesIO(workbook(rows, hidden))), io.BytesIO()
    with zipfile.ZipFile(changed, "w") as copy:
        for name in content.namelist():
            copy.writestr(name, content.read(name).replace(b"</fills>", b"<fill/></fills>"))
    assert_market(srsb.read_panel(saved(changed.getvalue(), "table.xlsx")))


HOURS = [datetime.datetime(2025, 3, 30) + datetime.timedelta(hours=hour) for hour in range(16)]
MIXED = {
    "a date, then times": [HOURS[0].date(), *HOURS[1:]],
    "a day number": [45663, *MARKET.periods[1:]],
    "offsets": [
        moment.to_pydatetime()
        for moment in map(pd.Timestamp, pd.DatetimeIndex(HOURS, tz="UTC").tz_convert("Europe/Paris").map(str))
    ],
    "drift": [hour + datetime.timedelta(milliseconds=place % 3 - 1) for place, hour in enumerate(HOURS)],
}


@pytest.mark.parametrize("kind", MIXED)
def test_mixed_cells_read_as_their_text_does(saved, kind):
    table = TABLE.assign(date=pd.Series(MIXED[kind] * 6, dtype=object))
    panel = srsb.read_panel(table)
    assert_market(panel, srsb.read_panel(saved(table)).periods)
    assert len(set(np.diff(panel.periods))) == 1


def in_polars(table):
    return pytest.importorskip("polars").from_pandas(table)


@pytest.mark.parametrize(
    "convert",
    [
        in_polars,
        lambda table: in_polars(table).lazy(),
        lambda table: in_polars(table).cast({"geo": pytest.importorskip("polars").Categorical}),
        pa.Table.from_pandas,
        lambda table: pytest.importorskip("duckdb").from_arrow(pa.Table.from_pandas(table)),
    ],
)
def test_frames_of_other_libraries(tmp_path, convert):
    assert_market(srsb.read_panel(convert(TABLE)))
    experiment = srsb.Experiment.start(tmp_path / "e", convert(TABLE), periods=2)
    arms = experiment.assign().to_frame()
    assert experiment.observe(convert(arms.assign(sales=1.0))).added == 6
    panel = srsb.read_panel(arms.drop(columns="treatment").assign(sales=1.0), assignments=convert(arms))
    assert np.array_equal(panel.assignments[:, 0], arms.treatment)


def test_other_labels_of_the_arms():
    table = TABLE.assign(arm=np.tile(["B", "A"], 48))
    refused(table, "`treated`", treatment="arm")
    assert np.array_equal(srsb.read_panel(table, treatment="arm", treated="B").assignments.ravel(), table.arm == "B")
    refused(table, "one of 'B', 'A'", treatment="arm", treated="C")


def test_units_and_dates_can_be_left_out():
    panel = srsb.read_panel(
        TABLE, exclude=["geo-2", "2025-01-09"], since="2025-01-07", until=datetime.date(2025, 1, 11)
    )
    assert np.array_equal(panel.outcomes, MARKET.outcomes[[0, 2, 3, 4, 5]][:, [1, 2, 4, 5]])
    refused(TABLE, "neither a unit nor a period", exclude="geo-9")


def test_opening_hours_start_an_experiment(saved, tmp_path):
    hours = [datetime.datetime(2025, 3, 3 + step // 4, 10 + step % 4) for step in range(16)]
    words = "start", tmp_path / "e", "--history", saved(labelled(hours)), "--periods", 6
    assert "--skip-absent-periods" in invoke(*words).stderr
    assert invoke(*words, "--skip-absent-periods").exit_code == 0
    experiment = srsb.Experiment(tmp_path / "e")
    for label in ("07 10", "07 11", "07 12", "07 13", "08 10"):
        arms = experiment.assign()
        assert arms.period == f"2025-03-{label}:00:00"
        experiment.observe(arms.to_frame().assign(sales=np.arange(6.0)))


def test_packing_and_a_row_of_measures(saved):
    header, *lines = TABLE.to_csv(index=False).splitlines()
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("export/table.csv", "\n".join([header, ",,EUR", *lines]))
    panel = srsb.read_panel(saved(content.getvalue(), "table.zip"))
    assert_market(panel)
    assert noted(panel, "row under the header")


@pytest.mark.parametrize("names", ["Köln Zürich Genève Málaga Århus Évora", "São_Paulo Goiânia a b c d’e"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le"])
def test_what_windows_saves_needs_no_option(saved, names, encoding):
    content = TABLE.assign(geo=np.repeat(names.split(), 16), note="5 €").to_csv(index=False).encode(encoding)
    panel = srsb.read_panel(saved(content))
    assert set(panel.units) == set(names.split())
    assert noted(panel, f"If '{names[:3]}.*`encoding`") == (encoding == "cp1252")


def test_messages():
    assert "1 gap (" in (message := refused(TABLE.drop(3), "in 1 unit,"))
    assert "None" not in message + refused(TABLE.assign(geo=[None, "a"] * 48), "48 rows with no unit")
    refused(TABLE.assign(cost=[np.nan, *range(95)]), "missing in 'cost'", covariates=["cost"])
    assert "<bool" not in invoke("analyze", "--help").stdout + invoke("--help").stdout


def test_a_file_that_is_cut_during_the_read(saved, monkeypatch):
    path, unpacked = saved(TABLE), sources._unpacked
    monkeypatch.setattr(sources, "_unpacked", lambda *how: (path.write_text("geo"), unpacked(*how))[1])
    refused(path, "changed while it was being read")


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@pytest.mark.parametrize("stray", [",,", "geo,date,sales", "Total,,9", " , ,", "all,Total,9"])
def test_stray_rows_are_found_in_a_slice_of_an_array(saved, stray, kind):
    text = TABLE.to_csv(index=False) + stray + "\n"
    assert_market(srsb.read_panel(saved(text)))
    cells = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
    sliced = {name: pa.array(["0", *cells[name]], kind)[1:] for name in cells}
    assert_market(srsb.read_panel(pa.table(sliced)))
