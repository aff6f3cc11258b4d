"""What an experiment's commands report."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.errors import counted
from srsb_jax.live.next_period import listed
from srsb_jax.output.figures import figure
from srsb_jax.output.result import Result, frame

if TYPE_CHECKING:
    import pandas as pd

    from srsb_jax.output.style import Captioned


@dataclass(frozen=True, eq=False, repr=False)
class Assignment(Result):
    """One period's stored assignment. `new` is false when it had been drawn before."""

    period: str
    units: tuple[str, ...]
    treatment: np.ndarray
    distance: float
    threshold: float
    accepted: bool
    new: bool
    next_step: str
    columns: tuple[str, str]
    arms: tuple[str, ...]

    OMITTED = ("columns",)

    def rows(self) -> list[Json]:
        """Under the user's own names for the unit and the period."""
        pairs = zip(self.units, self.treatment.tolist(), strict=True)
        named = [{} if name == str(arm) else {"arm": name} for arm, name in enumerate(self.arms)]
        return [
            {self.columns[0]: unit, self.columns[1]: self.period, "treatment": arm, **named[arm]} for unit, arm in pairs
        ]

    def to_frame(self) -> "pd.DataFrame":
        return frame(self.rows())

    def summary(self) -> str:
        treated = np.count_nonzero(self.treatment)
        fallback = "" if self.accepted else ", by the best candidate, since none was balanced"
        return (
            f"Period {self.period} {'is now' if self.new else 'was already'} assigned: {treated:,} of "
            f"{len(self.units):,} units treated{fallback}. {self.next_step}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Receipt(Result):
    """How many values `observe` added, revised, and already had; and what is still `missing` from those periods."""

    added: int
    revised: int
    unchanged: int
    warnings: tuple[str, ...]
    missing: tuple[str, ...] = ()
    next_step: str = ""

    OMITTED = ("missing", "next_step")

    def to_dict(self) -> Json:
        return super().to_dict() | ({"missing": list(self.missing)} if self.missing else {})

    def to_frame(self) -> "pd.DataFrame":
        return frame([{"added": self.added, "revised": self.revised, "unchanged": self.unchanged}])

    def summary(self) -> str:
        stored = f"Stored {counted(self.added, 'new value')} and {counted(self.revised, 'revision')}"
        had = f"{self.unchanged:,} {'was' if self.unchanged == 1 else 'were'} already there"
        missing = f"Still missing: {listed(self.missing)}. " if self.missing else ""
        return f"{stored}; {had}. {missing}{self.next_step}"


@dataclass(frozen=True, eq=False, repr=False)
class Status(Result):
    """Where an experiment stands.

    Attributes:
        next_action: the `next_step` for a program. Its `action` is "assign", "observe" or "analyze", its `period` the
            one that this is about, and `missing` lists each `period` and `column` that is awaited, with its `units`.
        shares: those of the next draw.
        balance: a row for each assigned period, with how many units have `reported` its outcome.
        compliance, compliance_by_arm: the share of unit-periods that ran as assigned, if files had a treatment column.
        notes: what an analysis would fill in or leave out, and how the plan was changed.
    """

    design: str
    units: int
    periods: int
    assigned: int
    next_period: str | None
    next_step: str
    balance: tuple[Json, ...]
    stopped: bool
    compliance: float | None
    notes: tuple[str, ...]
    compliance_by_arm: dict[str, float] = field(default_factory=dict)
    next_action: Json = field(default_factory=dict)
    shares: tuple[float, ...] = ()

    def drawings(self) -> "Captioned":
        from srsb_jax.inference import plots

        return plots.of_balance(self.to_frame()) if self.balance else []

    def to_frame(self) -> "pd.DataFrame":
        return frame(self.balance)

    def table(self) -> list[dict[str, str]]:
        return [
            {
                "period": row["period"],
                "distance": figure(row["distance"], 2),
                "threshold": figure(row["threshold"], 2) if np.isfinite(row["threshold"]) else "none",
                "draw": _kind_of_draw(row),
                "reported": f"{row['reported']:,} of {row['units']:,}{', open' if row['open'] else ''}",
            }
            for row in self.balance
        ]

    def headline(self) -> str:
        progress = f"{self.assigned} of {counted(self.periods, 'period')} assigned"
        return "\n".join([f"{self.design} on {self.units:,} units: {progress}. {self.next_step}", *self.notes])

    summary = headline


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Result):
    """`redrawn` counts the periods whose draw was repeated; the others came from another version of the sampler."""

    periods: int
    redrawn: int
    problems: tuple[str, ...]

    DERIVED = ("ok",)

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_frame(self) -> "pd.DataFrame":
        return frame({"problem": self.problems})

    def summary(self) -> str:
        if self.problems:
            return "\n".join([f"The record does not verify. {counted(len(self.problems), 'problem')}:", *self.problems])
        return (
            f"The record is intact. The acceptance rule holds in {counted(self.periods, 'period')}, "
            f"and drawing {self.redrawn} again gave the same result."
        )


def _kind_of_draw(row: Json) -> str:
    for kind in ("skipped", "mirrored", "held", "accepted"):
        if row[kind]:
            return kind
    return "fallback"
