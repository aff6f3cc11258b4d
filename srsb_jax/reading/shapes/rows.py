"""Which rows of a table are data: those that name a unit and a period. A note counts the others that hold anything."""

import re
from collections.abc import Collection
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from srsb_jax.errors import InputError, counted, some
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.shapes.columns import Roles
from srsb_jax.reading.table import Column, Table, as_text, distinct, is_text, label_text
from srsb_jax.reading.values.compound_periods import combined
from srsb_jax.reading.values.units import MARGIN, NO_NAME, TOTAL, compound_names, folded, unit_name

_MOST_BLANK = 1 / 3  # of the rows with values. More are a sign of merged cells, which name a unit only once.


class _Label(IntEnum):
    """What a cell of the unit or the period column says. A row goes by the later of its two."""

    NAME = 0
    PLACEHOLDER = 1
    BLANK = 2
    TOTAL = 3
    HEADER = 4
    EXCLUDED = 5


class Rows(NamedTuple):
    unit: Column | None
    period: Column | None
    values: dict[str, Column]  # of a wide table, by their headers
    excluded: dict[str, str]  # whether a text of `exclude` has named a "unit" or a "period"
    is_whole: bool = True  # whether all values are still there that a margin may have summed up


def data_rows(
    table: Table, roles: Roles, options: ReadOptions, known: Collection[str] | None, notes: list[str]
) -> Rows:
    """`known` has the units of an experiment or of another table, if this one belongs to it. They are always real."""
    places = {table.names[place]: place for place in roles.wide} or roles.values
    if len(places) < len(roles.wide):
        raise InputError(
            f"Two columns are headed by the same {'unit' if roles.period else 'period'}. Remove or rename one."
        )
    # A wide table has its units, or its periods, in the headers.
    unit = period = pa.array(list(places), pa.string())
    if roles.unit:
        unit = compound_names([table.labels(place) for place in roles.unit])
    if roles.period:
        period = combined(table, roles.period) if roles.period[1:] else table.column(*roles.period)
    unit = distinct(unit, with_null=True)

    of_names = _of_units(unit.dictionary, [table.names[place] for place in roles.unit])
    _keep_real(unit.dictionary, of_names, options, known, notes)
    excluded = _exclude_units(unit, of_names, options, known, notes)
    of_units = of_names[unit.indices.to_numpy()] if of_names.any() else np.zeros(len(unit), np.int8)
    of_periods = _of_periods(period, table.names[roles.period[0]] if roles.period else "")
    # A period inside an event's time, or in a table that follows another, is left out later.
    excluded |= _exclude_periods(period, of_periods, options, excluded, known is None and not options.period_length)

    if roles.wide:
        labels, of_columns = (of_units, of_periods) if roles.unit else (of_periods, of_units)
    else:
        labels, of_columns = np.maximum(of_units, of_periods), np.zeros(len(places), np.int8)
    if of_columns.any():
        notes.append(f"Left out {counted(np.count_nonzero(of_columns), 'column')}.")
    values = {name: table.column(at) for (name, at), label in zip(places.items(), of_columns, strict=True) if not label}
    rows = Rows(unit if roles.unit else None, period if roles.period else None, values, excluded, not of_columns.any())
    return _only_data(rows, labels, options, notes)


def _only_data(rows: Rows, labels: np.ndarray, options: ReadOptions, notes: list[str]) -> Rows:
    kept = labels == _Label.NAME
    if len(kept) > 1 and labels[0] < _Label.TOTAL and (words := _measures(rows)):
        notes.append(f"Left out the row under the header, which has no numbers: {some(words)}.")
        kept[0] = False
        labels[0] = _Label.NAME
    if not kept.any() or not (rows.values or rows.is_whole):
        raise InputError(
            "The table has no rows of data. Check the export, and what `exclude` leaves.", code="incomplete_file"
        )
    if kept.all():
        return rows
    lost = _account_for(rows, labels, options, notes)
    return Rows(
        None if rows.unit is None else rows.unit.filter(kept).dictionary_decode(),
        None if rows.period is None else rows.period.filter(kept),
        {name: column.filter(kept) for name, column in rows.values.items()},
        rows.excluded,
        rows.is_whole and not (lost or rows.excluded),
    )


