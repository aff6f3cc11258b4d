"""Which period `assign` is about, and what it waits for."""

import numpy as np

from srsb_jax.errors import some
from srsb_jax.live.record import Record


def moves_on(record: Record) -> bool:
    """Whether a plain `assign` draws a new period. It does only after new outcomes, so a retry never does."""
    if record.assigned in (0, len(record.settings.periods)):
        return record.assigned == 0
    last = record.assignment(record.assigned - 1)
    select = "SELECT 1 FROM observations WHERE name = ? AND period >= ? AND entry > ? LIMIT 1"
    since = max(0, last.period - record.window.delay)
    return record.query(select, (record.settings.outcome, since, last.entry)).fetchone() is not None


def missing_inputs(record: Record, period: int) -> list[str]:
    """A phrase for each column and period that `period` balances and that some units have not reported."""
    settings = record.settings
    outcomes, covariates = record.inputs(period)
    series = [(settings.outcome, outcomes, period - record.window.delay)]
    series += [(name, covariates[:, place], period + 1) for place, name in enumerate(settings.covariates)]
    phrases = []
    for name, grid, stop in series:
        for row in np.flatnonzero(np.isnan(grid).any(1)).tolist():
            units = [settings.units[unit] for unit in np.flatnonzero(np.isnan(grid[row]))]
            who = f"all {len(units):,} units" if len(units) == len(settings.units) else some(units)
            phrases.append(f"{some([name])} of period {settings.label(stop - len(grid) + row)} for {who}")
    return phrases


def listed(phrases: list[str]) -> str:
    return "; ".join(phrases[:4]) + (f"; and {len(phrases) - 4} more" if len(phrases) > 4 else "")


def next_step(record: Record) -> str:
    """In a sentence."""
    settings, period = record.settings, record.assigned
    if period == len(settings.periods):
        if np.isnan(record.values(settings.outcome, period - 1, period)).any():
            return f"All periods are assigned. Next: observe up to period {settings.periods[-1]}, then analyze."
        return "The experiment is complete. Next: analyze."
    if missing := missing_inputs(record, period):
        return f"Next: observe {listed(missing)}. Then assign period {settings.periods[period]}."
    return f"Next: assign period {settings.periods[period]}{'' if moves_on(record) else ', naming it with --period'}."
