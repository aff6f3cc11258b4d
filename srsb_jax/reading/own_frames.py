"""A frame from `Panel.to_frame`, which says what its columns are. Its labels and their order are kept."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TypeGuard

import numpy as np
import pandas as pd

from srsb_jax.aliases import Json
from srsb_jax.data.metric import Metric
from srsb_jax.data.panel import FRAME_KEY, Panel
from srsb_jax.reading.assembling import read_table
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.values.units import places_of, unit_name

_ROLES = ("unit", "period", "outcome", "treatment", "balanced", "denominator", "strata", "segments")
_ARRAYS = ("outcomes", "assignments", "covariates", "balanced", "denominators")


def is_our_frame(frame: object) -> TypeGuard[pd.DataFrame]:
    if not isinstance(frame, pd.DataFrame):
        return False
    written = frame.attrs.get(FRAME_KEY)
    return bool(written) and all(written[role] in frame.columns for role in _ROLES[:3])


def read_back(frame: pd.DataFrame, given: Json) -> Panel:
    """The options that are `given` take precedence over what the frame says."""
    written = frame.attrs[FRAME_KEY]
    options = _options(frame, given)
    if options.period_length or (options.unit, options.period) != (written["unit"], written["period"]):
        return read_table(frame, ReadOptions.of(given))

    labels = frame[options.period].drop_duplicates().tolist()
    is_whole = written["periods"] == len(labels) and not given.keys() & {"since", "until", "exclude", "period_format"}
    if is_whole:  # the periods are then the panel's, whatever they look like
        labels = labels if written["unordered"] else sorted(labels)
        places = {label: place for place, label in enumerate(labels)}
        frame = frame.assign(**{str(options.period): frame[options.period].map(places)})
        options = replace(options, period_format="number")

    extras = {
        role: written[role]
        for role in ("counts", "skipped", "counted", "enrolled")
        if written.get(role) in frame.columns
    }
    counts_of = {name: column for name, column in written.get("metric_counts", {}).items() if column in frame.columns}
    panel = read_table(frame, replace(options, metrics=(*options.metrics, *extras.values(), *counts_of.values())))
    panel = _in_the_frames_order(panel, frame, options)
    metrics = dict(panel.metrics)
    own = {role: metrics.pop(name) for role, name in extras.items()}
    metric_counts = {name: metrics.pop(column) for name, column in counts_of.items()}
    panel = replace(
        panel,
        periods=tuple(labels) if is_whole else panel.periods,
        metrics=metrics,
        metric_counts=metric_counts,
        counts=metric_counts.get(str(options.outcome), own.get("counts")),
        skipped=own["skipped"][0] if "skipped" in own else None,
        counted=own.get("counted"),
        enrolled=own.get("enrolled"),
        neighbours=_links(written.get("neighbours", []), panel),
    )
    if is_whole and written["history"]:
        return panel.window(written["history"])
    return panel


def _links(pairs: list[list[Hashable]], panel: Panel) -> np.ndarray | None:
    """Those between the units that the frame still has."""
    places = {unit: place for place, unit in enumerate(panel.units)}
    links = [[places[unit] for unit in pair] for pair in pairs if places.keys() >= set(pair)]
    return np.array(links) if links else None


def _options(frame: pd.DataFrame, given: Json) -> ReadOptions:
    written = frame.attrs[FRAME_KEY]
    taken = [value for value in given.values() if isinstance(value, str)]

    def is_free(name: str) -> bool:
        return name in frame.columns and name not in taken

    roles = {role: written[role] for role in _ROLES if is_free(written.get(role))}
    roles |= {role: list(filter(is_free, written[role])) for role in ("covariates", "metrics")}
    listed = given.get("metrics")
    if isinstance(listed, list | tuple) and any(isinstance(each, Metric) for each in listed):
        given = given | {"metrics": list(dict.fromkeys([*roles["metrics"], *listed]))}
    return ReadOptions.of({**roles, "exact_names": True, **given})


def _in_the_frames_order(panel: Panel, frame: pd.DataFrame, options: ReadOptions) -> Panel:
    """With the units and strata as the frame has them, and not sorted as text."""
    by_name = {unit_name(unit): unit for unit in frame[options.unit].drop_duplicates().tolist()}
    names = [str(unit) for unit in panel.units]
    order = [place for place in places_of(list(by_name), names) if place is not None]
    changes: Json = {name: getattr(panel, name)[order] for name in _ARRAYS if getattr(panel, name) is not None}
    changes["metrics"] = {name: values[order] for name, values in panel.metrics.items()}
    changes["units"] = [by_name[names[place]] for place in order]
    for role, column in options.label_columns.items():
        labels = dict(zip(frame[options.unit].tolist(), frame[column].tolist(), strict=True))
        changes[role] = [labels[unit] for unit in changes["units"]]
    return replace(panel, **changes)
