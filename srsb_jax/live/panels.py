"""The record as a panel to analyze."""

from dataclasses import replace

import numpy as np

from srsb_jax.data.panel import Columns, Panel, Vintages
from srsb_jax.design.forecast import Fitted
from srsb_jax.design.standardizing import fill_unreported
from srsb_jax.errors import InputError, some
from srsb_jax.live.gaps import carried_forward, coverage, reported
from srsb_jax.live.store.record import Record
from srsb_jax.live.vintages import state_of


def to_panel(record: Record, metric: str | None) -> Panel:
    """The latest values, with what was known at each assignment. Its `notes` say what is filled or left out."""
    settings = record.settings
    name = settings.outcome if metric is None else metric
    if name not in (names := [settings.outcome, *record.metrics(), *filter(None, [settings.denominator])]):
        raise InputError(f"Unknown metric {name!r}. The experiment has {some(names, 20)}.")
    usable, counted, notes, silent = coverage(record, name)
    if not usable.any():
        raise InputError(f"No period has {name!r} for at least half of the units yet. Observe some outcomes first.")
    count = int(np.flatnonzero(usable)[-1]) + 1

    stored = [record.assignment(period) for period in range(count)]
    pasts = [state_of(record, each.period, each.entry).visible(record.window) for each in stored]
    known_outcomes = [past.outcomes[0] for past in pasts]
    known_covariates = [past.covariates for past in pasts]
    forecasts = [past.forecast for past in pasts if past.forecast]
    forecast = Fitted(*map(np.stack, zip(*forecasts, strict=True))) if forecasts else None
    covariates = [fill_unreported(record.values(covariate, 0, count)).T for covariate in settings.covariates]
    accepted = np.array([each.totals()["accepted"] for each in stored])
    skipped = np.isin(range(count), list(record.events.skipped))
    series, counts = without_gaps(record, settings.outcome, count)
    history, outcomes = np.hsplit(series, [len(settings.history)])
    denominator = None if settings.means else settings.denominator
    known = np.array(known_outcomes), np.array(known_covariates)
    vintages = Vintages(*known, counted[:count], accepted, forecast, has_drifted=bool(record.drifted_shares()))
    panel = Panel(
        outcomes,
        np.array([each.treatment for each in stored]).T,
        np.stack(covariates, axis=-1) if covariates else None,
        history,
        units=settings.units,
        periods=settings.periods[:count],
        dates=[*settings.history, *settings.periods[:count]],
        columns=Columns(settings.unit, settings.period, settings.outcome, tuple(settings.covariates), denominator),
        notes=notes,
        strata=settings.strata,
        denominators=without_gaps(record, denominator, count)[0] if denominator else None,
        counts=counts,
        skipped=skipped if skipped.any() else None,
        neighbours=settings.neighbours,
        silent=silent[:count].T,
        vintages=vintages,
    )
    if name == settings.outcome:
        return panel
    series, counts = without_gaps(record, name, count)
    return replace(replace(panel, metrics={name: series}).with_metric(name), counts=counts)


def without_gaps(record: Record, name: str, count: int) -> tuple[np.ndarray, np.ndarray | None]:
    """A column over the history and `count` periods, without gaps; and its counts of events, if it holds means."""
    settings = record.settings
    earlier = len(settings.history)

    def filled(values: np.ndarray) -> np.ndarray:
        for unit, first in record.events.retired().items():
            values[earlier + first :, unit] = np.nan
        return fill_unreported(carried_forward(values)).T

    values = reported(record, name, -earlier, count)
    if not settings.means or name == settings.denominator:
        return filled(values), None
    counts = np.where(np.isnan(values), np.nan, record.counts(name, -earlier, count))
    totals = filled(values * counts)
    counts = filled(counts)
    return totals / np.where(counts > 0, counts, 1), counts
