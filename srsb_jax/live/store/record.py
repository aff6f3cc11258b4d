"""What an experiment has stored, read and extended within one transaction."""

import datetime
import hashlib
import json
import sqlite3
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.data.metric import DecisionRule, Metric
from srsb_jax.design.balancing import Window
from srsb_jax.design.phases import Phase, phases_of
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError, some
from srsb_jax.live.store import database
from srsb_jax.live.store.events import EVER, Event, Events
from srsb_jax.version import SAMPLER_VERSION

Derived = TypeVar("Derived")
Observation = tuple[str, int, int, float]  # column name, period, unit, value
APPLIED = "treatment"  # the name under which a file's own treatment column is stored
AFTER_THE_START = 3  # the log's first entry holds the settings, and its second the history
_MOST_DRIFT = 0.03  # of a share; see `_as_drawn`
# Columns that `assign` and `export` add to the user's own.
OWN_COLUMNS = (
    "treatment",
    "balance_distance",
    "balance_threshold",
    "balance_accepted",
    "assigned_at",
    "earlier_values",
)


@dataclass(frozen=True)
class Settings:
    """All that is fixed at the start."""

    units: list[str]
    periods: list[str]
    keys: list[str]  # of the history's periods and then the experiment's, to recognize them in files
    history: list[str]
    unit: str
    period: str
    outcome: str
    covariates: list[str]
    metrics: list[str]
    design: Json
    carryover: int
    adjust: bool
    seed: int
    reading: Json
    version: str
    strata: list[str] | None = None
    denominator: str | None = None
    means: bool = False  # the outcomes are means, and the denominator counts their events
    reference: float = 0.0  # the history's ratio; the design balances the outcome less this times the denominator
    event_times: list[float] = field(default_factory=list)  # as in `Panel`
    neighbours: list[list[int]] | None = None
    spillover: bool = False
    forecast: list[list[float]] | None = None  # the design's coefficients by phase; of a crossover's two, in turn
    segments: list[str] | None = None
    outcome_metric: Json | None = None  # the fields of a `Metric`, if one was stated
    guardrails: list[Json] = field(default_factory=list)

    @property
    def rule(self) -> DecisionRule:
        outcome = None if self.outcome_metric is None else Metric(**self.outcome_metric)
        return DecisionRule(outcome, tuple(Metric(**each) for each in self.guardrails))

    @property
    def cap(self) -> float | None:
        return self.reading.get("cap")

    @property
    def above_cap(self) -> str:
        """The column that holds the total which the cap took off each outcome."""
        return f"{self.outcome}[above cap]"

    def label(self, period: int) -> str:
        if period >= 0:
            return self.periods[period]
        return self.history[period]

    def count_of(self, name: str) -> str:
        """Where outcomes are means: the column that says how many events those in this column are the mean of."""
        if name == self.outcome:
            return str(self.denominator)
        return f"{self.denominator}[{name}]"

    def is_derived(self, name: str) -> bool:
        """Whether we work this column out from the user's: a metric's count of events, or what the cap took off."""
        is_metric_count = self.means and name.startswith(f"{self.denominator}[")
        return is_metric_count or (self.cap is not None and name == self.above_cap)


class Stored(NamedTuple):
    """One period's assignment, of the units that had joined by then. They are the first in the settings."""

    period: int
    entry: int
    treatment: np.ndarray
    balance: Json  # distance, threshold (None for no limit) and accepted, by block; `held` if it was not drawn
    sampler: int
    time: str

    @property
    def slots(self) -> np.ndarray:
        """What the next draw blocks on. For two halves, that is the treatment."""
        digits = self.balance.get("slots")
        if digits is None:
            return self.treatment
        return np.array([int(digit, 36) for digit in (digits.split(",") if "," in digits else digits)])

    @property
    def arms_of_slots(self) -> np.ndarray:
        """Each slot's arm. A slot that is split between arms appears for each of them."""
        return np.unique(np.stack([self.slots, self.treatment]), axis=1)[1]

    def totals(self) -> Json:
        limits = [limit for limit in self.balance["threshold"] if limit is not None]
        return {
            "distance": sum(self.balance["distance"]),
            "threshold": sum(limits) if limits else np.inf,
            "accepted": all(self.balance["accepted"]),
        }


