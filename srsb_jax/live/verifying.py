"""Recompute an experiment from its stored inputs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from srsb_jax.design.arms import slots_by_arm
from srsb_jax.design.slot_distances import is_judged_by_slots, slot_distances
from srsb_jax.engine.one_period import LivePeriod, measure_one
from srsb_jax.errors import InputError
from srsb_jax.inference.checks.balance import exceeds
from srsb_jax.inference.checks.group_sizes import split_fault
from srsb_jax.live.drawing import live_period_of, possible_draws
from srsb_jax.live.results import Verification
from srsb_jax.live.store.record import Record, Stored, digest
from srsb_jax.schemes.batch import Balance
from srsb_jax.version import SAMPLER_VERSION


def verify(record: Record) -> Verification:
    problems = list(edits(record))
    redrawn = 0
    for period in range(record.assigned):
        try:
            stored = record.assignment(period)
            redrawn += stored.sampler == SAMPLER_VERSION
            problems += [f"Period {record.settings.label(period)}: {fault}." for fault in _faults(record, stored)]
        except (InputError, LookupError, TypeError) as error:
            problems.append(f"Period number {period + 1} cannot be recomputed: {error}")
    return Verification(record.assigned, redrawn, tuple(problems))


def edits(record: Record) -> Iterator[str]:
    """Where the stored rows are no longer those that were logged."""
    if (check := record.query("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        yield f"The file is damaged: {check}."
    rows: dict[int, list[Sequence[object]]] = defaultdict(
        list, {1: record.query("SELECT json FROM settings").fetchall()}
    )
    for select in (
        "SELECT entry, name, period, unit, value FROM observations ORDER BY name, period, unit",
        "SELECT entry, period, treatment, balance, sampler FROM assignments",
    ):
        for entry, *row in record.query(select):
            rows[entry].append(row)
    for entry, kind, text in record.event_rows():
        rows[entry].append((kind, text))
    previous = ""
    for entry, kind, time, logged in record.query(
        "SELECT entry, kind, time, digest FROM log ORDER BY entry"
    ).fetchall():
        if digest(previous, kind, time, rows.pop(entry, [])) != logged:
            yield f"Log entry {entry} ({kind} at {time}) was edited after it was written."
        previous = logged
    if rows:
        yield f"{sum(map(len, rows.values())):,} rows were added without a log entry."


def _faults(record: Record, stored: Stored) -> Iterator[str]:
    live = live_period_of(record, stored.period, stored.entry)._replace(design=record.design_of(stored))
    phase = record.phase_in(stored.period)
    if not np.isin(stored.treatment, phase.arms).all():
        yield "an arm is assigned that had been dropped"
        return
    stored = stored._replace(treatment=phase.own_arms(stored.treatment))
    rhythm = record.design.rhythm
    draws = rhythm.draws(stored.period)
    if not draws or stored.balance.get("held"):
        crosses = rhythm.crosses(stored.period)
        may_keep = not draws or (stored.period in record.events.skipped and not live.is_first)
        if not (may_keep and np.array_equal(live.previous ^ crosses, stored.treatment)):
            yield f"the assignment is not {'mirrored' if crosses else 'held'} as the design says"
        return
    if record.design.scheme is None:
        yield from _faults_of_balance(live, stored)
    if stored.sampler == SAMPLER_VERSION and not any(
        np.array_equal(drawn, stored.treatment) for drawn in possible_draws(live, record.settings.seed)
    ):
        yield "the assignment is not the one that the seed draws"


def _faults_of_balance(live: LivePeriod, stored: Stored) -> Iterator[str]:
    strata = live.strata
    if fault := split_fault(live.design, None if live.is_first else live.previous, stored.treatment, strata):
        yield fault
    variables, balance = measure_one(live, stored.treatment)
    distance = np.array(stored.balance["distance"])
    if is_judged_by_slots(live.design, strata):
        breaks_rule = _breaks_rule_by_slots(live, stored, variables, balance)
    else:
        breaks_rule = bool((exceeds(balance.distance, balance.threshold) & stored.balance["accepted"]).any())
    if breaks_rule:
        yield "the assignment breaks the acceptance rule"
    elif not np.allclose(
        np.sqrt(balance.distance), np.sqrt(distance), rtol=0.02, atol=2e-3 * np.sqrt(_typical(balance))
    ):
        yield "the stored balance does not follow from the stored inputs"


def _breaks_rule_by_slots(live: LivePeriod, stored: Stored, variables: np.ndarray, balance: Balance) -> bool:
    """Whether the stored slots are not the arms' parts, or one that is stored as accepted is above its threshold."""
    design = live.design
    slots = stored.slots
    most = slots_by_arm(design.arm_shares)
    filled = min(len(slots), most.sum())  # the others stay empty for lack of units
    has_its_slots = len(np.unique(slots)) == len(stored.arms_of_slots) == filled
    if not has_its_slots or (np.bincount(stored.arms_of_slots) > most).any():
        return True
    blocks = live.slots if design.blocked else np.zeros_like(slots)
    distances = slot_distances(design, variables, int(balance.rank[0]), live.strata, blocks, slots)
    return all(stored.balance["accepted"]) and bool(exceeds(distances, balance.threshold[0] / len(distances)).any())


def _typical(balance: Balance) -> np.ndarray:
    """The size of a distance, in whatever units the design measures it."""
    return np.where(np.isfinite(balance.threshold), np.maximum(balance.threshold, 1), 1)
