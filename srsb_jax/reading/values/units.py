"""The names of units: those that name none, spellings of one name, and near twins such as "Boston" and "Bostn"."""

import difflib
import html
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.options import check_size
from srsb_jax.reading.table import Column, as_text, distinct, label_text

_MOST_SUSPECTS = 50
_MOST_COMPARED = 5000  # names that a misspelling is looked for among
_INVISIBLE = re.compile(r"[\s\u00ad\u200b-\u200f\u2060\ufeff]+")
_MARGINS = (
    "(?:grand |sub-?)?totals?|sum|summe|gesamt|gesamtergebnis|overall|all(?: (?:geo|region|market|store|unit)s)?"
    "|合計|合计|(?:grand )?(?:average|mean)|avg|median|min(?:imum)?|max(?:imum)?"
    "|mittelwert|durchschnitt|moyenne|promedio"
)
# Patterns for both Python and Arrow. A margin's name may be a real unit's too, as may NA, Nan and None.
MARGIN = rf"(?i:^\s*\(?(?:{_MARGINS})\)?\s*:?\s*$)"
TOTAL = r"(?i:^\s*(?:(?:grand |sub-?)?totals?|gesamt|summe|totale|totaal)\s*:\s*\S)"
NO_NAME = (
    r"^\s*(?:[-–—?]+|NULL|[Nn]ull|\\N|#?N/A|n/a|nan|NaN|NaT|<NA>|__HIVE_DEFAULT_PARTITION__"
    r"|(?i:[(<\[](?:null|none|blank|empty|not set|not provided|unknown|others?)[)>\]]))\s*$"
)


def _letters(name: str) -> str:
    """Without markup, accents, case, spacing, punctuation and leading zeros."""
    text = html.unescape(re.sub(r"<[^<>]*>", "", name))
    text = re.sub(r"(?<=\d)\.0+$", "", text)
    text = re.sub(r"(?<!\d)0+(?=\d)", "", text)
    words = re.findall(r"\d+|[^\W\d_]", unicodedata.normalize("NFKD", text).casefold())
    return "".join(f"<{word}>" if word.isdecimal() else word for word in words)


