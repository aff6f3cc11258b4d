import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srsb_jax as srsb
from tests.helpers import long_table

SALES = long_table(srsb.Panel(np.arange(15.0).reshape(5, 3), units=["Aix", "Bern", "Cork", "Derry", "007"]))


def links(table, **options):
    panel = srsb.read_panel(SALES, neighbours=table, **options)
    return {"-".join(sorted(panel.units[unit] for unit in link)) for link in panel.neighbours}, " ".join(panel.notes)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5))))
def test_a_link_counts_once_whichever_way_it_is_given(pairs):
    panel = srsb.Panel(np.zeros((6, 2)), neighbours=[(1, 0), *pairs])
    assert panel.neighbours.tolist() == sorted(map(sorted, {frozenset(p) for p in [(0, 1), *pairs] if p[0] != p[1]}))
    assert np.array_equal(srsb.read_panel(panel.to_frame()).neighbours, panel.neighbours)


@pytest.mark.parametrize("pairs", [[(0, 6)], [(0, -1)], [(0, 0.5)], [0, 1], [("a", "b")], [(2, 2)], np.zeros((0, 2))])
def test_other_things_than_links_are_refused(pairs):
    with pytest.raises(srsb.InputError, match="neighbours"):
        srsb.Panel(np.zeros((6, 2)), neighbours=pairs)


@pytest.mark.parametrize("header", ["from,to\n", ""])
def test_pairs_from_a_file(tmp_path, header):
    (tmp_path / "links.csv").write_text(f"{header}Aix,007\nbern ,Aix\nAix,Bern\nCork,Cork\nDerry,\n")
    found, notes = links(tmp_path / "links.csv")
    assert found == {"007-Aix", "Aix-Bern"}
    assert "1 link of a unit to itself" in notes
    assert "No neighbour is listed for 'Cork', 'Derry'" in notes


def test_a_further_column_and_a_unit_that_is_excluded_do_no_harm():
    table = pd.DataFrame({"a": ["Aix", "Cork", "Bern"], "trips": [5, 6, 7], "b": ["Bern", "Aix", "Derry"]})
    assert links(table, exclude=["Cork"])[0] == {"Aix-Bern", "Bern-Derry"}


def test_the_nearest_are_found_across_the_date_line_and_in_one_place():
    names = ["Aix", "Bern", "Cork", "Derry", "007", "elsewhere"]
    table = pd.DataFrame({"city": names, "Lat": [0, 0, 50, 50, 52, 0], "Lon": [179.5, -179.5, 170, 170, 170, 179.6]})
    found, notes = links(table, nearest=1)
    assert found - {"007-Cork", "007-Derry"} == {"Aix-Bern", "Cork-Derry"}
    assert "coordinates of 'elsewhere'" in notes
    assert "Aix-Bern" not in links(table.rename(columns={"Lat": "y", "Lon": "x"}), nearest=1)[0]


PLACES = {"geo": ["Aix", "Bern", "Cork", "Derry", "007"], "lat": [1.0, 2, 3, 4, 5], "lon": [1.0, 2, 3, 4, 5]}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"a": ["Aix", "Bern"], "b": ["Bern", "Berne"]}, {}, "no unit 'Berne'"),
        ({"a": ["Aix"], "b": ["Bern"]}, {"nearest": 2}, "is for coordinates"),
        ({"a": ["Aix"], "north": [1], "east": [2]}, {}, "'latitude' and 'longitude'"),
        (PLACES | {"lat": [1, 2, 3, 4, None]}, {}, "'007' have no coordinates"),
        (PLACES | {"lat": [1, 2, 3, 4, 120]}, {}, "not swapped"),
        ({name: [*values, values[name != "geo"]] for name, values in PLACES.items()}, {}, "'Aix' are in two places"),
        (PLACES, {"nearest": 5}, "nearest"),
    ],
)
def test_a_bad_table_is_refused(columns, options, message):
    with pytest.raises(srsb.InputError, match=f"In the table of neighbours: .*{message}"):
        links(pd.DataFrame(columns), **options)


