"""How far an experiment has come, and how it has departed from its plan."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from srsb_jax.design.arms import named_arms
from srsb_jax.design.describing import in_percent
from srsb_jax.design.phases import Phase
from srsb_jax.errors import counted, some
from srsb_jax.live import next_period
from srsb_jax.live.gaps import coverage
from srsb_jax.live.results import Status
from srsb_jax.live.store.record import APPLIED, Record


def status(record: Record) -> Status:
    settings = record.settings
    assigned = record.assigned
    events = record.events
    reported = (~np.isnan(record.values(settings.outcome, 0, assigned)) & record.enrolled(0, assigned)).sum(1).tolist()
    skipped = events.skipped
    unfinished = events.open_periods()
    compliance = Compliance.of(record)
    rows = (
        {"period": settings.periods[each.period], **each.totals(), "reported": reported[each.period]}
        | {"skipped": each.period in skipped, "held": "held" in each.balance, "open": each.period in unfinished}
        | {"mirrored": record.design.rhythm.crosses(each.period), "units": len(each.treatment)}
        for each in map(record.assignment, range(assigned))
    )
    return Status(
        design=record.design.label,
        units=len(settings.units),
        periods=len(settings.periods),
        assigned=assigned,
        next_period=settings.periods[assigned] if assigned < len(settings.periods) else None,
        next_step=next_period.next_step(record),
        next_action=next_period.next_action(record),
        shares=record.phase_in(record.design.rhythm.next_draw(assigned)).shares,
        balance=tuple(rows),
        stopped=events.stopped,
        compliance=compliance.overall,
        compliance_by_arm=compliance.by_arm,
        notes=(*changes(record), *coverage(record, settings.outcome).notes, *compliance.notes),
    )


class Compliance(NamedTuple):
    """The share of unit-periods that ran as assigned, among those for which a file has said what ran."""

    overall: float | None
    by_arm: dict[str, float]

    @classmethod
    def of(cls, record: Record) -> "Compliance":
        applied = record.values(APPLIED, 0, record.assigned)
        applied[list(record.events.skipped)] = np.nan
        if not (known := ~np.isnan(applied) & record.enrolled(0, record.assigned)).any():
            return cls(None, {})
        assigned = record.arms(0, record.assigned)[known]
        complied = applied[known] == assigned
        names = record.design.arm_names
        by_arm = {names[arm]: float(complied[assigned == arm].mean()) for arm in np.unique(assigned)}
        return cls(float(complied.mean()), by_arm)

    @property
    def notes(self) -> list[str]:
        if self.overall is None or self.overall == 1:
            return []

        def shown(share: float) -> str:
            return "all" if share == 1 else f"{min(share, 0.999):.1%}"

        by_arm = ", ".join(f"{shown(share)} in {name}" for name, share in named_arms(self.by_arm))
        return [
            f"Only {shown(self.overall)} of unit-periods complied with their assignment ({by_arm}). The estimate is "
            "the effect of being assigned, which understates that of the treatment."
        ]


def changes(record: Record) -> list[str]:
    """A sentence for each change of the length, the shares or the units, and one on any shares that drifted."""
    sentences = []
    if drifted := record.drifted_shares():
        drawn = ", and then ".join(" : ".join(f"{share:.3f}" for share in shares) for shares in drifted)
        sentences.append(
            f"An earlier release rounded the shares wrongly, and drew {drawn}. The experiment keeps the last ones. Its "
            "estimate is unbiased all the same, and its exact test takes the last shares for every period."
        )
    for _, kind, about in record.events.changes:
        if kind == "stop":
            sentences.append(f"The experiment was stopped after {counted(about['periods'], 'period')}.")
        else:
            added = counted(len(about["labels"]), "period")
            sentences.append(f"The experiment was extended by {added} beyond {about['periods']}.")
    for before, phase in pairwise(record.phases):
        sentences += _on_a_phase(record, before, phase)
    return sentences


def _on_a_phase(record: Record, before: Phase, phase: Phase) -> Iterator[str]:
    settings = record.settings
    if phase.first >= len(settings.periods):
        return
    since = f"From {settings.periods[phase.first]} on"
    if phase.shares != before.shares:
        unblocked = ", which leaves too few units for blocks" * (record.design.blocked and not phase.design.blocked)
        yield f"{since}, the shares are {in_percent(phase.shares)}{unblocked}."
    if newcomers := [settings.units[unit] for unit in np.flatnonzero(record.joined == phase.first)]:
        yield f"{since}, the experiment also has {some(newcomers)}."


def horizon(record: Record) -> int:
    """The length that was chosen before any period ran."""
    blind = [about for _, _, about in record.events.changes if not about["informed"]]
    return len(record.planned.periods) + sum(len(about["labels"]) for about in blind)