def check_names(names: Sequence[str]) -> None:
    folded = [name.casefold() for name in (*names, *OWN_COLUMNS)]
    if clashes := {name for name in names if folded.count(name.casefold()) > 1}:
        raise InputError(f"The column name {some(clashes)} is used twice, or is one that srsb writes. Rename it.")


def digest(previous: str, kind: str, time: str, rows: Iterable[Sequence[object]]) -> str:
    return hashlib.sha256(json.dumps([previous, kind, time, list(rows)], default=repr).encode()).hexdigest()


class Record:
    """An experiment's file, during one transaction. Periods count from 0, and those of the history are negative."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path = path
        self.query = connection.execute
        self._connection = connection
        self._derived: dict[object, Any] = {}

    def cached(self, derive: Callable[..., Derived], *arguments: Hashable) -> Derived:
        """What `derive(record, *arguments)` makes of the settings and of values that are final, worked out once."""
        key = derive, arguments, tuple(self.settings.periods)
        if key not in self._derived:
            self._derived[key] = derive(self, *arguments)
        return cast(Derived, self._derived[key])

    @classmethod
    @contextmanager
    def open(cls, path: Path, *, write: bool = False) -> Iterator["Record"]:
        with database.transaction(path, write=write) as connection:
            yield cls(path, connection)

    @cached_property
    def planned(self) -> Settings:
        """As they were at the start."""
        try:
            return Settings(**json.loads(self.query("SELECT json FROM settings").fetchone()[0]))
        except (TypeError, ValueError):
            raise database.damaged(self.path, "its settings cannot be read") from None

    def event_rows(self) -> list[tuple[int, str, str]]:
        if database.has_events(self._connection):
            return self.query("SELECT entry, kind, json FROM events ORDER BY entry").fetchall()
        return []

    @cached_property
    def events(self) -> Events:
        rows = self.event_rows()
        try:
            return Events(Event(entry, kind, json.loads(text)) for entry, kind, text in rows)
        except (TypeError, ValueError, KeyError):
            raise database.damaged(self.path, "its events cannot be read") from None

    @cached_property
    def settings(self) -> Settings:
        """With the calendar as it stands after any stop or extension, and with the units that have joined."""
        settings = self.planned
        for _, _, about in self.events.changes:
            periods = settings.periods[: about["periods"]] + about.get("labels", [])
            keys = settings.keys[: len(settings.history) + about["periods"]] + about.get("keys", [])
            settings = replace(settings, periods=periods, keys=keys)
        for _, _, about in self.events.phases:
            listed = [name for name in ("units", "strata", "segments") if about[name]]
            settings = replace(settings, **{name: getattr(settings, name) + about[name] for name in listed})
        return settings

    @cached_property
    def joined(self) -> np.ndarray:
        """`(units,)`: the period in which each is first drawn."""
        later = [about["period"] for _, _, about in self.events.phases for _ in about["units"]]
        return np.array([0] * len(self.planned.units) + later)

    def enrolled(self, start: int, stop: int) -> np.ndarray:
        """`(periods, units)`. The units of the start are enrolled in the history too."""
        is_from_the_start = np.arange(len(self.joined)) < len(self.planned.units)
        return is_from_the_start | (np.arange(start, stop)[:, None] >= self.joined)

    @cached_property
    def phases(self) -> list[Phase]:
        enrolled = self.enrolled(0, self.joined.max() + 1).T if self.joined.any() else None
        return phases_of(self.design, len(self.joined), enrolled)

    def phase_in(self, period: int) -> Phase:
        return next(phase for phase in reversed(self.phases) if phase.first <= period)

    @cached_property
    def design(self) -> Design:
        """With its phases. A change of the shares takes the place of any that were planned for later."""
        design = self._stated_design
        if drawn := self._periods_that_may_drift:
            design = self._as_drawn(self.assignment(drawn - 1))
        for _, _, about in self.events.phases:
            if about["shares"] and about["period"]:
                earlier = {first: shares for first, shares in design.schedule[1:] if first < about["period"]}
                design = replace(design, phases=earlier | {about["period"]: about["shares"]})
        return design

    @cached_property
    def _stated_design(self) -> Design:
        """As it was at the first draw."""
        design = Design.from_dict(self.settings.design)
        for _, _, about in self.events.phases:
            if about["shares"] and not about["period"]:
                design = replace(design, shares=about["shares"], phases=()).within(len(self.planned.units))
        return design

    @property
    def _periods_that_may_drift(self) -> int:
        """Those before any change, under unequal shares. See `_as_drawn`."""
        if not self._stated_design.shares or self._stated_design.phases:
            return 0
        return min([self.assigned, *(about["period"] for _, _, about in self.events.phases)])

    def design_of(self, stored: Stored) -> Design:
        """That of its phase by itself."""
        if stored.period < self._periods_that_may_drift:
            return self._as_drawn(stored)
        return self.phase_in(stored.period).design

    def _as_drawn(self, stored: Stored) -> Design:
        """The design with the shares that this period was drawn with.

        Release e49bcc0 rounded some shares again whenever it copied a design, so that 1/20 was stored as 1/19 and
        drawn as 1/17, or as 1/16 in the first period. The stored slots show what was drawn.
        """
        stated = self._stated_design
        if not stated.shares or "slots" not in stored.balance:
            return stated
        if len(stored.arms_of_slots) == len(stored.slots):  # with a slot for each unit, others may have stayed empty
            return stated
        counts = np.bincount(stored.arms_of_slots, minlength=len(stated.shares))
        drawn = counts / counts.sum()
        if np.abs(drawn - stated.shares).max() > _MOST_DRIFT or len(stored.arms_of_slots) > stored.slots.max() + 1:
            return stated
        return replace(stated, shares=drawn.tolist())

    def drifted_shares(self) -> list[tuple[float, ...]]:
        """The shares that were drawn, in order of appearance; or none, if they were always the stated ones."""
        periods = range(self._periods_that_may_drift)
        drawn = dict.fromkeys(self._as_drawn(self.assignment(period)).arm_shares for period in periods)
        return list(drawn) if drawn.keys() - {self._stated_design.shares} else []

    @property
    def window(self) -> Window:
        return self.design.window(
            max(len(self.planned.periods), len(self.settings.periods)), len(self.settings.history)
        )

    @property
    def assigned(self) -> int:
        return int(self.query("SELECT coalesce(max(period), -1) + 1 FROM assignments").fetchone()[0])

    def metrics(self) -> list[str]:
        """The secondary outcomes: those declared at the start, and those observed since."""
        seen = [name for (name,) in self.query("SELECT DISTINCT name FROM observations")]
        primary = (self.settings.outcome, self.settings.denominator, APPLIED, *self.settings.covariates)
        names = dict.fromkeys([*self.settings.metrics, *seen])
        return [name for name in names if name not in primary and not self.settings.is_derived(name)]

    def assignment(self, period: int) -> Stored:
        select = (
            "SELECT entry, treatment, balance, sampler, time FROM assignments JOIN log USING (entry) WHERE period = ?"
        )
        try:
            entry, text, balance, sampler, time = self.query(select, (period,)).fetchone()
            treatment = np.array([int(digit, len(self._stated_design.arm_names)) for digit in text], np.int8)
            return Stored(
                period, entry, treatment.reshape((self.joined <= period).sum()), json.loads(balance), sampler, time
            )
        except (TypeError, ValueError, KeyError):
            raise database.damaged(self.path, f"the assignment of period number {period + 1} cannot be read") from None

    def arms(self, start: int, stop: int) -> np.ndarray:
        """`(periods, units)`, with 0 for a unit that had not joined yet."""
        arms = np.zeros((stop - start, len(self.joined)), np.int8)
        for row, stored in zip(arms, map(self.assignment, range(start, stop)), strict=True):
            row[: len(stored.treatment)] = stored.treatment
        return arms

    def values(self, name: str, start: int, stop: int, before: int = EVER) -> np.ndarray:
        """`(periods, units)`: the latest values, or those known before a log entry. NaN where there is none."""
        rows = self.query(
            "SELECT period, unit, value, max(entry) FROM observations "
            "WHERE name = ? AND period >= ? AND period < ? AND entry < ? GROUP BY period, unit",
            (name, start, stop, before),
        ).fetchall()
        grid = np.full((max(0, stop - start), len(self.settings.units)), np.nan)
        try:
            period, unit, value, _ = np.array(rows, float).reshape(-1, 4).T
            grid[period.astype(int) - start, unit.astype(int)] = value
        except (ValueError, IndexError):
            raise database.damaged(self.path, f"some values of {name!r} cannot be read") from None
        return grid

    def counts(self, name: str, start: int, stop: int, before: int = EVER) -> np.ndarray:
        """How many events each of those `values` is the mean of. A metric stored without any has the outcome's."""
        own = self.values(self.settings.count_of(name), start, stop, before)
        shared = self.values(str(self.settings.denominator), start, stop, before)
        return np.where(np.isnan(own) & ~np.isnan(self.values(name, start, stop, before)), shared, own)

    def add_settings(self, settings: Settings, history: Iterable[Observation]) -> None:
        text = json.dumps(vars(settings), allow_nan=False)
        self.query("INSERT INTO settings VALUES (?)", (text,))
        self._log("start", [(text,)])
        self.add_observations(history)

    def add_observations(self, observations: Iterable[Observation]) -> None:
        # Adding 0.0 turns -0.0 into the 0.0 that SQLite would give back.
        rows = sorted((name, period, unit, value + 0.0) for name, period, unit, value in observations)
        entry = self._log("observe", rows)
        insert = "INSERT INTO observations (name, period, unit, value, entry) VALUES (?, ?, ?, ?, ?)"
        self._connection.executemany(insert, ((*row, entry) for row in rows))

    def add_assignment(self, period: int, treatment: np.ndarray, balance: Json) -> None:
        row = period, "".join(map(str, treatment.astype(int))), json.dumps(balance, allow_nan=False), SAMPLER_VERSION
        insert = "INSERT INTO assignments (period, treatment, balance, sampler, entry) VALUES (?, ?, ?, ?, ?)"
        self.query(insert, (*row, self._log("assign", [row])))

    def add_event(self, kind: str, about: Json) -> None:
        if kind == "phase":
            database.require_format(self._connection)
        row = kind, json.dumps(about, allow_nan=False)
        self.query("INSERT INTO events VALUES (?, ?, ?)", (self._log(kind, [row]), *row))
        for name in ("events", "settings", "joined", "phases", "design", "_stated_design"):
            vars(self).pop(name, None)

    def _log(self, kind: str, rows: Sequence[Sequence[object]]) -> int:
        """Add an entry whose digest covers the `rows` and all earlier entries. Returns its number."""
        database.migrate(self._connection)
        entry, previous = self.query("SELECT entry, digest FROM log ORDER BY entry DESC LIMIT 1").fetchone() or (0, "")
        time = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        self.query("INSERT INTO log VALUES (?, ?, ?, ?)", (entry + 1, kind, time, digest(previous, kind, time, rows)))
        return int(entry + 1)
