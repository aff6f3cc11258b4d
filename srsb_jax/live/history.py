"""The table that an experiment starts from."""

from collections.abc import Sequence
from dataclasses import replace

from srsb_jax.aliases import Json, TableSource
from srsb_jax.data.metric import DecisionRule, Metric
from srsb_jax.data.panel import Panel
from srsb_jax.errors import InputError, some, warn
from srsb_jax.reading.assembling import read_table
from srsb_jax.reading.formats.sources import load
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.own_frames import is_our_frame
from srsb_jax.reading.panels import read_panel
from srsb_jax.reading.shapes.columns import find
from srsb_jax.reading.shapes.neighbours import with_neighbours


def read_history(source: TableSource, reading: Json, rule: DecisionRule, metrics: Sequence[str]) -> Panel:
    """With the columns that the `rule` needs, and those of the `metrics` that it has in full.

    A name among the `metrics` need have no history, so it never costs a unit or stops the start.
    """
    if isinstance(source, Panel):
        if source.neighbours is not None or reading.get("neighbours") is None:
            return source
        panel = with_neighbours(source, ReadOptions.of(reading))
        warn(panel.notes[len(source.notes) :])
        return panel

    if rule.outcome is not None:
        named = {"outcome": rule.outcome.column, "denominator": rule.outcome.per}
        reading = reading | {role: name for role, name in named.items() if name}
    judged = [each for each in rule.guardrails if not set(each.columns) & set(metrics)]
    if is_our_frame(source):
        present = [Metric(name) for name in metrics if name in source.columns and source[name].notna().all()]
        further: Json = {"metrics": [*judged, *present]} if judged or present else {}
        return read_panel(source, **reading | further)
    options = ReadOptions.of({name: value for name, value in reading.items() if value is not None})
    notes: list[str] = []
    table = load(source, options, notes)
    warn(notes)
    panel = read_panel(table, **reading, metrics=judged)
    panel = replace(panel, notes=(*notes, *panel.notes))

    unit, period, outcome, *_ = panel.columns
    options = replace(options, unit=unit, period=period, outcome=outcome)
    wanted = dict.fromkeys([*metrics, *(name for each in rule.guardrails for name in each.columns)])
    for name in wanted:
        if name not in panel.metric_columns and find(table.names, name) is not None:
            panel = _with_metric(panel, table, replace(options, metrics=[name]))
    return panel


def _with_metric(panel: Panel, table: TableSource, options: ReadOptions) -> Panel:
    try:
        other = read_table(table, options)
    except InputError:
        other = None
    if other is None or (other.units, other.periods) != (panel.units, panel.periods):
        warn([f"The history of {some(options.metrics)} has gaps, or cannot be read. The experiment starts without it."])
        return panel
    counts = {**panel.metric_counts, **other.metric_counts}
    return replace(panel, metrics={**panel.metrics, **other.metrics}, metric_counts=counts)
