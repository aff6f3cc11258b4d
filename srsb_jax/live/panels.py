"""The record as a panel to analyze."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from srsb_jax.computing.arrays import Tensor
from srsb_jax.data.metric import Metric
from srsb_jax.data.panel import Columns, Panel, Vintages
from srsb_jax.design.forecast import Fitted
from srsb_jax.design.standardizing import fill_unreported
from srsb_jax.errors import InputError, some
from srsb_jax.live.gaps import Coverage, carried_forward, coverage, reported
from srsb_jax.live.newcomers import counts_with_pasts
from srsb_jax.live.store.record import Record
from srsb_jax.live.vintages import state_of


def to_panel(record: Record, metric: str | None) -> Panel:
    """The latest values, with what was known at each assignment. Its `notes` say what is filled or left out."""
    settings = record.settings
    name = settings.outcome if metric is None else metric
    _check_known(record, name)
    covered = coverage(record, name)
    if not covered.usable.any():
        raise InputError(
            f"No period has {name!r} for at least half of the units yet. Observe some outcomes first.",
            code="missing_data",
        )
    panel = _panel(record, covered)
    return panel if name == settings.outcome else _with_metric(record, panel, name)


def guardrail_panel(record: Record, guardrail: Metric) -> Panel | None:
    """`None` while no period has it. A cell of a ratio counts if both its columns do."""
    for name in guardrail.columns:
        _check_known(record, name)
    covered = reduce(Coverage.shared_with, (coverage(record, name) for name in guardrail.columns))
    if not covered.usable.any():
        return None
    return _with_metric(record, _panel(record, covered), *guardrail.columns)


def metric_columns(record: Record) -> list[str]:
    settings = record.settings
    return [settings.outcome, *record.metrics(), *filter(None, [settings.denominator])]


def _check_known(record: Record, name: str) -> None:
    if name not in (names := metric_columns(record)):
        raise InputError(f"Unknown metric {name!r}. The experiment has {some(names, 20)}.")


def _with_metric(record: Record, panel: Panel, *names: str) -> Panel:
    """With that column as its outcome, or the first over the second."""
    columns = {name: without_gaps(record, name, len(panel.periods)) for name in names}
    counts = {name: own for name, (_, own) in columns.items() if own is not None}
    panel = replace(panel, metrics={name: series for name, (series, _) in columns.items()}, metric_counts=counts)
    if len(names) == 2:
        return panel.with_metric(*names)
    return replace(panel.with_metric(*names), counts=counts.get(names[0]))


def _panel(record: Record, covered: Coverage) -> Panel:
    """Of the outcome, up to the last period that is `covered`."""
    settings = record.settings
    usable, counted, notes, silent = covered
    count = int(np.flatnonzero(usable)[-1]) + 1

    stored = [record.assignment(period) for period in range(count)]
    pasts = [state_of(record, each.period, each.entry).visible(record.window) for each in stored]

    def of_all_units(values: Tensor, filler: float = np.nan) -> np.ndarray:
        later = len(settings.units) - values.shape[-1]
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, later)], constant_values=filler)

    known_outcomes = [of_all_units(past.outcomes[0]) for past in pasts]
    known_covariates = [of_all_units(past.covariates) for past in pasts]
    forecasts = [past.forecast.by_unit(partial(of_all_units, filler=0)) for past in pasts if past.forecast]
    forecast = Fitted(*map(np.stack, zip(*forecasts, strict=True))) if forecasts else None
    covariates = [fill_unreported(record.values(covariate, 0, count)).T for covariate in settings.covariates]
    accepted = np.array([each.totals()["accepted"] for each in stored])
    skipped = np.isin(range(count), list(record.events.skipped))
    series, counts = without_gaps(record, settings.outcome, count)
    history, outcomes = np.hsplit(series, [len(settings.history)])
    denominator = None if settings.means else settings.denominator
    known = np.array(known_outcomes), np.array(known_covariates)
    vintages = Vintages(*known, counted[:count], accepted, forecast, has_drifted=bool(record.drifted_shares()))
    above_cap = None
    if settings.cap is not None:
        above_cap = np.nan_to_num(record.values(settings.above_cap, 0, count)).T
        above_cap /= 1 if counts is None else np.maximum(counts[:, -count:], 1)
    return Panel(
        outcomes,
        record.arms(0, count).T,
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
        enrolled=record.enrolled(0, count).T,
        vintages=vintages,
        segments=settings.segments,
        cap=settings.cap,
        above_cap=above_cap,
    )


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
    counts = np.where(np.isnan(values), np.nan, counts_with_pasts(record, name, -earlier, count))
    totals = filled(values * counts)
    counts = filled(counts)
    return totals / np.where(counts > 0, counts, 1), counts
