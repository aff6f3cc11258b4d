"""Create an experiment's file."""

import datetime
import itertools
import secrets
from collections.abc import Hashable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from srsb_jax import checks
from srsb_jax.aliases import Json, Seed, Source
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import prepare
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.files import check_writable
from srsb_jax.live import database
from srsb_jax.live.record import Record, Settings, check_names
from srsb_jax.panel import Panel
from srsb_jax.populations.source import table_source
from srsb_jax.reading.options import MOST_PERIODS
from srsb_jax.reading.panels import read_panel
from srsb_jax.reading.periods import calendar_of, period_keys, read_labels
from srsb_jax.reading.records import unit_name
from srsb_jax.sampling.bits import seed_key
from srsb_jax.version import VERSION

# The reading options that describe the user's exports in general, and so hold for `observe` too.
_LASTING_OPTIONS = ("decimal", "date_order", "period_length", "aggregate", "timezone", "washover")


class Terms(NamedTuple):
    """What an experiment commits to at its start."""

    periods: int
    begin: Hashable
    design: Design
    estimation: Estimation
    seed: Seed | None
    metrics: Sequence[str]


def start(path: Path, history: Source, terms: Terms, reading: Json) -> None:
    periods, begin, design, estimation, seed, metrics = terms
    database.check_new(path)
    check_writable(path)
    periods = checks.whole("periods", periods, 1, MOST_PERIODS)
    Design.from_dict(design.to_dict())
    high, low = seed_key(secrets.randbits(63) if seed is None else seed).tolist()
    panel = history if isinstance(history, Panel) else read_panel(history, **reading)
    if panel.assignments is not None and panel.assignments.any():
        raise InputError("The history has treated periods. Start from periods without an experiment.")
    units = [unit_name(unit) for unit in panel.units]
    count = 0 if panel.covariates is None else panel.covariates.shape[-1]
    covariates = list(panel.columns.covariates) or [f"covariate_{place + 1}" for place in range(count)]
    metrics = [metrics] if isinstance(metrics, str) else list(metrics)
    check_names([*panel.columns[:3], *covariates, *metrics])
    if len(set(units)) < len(units) or "" in units:
        raise InputError("Some unit names are empty, or equal once written as text. Give each unit a name of its own.")
    # Laying out a first period finds now whatever would stop `assign` later.
    blank = table_source(np.zeros((2, periods, 1)), np.zeros((2, periods, count)), np.zeros(2))
    prepare(blank, panel.outcomes, design, estimation, independent=True)

    past = read_labels(panel.periods, None)
    future = _calendar(past, periods, begin, reading)
    settings = Settings(
        units=units,
        periods=[str(label) for label in future],
        keys=[period_keys(label)[0] for label in (*past, *future)],
        history=[str(label) for label in past],
        unit=panel.columns.unit,
        period=panel.columns.period,
        outcome=panel.columns.outcome,
        covariates=covariates,
        metrics=metrics,
        design=design.to_dict(),
        carryover=estimation.estimand.carryover,
        adjust=bool(estimation.estimand.adjust),
        seed=high << 32 | low,
        reading={name: reading[name] for name in _LASTING_OPTIONS if reading.get(name) is not None},
        version=VERSION,
    )
    rows = (
        (settings.outcome, period - len(past), unit, value)
        for unit, series in enumerate(panel.outcomes.tolist())
        for period, value in enumerate(series)
    )
    with database.create(path) as connection:
        Record(path, connection).add_settings(settings, rows)


def _calendar(past: list[Any], count: int, begin: Hashable, reading: Json) -> list[Any]:
    """The history's calendar, continued."""
    if len(past) < 2 and not isinstance(past[0], Integral | str):
        raise InputError("One date does not show how long a period is. Give at least 2 periods of history.")
    steps, label = calendar_of(past)
    upcoming = (label(step) for step in range(steps[-1] + 1, steps[-1] + 1 + 2 * MOST_PERIODS))
    if steps[-1] >= len(past):  # periods were skipped
        if type(past[0]) is not datetime.date or (label(1) - label(0)).days >= 28:
            raise InputError("The history skips periods, so its calendar cannot be continued. Give an unbroken one.")
        weekdays = {day.weekday() for day in past}
        upcoming = (day for day in upcoming if day.weekday() in weekdays)
    try:
        if begin is not None:
            keys = period_keys(read_labels([begin], reading.get("date_order"))[0])
            upcoming = itertools.dropwhile(lambda label: period_keys(label)[0] not in keys, upcoming)
        future = list(itertools.islice(upcoming, count))
    except (OverflowError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        future = []  # the search ran past the year 9999
    if len(future) < count:
        raise InputError(
            f"The calendar does not have {count} periods from {begin or 'the end of the history'}. "
            f"Begin at a period after {past[-1]}, such as {label(int(steps[-1]) + 1)}."
        )
    return future
