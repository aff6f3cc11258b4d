"""A table of neighbours: pairs of units, each unit with its neighbours, or each unit with its coordinates."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow.compute as pc
import scipy  # loads `spatial` on first use

from srsb_jax import validate
from srsb_jax.data.limits import MOST_LINKS
from srsb_jax.data.panel import Panel
from srsb_jax.data.units import checked_neighbours, degrees
from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.formats.sources import load
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.table import Table, as_text, header_row, plain_name
from srsb_jax.reading.values.numbers import read_numbers
from srsb_jax.reading.values.units import NO_NAME, near_twins, places_of, read_units, unit_name

_NEAREST = 3
_LATITUDES = ("lat", "latitude")
_LONGITUDES = ("lon", "lng", "long", "longitude")
_UNKNOWN = -1
_FILLER = rf"^(?:NA|None)?$|{NO_NAME}"
_LINKED = "adjacen|neighbo|link|border|connect|contig|touch|weight|^w$"  # in the name of a column that says so
_NO = r"(?i)0(?:[.,]0*)?|false|f|no|n"
_YES = r"(?i)1(?:[.,]0*)?|true|t|yes|y"


class _Column:
    """One column, read as names of units.

    Attributes:
        places: each row's place among the panel's units, or `_UNKNOWN`.
        unknown: the names that are no unit's.
    """

    def __init__(self, table: Table, index: int, units: Sequence[str]) -> None:
        labels = table.labels(index)
        if labels.null_count:
            labels = pc.fill_null(as_text(labels), "")
        names, rows = read_units(labels)
        found = places_of(names, units)
        self.header = plain_name(table.names[index])
        self.names = names
        self.rows = rows
        self.places = np.array([_UNKNOWN if place is None else place for place in found], np.int64)[rows]
        strangers = [name for name, place in zip(names, found, strict=True) if place is None]
        self.unknown = [name for name in strangers if not re.match(_FILLER, name)]

    def matches(self, pattern: str) -> np.ndarray:
        return np.array([bool(re.fullmatch(pattern, name)) for name in self.names], bool)[self.rows]

    @property
    def holds_units(self) -> bool:
        return bool(2 * (self.places != _UNKNOWN).sum() > (~self.matches(_FILLER)).sum())


def with_neighbours(panel: Panel, options: ReadOptions) -> Panel:
    """From the table that the options name. Its notes say what was left out."""
    notes: list[str] = []
    try:
        units = [unit_name(unit) for unit in panel.units]
        find_header = partial(_header, [*units, *filter(None, options.exclude)], notes)
        pairs = _pairs(
            load(options.neighbours, replace(options, sheet=None), notes, find_header), units, options, notes
        )
        if own := int((pairs[:, 0] == pairs[:, 1]).sum()):
            notes.append(f"Left out {counted(own, 'link')} of a unit to itself.")
        links = checked_neighbours(pairs, len(panel.units))
    except InputError as error:
        raise InputError(f"In the table of neighbours: {error}") from None
    assert links is not None
    if alone := np.flatnonzero(degrees(links, len(panel.units)) == 0).tolist():
        names = some(panel.units[unit] for unit in alone)
        notes.append(f"No neighbour is listed for {names}, so they are taken to affect no other unit.")
    return replace(panel, neighbours=links, notes=(*panel.notes, *notes))


def _header(units: list[str], notes: list[str], rows: list[list[str]]) -> tuple[list[str], int]:
    """As in any table, unless a row that names a unit comes first. There may then be none, or a short one."""
    names, first = header_row([], [], rows)
    for place, row in enumerate(rows[: 0 if _axes(names) else first]):
        cells = [unit_name(cell) for cell in row]
        if len(near_twins(cells, units)) > 1 or any(found is not None for found in places_of(cells, units)):
            headers = [above for above in rows[:place] if sum(map(bool, above)) > 1]
            names, first = headers[-1] if headers else [], place
            break
    if not names:
        notes.append("The table of neighbours has no header, so its first row is a link too.")
    return names + [""] * (max(map(len, rows)) - len(names)), first


def _pairs(table: Table, units: list[str], options: ReadOptions, notes: list[str]) -> np.ndarray:
    axes = _axes(table.names)
    columns = [_Column(table, index, units) for index in range(len(table.names)) if index not in axes]
    if axes and columns:
        return _nearest(table, _naming_most(columns), axes, units, options, notes)
    columns = [column for column in columns if not column.matches(_FILLER).all() or column.holds_units]
    if len(columns) > 2 and not columns[0].header and columns[1].header and columns[0].matches(r"\d+").all():
        del columns[0]  # the index of a saved frame
    further = [column for column in columns if len(columns) > 2 and not column.holds_units]
    columns = [column for column in columns if column not in further]
    # Where units are numbered, a weight or a distance can pass for a neighbour. A list is told by its headers.
    is_list = len({re.sub(r"[\d ]", "", column.header) for column in columns[1:]}) == 1 and columns[1].header
    if len(columns) < 2 or (
        len(columns) > 2 and not is_list and any(each.matches(r"[\d.]+").any() for each in columns)
    ):
        raise InputError(
            f"The columns {some(table.names, 20)} cannot be told apart. Give just two columns of units; or one of "
            "units, with 'latitude' and 'longitude' or with 'x' and 'y'."
        )
    if options.nearest is not None:
        raise InputError("It lists pairs, and `nearest` is for coordinates. Leave that out.")

    unknown = list(dict.fromkeys(name for column in columns for name in column.unknown))
    left_out = places_of(unknown, options.exclude)
    strangers = [name for name, place in zip(unknown, left_out, strict=True) if place is None]
    if strangers and options.missing != "drop-units":
        raise InputError(f"There is no unit {some(strangers)} among the outcomes. Correct those rows, or remove them.")
    if unknown:
        notes.append(f"Left out the links to {some(unknown)}, which are not among the units that were kept.")
    places = np.column_stack([column.places for column in columns])
    linked = _linked(further, len(places), notes)
    if (linked & columns[0].matches(_FILLER) & (places[:, 0] == _UNKNOWN) & (places != _UNKNOWN).any(1)).any():
        raise InputError("Some rows have neighbours but no unit in the first column. Name the unit in every row.")
    pairs = np.vstack([places[linked][:, [0, other]] for other in range(1, len(columns))])
    return pairs[(pairs != _UNKNOWN).all(1)]


def _linked(further: list[_Column], rows: int, notes: list[str]) -> np.ndarray:
    """Which rows are links, by the columns that hold no units."""
    linked = np.ones(rows, bool)
    for column in further:
        says_no = column.matches(_NO)
        name = some([column.header]) if column.header else "without a header"
        if re.search(_LINKED, column.header) and (says_no.any() or column.matches(_YES).any()):
            says_no |= column.matches(_FILLER)
            linked &= ~says_no
            notes.append(f"Left out {counted(says_no.sum(), 'pair')} that the column {name} does not mark as linked.")
        elif says_no.any() and (says_no | column.matches(_YES)).all():
            raise InputError(
                f"The column {name} may say which pairs are linked. If so, call it 'linked'; or remove it."
            )
        elif (column.places != _UNKNOWN).any() and not column.matches(r"[\d.,]*").all():
            raise InputError(f"The column {name} has units, but also {some(column.unknown)}. Correct or remove it.")
        else:
            notes.append(f"Left out the column {name} of the table of neighbours: every row is a link.")
    return linked


def _axes(headers: list[str]) -> list[int]:
    """The latitude's and the longitude's, or those of x and y; or none."""
    names = [plain_name(name) for name in headers]
    for usual in ((_LATITUDES, _LONGITUDES), (("x",), ("y",))):
        found = [[index for index, name in enumerate(names) if name in each] for each in usual]
        if [len(each) for each in found] == [1, 1] and len(names) > 2:
            return [each[0] for each in found]
    return []


def _naming_most(columns: list[_Column]) -> _Column:
    return max(columns, key=lambda column: len(np.unique(column.places[column.places != _UNKNOWN])))


def _nearest(
    table: Table, names: _Column, axes: list[int], units: list[str], options: ReadOptions, notes: list[str]
) -> np.ndarray:
    """Each unit with the few that are nearest to it."""
    count = validate.whole("nearest", _NEAREST if options.nearest is None else options.nearest, 1, len(units) - 1)
    if count * len(units) > MOST_LINKS:
        raise InputError(
            f"Linking {len(units):,} units to {count:,} others each makes more than {MOST_LINKS:,} links. "
            "Lower `nearest`."
        )
    columns = {table.names[index]: table.column(index) for index in axes}
    rows = np.column_stack(list(read_numbers(columns, options.decimal, table.delimiter, notes).values()))
    is_usable = (names.places != _UNKNOWN) & np.isfinite(rows).all(1)
    places, rows = names.places[is_usable], rows[is_usable]
    points = np.full((len(units), 2), np.nan)
    points[places] = rows
    if lacking := np.flatnonzero(np.isnan(points[:, 0])).tolist():
        raise InputError(f"The units {some(units[unit] for unit in lacking)} have no coordinates. Add their rows.")
    if twice := np.unique(places[(points[places] != rows).any(1)]).tolist():
        raise InputError(f"The units {some(units[unit] for unit in twice)} are in two places. Give one row for each.")
    if names.unknown:
        notes.append(f"Left out the coordinates of {some(names.unknown)}, which are not among the units.")
    if plain_name(table.names[axes[0]]) in _LATITUDES:
        points = _on_the_globe(points)
    notes.append(f"Linked each unit to the {count} nearest to it.")

    own = np.arange(len(units))[:, None]
    nearest = scipy.spatial.KDTree(points).query(points, count + 1)[1]
    # A unit that shares its place with others need not come first among its own nearest.
    others = np.take_along_axis(nearest, np.argsort(nearest == own, axis=1, kind="stable"), axis=1)[:, :count]
    return np.column_stack([own.repeat(count), others.ravel()])


def _on_the_globe(points: np.ndarray) -> np.ndarray:
    """`(units, 3)`. Straight lines between them have the order of distances along the surface."""
    if np.abs(points[:, 0]).max() > 90 or np.abs(points[:, 1]).max() > 360:
        raise InputError("A latitude or longitude is out of range. Check that they are degrees, and not swapped.")
    latitude, longitude = np.radians(points).T
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
