"""Create an experiment's file."""

import json
import secrets
from collections.abc import Hashable, Sequence
from dataclasses import asdict, replace
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Json, Seed, TableSource
from srsb_jax.data.limits import MOST_PERIODS, check_panel
from srsb_jax.data.metric import DecisionRule
from srsb_jax.data.panel import Panel
from srsb_jax.data.ratios import reference_ratio
from srsb_jax.data.units import Strata
from srsb_jax.design.forecast_fit import bases_of, settled
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import prepare
from srsb_jax.errors import InputError, some, warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.live.calendar import clock_caution, continued
from srsb_jax.live.history import read_history
from srsb_jax.live.store import database
from srsb_jax.live.store.record import Record, Settings, check_names
from srsb_jax.output.files import check_writable
from srsb_jax.populations.source import table_source
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.values.periods import period_keys, read_labels
from srsb_jax.reading.values.units import unit_name
from srsb_jax.samplers.seeds import seed_key
from srsb_jax.version import VERSION

# The reading options that describe the user's exports in general, and so hold for `observe` too.
_LASTING_OPTIONS = (
    *("decimal", "date_order", "period_format", "exclude"),
    *("period_length", "week_start", "aggregate", "timezone", "washover", "period_start", "wall_clock"),
    *("missing", "encoding", "delimiter", "sheet", "skip_absent_periods"),
)


class Terms(NamedTuple):
    """What an experiment commits to at its start."""

    periods: int
    begin: Hashable
    design: Design
    estimation: Estimation
    seed: Seed | None
    metrics: Sequence[str]
    rule: DecisionRule


def start(path: Path, history: TableSource, terms: Terms, reading: Json, exist_ok: bool = False) -> None:
    """Check all that could stop the experiment later, and then write its file."""
    if not exist_ok:
        database.check_new(path)
    check_writable(path)
    periods = validate.whole("periods", terms.periods, 1, MOST_PERIODS)
    Design.from_dict(terms.design.to_dict())
    high, low = seed_key(secrets.randbits(63) if terms.seed is None else terms.seed).tolist()
    panel = read_history(history, reading, terms.rule, terms.metrics)
    if panel.assignments is not None and panel.assignments.any():
        raise InputError("The history has treated periods. Start from periods without an experiment.")
    check_panel(len(panel.units), max(periods, len(panel.periods)), "Give fewer `periods`, or fewer units.")
    if late := [first for first, _ in terms.design.schedule if first >= periods]:
        raise InputError(
            f"A phase would begin after {late[0]:,} periods, but there are only {periods:,}. Run for longer."
        )
    rule = _rule(panel, terms)
    names = _names(panel, terms.metrics)

    # Laying out a first period finds now whatever would stop `assign` later.
    blank = table_source(np.zeros((2, periods, 1)), np.zeros((2, periods, len(names["covariates"]))), np.zeros(2))
    blank = blank._replace(strata=Strata.of(panel.strata), neighbours=panel.neighbours)
    prepare(blank, panel.outcomes, terms.design, terms.estimation, independent=True)

    totals = panel.without_history().as_totals()
    calendar = _calendar(panel, periods, terms.begin, reading)
    design, coefficients = _with_forecast(terms.design, panel, [*calendar["history"], *calendar["periods"]], periods)
    settings = Settings(
        **names,
        **calendar,
        design=design.to_dict(),
        forecast=coefficients,
        carryover=terms.estimation.carryover,
        adjust=bool(terms.estimation.method.adjust),
        seed=high << 32 | low,
        version=VERSION,
        strata=None if panel.strata is None else [str(label) for label in panel.strata],
        means=panel.counts is not None,
        reference=reference_ratio(totals.outcomes, totals.denominators),
        event_times=list(panel.event_times),
        neighbours=None if panel.neighbours is None else panel.neighbours.tolist(),
        spillover=terms.estimation.spillover,
        segments=None if panel.segments is None else [str(label) for label in panel.segments],
        outcome_metric=asdict(rule.outcome) if rule.outcome else None,
        guardrails=[asdict(each) for each in rule.guardrails],
    )
    columns = _columns(panel, settings)
    observations = (
        (name, period - len(settings.history), unit, value)
        for name, values in columns.items()
        for unit, series in enumerate(values.tolist())
        for period, value in enumerate(series)
    )
    try:
        database.check_new(path)
        with database.create(path) as connection:
            Record(path, connection).add_settings(settings, observations)
    except InputError as error:  # also if another start has just won the race
        if not (exist_ok and error.code == "exists"):
            raise
        _check_same(path, settings, terms.seed is not None)
        return
    if terms.seed is not None:
        warn(
            [
                "A seed was given. Another experiment on these units with the same seed can get the same assignments, "
                "and each would then report the other's effect. Give each its own seed, or none."
            ]
        )