def _of_units(names: Column, headers: list[str]) -> np.ndarray:
    """A name from several columns is none if one of its parts is none."""
    labels = _labels(names, ", ".join(headers), TOTAL)
    if len(headers) > 1:
        parts = pc.split_pattern(names, ", ")
        np.maximum.at(labels, pc.list_parent_indices(parts).to_numpy(), _labels(pc.list_flatten(parts), "", TOTAL))
    return labels


def _keep_real(
    names: Column, labels: np.ndarray, options: ReadOptions, known: Collection[str] | None, notes: list[str]
) -> None:
    """Put right in `labels` the names that are real after all, and say which are not taken to be."""
    doubted = []
    for place in np.flatnonzero((labels > _Label.NAME) & (labels <= _Label.TOTAL)).tolist():
        if (name := unit_name(label_text(names[place].as_py()))).strip(", "):
            if options.exact_names if known is None else name in known:
                labels[place] = _Label.NAME
            elif name not in options.exclude:
                doubted.append(name)
    if doubted and known is None:
        notes.append(f"Took {some(doubted, 10)} for no unit's name. If one is a real unit, give `exact_names=True`.")


def _of_periods(periods: Column, header: str) -> np.ndarray:
    """Those that begin with a digit are spared the search, which would be slow in a long log."""
    labels = np.zeros(len(periods), np.int8)
    doubtful = ~_begin_with_digit(periods) if is_text(periods) and not periods.null_count else labels == 0
    if doubtful.any():
        texts = periods.filter(doubtful)
        if is_text(texts):
            texts = pc.if_else(pc.equal(texts, "NA"), "", texts)  # which can be a unit's name, but no period's
        labels[doubtful] = _labels(texts, header, f"{TOTAL}|{MARGIN}")
    return labels


def _labels(cells: Column, header: str, totals: str) -> np.ndarray:
    labels = np.where(_blank(cells), _Label.BLANK, _Label.NAME).astype(np.int8)
    if is_text(cells):
        labels[_mask(pc.match_substring_regex(cells, NO_NAME))] = _Label.PLACEHOLDER
        labels[_mask(pc.match_substring_regex(cells, totals))] = _Label.TOTAL
        if header:
            labels[_mask(pc.equal(cells, header))] = _Label.HEADER
    return labels


def _exclude_units(
    column: Column, labels: np.ndarray, options: ReadOptions, known: Collection[str] | None, notes: list[str]
) -> dict[str, str]:
    """Mark them in `labels`. A known unit is not taken for an excluded one that is spelled alike."""
    if not (texts := list(filter(folded, options.exclude))):
        return {}
    units = [unit_name(label_text(name)) for name in column.dictionary.to_pylist()]
    rows = np.bincount(column.indices.to_numpy())
    real = set(known or ()) - set(texts)
    alike = np.array(["" if unit in real else folded(unit) for unit in units])
    excluded = {}
    for text in texts:
        places = np.flatnonzero(alike == folded(text)).tolist()
        # Spellings that each have all periods are different units.
        if options.exact_names or (rows[places] == rows.max(initial=0)).all():
            places = [place for place in places if units[place] == text] or places
        if places:
            labels[places] = _Label.EXCLUDED
            excluded[text] = "unit"
    if left_out := [units[place] for place in np.flatnonzero(labels == _Label.EXCLUDED)]:
        notes.append(f"Left out {counted(len(left_out), 'unit')}, as asked: {some(left_out)}.")
    return excluded


