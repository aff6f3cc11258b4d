"""How far an experiment has come, and how it has departed from its plan."""

import numpy as np

from srsb_jax.errors import counted
from srsb_jax.live import next_period
from srsb_jax.live.gaps import coverage
from srsb_jax.live.results import Status
from srsb_jax.live.store.record import APPLIED, Record


def status(record: Record) -> Status:
    settings = record.settings
    assigned = record.assigned
    events = record.events
    reported = (~np.isnan(record.values(settings.outcome, 0, assigned))).sum(1).tolist()
    skipped = events.skipped
    unfinished = events.open_periods()
    share = compliance(record)
    rows = (
        {"period": settings.periods[each.period], **each.totals(), "reported": reported[each.period]}
        | {"skipped": each.period in skipped, "held": "held" in each.balance, "open": each.period in unfinished}
        for each in map(record.assignment, range(assigned))
    )
    return Status(
        design=record.design.name,
        units=len(settings.units),
        periods=len(settings.periods),
        assigned=assigned,
        next_period=settings.periods[assigned] if assigned < len(settings.periods) else None,
        next_step=next_period.next_step(record),
        balance=tuple(rows),
        stopped=events.stopped,
        compliance=share,
        notes=(*changes(record), *coverage(record, settings.outcome).notes, *compliance_notes(share)),
    )


def compliance(record: Record) -> float | None:
    """The share of unit-periods that ran as assigned, among those for which a file has said what ran."""
    applied = record.values(APPLIED, 0, record.assigned)
    applied[list(record.events.skipped)] = np.nan
    if not (known := ~np.isnan(applied)).any():
        return None
    assigned = np.array([record.assignment(period).treatment for period in range(record.assigned)])
    return float((applied == assigned)[known].mean())


def compliance_notes(share: float | None) -> list[str]:
    if share in (None, 1):
        return []
    return [
        f"Only {min(share or 0, 0.999):.1%} of unit-periods complied with their assignment. The estimate is the effect "
        "of being assigned, which understates that of the treatment."
    ]


def changes(record: Record) -> list[str]:
    """A sentence for each change of the experiment's length, and one if its shares were not the stated ones."""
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
    return sentences


def horizon(record: Record) -> int:
    """The length that was chosen before any period ran."""
    blind = [about for _, _, about in record.events.changes if not about["informed"]]
    return len(record.planned.periods) + sum(len(about["labels"]) for about in blind)
