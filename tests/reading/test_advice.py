"""Tables whose trouble is not what it first looks like."""

import re

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb

CITIES = ["Portland", "Denver", "São Paulo", "store 7", "store 17"]
DAYS = pd.date_range("2024-12-27", periods=9)


def table(periods=DAYS, header="date"):
    index = pd.MultiIndex.from_product([CITIES, periods], names=["city", header])
    return pd.DataFrame({"sales": np.arange(1.0, len(index) + 1)}, index).reset_index()


@pytest.mark.parametrize(
    ("name", "stray"),
    [
        *(
            ("Portland", stray)
            for stray in ("Portland.", "<i>Portland</i>", '"Portland"', "Portland&nbsp;", "Portlnad")
        ),
        ("São Paulo", "Sao-Paulo"),
        ("store 7", "store 07"),
    ],
)
def test_a_near_twin_is_named(name, stray):
    rows = table()
    rows.loc[rows.index[rows.city == name][3], "city"] = stray
    with pytest.raises(srsb.InputError, match=re.escape(f"'{stray}' and '{name}' look like one unit")) as refusal:
        srsb.read_panel(rows)
    assert "zero" not in str(refusal.value)
    assert any("look like one unit" in note for note in srsb.read_panel(rows, missing="zero").notes)
    with pytest.raises(srsb.InputError, match="missing='zero'"):
        srsb.read_panel(rows, exact_names=True)


def test_units_that_differ_by_their_number_are_no_twins():
    with pytest.raises(srsb.InputError, match="7 gaps"):
        srsb.read_panel(table()[:-7])


def test_a_live_experiment_names_the_twin(tmp_path):
    experiment = srsb.Experiment.start(tmp_path / "e.srsb", table(), periods=2, design="complete")
    with pytest.raises(srsb.InputError, match=r"'Denver\*' and 'Denver' look like one unit"):
        experiment.observe(table().replace("Denver", "Denver*"))


@pytest.mark.parametrize("form", ["%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y"])
@pytest.mark.parametrize("kind", [str, int])
@pytest.mark.parametrize("days", [DAYS, pd.date_range("2020-02-22", periods=12)], ids=["new year", "2020"])
def test_dates_without_separators(form, kind, days):
    assert srsb.read_panel(table([kind(day.strftime(form)) for day in days])).periods == tuple(days.date)


def test_numbers_that_only_count_stay_numbers():
    assert srsb.read_panel(table(range(250220, 250226), "period")).periods[0] == 250220
    assert srsb.read_panel(table(range(250220, 250226)), period_format="number").periods[0] == 250220


def test_a_live_experiment_reads_one_short_date_by_its_calendar(tmp_path):
    experiment = srsb.Experiment.start(
        tmp_path / "e.srsb", table([250226, 250227, 250228]), periods=2, design="complete"
    )
    assert experiment.assign(250301).period == "2025-03-01"
    assert experiment.observe(table([250301])).added == len(CITIES)
    with pytest.raises(srsb.InputError, match="`date_order='ymd'` or `date_order='dmy'`"):
        srsb.read_panel(table([250301]))
