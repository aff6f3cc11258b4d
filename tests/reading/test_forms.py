"""A file as people save it gives the same panel as a clean one."""

import csv
import datetime
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srsb_jax as srsb

UNITS = ("007", "Köln", "NA")
DAYS = tuple(datetime.date(2025, 3, day) for day in (11, 12, 13))
VALUES = np.array([[1234.5, 20, -3.25], [0, 1234567.75, 6], [7.5, 8, 9000]])
NAMES = {"unit": "geo", "period": "date", "outcome": "sales"}
FRAME = pd.DataFrame(
    [(unit, day, VALUES[i, t]) for i, unit in enumerate(UNITS) for t, day in enumerate(DAYS)], columns=[*NAMES.values()]
)


def european(text):
    return text.translate(str.maketrans(",.", ".,"))


def text(delimiter=",", number=str, date="%Y-%m-%d", header=("geo", "date", "sales"), rows=FRAME.values, **dialect):
    output = io.StringIO()
    body = [(unit, day.strftime(date), number(value)) for unit, day, value in rows]
    csv.writer(output, delimiter=delimiter, **{"lineterminator": "\n", **dialect}).writerows([header, *body])
    return output.getvalue()


def read(tmp_path, content, **options):
    path = tmp_path / "export"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return srsb.read_panel(path, **NAMES | options)


def assert_clean(panel):
    assert (panel.units, panel.periods) == (UNITS, DAYS)
    assert np.array_equal(panel.outcomes, VALUES)


def workbook(**sheets):
    output = io.BytesIO()
    with pd.ExcelWriter(output) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2)
            writer.sheets[name]["A1"] = "Sales by geo"
    return output.getvalue()