def _check_same(path: Path, settings: Settings, has_seed: bool) -> None:
    """Refuse an experiment that was started otherwise. What follows from the history's values may differ."""
    with Record.open(path) as record:
        stored = replace(record.planned, design=Design.from_dict(record.planned.design).to_dict())
    unasked = {"version", "keys", "reference", "event_times", "forecast", *([] if has_seed else ["seed"])}
    old, new = (json.loads(json.dumps(vars(each))) for each in (stored, settings))
    if differing := [name.replace("_", " ") for name in new if name not in unasked and old[name] != new[name]]:
        raise InputError(
            f"{path} already exists, and differs in its {', '.join(differing)}. It was left as it is. Repeat the "
            "options and the history of its start, or choose another name.",
            code="exists",
        )


def _rule(panel: Panel, terms: Terms) -> DecisionRule:
    """With its columns spelled as in the history. A misspelt one could never be put right later."""
    known = [*panel.metric_columns, *terms.metrics]
    rule = terms.rule.for_history(panel.own_metric, known)
    if unknown := [name for each in rule.guardrails for name in each.columns if name not in known]:
        raise InputError(
            f"The history has no column {some(unknown)} for a guardrail. Check the name; or, if it has no history, "
            "also name it among the `metrics`."
        )
    return rule


def _columns(panel: Panel, settings: Settings) -> dict[str, np.ndarray]:
    """The history's `(units, periods)` values, under the names that they are stored by."""
    panel = panel.without_history()
    columns = {**panel.metrics, settings.outcome: panel.outcomes}
    if settings.denominator:
        columns[settings.denominator] = np.asarray(panel.as_totals().denominators)
    if settings.means:
        columns |= {settings.count_of(name): counts for name, counts in panel.metric_counts.items()}
    return columns


def _with_forecast(
    design: Design, panel: Panel, calendar: list[str], periods: int
) -> tuple[Design, list[list[float]] | None]:
    """The design with its season settled, and the coefficients of the forecast that it balances, if any."""
    history = panel.as_history().outcomes.T
    design = settled(design, history, calendar)
    if design.forecast is None:
        return design, None
    models = (basis.model(periods) for basis in bases_of(design, history, calendar))
    return design, np.vstack([model.coefficients() for model in models]).tolist()


def _names(panel: Panel, metrics: Sequence[str]) -> Json:
    """The settings that name the units and the columns."""
    unit, period, outcome, covariates, denominator = panel.columns
    unnamed = [f"covariate_{place + 1}" for place in range(panel.covariates_by_period.shape[1])]
    metrics = [*metrics, *(name for name in panel.metrics if name not in metrics)]
    if panel.counts is not None:
        denominator = denominator or "event_count"
    elif panel.denominators is not None:
        denominator = denominator or "denominator"
    else:
        denominator = None
    further = [name for name in metrics if name != denominator]
    check_names([unit, period, outcome, *(covariates or unnamed), *further, *filter(None, [denominator])])

    units = [unit_name(each) for each in panel.units]
    if len(set(units)) < len(units) or "" in units:
        raise InputError("Some unit names are empty, or equal once written as text. Give each unit a name of its own.")
    columns = {"unit": unit, "period": period, "outcome": outcome, "denominator": denominator}
    return columns | {"units": units, "covariates": list(covariates or unnamed), "metrics": metrics}


def _calendar(panel: Panel, periods: int, begin: Hashable, reading: Json) -> Json:
    """The settings that name the periods, and say how later files are read."""
    past = read_labels(panel.periods, None, "number" if _numbered(panel) else None)
    options = ReadOptions.of({name: value for name, value in reading.items() if value is not None})
    future = continued(past, periods, begin, options)
    warn(clock_caution(past, options))
    lasting = {name: getattr(options, name) for name in _LASTING_OPTIONS if reading.get(name) is not None}
    if options.period_length and options.keeps_wall_clock:
        lasting["wall_clock"] = True
    if panel.cap is not None:  # as a value, also where it was given as a quantile
        lasting["cap"] = panel.cap
    return {
        "history": [str(label) for label in past],
        "periods": [str(label) for label in future],
        "keys": [period_keys(label)[0] for label in (*past, *future)],
        "reading": lasting,
    }


def _numbered(panel: Panel) -> bool:
    """Numbers that the reader has left as they are, or that a user's own panel has, are no codes for dates."""
    return all(isinstance(period, Integral) for period in panel.periods)
