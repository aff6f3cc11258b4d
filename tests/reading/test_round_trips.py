"""A random panel, written in a random way, comes back."""

import datetime
import gzip
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srsb_jax as srsb
from tests.helpers import long_table, python

NAMES = ["007", "NA", "São Paulo", "a,b", 'say "hi"', "東京", "1.1", "x;y", "=1+1", "None", "O'Hare", "geo 10", "geo 9"]
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%y-%m-%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%G-W%V-%u"]
NUMBERS = {
    "plain": str,
    "grouped": "{:,.2f}".format,
    "dollars": lambda value: f"(${-value:,.2f})" if value < 0 else f"${value:,.2f}",
    "european": lambda value: f"{value:,.2f} €".translate(str.maketrans(",.", ".,")),
    "scientific": "{:.12e}".format,
}


@st.composite
def panels(draw):
    units = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=6, unique=True))
    first, step = draw(st.dates(datetime.date(2001, 1, 1), datetime.date(2040, 1, 1))), draw(st.sampled_from([1, 7]))
    periods = [first + datetime.timedelta(step * place) for place in range(draw(st.integers(2, 16)))]
    random = np.random.default_rng(draw(st.integers(0, 999)))
    outcomes = np.round(random.normal(1, 1, (len(units), len(periods))) * 10 ** draw(st.integers(1, 6)), 2)
    return srsb.Panel(outcomes, units=units, periods=periods)


@settings(max_examples=250)
@given(panels(), st.data())
@pytest.mark.slow
def test_a_panel_comes_back_or_the_doubt_is_named(tmp_path_factory, panel, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    dates, kind, shape = pick(*DATES), pick("csv", "csv", "gzip", "xlsx", "parquet"), pick("long", "geo", "date")
    table = long_table(panel).sample(frac=1, random_state=0)
    table["date"] = [day.strftime(dates) for day in table.date]
    if kind in ("csv", "gzip"):
        table["sales"] = table.sales.map(NUMBERS[pick(*NUMBERS)])
    if shape != "long":
        table = table.pivot(index=shape, columns="date" if shape == "geo" else "geo", values="sales").reset_index()
    content = io.BytesIO()
    if kind == "xlsx":
        with pd.ExcelWriter(content) as writer:
            table.to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    cell.data_type = "s" if cell.data_type == "f" else cell.data_type
    elif kind == "parquet":
        table.to_parquet(content)
    else:
        text = table.to_csv(index=False, sep=pick(*",;\t|"), lineterminator=pick("\n", "\r\n"), quoting=pick(0, 1))
        encoded = text.encode(pick("utf-8", "utf-8-sig", "utf-16"))
        content.write(gzip.compress(encoded) if kind == "gzip" else encoded)
    path = tmp_path_factory.getbasetemp() / "round-trip"
    path.write_bytes(content.getvalue())
    try:
        read = srsb.read_panel(path)
    except srsb.InputError as error:
        assert "date_order=" in str(error)
        read = srsb.read_panel(path, date_order={"%d": "dmy", "%m": "mdy", "%y": "ymd"}[dates[:2]])
    assert (set(read.units), read.periods) == (set(panel.units), panel.periods)
    assert np.allclose(read.outcomes[[read.units.index(unit) for unit in panel.units]], panel.outcomes, 1e-12, 0)


@pytest.mark.parametrize(
    "labels", [{}, {"units": ["z", "A", "a"], "periods": ["spring", "summer", "autumn", "winter"]}]
)
@pytest.mark.parametrize("parts", [0, 1, 2, 3])
def test_to_frame_reads_back(labels, parts):
    random = np.random.default_rng(0)
    arrays = (
        random.normal(size=(3, 4)),
        random.integers(2, size=(3, 4)),
        random.normal(size=(3, 4, 2)),
        random.random((3, 2)),
    )
    panel = srsb.Panel(*arrays[: 1 + parts], **labels)
    read = srsb.read_panel(panel.to_frame())
    for name in ("units", "periods", "outcomes", "assignments", "covariates", "history"):
        assert np.array_equal(getattr(read, name), getattr(panel, name)), name


def test_an_index_that_was_only_described_is_not_invented_for_other_rows(tmp_path):
    frame = pd.DataFrame(
        np.arange(18.0).reshape(6, 3), pd.RangeIndex(11, 17, name="store"), ["2025-01", "2025-02", "2025-03"]
    )
    table = pa.Table.from_pandas(frame)
    assert srsb.read_panel(table).units == tuple(map(str, range(11, 17)))
    pq.write_table(table.slice(2), tmp_path / "sliced.parquet")
    for source in (table.slice(3), table.filter([True, False] * 3), tmp_path / "sliced.parquet"):
        with pytest.raises(srsb.InputError, match=r"'store' was saved as a range.*reset_index"):
            srsb.read_panel(source)
    assert srsb.read_panel(pa.Table.from_pandas(frame.reset_index()).slice(3)).units == ("14", "15", "16")


def test_pandas_periods_are_dates_in_another_process(tmp_path):
    expected = []
    for place, frequency in enumerate(["M", "Q", "W-SAT", "D", "h"]):
        periods = pd.period_range("2023-11-05 01:00", periods=3, freq=frequency)
        table = pd.DataFrame({"geo": list("aaabbb"), "period": periods.append(periods), "sales": range(6)})
        table.to_parquet(tmp_path / f"{place}-column.parquet")
        table.set_index("period").to_parquet(tmp_path / f"{place}-index.parquet")
        table.pivot(index="period", columns="geo", values="sales").rename_axis(None).to_parquet(
            tmp_path / f"{place}-wide.parquet"
        )
        expected += [str(periods[2].start_time).removesuffix(" 00:00:00")] * 6
    script = """
import pathlib, pyarrow.parquet, srsb_jax
for path in sorted(pathlib.Path().glob("*.parquet")):
    for source in (path, pyarrow.parquet.read_table(path)):
        print(srsb_jax.read_panel(source).periods[2])
"""
    assert python("-c", script, cwd=tmp_path).stdout.splitlines() == expected
