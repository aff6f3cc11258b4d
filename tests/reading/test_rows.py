"""Rows that are no data, and units that several columns name."""

import io

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from tests.helpers import invoke

TOWNS = ("Aix", "Bern", "Cork", "NA", "Nan", "None", "Totalville")
DAYS = pd.date_range("2025-03-03", periods=15).strftime("%Y-%m-%d")
SALES = np.random.default_rng(0).integers(100, 900, (7, 15))
TABLE = pd.DataFrame({"geo": np.repeat(TOWNS, 15), "date": np.tile(DAYS, 7), "sales": SALES.ravel()})


def daily(name, values):
    return "".join(f"{name},{day},{value}\n" for day, value in zip(DAYS, np.resize(values, 15), strict=True))


def export(more):
    return io.StringIO(TABLE.to_csv(index=False) + more)


def read(more, **options):
    panel = srsb.read_panel(export(more), **options)
    assert panel.units == TOWNS
    assert np.array_equal(panel.outcomes, SALES)
    return " ".join(panel.notes)


@pytest.mark.parametrize(
    ("more", "note"),
    [
        (daily("Total: Account", SALES.sum(0)) + daily("Total: Search", 5), "30 rows of totals"),
        ("Total: Account,--,9\n--,Total: Account,9\n", "2 rows of totals"),
        (",,9,Grand total\n", "1 row of totals"),
        ("Other,,9\nAix,(other),n/a\nBern,NULL,4\nCork,NA,4\n", "4 rows with no unit or no period"),
        *((daily(name, 7) * 2, "30 rows with no unit") for name in ("", "NULL", "\\N", "(not set)", " --", "#N/A")),
        (daily("(not set)", 7) * 9, "135 rows with no unit"),
        (daily("NULL", 7) + daily("Total", SALES.sum(0) + 7), "'Total', which is named as a row of totals"),
    ],
    ids=lambda text: text[:16],
)
def test_rows_that_are_no_data_are_left_out_and_counted(more, note):
    assert note in read(more)
    assert note in read(more, period_length="1D")


@pytest.mark.parametrize("name", ["NULL", "Total: Paris", "-"])
def test_a_real_unit_with_such_a_name_is_named_and_can_be_kept(tmp_path, name):
    assert f"Took {name!r} for no unit's name. If one is a real unit, give `exact_names=True`" in read(daily(name, 7))
    experiment = srsb.Experiment.start(tmp_path / "e", export(daily(name, 7)), periods=2, exact_names=True)
    arms = experiment.assign().to_frame().assign(sales=1.0)
    assert name in set(arms.geo)
    assert experiment.observe(pd.concat([arms, arms[:2].assign(geo="(not set)")])).added == 8


def test_merged_cells_are_not_taken_for_rows_without_a_unit():
    merged = TABLE.assign(geo=TABLE.geo.mask(TABLE.geo.duplicated()))
    with pytest.raises(srsb.InputError, match=r"98 rows with no unit.*merged.*exclude=''"):
        srsb.read_panel(merged)
    assert np.array_equal(srsb.read_panel(merged, exclude="").outcomes, SALES[:, :1])


@pytest.mark.parametrize(
    ("more", "exclude"),
    [
        ("Rest,some day,many\nRest,some day,more\n", "rest"),
        ("Aix,Earlier,5\n", "Earlier"),
        ("Aix,2025-03-18,pending\nAix,2025-03-18,5\n", "2025-03-18"),
        (daily("Test", 50) + daily("Mean", (SALES.sum(0) + 50) / 8), "Test"),
    ],
    ids=lambda text: text[:16],
)
def test_an_excluded_row_is_never_judged(more, exclude):
    assert "as asked" in read(more, exclude=exclude)


def test_of_two_complete_units_that_are_spelled_alike_one_can_be_excluded():
    assert "as asked: 'AIX'." in read(daily("AIX", 7), exclude="AIX")


@pytest.mark.parametrize(
    "sums", [{"Europe": range(7)}, {"West": [0, 2]}, {"US": range(7), "USA": range(7)}, {"W": [0, 1, 2], "Z": range(7)}]
)
def test_a_region_that_is_the_sum_of_others_is_named_with_the_remedy(sums):
    more = "".join(daily(name, SALES[list(parts)].sum(0)) for name, parts in sums.items())
    with pytest.raises(srsb.InputError, match=r"`exclude`.*exact_names=True") as refusal:
        read(more)
    assert all(repr(name) in str(refusal.value) for name in sums)
    read(more, exclude=list(sums))
    assert len(srsb.read_panel(export(more), exact_names=True).units) == 7 + len(sums)


def test_a_wide_table_has_the_same_rule():
    wide = pd.DataFrame(SALES.T, pd.Index(DAYS, name="date"), TOWNS).assign(**{"Total: Account": 9, "(not set)": 1})
    for table in (wide, wide.T.rename_axis("geo")):
        panel = srsb.read_panel(table)
        assert np.array_equal(panel.outcomes, SALES)
        assert "Took 'Total: Account', '(not set)' for no unit's name" in " ".join(panel.notes)


def test_a_unit_that_two_columns_name(tmp_path):
    places = {"city": np.repeat(["Portland", "Salem", "Troy", "Portland", "Salem", "Troy", ""], 15)}
    table = TABLE.drop(columns="geo").assign(**places, state=np.repeat(["ME", "OR"], [45, 60]))
    table.to_csv(history := tmp_path / "history.csv", index=False)
    start = "start", tmp_path / "e", "--history", history, "--periods", 2, "--design", "complete", "--unit", "city"
    assert "a second --unit" in invoke(*start).stderr
    assert invoke(*start, "--unit", "state").exit_code == 0
    panel = srsb.read_panel(table, unit=["city", "state"])
    assert panel.units[:2] == ("Portland, ME", "Portland, OR")
    assert np.array_equal(panel.outcomes, SALES[[0, 3, 1, 4, 2, 5]])

    experiment = srsb.Experiment(tmp_path / "e")
    day = table[table.date == DAYS[0]].assign(date=experiment.assign().period)
    assert experiment.observe(day).added == 6
    assert experiment.observe(experiment.assign().to_frame().assign(sales=1.0)).added == 6
    assert invoke("export", tmp_path / "e", "--out", tmp_path / "record.json").exit_code == 0
    record = srsb.read_panel(tmp_path / "record.json", unit=["city", "state"], period="date", outcome="sales")
    assert record.units == panel.units
    assert np.array_equal(record.outcomes[:, -2], panel.outcomes[:, 0])