def near_twins(suspects: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """For those of the first few `suspects` that have one, another of the `names` that is nearly the same."""
    by_letters: dict[str, list[str]] = {}
    for name in names:
        by_letters.setdefault(_letters(name), []).append(name)
    twins: dict[str, str] = {}
    for suspect in suspects[:_MOST_SUSPECTS]:
        letters = _letters(suspect)
        alike = [name for name in by_letters.get(letters, []) if name != suspect and letters]
        if not alike and len(by_letters) <= _MOST_COMPARED:
            alike = [by_letters[other][0] for other in _misspellings(letters, list(by_letters))]
        if alike and twins.get(alike[0]) != suspect:
            twins[suspect] = alike[0]
    return twins


def _misspellings(letters: str, others: list[str]) -> list[str]:
    """Names with other numbers are other units. So are those like "zone a" and "zone b", of which there are many."""
    numbers = re.findall(r"\d+", letters)
    if len(re.sub(r"<\d+>", "", letters)) < 5:
        return []
    close = difflib.get_close_matches(letters, [other for other in others if other != letters], 20, 0.82)
    close = [other for other in close if re.findall(r"\d+", other) == numbers]
    return close if len(close) == 1 else []


def in_pairs(twins: dict[str, str]) -> str:
    """For a message."""
    shown = "; ".join(f"{some([name])} and {some([twin])}" for name, twin in list(twins.items())[:5])
    if len(twins) <= 5:
        return shown
    return f"{shown}; and {len(twins) - 5} more pairs"


def unit_name(label: object) -> str:
    return unicodedata.normalize("NFC", str(label).strip())


def folded(name: str) -> str:
    """What all spellings of a name have in common."""
    return _INVISIBLE.sub("", unicodedata.normalize("NFKC", name).casefold())


def compound_names(columns: Sequence[Column]) -> Column:
    """Like "Portland, Maine", from a column of cities and one of states."""
    if len(columns) == 1:
        return columns[0]
    parts = [pc.utf8_trim_whitespace(pc.fill_null(as_text(column), "")) for column in columns]
    return pc.binary_join_element_wise(*parts, ", ")


def read_units(column: Column) -> tuple[list[str], np.ndarray]:
    """Names in an order that does not depend on the rows', with numbers inside them in numeric order."""
    encoded = distinct(column)
    check_size(len(encoded.dictionary), 1)
    if pa.types.is_floating(encoded.dictionary.type):
        labels = encoded.dictionary.to_numpy()
    else:
        labels = encoded.dictionary.to_pylist()
    names = [unit_name(label if isinstance(label, str | int) else label_text(label)) for label in labels]
    ordered = in_order(set(names))
    places = {name: place for place, name in enumerate(ordered)}
    return ordered, pa.array([places[name] for name in names], pa.int32()).take(encoded.indices).to_numpy()


def in_order(names: set[str]) -> list[str]:
    return sorted(names, key=lambda name: (re.sub(r"[0-9]+", lambda run: run[0].zfill(20), name), name))


def merge_spellings(
    names: list[str], unit_index: np.ndarray, period_index: np.ndarray | None, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    """Each unit under its most frequent spelling. Events, which have no `period_index`, are always merged.

    Two spellings that both have a row in every period are two units.
    """
    groups = defaultdict(list)
    for place, name in enumerate(names):
        groups[folded(name)].append(place)
    if len(groups) == len(names):
        return names, unit_index
    rows = np.bincount(unit_index, minlength=len(names))
    target = np.arange(len(names))
    if period_index is not None:
        by_unit = np.argsort(unit_index, kind="stable")
    else:
        by_unit = rows
    ends = rows.cumsum()
    merged = []
    apart = []
    for places in (places for places in groups.values() if len(places) > 1):
        spellings = " and ".join(repr(names[place]) for place in places[:3])
        if period_index is not None:
            periods = [period_index[by_unit[ends[place] - rows[place] : ends[place]]] for place in places]
            if (covered := len(np.unique(np.concatenate(periods)))) < sum(len(np.unique(each)) for each in periods):
                if rows[places].min() < covered:
                    raise InputError(
                        f"The names {spellings} differ only by case or spacing, and share some periods. Spell them in "
                        "one way; or, if they are different units, give `exact_names=True`."
                    )
                apart.append(spellings)
                continue
        target[places] = places[int(rows[places].argmax())]
        merged.append(spellings)
    if apart:
        notes.append(f"Kept {apart[0]} as different units, because each has all the periods.")
    if merged:
        if merged[1:]:
            more = f", and likewise for {counted(len(merged) - 1, 'other')}"
        else:
            more = ""
        notes.append(f"Took {merged[0]} as one unit{more}. If they are different units, give `exact_names=True`.")
    kept, renumbered = np.unique(target, return_inverse=True)
    return [names[place] for place in kept], renumbered.astype(np.int32)[unit_index]


def places_of(names: Sequence[str], units: Sequence[str]) -> list[int | None]:
    """Where each name stands among the units: as it is, or else in the one spelling that is like it."""
    exact = {unit: place for place, unit in enumerate(units)}
    alike = defaultdict(list)
    if all(name in exact for name in names):
        return [exact[name] for name in names]
    for place, unit in enumerate(units):
        alike[folded(unit)].append(place)
    found = [[exact[name]] if name in exact else alike[folded(name)] for name in names]
    return [places[0] if len(places) == 1 else None for places in found]


def check_one_spelling(names: Sequence[str], places: Sequence[int | None]) -> None:
    first: dict[int, str] = {}
    for name, place in zip(names, places, strict=True):
        if place is not None and first.setdefault(place, name) != name:
            raise InputError(f"A unit appears as both {some([first[place], name])}. Write its name in one way.")


def read_strata(name: str, column: Column, units: list[str], unit_index: np.ndarray) -> dict[str, str]:
    """Each unit's one label. Rows may leave it blank, as long as some row of the unit has it."""
    encoded = distinct(pc.fill_null(as_text(column), ""))
    labels = encoded.dictionary.to_pylist()
    spellings: dict[str, str] = {}
    strata: dict[str, str] = {}
    for pair in np.unique(unit_index.astype(np.int64) * len(labels) + encoded.indices.to_numpy()).tolist():
        unit = units[pair // len(labels)]
        text = labels[pair % len(labels)].strip()
        label = spellings.setdefault(folded(text), text)
        if label and strata.setdefault(unit, label) != label:
            raise InputError(
                f"The unit {some([unit])} has both {some([strata[unit], label])} in {name!r}. A unit stays in one "
                "group: correct the rows, or rename units of the same name apart."
            )
    return strata
