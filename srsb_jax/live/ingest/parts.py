"""A period that arrives in parts: whether a file adds to it, repeats a part, or is all of it; and whether it is open.

Event rows say by their times which part of the period they cover. Other tables need `part` and `final`.
"""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.errors import InputError
from srsb_jax.live.store.record import Record
from srsb_jax.reading.shapes.events import Span

_UNLIKELY = 1e-3
_NEGLIGIBLE = 0.05


class Delivery(NamedTuple):
    """What the user says of a file."""

    revise: bool = False
    part: bool | str = False  # with a name, if parts may have equal values
    final: bool = False
    confirm_zeros: bool = False

    @property
    def name(self) -> str | None:
        if isinstance(self.part, str):
            return self.part
        return None

    @property
    def in_parts(self) -> bool:
        return bool(self.part or self.final)


class Arrival(NamedTuple):
    """What to do with one period's values."""

    action: str  # "store" compares with what is there; or "add", "replace" or "repeat"
    is_open: bool
    event: Json | None  # to log, if anything changes
    advice: str  # for values that conflict with stored ones


class _Relation(NamedTuple):
    """How a file stands to what its period already has."""

    same: bool  # its values are the stored ones
    fresh: bool  # none of its cells has a stored value
    apart: bool = False  # its events lie outside the times of the stored ones
    covers: bool = False  # they reach over all of those times, and are about as many
    overlaps: bool = False  # they do neither
    few: bool = False  # they are at most half as many as the stored ones


REVISE = "If the new values replace them, repeat with `revise=True`; both are then kept."
_NAMED_PART = "If they are all further events, repeat with `part='NAME'`, for a name of your choice."


def arrival(
    record: Record, period: int, values: Mapping[str, np.ndarray], span: Span | None, told: Delivery
) -> Arrival:
    """`values` has the file's row of units for each column that adds up."""
    earlier = [event.about for event in record.events.parts[period]]
    if period < 0:
        return Arrival("store", False, None, f"The history takes whole periods, and no parts. {REVISE}")
    # A metric's own count follows from its events, and files that were sent before it was stored must still be known.
    values = {key: row for key, row in values.items() if not record.settings.is_derived(key)}
    content = repr([span, *((key, values[key].tolist()) for key in sorted(values))])
    digest = hashlib.sha256(content.encode()).hexdigest()
    if told.name and any(each["name"] == told.name and each["digest"] != digest for each in earlier):
        raise InputError(
            f"The part {told.name!r} of {record.settings.label(period)} was stored with other values. Nothing was "
            "stored. Give a further part another name. To correct this one, send the whole period with `revise=True`."
        )

    last_replacement = max((at for at, each in enumerate(earlier) if each["replaces"]), default=0)
    spans = [Span(*each["span"]) for each in earlier[last_replacement:] if each["span"]]
    relation = _relation(record, period, values, span, spans)
    was_open = bool(earlier) and earlier[-1]["open"]
    advice = _advice(relation, was_open)
    if not (earlier or span or told.in_parts):
        return Arrival("store", False, None, advice)

    seen = [
        each for each in earlier if each["digest"] == digest and (not told.name or each["name"] in (told.name, None))
    ]
    if seen and (relation.same or told.in_parts or any(each["open"] or each["adds"] for each in seen)):
        action = "repeat"
    else:
        _check_overlap(record, period, relation, span, was_open, told)
        action = _action(relation, was_open, told)
    if action == "repeat" and not told.final:
        return Arrival(action, was_open, None, advice)

    replaces = action in ("replace", "store") and not relation.fresh
    covered = [] if replaces else list(spans)
    if span and action != "repeat":
        covered.append(span)
    late = action == "add" and bool(spans) and relation.few and not was_open  # which leaves a period complete
    by_hand = not late and (bool(told.part) or (was_open and earlier[-1]["by_hand"] and not replaces))
    is_open = not told.final and not late and (by_hand or _is_partial(record, covered))
    if relation.same and is_open == was_open and action != "add":
        return Arrival(action, is_open, None, advice)
    about: Json = {"period": period, "digest": digest, "name": told.name, "span": None if action == "repeat" else span}
    about |= {"open": is_open, "adds": action == "add", "replaces": replaces, "by_hand": by_hand}
    return Arrival(action, is_open, about, advice)


def _relation(
    record: Record, period: int, values: Mapping[str, np.ndarray], span: Span | None, spans: list[Span]
) -> _Relation:
    pairs = []
    for key, row in values.items():
        given = ~np.isnan(row)
        pairs.append((record.values(key, period, period + 1)[0][given], row[given]))
    same = all(np.allclose(stored, new, 1e-13, 0) for stored, new in pairs)
    fresh = all(np.isnan(stored).all() for stored, _ in pairs)
    if not span or not spans:
        return _Relation(same, fresh)
    few = 2 * span.events <= sum(each.events for each in spans)
    apart = all(span.first >= each.last or span.last <= each.first for each in spans)
    reaches = span.first <= min(each.first for each in spans) and span.last >= max(each.last for each in spans)
    covers = reaches and not apart and not few
    return _Relation(same, fresh, apart, covers, not apart and not covers, few)


def _check_overlap(
    record: Record, period: int, relation: _Relation, span: Span | None, was_open: bool, told: Delivery
) -> None:
    """Events have no identity, so a slice of the period that overlaps a stored one may hold some of them again."""
    if not span or not relation.overlaps or relation.same or relation.fresh or told.name:
        return
    late = told.in_parts and relation.few and not was_open
    if not late and (told.in_parts or _is_partial(record, [span])):
        raise InputError(
            f"The file's events of {record.settings.label(period)} overlap in time with stored ones, but do not cover "
            f"them. Nothing was stored. If some of them are stored already, send the whole period. {_NAMED_PART}"
        )


def _action(relation: _Relation, was_open: bool, told: Delivery) -> str:
    """For a file that has not been sent before."""
    if relation.fresh:
        if told.in_parts or was_open:
            return "add"
        return "store"
    if relation.apart:
        return "add"
    if relation.covers and not told.name:
        return "replace" if was_open else "store"
    if told.in_parts and not told.revise:
        if relation.same and not told.name:
            return "repeat"
        return "add"
    return "store"


def _advice(relation: _Relation, was_open: bool) -> str:
    if relation.overlaps and relation.few and not was_open:
        return f"If these events arrived late, add them with `final=True`. {REVISE}"
    if relation.overlaps or relation.covers:
        return f"{REVISE} {_NAMED_PART}"
    return f"{REVISE} If they are a further part of the period, repeat with `part=True`; for the last, `final=True`."


def _is_partial(record: Record, spans: list[Span]) -> bool:
    """Whether some stretch of the period has no event, although the history's periods have many there."""
    times = record.settings.event_times
    events = sum(span.events for span in spans)
    if not times or not spans:
        return False
    spans = sorted(spans)
    ends = np.maximum.accumulate([-1.0, *(span.last for span in spans)])
    starts = [*(span.first for span in spans), 2.0]
    missed = (np.searchsorted(times, starts, "left") - np.searchsorted(times, ends, "right")).max() / len(times)
    return bool(missed > _NEGLIGIBLE and (1 - missed) ** events < _UNLIKELY)
