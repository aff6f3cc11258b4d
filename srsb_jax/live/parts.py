"""A period that arrives in parts: whether a file adds to it, repeats a part, or is all of it; and whether it is open.

Event rows say by their times which part of the period they cover. Other tables need `--part` and `--final`.
"""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.errors import InputError
from srsb_jax.live.record import Record
from srsb_jax.reading.events import Span

_UNLIKELY, _NEGLIGIBLE = 1e-3, 0.05


class Delivery(NamedTuple):
    """What the user says of a file."""

    revise: bool = False
    part: bool | str = False  # with a name, if parts may have equal values
    final: bool = False
    confirm_zeros: bool = False


class Arrival(NamedTuple):
    """What to do with one period's values."""

    action: str  # "store" compares with what is there; or "add", "replace" or "repeat"
    is_open: bool
    event: Json | None  # to log, if anything changes


def arrival(
    record: Record, period: int, values: Mapping[str, np.ndarray], span: Span | None, told: Delivery
) -> Arrival:
    """`values` has the file's row of units for each column that adds up."""
    earlier, label = [event.about for event in record.events.parts[period]], record.settings.label(period)
    was_open, in_parts = bool(earlier) and earlier[-1]["open"], bool(told.part or told.final)
    if period < 0 or not (earlier or span or in_parts):
        return Arrival("store", False, None)
    name, content = (
        told.part if isinstance(told.part, str) else None,
        repr([span, *((key, values[key].tolist()) for key in sorted(values))]),
    )
    digest = hashlib.sha256(content.encode()).hexdigest()
    if name and any(each["name"] == name and each["digest"] != digest for each in earlier):
        raise InputError(
            f"The part {name!r} of {label} was stored with other values. Nothing was stored. To correct it, send the "
            "whole period with --revise."
        )
    current = earlier[max((at for at, each in enumerate(earlier) if each["replaces"]), default=0) :]
    spans = [Span(*each["span"]) for each in current if each["span"]]
    stored = {key: record.values(key, period, period + 1)[0] for key in values}
    same = all(np.allclose(stored[key][~np.isnan(row)], row[~np.isnan(row)], 1e-13, 0) for key, row in values.items())
    fresh = all(np.isnan(stored[key][~np.isnan(row)]).all() for key, row in values.items())
    seen = [each for each in earlier if each["digest"] == digest and (not name or each["name"] in (name, None))]

    if seen and (same or in_parts or any(each["open"] or each["adds"] for each in seen)):
        action = "repeat"
    elif fresh:
        action = "add" if in_parts or was_open else "store"
    elif span and spans and all(span.first >= each.last or span.last <= each.first for each in spans):
        action = "add"
    elif (
        span
        and spans
        and span.first <= min(each.first for each in spans)
        and span.last >= max(each.last for each in spans)
        and not name
    ):
        action = "replace" if was_open else "store"
    elif span and spans and not name and not same and (in_parts or _is_partial(record, [span])):
        raise InputError(
            f"The file's events of {label} overlap in time with stored ones, but do not cover them. Nothing was "
            "stored. Send the whole period, or only the events that are new; or, if they come from another source, "
            "give --part-name."
        )
    elif in_parts and not told.revise:
        action = "repeat" if same and not name else "add"
    else:
        action = "store"

    replaces = action in ("replace", "store") and not fresh
    covered = spans * (not replaces) + ([span] if span and action != "repeat" else [])
    by_hand = was_open and earlier[-1]["by_hand"] and not replaces
    if action == "repeat" and not told.final:
        return Arrival(action, was_open, None)
    is_open = not told.final and (bool(told.part) or by_hand or _is_partial(record, covered))
    about = {
        "period": period,
        "digest": digest,
        "name": name,
        "span": None if action == "repeat" else span,
        "open": is_open,
    }
    about |= {"adds": action == "add", "replaces": replaces, "by_hand": bool(told.part) or by_hand}
    return Arrival(action, is_open, None if same and is_open == was_open and action != "add" else about)


def _is_partial(record: Record, spans: list[Span]) -> bool:
    """Whether some stretch of the period has no event, although the history's periods have many there."""
    times, events = record.settings.event_times, sum(span.events for span in spans)
    if not times or not spans:
        return False
    spans = sorted(spans)
    ends, starts = np.maximum.accumulate([-1.0, *(span.last for span in spans)]), [*(span.first for span in spans), 2.0]
    missed = (np.searchsorted(times, starts, "left") - np.searchsorted(times, ends, "right")).max() / len(times)
    return bool(missed > _NEGLIGIBLE and (1 - missed) ** events < _UNLIKELY)
