"""What has happened to an experiment besides assignments and observations."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from srsb_jax.aliases import Json

EVER = 2**62  # a log entry after all others


class Event(NamedTuple):
    """A `skip` or a `part` of a period, a `stop`, an `extend`, a unit's `retire`, or a new `phase`."""

    entry: int
    kind: str
    about: Json


class Events:
    """All of them, oldest first. `before` is a log entry, and gives the state of things at that time."""

    def __init__(self, events: Iterable[Event]) -> None:
        self.all = list(events)
        self.parts: dict[int, list[Event]] = defaultdict(list)
        for event in self.of("part"):
            self.parts[event.about["period"]].append(event)

    def of(self, *kinds: str, before: int = EVER) -> list[Event]:
        return [event for event in self.all if event.kind in kinds and event.entry < before]

    @property
    def skipped(self) -> set[int]:
        return {event.about["period"] for event in self.of("skip")}

    @property
    def changes(self) -> list[Event]:
        """Of the experiment's length."""
        return self.of("stop", "extend")

    @property
    def phases(self) -> list[Event]:
        """Each has its first `period`, any new `shares`, and any `units` that join, with their labels."""
        return self.of("phase")

    @property
    def informed(self) -> bool:
        """Whether the length, the shares or the units were changed after outcomes could be seen."""
        return any(event.about["informed"] for event in (*self.changes, *self.phases))

    @property
    def stopped(self) -> bool:
        return bool(self.changes) and self.changes[-1].kind == "stop"

    def retired(self, before: int = EVER) -> dict[int, int]:
        """From which period on each such unit is out."""
        return {event.about["unit"]: event.about["period"] for event in self.of("retire", before=before)}

    def open_periods(self, before: int = EVER) -> set[int]:
        """Those of which only some parts have arrived."""
        latest = {event.about["period"]: event.about["open"] for event in self.of("part", before=before)}
        return {period for period, is_open in latest.items() if is_open}