WIDE = FRAME.pivot(index="geo", columns="date", values="sales")
FORMS = {
    "clean": text(),
    "tabs": text("\t"),
    "pipes": text("|"),
    "gzip": gzip.compress(text().encode()),
    "parquet": FRAME.to_parquet(),
    "JSON rows": FRAME.to_json(orient="records", date_format="iso", indent=2),
    "JSON lines": FRAME.astype(str).to_json(orient="records", lines=True),
    "JSON columns": FRAME.astype({"date": str}).to_json(),
    "xlsx with a title": workbook(sales=FRAME),
    "wide": WIDE.to_csv(),
    "wide xlsx": workbook(sales=WIDE.reset_index()),
    "wide with totals": WIDE.assign(Total=WIDE.sum(axis=1)).to_csv() + "Total,1242,1234595.75,9002.75,1244840.5\n",
    "saved with its index": FRAME.to_csv(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accents": text().replace("ö", "o\u0308"),
    "Windows line ends": text(lineterminator="\r\n"),
    "old Mac line ends": text(lineterminator="\r"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "spaces after commas": text(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "Excel's sep line": "sep=;\n" + text(";"),
    "decimal commas": text(";", lambda x: european(str(x))),
    "thousands": text(number="{:,.2f}".format),
    "European thousands": text(";", lambda x: european(f"{x:,.2f} €")),
    "spaces for thousands": text(";", lambda x: european(f"{x:,.2f}").replace(".", "\u202f")),
    "Swiss thousands": text(number=lambda x: f"CHF {x:,.2f}".replace(",", "'")),
    "accounting": text(number=lambda x: f"(${-x:,.2f})" if x < 0 else f"${x:,.2f}"),
    "exponents": text(number="{:.10E}".format),
    "header case and spaces": text(header=(" GEO", "Date ", "Sales")),
    "a title": "Sales by geo\nExported on 14 March, 9:00\n\n" + text(),
    "a padded title": "Sales by geo,,\n,,\n" + text(),
    "blank rows": text().replace("\nK", "\n\n,,\nK") + "\n\n",
    "a footnote": text() + "Source: the warehouse\n",
    "a repeated header": text(rows=FRAME.values[:4]) + text(rows=FRAME.values[4:]),
    "a totals row": text() + "Total,,1244840.5\n",
    "totals by period": text(
        rows=[*FRAME.values, *(("Total", *pair) for pair in zip(DAYS, VALUES.sum(0), strict=True))]
    ),
    "reversed rows": text(rows=FRAME.values[::-1]),
    **{
        spelling: text(date=spelling)
        for spelling in (
            *("%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y"),
            *("%d-%b-%y", "%a %d %B %Y", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00:00Z", "%m/%d/%y 12:00 AM"),
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_panel(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))
    with (io.StringIO if isinstance(FORMS[form], str) else io.BytesIO)(FORMS[form]) as file:
        assert_clean(srsb.read_panel(file, **NAMES))
        with pytest.raises(srsb.InputError, match=r"seek\(0\)"):
            srsb.read_panel(file, **NAMES)


@pytest.mark.parametrize("title", ["", "Report; by geo | day\nMarch 11, 2025 - March 13, 2025\n"])
@pytest.mark.parametrize("remark", ["Brand | Search", "new;paid", "a, b", "a;b;c;d|e|f|g", "it's\tnew"])
@pytest.mark.parametrize("delimiter", ",;|\t")
def test_a_delimiter_inside_the_values_does_not_split_them(tmp_path, delimiter, remark, title):
    assert_clean(read(tmp_path, title + FRAME.assign(remark=remark).to_csv(sep=delimiter, index=False)))


@pytest.mark.parametrize(("delimiter", "stated"), [("^", "^"), ("\x01", "\x01"), (" ", " "), (",", ","), ("\t", "tab")])
def test_a_stated_delimiter_settles_the_rest(tmp_path, delimiter, stated):
    content = FRAME.assign(**{"a;b": "c;d"}).to_csv(sep=delimiter, index=False)
    assert_clean(read(tmp_path, content, delimiter=stated))
    with pytest.raises(srsb.InputError, match="one sign"):
        read(tmp_path, content, delimiter=stated * 2)


@pytest.mark.parametrize("keys", [["date"], ["geo"], ["date", "geo"]])
def test_a_partitioned_folder(tmp_path, keys):
    FRAME.to_parquet(tmp_path / "sales", partition_cols=keys, index=False)
    for name in ("_SUCCESS", ".part-0.crc"):
        (tmp_path / "sales" / name).write_text("x")
    assert_clean(srsb.read_panel(tmp_path / "sales", **NAMES))


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_folder_of_parts_whose_types_differ(tmp_path, write):
    whole = FRAME.sales % 1 == 0
    write(FRAME[whole].astype({"sales": int}), tmp_path / "part-0", index=False)
    write(FRAME[~whole], tmp_path / "part-1", index=False)
    write(FRAME[:0], tmp_path / "part-2", index=False)
    assert_clean(srsb.read_panel(tmp_path, **NAMES))


@pytest.mark.parametrize(
    ("other", "message"),
    [("_delta_log", "old rows"), ("_temporary", "still being"), ("b.csv", "different columns"), ("b.txt", "kinds")],
)
def test_a_folder_that_is_not_one_table_is_refused(tmp_path, other, message):
    (tmp_path / "a.csv").write_text(text())
    (tmp_path / other).write_text("geo,size\n007,4\n")
    with pytest.raises(srsb.InputError, match=message):
        srsb.read_panel(tmp_path, **NAMES)


@pytest.mark.parametrize(
    "frame",
    [FRAME, FRAME.set_index(["geo", "date"]), FRAME.astype({"geo": "category", "date": "datetime64[ns]"}), WIDE],
)
def test_data_frames(frame):
    before = frame.copy()
    assert_clean(srsb.read_panel(frame, **NAMES))
    assert frame.equals(before)


@pytest.mark.parametrize(("encoding", "names"), [("cp1251", "Казань Москва Самара"), ("cp932", "さいたま 大阪 東京")])
def test_other_code_pages_are_given(tmp_path, encoding, names):
    content = text(rows=FRAME.replace(dict(zip(UNITS, names.split(), strict=True))).values).encode(encoding)
    assert read(tmp_path, content, encoding=encoding).units == tuple(names.split())
    with pytest.raises(srsb.InputError, match="Give `encoding`"):
        read(tmp_path, content)


def test_a_workbook_with_two_tables_needs_the_sheet(tmp_path):
    content = workbook(old=FRAME.assign(sales=0), new=FRAME)
    with pytest.raises(srsb.InputError, match="`sheet`: 'old', 'new'"):
        read(tmp_path, content)
    assert_clean(read(tmp_path, content, sheet="new"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"geo,date,sales\n", "no rows"),
        (FORMS["gzip"][:-20], "incomplete gzip"),
        (FORMS["parquet"][:-20], "Parquet file is damaged"),
        (FORMS["wide xlsx"][:-200], "no readable .xlsx"),
        (FORMS["JSON rows"][:-20], "JSON cannot be read"),
        (f'{{"data": {FORMS["JSON rows"]}}}', "JSON has no rows with named values"),
        (text().encode("utf-8-sig").replace(b"NA", b"N\x96"), "Line 8 is not valid utf-8"),
        (bytes(range(256)), "not a text table"),
        (text().replace("1234.5", "1,234.5"), "does not fit the header"),
        (text().replace("1234.5", "12x4"), "'12x4'"),
        (text().replace("1234.5", "inf"), "infinite"),
        (text().replace("1234.5", "€5").replace("7.5", "$5"), "mixes the currencies"),
        (text().replace("03-13", "13-13"), "'2025-13-13' is not a date"),
        (text().replace("sales", "revenue"), "no column 'sales'. The columns are 'geo', 'date', 'revenue'"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_damaged_files_are_refused(tmp_path, content, message):
    with pytest.raises(srsb.InputError, match=message):
        read(tmp_path, content)


NAME = st.text("abzAÉü07 ,;\"'$<>=-/", min_size=1, max_size=6).map(str.strip).filter(lambda name: name.strip("-"))


@pytest.mark.slow
@settings(max_examples=300)
@given(
    data=st.data(),
    units=st.lists(NAME, min_size=2, max_size=4, unique=True),
    first=st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)),
    step=st.sampled_from([1, 7]),
    delimiter=st.sampled_from(",;\t|"),
    number=st.sampled_from(["{:.2f}", "{:,.2f}", "€{:,.2f}"]),
    comma=st.booleans(),
    date=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "Weekly report\n\n"]),
)
def test_random_panels_in_random_dialects_read_back(
    tmp_path, data, units, first, step, delimiter, number, comma, date, encoding, quoting, ending, title
):
    days = [first + datetime.timedelta(step * index) for index in range(3)]
    cents = st.integers(-(10**9), 10**9)
    values = {(unit, day): data.draw(cents) / 100 for unit in units for day in days}
    rows = data.draw(st.permutations([(*cell, value) for cell, value in values.items()]))
    spell = (lambda x: european(number.format(x))) if comma else number.format
    content = (title + text(delimiter, spell, date, rows=rows, quoting=quoting, lineterminator=ending)).encode(encoding)
    try:
        panel = read(tmp_path, content)
    except srsb.InputError as error:
        assert "date_order=" in str(error)
        assert max(day.day for day in days) <= 12
        panel = read(tmp_path, content, date_order="dmy" if date.startswith("%d") else "mdy")
    assert list(panel.periods) == days
    assert {
        (unit, day): panel.outcomes[i, t] for i, unit in enumerate(panel.units) for t, day in enumerate(days)
    } == values


def test_a_file_of_many_blocks_is_read_as_one(tmp_path):
    """What settles the decimal mark, and half of the units, come only after the first few megabytes."""
    values = np.arange(300_000.0).reshape(-1, 100) + 1000
    values[-1, -1] += 0.5
    rows = [f"Region {unit};week {week};{european(f'{value:,.7g}')}" for (unit, week), value in np.ndenumerate(values)]
    content = "\n".join(["geo;date;sales", *rows])
    for ending in ("", "\nSource: the warehouse"):
        assert np.array_equal(read(tmp_path, content + ending).outcomes, values)
    with pytest.raises(srsb.InputError, match="'12x4'"):
        read(tmp_path, content + "\nRegion 0;week 100;12x4")
    numbered = content.replace("week ", "")
    for ending in ("", "\ngeo;date;sales", "\nAll;Total;5", "\nTotal;;5", "\n ;5;7"):
        assert np.array_equal(read(tmp_path, numbered + ending).outcomes, values)


def test_a_wide_table_can_be_grouped_into_longer_periods():
    assert srsb.read_panel(WIDE, period_length="1W").outcomes[:, 0].tolist() == VALUES.sum(1).tolist()


def test_a_row_of_several_megabytes_is_read(tmp_path):
    header, *rows = text().splitlines()
    lines = [f"{header},remark", *(f"{row}," for row in rows[1:]), f"{rows[0]},{'x' * 3_000_000}"]
    assert_clean(read(tmp_path, "\n".join([lines[0], *[""] * 200, *lines[1:]])))
