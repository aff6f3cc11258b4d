"""Observed data: units by periods."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import validate
from srsb_jax.data.labels import ascending, earlier_labels
from srsb_jax.data.metric import Metric
from srsb_jax.data.ratios import reference_ratio
from srsb_jax.data.units import checked_neighbours
from srsb_jax.errors import InputError, counted, some
from srsb_jax.output.result import frame

if TYPE_CHECKING:
    import pandas as pd

FRAME_KEY = "srsb"
_MOST_ARMS = 8
_MOST_SEGMENTS = 100
_OWN_COLUMNS = (
    "treatment",
    "balanced",
    "strata",
    "segments",
    "counts",
    "skipped",
    "counted",
    "enrolled",
)  # of `to_frame`

Labels = Sequence[Hashable] | Mapping[Hashable, Hashable]  # of the units: in their order, or by their names


class Columns(NamedTuple):
    """The user's own names for the parts of a table."""

    unit: str = "unit"
    period: str = "period"
    outcome: str = "outcome"
    covariates: tuple[str, ...] = ()
    denominator: str | None = None


class Vintages(NamedTuple):
    """What a live experiment knew at each assignment, where that is not what the panel holds now.

    Both arrays cover the design's window, oldest first. NaN marks a value that was not reported.
    """

    outcomes: np.ndarray  # (periods, lags, units)
    covariates: np.ndarray  # (periods, lags, covariates, units)
    counted: np.ndarray  # (periods, units): the outcomes that count in the estimate
    accepted: np.ndarray | None = None  # (periods,): whether the draw in force met its threshold
    forecast: tuple[Any, ...] | None = None  # tables by period: what the history gave to a design that balances one
    has_drifted: bool = False  # whether an earlier release drew some periods with other shares than the design's

    def during(self, periods: slice) -> "Vintages":
        accepted = None if self.accepted is None else self.accepted[periods]
        forecast = self.forecast and tuple(table[periods] for table in self.forecast)
        arrays = self.outcomes[periods], self.covariates[periods], self.counted[periods]
        return Vintages(*arrays, accepted, forecast, self.has_drifted)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Panel:
    """Outcomes of the same units over consecutive periods.

    Args:
        outcomes: `(units, periods)`.
        assignments: `(units, periods)` of 0 for control and 1 for treatment, or 2 and up for further arms.
        covariates: `(units, periods, p)`. A period's values are known before its assignment.
        history: `(units, k)` untreated outcomes before the first period, oldest first.
        units, periods: labels; 0, 1, 2, ... by default.
        columns: the names to use in tables and plots.
        notes: what the reader guessed or changed on the way in.
        strata: `(units,)` labels of groups, each of which was or will be split by itself.
        segments: labels of groups within which the effect is to be shown, in the units' order or by their names.
        denominators: `(units, periods)`. The metric is then total outcome over total denominator.
        denominator_history: `(units, k)`. With it, a design balances the ratio's residual.
        counts: `(units, k + periods)`, history first: how many events each outcome is the mean of. The metric is then
            the mean of all events, and an outcome without any is only a stand-in.
        metrics: further outcomes by name, each `(units, periods)` or with its history first.
        metric_counts: the `counts` of those metrics that have their own, because some events lack a value.
        balanced: `(units, k + periods)`, the metric whose lags the design balanced, if not this one.
        skipped: `(periods,)`, true where the assignment was not applied, and nobody was treated.
        counted: `(units, periods)`, false where an outcome is only a stand-in, and is left out of the estimate.
        enrolled: `(units, periods)`, false where a unit had not joined the experiment yet, and so was in no draw.
        silent: `(units, periods)`, true where a unit did not report, whether its stand-in counts or not.
        neighbours: `(links, 2)` positions of units that may affect each other. A link holds both ways.
        dates: labels of the history and the periods, from which a `Forecast` reads the hour and the weekday. By default
            `periods` are continued backwards.
        cap, above_cap: the reader's cap on the outcome, and `(units, periods)` what it took off.
        vintages, event_times: what a live experiment and the reader add for their own use.

    Example:
        >>> panel = srsb.Panel([[10, 12, 11], [20, 21, 23]], units=["north", "south"])
        >>> panel.window(1).history.tolist()
        [[10.0], [20.0]]
    """

    outcomes: np.ndarray
    assignments: np.ndarray | None
    covariates: np.ndarray | None
    history: np.ndarray | None
    _: KW_ONLY
    units: tuple[Hashable, ...]
    periods: tuple[Hashable, ...]
    columns: Columns
    notes: tuple[str, ...]
    strata: tuple[Hashable, ...] | None
    segments: tuple[Hashable, ...] | None
    denominators: np.ndarray | None
    denominator_history: np.ndarray | None
    counts: np.ndarray | None
    metrics: Mapping[str, np.ndarray]
    metric_counts: Mapping[str, np.ndarray]
    balanced: np.ndarray | None
    skipped: np.ndarray | None
    counted: np.ndarray | None
    silent: np.ndarray | None
    enrolled: np.ndarray | None
    neighbours: np.ndarray | None
    dates: tuple[Hashable, ...]
    cap: float | None
    above_cap: np.ndarray | None
    vintages: Vintages | None
    event_times: tuple[float, ...]  # evenly spaced quantiles of how far into its period an event falls

    def __init__(
        self,
        outcomes: ArrayLike,
        assignments: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        history: ArrayLike | None = None,
        *,
        units: Sequence[Hashable] | None = None,
        periods: Sequence[Hashable] | None = None,
        columns: Columns | None = None,
        notes: Sequence[str] = (),
        strata: Sequence[Hashable] | None = None,
        denominators: ArrayLike | None = None,
        denominator_history: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        metrics: Mapping[str, ArrayLike] | None = None,
        balanced: ArrayLike | None = None,
        skipped: ArrayLike | None = None,
        vintages: Vintages | None = None,
        event_times: Sequence[float] = (),
        metric_counts: Mapping[str, ArrayLike] | None = None,
        counted: ArrayLike | None = None,
        silent: ArrayLike | None = None,
        neighbours: ArrayLike | None = None,
        dates: Sequence[Hashable] = (),
        segments: Labels | None = None,
        cap: float | None = None,
        above_cap: ArrayLike | None = None,
        enrolled: ArrayLike | None = None,
    ) -> None:
        outcomes = validate.array("outcomes", outcomes, ("units", "periods"))
        n, t = outcomes.shape
        check_size(n, t)
        history = None if history is None else checked_history(history, n)
        k = known_history(history, n).shape[1]

        whole = partial(_with_history, shape=(n, t), history=k)
        if denominators is not None:
            if counts is not None:
                raise InputError("A mean of events is a ratio already. Give either counts or denominators.")
            denominators, denominator_history = _split(whole("denominators", denominators), denominator_history, k)
        if counted is None and vintages is not None:
            counted = vintages.counted.T
        vars(self).update(
            outcomes=outcomes,
            assignments=None if assignments is None else validate.arms("assignments", assignments, (n, t), _MOST_ARMS),
            covariates=None if covariates is None else checked_covariates(covariates, n, t),
            history=history,
            units=_labels("units", units, n),
            periods=_labels("periods", periods, t),
            columns=columns or Columns(),
            notes=tuple(notes),
            strata=checked_strata(strata, n),
            segments=_checked_segments(segments, _labels("units", units, n)),
            denominators=denominators,
            denominator_history=None if denominators is None else denominator_history,
            counts=None if counts is None else whole("counts", counts),
            metrics={str(name): whole(f"The metric {name!r}", values) for name, values in (metrics or {}).items()},
            metric_counts={
                str(name): whole(f"The counts of {name!r}", values)
                for name, values in (metric_counts or {}).items()
                if name in (metrics or {})
            },
            balanced=None if balanced is None else validate.array("balanced", balanced, (n, k + t)),
            skipped=None if skipped is None else validate.binary("skipped", skipped, (t,)).view(bool),
            counted=None if counted is None else validate.binary("counted", counted, (n, t)).view(bool),
            silent=None if silent is None else validate.binary("silent", silent, (n, t)).view(bool),
            enrolled=None
            if enrolled is None or np.all(enrolled)
            else validate.binary("enrolled", enrolled, (n, t)) > 0,
            neighbours=checked_neighbours(neighbours, n),
            dates=tuple(dates[-k - t :]) if len(dates) >= k + t else (),
            cap=None if cap is None else validate.number("cap", cap),
            above_cap=None if above_cap is None else validate.array("above_cap", above_cap, (n, t)),
            vintages=vintages,
            event_times=tuple(event_times),
        )

    @property
    def series(self) -> np.ndarray:
        """The history and then the outcomes."""
        return np.hstack([known_history(self.history, len(self.units)), self.outcomes])

    @property
    def calendar(self) -> tuple[Hashable, ...]:
        """The labels of the `series`."""
        known = known_history(self.history, len(self.units)).shape[1]
        return self.dates or (*earlier_labels(self.periods, known), *self.periods)

    @property
    def covariates_by_period(self) -> np.ndarray:
        """`(periods, p, units)`, where p is 0 without covariates."""
        if self.covariates is None:
            return np.zeros((len(self.periods), 0, len(self.units)))
        return self.covariates.transpose(1, 2, 0)

    @property
    def taking_part(self) -> np.ndarray:
        """`enrolled`, also where all units always are."""
        return np.broadcast_to(True, self.outcomes.shape) if self.enrolled is None else self.enrolled

    @property
    def own_metric(self) -> Metric:
        """The outcome, with any denominator."""
        below = None if self.denominators is None else self.columns.denominator or "denominator"
        return Metric(self.columns.outcome, per=below)

    @property
    def metric_name(self) -> str:
        return self.own_metric.name

    @property
    def metric_columns(self) -> list[str]:
        """The names that a `Metric` may use."""
        return list(dict.fromkeys([*self.own_metric.columns, *self.metrics]))

    def with_series(self, series: np.ndarray, **changes: Any) -> "Panel":
        """With another `series` of history and outcomes, and any other `changes`."""
        history, outcomes = np.hsplit(series, [series.shape[1] - len(self.periods)])
        return replace(self, outcomes=outcomes, history=history if history.size else None, **changes)

    def with_metric(self, name: str, per: str | None = None) -> "Panel":
        """With the column of this `name` as its outcome, or its total over that of the column `per`."""
        series, counts = self._column(name)
        below = None
        if per is not None:
            below, counts_below = self._column(per)
            series = series if counts is None else series * counts
            below = below if counts_below is None else below * counts_below
            counts = None
        return self.with_series(
            series,
            metrics={},
            denominators=below,
            denominator_history=None,
            counts=counts,
            above_cap=self.above_cap if name == self.columns.outcome else None,
            balanced=self.as_balanced().series if self.balanced is None else self.balanced,
            columns=self.columns._replace(outcome=name, denominator=per),
        )

    def _column(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Its values with their history; and their counts of events, if they are means."""
        if name in self.metrics:
            return self.metrics[name], self.metric_counts.get(name, self.counts)
        if name == self.columns.outcome:
            return self.series, self.counts
        if name == self.own_metric.per and (below := self._denominator_series()) is not None:
            return below, None
        raise InputError(
            f"The panel has no column {some([name])}, only {some(self.metric_columns, 20)}. Check the name, or add it "
            "to the panel's `metrics`."
        )

    def as_totals(self) -> "Panel":
        """Means of events as totals over counts."""
        if self.counts is None:
            return self
        return self.with_series(self.series * self.counts, counts=None, denominators=self.counts)

    def as_balanced(self) -> "Panel":
        """With what a design balances as its outcome: for a ratio, the residual from the history's own ratio."""
        if (own := self.as_totals()).denominators is None:
            return self
        below = np.hstack([known_history(own.denominator_history, len(own.units)), own.denominators])
        ratio = reference_ratio(own.history, own.denominator_history)
        return own.with_series(own.series - ratio * below, denominators=None)

    def as_history(self) -> "Panel":
        """The same, for an experiment that follows these periods."""
        if (own := self.as_totals()).denominators is None:
            return self
        residuals = own.outcomes - reference_ratio(own.outcomes, own.denominators) * own.denominators
        return replace(own.without_history(), outcomes=residuals, denominators=None)

    def window(self, start: int, stop: int | None = None) -> "Panel":
        """Periods `start` up to `stop`, counted from 0. The periods before them become history."""
        total = len(self.periods)
        if validate.whole("warmup", start) >= total:
            raise InputError(
                f"A warmup of {counted(start, 'period')} leaves none of the {total} to work on. Lower the warmup."
            )
        kept = slice(start, total if stop is None else validate.whole("stop", stop, start + 1, total))
        if self.assignments is not None and self.assignments[:, :start].any():
            raise InputError(
                f"Some units are treated within the first {counted(start, 'period')}, so those cannot be history. "
                "Set the warmup to the number of periods before the experiment began."
            )

        def until(series: np.ndarray) -> np.ndarray:
            return series[:, : kept.stop - total or None]

        by_period = "assignments", "covariates", "counted", "silent", "enrolled", "above_cap"
        parts = {name: getattr(self, name) for name in by_period}
        changes = {name: values[:, kept] for name, values in parts.items() if values is not None}
        parts = {"counts": self.counts, "balanced": self.balanced, "denominators": self._denominator_series()}
        changes |= {name: until(values) for name, values in parts.items() if values is not None}
        earlier = [] if self.history is None else [self.history]
        return replace(
            self,
            outcomes=self.outcomes[:, kept],
            history=np.hstack([*earlier, self.outcomes[:, :start]]) if start else self.history,
            periods=self.periods[kept],
            dates=self.calendar[: kept.stop - total or None],
            denominator_history=None,
            metrics={name: until(values) for name, values in self.metrics.items()},
            metric_counts={name: until(values) for name, values in self.metric_counts.items()},
            skipped=None if self.skipped is None else self.skipped[kept],
            vintages=self.vintages and self.vintages.during(kept),
            **changes,
        )

    def without_history(self) -> "Panel":
        count = len(self.periods)
        parts = {name: getattr(self, name) for name in ("counts", "balanced")}
        changes = {name: values[:, -count:] for name, values in parts.items() if values is not None}
        metrics = {name: values[:, -count:] for name, values in self.metrics.items()}
        counts = {name: values[:, -count:] for name, values in self.metric_counts.items()}
        return replace(self, history=None, denominator_history=None, metrics=metrics, metric_counts=counts, **changes)

    def _denominator_series(self) -> np.ndarray | None:
        earlier = known_history(self.denominator_history, len(self.units))
        if self.denominators is None:
            return None
        return np.hstack([earlier, self.denominators])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each unit and period, the history's first. `read_panel` makes the same panel of it.

        The frame's `attrs` say which column is which, and how many periods are history. A file does not keep them.
        """
        unit, period, outcome, covariates, denominator = self.columns
        units, length = self.series.shape
        earlier = length - len(self.periods)
        if self.covariates is None:
            count = 0
        else:
            count = self.covariates.shape[-1]
        names = list(covariates) or [f"covariate_{place + 1}" for place in range(count)]
        labels = list(self.calendar)
        if tuple(labels[earlier:]) != self.periods or len(set(labels)) < length:
            labels = [*earlier_labels(self.periods, earlier), *self.periods]

        def column(values: np.ndarray | None) -> np.ndarray | None:
            padding = (0, 0), (0 if values is None else length - values.shape[1], 0)
            if values is None:
                return None
            return np.pad(values, padding).ravel()

        def unused(name: str) -> str:
            if name in (unit, period, outcome, *names, *self.metrics):
                return unused(f"{name}_")
            return name

        own = {role: unused(role) for role in _OWN_COLUMNS}
        own["denominator"] = denominator or unused("denominator")
        metric_counts = {name: unused(f"{name}_counts") for name in self.metric_counts}
        values = {
            unit: [name for name in self.units for _ in labels],
            period: labels * units,
            outcome: self.series.ravel(),
            own["denominator"]: column(self._denominator_series()),
            own["treatment"]: column(self.assignments),
            **{name: column(self.covariates[..., at]) for at, name in enumerate(names) if self.covariates is not None},
            **{name: column(series) for name, series in self.metrics.items()},
            own["strata"]: self.strata and [name for name in self.strata for _ in labels],
            own["segments"]: self.segments and [name for name in self.segments for _ in labels],
            own["counts"]: column(self.counts),
            **{metric_counts[name]: column(counts) for name, counts in self.metric_counts.items()},
            own["balanced"]: column(self.balanced),
            own["counted"]: column(self.counted),
            own["enrolled"]: column(self.enrolled),
            own["skipped"]: None if self.skipped is None else column(np.tile(self.skipped, (units, 1))),
        }
        table = frame({name: cells for name, cells in values.items() if cells is not None})
        about = {"covariates": names, "metrics": list(self.metrics), "history": earlier, "periods": len(labels)}
        about |= {"unordered": not ascending(labels), "metric_counts": metric_counts}
        if self.neighbours is not None:
            about["neighbours"] = [[self.units[unit] for unit in link] for link in self.neighbours.tolist()]
        table.attrs[FRAME_KEY] = {"unit": unit, "period": period, "outcome": outcome, **own, **about}
        return table

    def __repr__(self) -> str:
        extras = [
            name for name in ("assignments", "covariates", "history", "neighbours") if getattr(self, name) is not None
        ]
        return f"Panel({', '.join([f'{len(self.units):,} units', counted(len(self.periods), 'period'), *extras])})"


def _with_history(name: str, value: ArrayLike, shape: tuple[int, int], history: int) -> np.ndarray:
    """`(units, history + periods)`. A history that the array lacks is zero."""
    units, periods = shape
    values = validate.array(name, value, *dict.fromkeys([shape, (units, history + periods)]))
    padded = np.pad(values, ((0, 0), (history + periods - values.shape[1], 0)))
    padded.flags.writeable = False
    return padded


def _split(series: np.ndarray, given: ArrayLike | None, history: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The denominators of the periods, and those of the history: the `given` ones, or else the series' first."""
    earlier, later = np.hsplit(series, [history])
    later = checked_denominators(later, later.shape)
    if given is not None:
        earlier = checked_history(given, len(series))
    if not history:
        return later, None
    return later, validate.array("denominator_history", earlier, (len(series), history))


def check_size(units: int, periods: int) -> None:
    if units < 2 or periods < 1:
        raise InputError(
            f"The data have {counted(units, 'unit')} and {counted(periods, 'period')}. "
            "Give at least 2 units and 1 period."
        )


def checked_covariates(value: ArrayLike, units: int, periods: int) -> np.ndarray:
    result = validate.array("covariates", value, (units, periods, "covariates"), (units, periods))
    if result.ndim == 3:
        return result
    return result[..., None]


def checked_history(value: ArrayLike, units: int) -> np.ndarray:
    result = validate.array("history", value, (units, "periods"), (units,))
    if result.ndim == 2:
        return result
    return result[:, None]


def checked_denominators(value: ArrayLike, *shapes: tuple[int, ...]) -> np.ndarray:
    result = validate.array("denominators", value, *shapes)
    if result.min() < 0:
        raise InputError("The denominators are negative somewhere. Give counts or amounts, such as orders.")
    return result


def checked_strata(labels: Sequence[Hashable] | None, units: int, name: str = "strata") -> tuple[Hashable, ...] | None:
    if labels is None:
        return None
    values = np.asarray(labels, object)
    result = tuple(values.tolist()) if values.ndim == 1 else ()
    if len(result) != units or any(str(label) in ("None", "nan", "<NA>", "") for label in result):
        raise InputError(f"{name} must have a label for each of the {units} units, in their order. Give such a list.")
    return result


def _checked_segments(labels: Any, units: tuple[Hashable, ...]) -> tuple[Hashable, ...] | None:
    """A pandas Series goes by its index, unless that only counts its rows and the units have other names."""
    if hasattr(labels, "items"):
        by_unit = {str(unit): label for unit, label in labels.items()}
        lacking = [unit for unit in units if str(unit) not in by_unit]
        if not lacking:
            labels = [by_unit[str(unit)] for unit in units]
        elif isinstance(labels, Mapping) or list(labels.index) != list(range(len(units))):
            raise InputError(f"The units {some(lacking)} have no segment. Give each unit one, under its name.")
    segments = checked_strata(labels, len(units), "segments")
    if segments and len(set(segments)) > _MOST_SEGMENTS:
        raise InputError(f"There are {len(set(segments)):,} segments. Merge them into at most {_MOST_SEGMENTS}.")
    return segments


def known_history(history: np.ndarray | None, units: int) -> np.ndarray:
    """`(units, k)`, where k is 0 without a history."""
    if history is None:
        return np.zeros((units, 0))
    return history


def _labels(name: str, given: Sequence[Hashable] | None, count: int) -> tuple[Hashable, ...]:
    labels = tuple(range(count) if given is None else given)
    if len(labels) != count or len(set(labels)) != count:
        raise InputError(f"The outcomes have {count} {name}. Give {name} that many labels, all different.")
    return labels
