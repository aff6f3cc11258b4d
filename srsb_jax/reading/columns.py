"""Which column is which."""

from collections.abc import Sequence
from typing import NamedTuple

from srsb_jax.errors import InputError, some
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.periods import looks_like_period
from srsb_jax.reading.table import plain_name

_USUAL = {
    "unit": "unit geo region market country state city store shop location dma cluster zone area id",
    "period": "period date day week month quarter year time timestamp datetime hour ds",
    "outcome": "outcome y sales revenue orders bookings conversions value amount response kpi",
}


class Roles(NamedTuple):
    """Places in the table. A wide table has `wide`, its period columns, in place of `period` and `values`."""

    unit: int
    period: int | None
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


def assign_roles(names: list[str], options: ReadOptions, optional: Sequence[str], notes: list[str]) -> Roles:
    """With `optional` names, those are the values, and any of them may be absent."""

    def require(name: str) -> int:
        if (place := find(names, name)) is None:
            raise InputError(f"There is no column {name!r}. The columns are {some(names, 20)}.")
        return place

    given = {"unit": options.unit, "period": options.period, "outcome": options.outcome}
    others = [name for name in (options.treatment, *options.covariates) if name]
    taken = [find(names, name) for name in (*given.values(), *others) if name]
    free = [place for place, name in enumerate(names) if name and place not in taken]
    if len(set(taken) - {None}) < len(taken) - taken.count(None):
        raise InputError("One column is named for two purposes. Give the unit, period, outcome and others one each.")

    def usual(role: str) -> list[int]:
        words = _USUAL[role].split()
        return [p for p in free if plain_name(names[p]).removesuffix(" id").removesuffix(" name") in words]

    def resolve(role: str, last_resort: Sequence[int] = ()) -> int:
        if name := given[role]:
            return require(name)
        candidates = usual(role) or list(last_resort)
        if len(candidates) != 1:
            raise InputError(
                f"Cannot tell which column is the {role}. Give --{role}; the columns are {some(names, 20)}."
            )
        notes.append(f"Took {names[candidates[0]]!r} as the {role} column.")
        free[:] = [place for place in free if place != candidates[0]]
        return candidates[0]

    has_period = find(names, options.period) is not None if options.period else usual("period")
    has_outcome = options.outcome and find(names, options.outcome) is not None
    wide = [] if has_period or has_outcome else [place for place in free if looks_like_period(names[place])]
    if len(wide) > (not optional):
        if others:
            raise InputError(
                "A table with a column for each period holds one value. Use a row for each unit and period."
            )
        unit = resolve(
            "unit", [place for place in range(len(names)) if place not in wide and (names[place] or not place)]
        )
        ignored = [names[place] for place in free if place not in (*wide, unit)]
        notes.append(f"Read {len(wide)} columns as periods" + (f", and left out {some(ignored)}." if ignored else "."))
        return Roles(unit, None, {}, options.outcome or "outcome", wide)

    unit, period = resolve("unit"), resolve("period")
    counted = options.aggregate == "count"
    if optional:
        found = {name: place for name in optional if (place := find(names, name)) is not None}
        if not found and not counted:
            require(optional[0])
        return Roles(unit, period, found, optional[0], [])
    values = {name: require(name) for name in others}
    if counted:
        return Roles(unit, period, values, options.outcome or "count", [])
    outcome = resolve("outcome", free)
    return Roles(unit, period, {names[outcome]: outcome, **values}, names[outcome], [])
