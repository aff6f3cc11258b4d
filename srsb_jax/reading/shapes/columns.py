"""The table's shape, and which column is which."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.table import Table, as_text, plain_name
from srsb_jax.reading.values.compound_periods import make_a_period, part_of, with_larger_parts
from srsb_jax.reading.values.dates import looks_like_date
from srsb_jax.reading.values.periods import looks_like_period

_USUAL = {
    "unit": "unit geo region market country state city store shop location dma cluster zone area id",
    "period": "period date day week month quarter year time timestamp datetime hour ds",
    "outcome": "outcome y sales revenue orders bookings conversions value amount response kpi",
}

END = re.compile(r"\b(?:end(?:s|ed|ing)?|stop(?:s|ped)?|finish(?:ed)?|to|until)\b|^end(?:time|date)$")


class Roles(NamedTuple):
    """Places in the table. A wide table has no unit or no period column: its `wide` columns are headed by them."""

    unit: list[int]
    period: list[int]
    values: dict[str, int]  # by the name asked for, the outcome first
    outcome: str
    wide: list[int]


def find(names: Sequence[str], wanted: str) -> int | None:
    """The column with exactly this name, or else the same but for case and spacing."""
    for same in (lambda name: name == wanted, lambda name: plain_name(name) == plain_name(wanted)):
        places = [place for place, name in enumerate(names) if same(name)]
        if len(places) > 1:
            raise InputError(f"{len(places)} columns are named {wanted!r}. Rename or remove all but one.")
        if places:
            return places[0]
    return None


def parts(names: Sequence[str], wanted: str | None) -> list[str]:
    """The names of the columns that `wanted` stands for: itself, or those between its commas."""
    if not wanted:
        return []
    return wanted.split(",") if find(names, wanted) is None else [wanted]


def assign_roles(table: Table, options: ReadOptions, optional: Sequence[str], notes: list[str]) -> Roles:
    """With `optional` names, those are the values, and any of them may be absent."""
    columns = _Columns(table, options, notes)
    if wide := columns.units_across(optional) or columns.periods_across(optional):
        if columns.others:
            raise InputError(
                f"A table with a column for each {'unit' if wide.period else 'period'} holds one value. Use a row for "
                "each unit and period, or give the treatment in a table of its own with `assignments`. If it has "
                "such rows already, name its `unit`, `period` and `outcome`."
            )
        return wide
    unit = columns.unit()
    period = columns.period()
    counts = options.aggregate == "count"
    if optional:
        found = {name: place for name in optional if (place := find(table.names, name)) is not None}
        if not found and not counts:
            columns.require(optional[0])
        return Roles(unit, period, found, optional[0], [])
    values = {name: columns.require(name) for name in columns.others}
    if counts:
        return Roles(unit, period, values, options.outcome or "count", [])
    outcome = columns.resolve("outcome", columns.free)
    return Roles(unit, period, {table.names[outcome]: outcome, **values}, table.names[outcome], [])


class _Columns:
    """The columns that have no role yet, and the guesses among them."""

    def __init__(self, table: Table, options: ReadOptions, notes: list[str]) -> None:
        self.table = table
        self.names = table.names
        self.options = options
        self.notes = notes
        others = options.treatment, *options.covariates, options.balanced, options.denominator
        labels = dict.fromkeys(options.label_columns.values())
        metrics = [name for name in options.metrics if name != options.denominator]
        self.others = [name for name in (*others, *labels, *metrics) if name]
        self.units = parts(self.names, options.unit)
        self.periods = parts(self.names, options.period)
        taken = [find(self.names, name) for name in (*self.units, options.outcome, *self.periods, *self.others) if name]
        if len(set(taken) - {None}) < len(taken) - taken.count(None):
            raise InputError(
                "One column is named for two purposes. Give the unit, period, outcome and others one each."
            )
        self.free = [place for place, name in enumerate(self.names) if name and place not in taken]

    def require(self, name: str) -> int:
        if (place := find(self.names, name)) is None:
            raise InputError(f"There is no column {name!r}. The columns are {some(self.names, 20)}.")
        return place

    def has(self, role: str) -> bool:
        if names := parts(self.names, getattr(self.options, role)):
            return find(self.names, names[0]) is not None
        return bool(self.usual(role))

    def usual(self, role: str) -> list[int]:
        words = _USUAL[role].split()
        return [at for at in self.free if plain_name(self.names[at]).removesuffix(" id").removesuffix(" name") in words]

    def resolve(self, role: str, last_resort: Sequence[int] = ()) -> int:
        if name := getattr(self.options, role):
            return self.require(name)
        return self._guessed(role, self.usual(role) or list(last_resort))[0]

    def unit(self, last_resort: Sequence[int] = ()) -> list[int]:
        return [self.require(name) for name in self.units] or [self.resolve("unit", last_resort)]

    def period(self) -> list[int]:
        places = [self.require(name) for name in self.periods] or self._guessed("period", self._periods())
        if len(places) == 1 and self.options.period_format != "number":
            together = with_larger_parts(self.table, places[0], self.free)
            if len(together) > 1:
                self.notes.append(f"Read the periods from {some(self.names[at] for at in together)} together.")
                self.free = [place for place in self.free if place not in together]
            return together
        return places

    def units_across(self, optional: Sequence[str]) -> Roles | None:
        """A row for each period, and a column for each unit."""
        if self.has("unit") or self.has("outcome") or any(find(self.names, name) is not None for name in optional):
            return None
        if self.periods and self.has("period"):
            places = [self.require(name) for name in self.periods]
        else:
            places = self._periods()
        units = [place for place in self.free if place not in places]
        if not places and len(units) > 2 and all(map(_names_a_unit, self.names[1:])):
            places = [0]
            units = [place for place in units if place]
        if len(units) < 2 or not (len(places) == 1 or make_a_period([self.names[at] for at in places])):
            return None
        if not all(self._holds_numbers(place) for place in units[:50]):
            return None
        if not self.periods:
            self._guessed("period", places)
        self.notes.append(f"Read {counted(len(units), 'column')} as units.")
        return Roles([], places, {}, self.options.outcome or "outcome", units)

    def periods_across(self, optional: Sequence[str]) -> Roles | None:
        """A row for each unit, and a column for each period."""
        if self.has("period") or (self.options.outcome and self.has("outcome")):
            return None
        wide = [place for place in self.free if looks_like_period(self.names[place])]
        least = 1 if optional else 2  # a live experiment's file may hold a single period
        if len(wide) < least:
            return None
        unit = self.unit([at for at, name in enumerate(self.names) if at not in wide and (name or not at)])
        ignored = [self.names[place] for place in self.free if place not in (*wide, *unit)]
        left_out = f", and left out {some(ignored)}" if ignored else ""
        self.notes.append(f"Read {counted(len(wide), 'column')} as periods{left_out}.")
        return Roles(unit, [], {}, self.options.outcome or "outcome", wide)

    def _periods(self) -> list[int]:
        """By a usual name; or else among the first columns, by their dates; or by a name like "week_start"."""
        first = [at for at in range(min(3, len(self.names))) if at in self.free or not self.names[at]]
        first += [at for at in self.free if at > 2 and re.search("start|begin|from", plain_name(self.names[at]))]
        named = [place for place in self.free if part_of(self.names[place]) and not re.search(r"\d", self.names[place])]
        places = self.usual("period") or [place for place in first if self._holds_dates(place)] or named
        # Of a start and an end, the start names the period.
        return [place for place in places if not END.search(plain_name(self.names[place]))] or places

    def _guessed(self, role: str, places: list[int]) -> list[int]:
        names = [self.names[place] for place in places]
        if len(places) != 1 and not (role == "period" and make_a_period(names)):
            raise InputError(
                f"Cannot tell which column is the {role}. Give `{role}`; the columns are {some(self.names, 20)}."
            )
        noun = "columns" if len(names) > 1 else "column"
        self.notes.append(f"Took {' and '.join(map(repr, names))} as the {role} {noun}.")
        self.free = [place for place in self.free if place not in places]
        return places

    def _sample(self, place: int) -> list[str]:
        try:
            return [text for text in as_text(self.table.column(place)[:6]).to_pylist() if text and text.strip()]
        except InputError:  # a column that cannot be read is not the one we look for
            return ["?"] * 6

    def _holds_dates(self, place: int) -> bool:
        """Numbers do not count, since an id or an amount may look like a coded date."""
        texts = self._sample(place)
        dates = [text for text in texts if not re.fullmatch(r"[-+]?[\d,]*\.?\d*", text) and looks_like_date(text)]
        return 2 * len(dates) > len(texts)

    def _holds_numbers(self, place: int) -> bool:
        texts = self._sample(place)
        words = [text for text in texts if re.search(r"[^\W\d]{4}|^[^\W\d]{1,2}[-_]?\d|^\D{2,}$|\d[-/:]\d", text)]
        return 2 * len(words) <= len(texts)


def _names_a_unit(header: str) -> bool:
    """Like "geo_12"."""
    return re.sub(r"[\W\d]+$", "", plain_name(header)) in _USUAL["unit"].split()