CHAIN = {"Aix-Bern", "Bern-Cork", "Cork-Derry"}
PAIRS = "Aix,Bern\nBern,Cork\nCork,Derry\n"


def forms(text):
    """As text, and as a workbook."""
    rows = pd.Series(text.splitlines()).str.split(",", expand=True)
    rows.to_excel(book := io.BytesIO(), index=False, header=False)
    return io.StringIO(text), io.StringIO(text.replace(",", ";")), io.BytesIO(book.getvalue())


@pytest.mark.parametrize(
    "text",
    [
        PAIRS,
        "Borders\n\nfrom,to\n" + PAIRS,
        "zone,neighbour 1,neighbour 2\nAix,Bern,NA\nBern,Aix,Cork\nDerry,Cork,NA\n007,NULL,-\n",
        "Aix,Bern\nCork,Bern,Derry\nDerry,Cork\nBern,Aix\n",
        "zone,neighbours\nAix,Bern\nCork,Bern,Derry\nDerry,Cork\n",
        "from,to,adjacent\nAix,Bern,1\nAix,Cork,0\nBern,Cork,1\nCork,Derry,1\nAix,Derry,\n",
        "from,to,is_neighbour\nAix,Bern,TRUE\nAix,Cork,FALSE\nBern,Cork,TRUE\nCork,Derry,TRUE\n",
        "from,to,weight\nAix,Bern,0.5\nAix,Cork,0.0\nBern,Cork,2\nCork,Derry,1\n",
        ",from,to,km\n0,Aix,Bern,5\n1,Bern,Cork,0\n2,Cork,Derry,7\n",
    ],
)
def test_lists_as_people_keep_them(text):
    pytest.importorskip("openpyxl")
    for form in forms(text):
        assert links(form)[0] == CHAIN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAIRS.replace("Aix,Bern", "Aix,Bren"), "no unit 'Bren'"),
        (PAIRS.replace("Aix,Bern", "Aix.,Bern."), "no unit 'Aix.', 'Bern.'"),
        ("from,to\nOslo,Rome\n" + PAIRS, "no unit 'Oslo', 'Rome'"),
        ("a,b,c\nAix,Bern,1\nAix,Cork,0\n", "'c' may say which pairs"),
        ("Aix,Bern,1\nAix,Cork,0\n", "may say which pairs"),
        ("a,b,c\nAix,Bern,Crok\nBern,Cork,Derry\n", "has units, but also 'Crok'"),
        ("from,to\nAix,Bern\n,Cork\n", "no unit in the first column"),
        (",Aix,Bern,Cork\nAix,0,1,0\nBern,1,0,1\nCork,0,1,0\n", "two columns of units"),
    ],
)
def test_lists_that_would_lose_or_invent_links_are_refused(text, message):
    pytest.importorskip("openpyxl")
    for form in forms(text):
        with pytest.raises(srsb.InputError, match=message):
            links(form)


def test_a_weight_does_not_pass_for_a_numbered_unit():
    numbered = long_table(srsb.Panel(np.zeros((5, 2)), units=range(5)))
    table = pd.DataFrame({"zone": [0, 1], "neighbour_1": [1, 2], "neighbour_2": [4, None]})
    assert srsb.read_panel(numbered, neighbours=table).neighbours.tolist() == [[0, 1], [0, 4], [1, 2]]
    with pytest.raises(srsb.InputError, match="cannot be told apart"):
        srsb.read_panel(numbered, neighbours=table.set_axis(["from", "to", "km"], axis=1))


def test_a_panel_s_own_frame_takes_a_frame_of_neighbours():
    frame = srsb.Panel(np.zeros((3, 2)), units=list("pqr")).to_frame()
    assert srsb.read_panel(frame, neighbours=pd.DataFrame({"a": ["p"], "b": ["r"]})).neighbours.tolist() == [[0, 2]]


def test_coordinates_may_begin_with_many_other_places():
    others = pd.DataFrame({"geo": [f"place {number}" for number in range(300)], "lat": 9.0, "lon": 9.0})
    text = pd.concat([others, pd.DataFrame(PLACES)]).to_csv(index=False)
    assert links(io.StringIO(text))[0] == links(pd.DataFrame(PLACES))[0]