def _exclude_periods(
    periods: Column, labels: np.ndarray, options: ReadOptions, units: Collection[str], dates_too: bool
) -> dict[str, str]:
    """Mark in `labels` those that are written as in `exclude`."""
    excluded: dict[str, str] = {}
    for text in options.exclude:
        if text and text not in units and (dates_too or not re.search(r"\d", text)):
            found = _mask(pc.equal(as_text(periods), text))
            labels[found] = _Label.EXCLUDED
            excluded |= {text: "period"} if found.any() else {}
    return excluded


def _account_for(rows: Rows, labels: np.ndarray, options: ReadOptions, notes: list[str]) -> bool:
    """Note the rows that are no data, or refuse too many. Returns whether any that names nothing has a value."""
    keys = [column for column in (rows.unit, rows.period) if column is not None]

    def example(among: np.ndarray) -> str:
        return some(label_text(column[int(among.argmax())].as_py()) for column in (*keys, *rows.values.values()))

    nameless = (labels == _Label.PLACEHOLDER) | (labels == _Label.BLANK)
    # When events are counted, every row is a value.
    cells = [~_blank(column) for column in rows.values.values() or keys]
    lost = nameless & np.logical_or.reduce(cells)
    blank = lost & (labels == _Label.BLANK)
    if blank.sum() > _MOST_BLANK * (lost | (labels == _Label.NAME)).sum() and "" not in options.exclude:
        raise InputError(
            f"The table has {counted(blank.sum(), 'row')} with no unit or no period, such as ({example(blank)}). If "
            "the cells were merged or left to repeat the one above, fill them in. To leave the rows out, give "
            "`exclude=''`."
        )
    footnotes = nameless & ~lost & np.logical_or.reduce([~_blank(column) for column in keys])
    for found, what in (
        (labels == _Label.HEADER, "that repeated the header"),
        (labels == _Label.TOTAL, "of totals"),
        (lost, "with no unit or no period"),
        (footnotes, "without values"),
    ):
        if found.any():
            notes.append(f"Left out {counted(found.sum(), 'row')} {what}, such as ({example(found)}).")
    return bool(lost.any())


def _measures(rows: Rows) -> list[str]:
    """The first row's words, if it is like "name, yyyy-mm-dd, EUR": it has no digit where the next row has."""
    first, second = ([label_text(column[at].as_py()).strip() for column in rows.values.values()] for at in (0, 1))
    label = label_text((rows.unit if rows.period is None else rows.period)[0].as_py())  # type: ignore[index]
    if re.search(r"\d", label) or (
        rows.period is None and re.search(r"\w\w", label) and not re.match(r"(?i)\W|units?$", label)
    ):
        return []
    words = [text for text in first if text]
    numbers = [text for text in words if not re.search(r"[^\W\d]{2}|^\D+$|^[(\[].*[^\d.,].*[)\]]$", text)]
    if not numbers and re.search(r"\d", "".join(second)):
        return words
    return []


def _begin_with_digit(texts: Column) -> np.ndarray:
    """By the cells' first bytes, which is several times as fast as Arrow's comparison of whole strings."""
    found = [np.zeros(0, bool)]
    for chunk in filter(len, getattr(texts, "chunks", [texts])):
        _, offsets, text = chunk.buffers()
        kind = "int32" if chunk.type == pa.string() else "int64"
        edges = np.frombuffer(offsets, kind, chunk.offset + len(chunk) + 1)[chunk.offset :]
        first = np.frombuffer(text or b" ", np.uint8).take(edges[:-1], mode="clip")
        found.append((first - ord("0") < 10) & (edges[1:] > edges[:-1]))
    return np.concatenate(found)


def _mask(result: Column, null: bool = False) -> np.ndarray:
    return np.array(pc.fill_null(result, null).to_numpy(zero_copy_only=False))


def _blank(column: Column) -> np.ndarray:
    if pa.types.is_dictionary(column.type):
        return _blank(column.dictionary)[column.indices.to_numpy()]
    if not is_text(column):
        return _mask(pc.is_null(column, nan_is_null=True))
    return _mask(pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)), True)
