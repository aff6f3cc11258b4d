"""Observed data: units by periods."""

import datetime
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import checks
from srsb_jax.errors import InputError, counted
from srsb_jax.result import frame

if TYPE_CHECKING:
    import pandas as pd

FRAME_KEY = "srsb"


class Columns(NamedTuple):
    """The user's own names for the parts of a table."""

    unit: str = "unit"
    period: str = "period"
    outcome: str = "outcome"
    covariates: tuple[str, ...] = ()


class Vintages(NamedTuple):
    """What a live experiment knew at each assignment, where that is not what the panel holds now.

    Both arrays cover the design's window, oldest first. NaN marks a value that was not reported.
    """

    outcomes: np.ndarray  # (periods, lags, units)
    covariates: np.ndarray  # (periods, lags, covariates, units)
    counted: np.ndarray  # (periods, units): the outcomes that count in the estimate


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Panel:
    """Outcomes of the same units over consecutive periods.

    Args:
        outcomes: `(units, periods)`.
        assignments: `(units, periods)` of 0 and 1, if an experiment ran.
        covariates: `(units, periods, p)`. A period's values are known before its assignment.
        history: `(units, k)` untreated outcomes before the first period, oldest first.
        units, periods: labels; 0, 1, 2, ... by default.
        columns: the names to use in tables and plots.
        notes: what the reader guessed or changed on the way in.
        reported: `(units, periods)`, false where an outcome is only a stand-in, which an analysis leaves out.
        balanced: `(units, k + periods)`, the metric whose lags the design balanced, if not `outcomes`; history first.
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
    vintages: Vintages | None = field(default=None)
    reported: np.ndarray | None = field(default=None)
    balanced: np.ndarray | None = field(default=None)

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
        vintages: Vintages | None = None,
        reported: ArrayLike | None = None,
        balanced: ArrayLike | None = None,
    ) -> None:
        outcomes = checks.array("outcomes", outcomes, ("units", "periods"))
        n, t = outcomes.shape
        check_size(n, t)
        history = None if history is None else checked_history(history, n)
        everything = n, known_history(history, n).shape[1] + t
        vars(self).update(
            outcomes=outcomes,
            assignments=None if assignments is None else checks.binary("assignments", assignments, (n, t)),
            covariates=None if covariates is None else checked_covariates(covariates, n, t),
            history=history,
            units=_labels("units", units, n),
            periods=_labels("periods", periods, t),
            columns=columns or Columns(),
            notes=tuple(notes),
            vintages=vintages,
            reported=None if reported is None else checks.binary("reported", reported, (n, t)).view(bool),
            balanced=None if balanced is None else checks.array("balanced", balanced, everything),
        )

    def window(self, start: int, stop: int | None = None) -> "Panel":
        """Periods `start` up to `stop`, counted from 0. The periods before them become history."""
        total = len(self.periods)
        if checks.whole("warmup", start) >= total:
            raise InputError(
                f"A warmup of {counted(start, 'period')} leaves none of the {total} to work on. Lower the warmup."
            )
        kept = slice(start, total if stop is None else checks.whole("stop", stop, start + 1, total))
        if self.assignments is not None and self.assignments[:, :start].any():
            raise InputError(
                f"Some units are treated within the first {counted(start, 'period')}, so those cannot be history. "
                "Set the warmup to the number of periods before the experiment began."
            )
        earlier = [] if self.history is None else [self.history]
        return replace(
            self,
            outcomes=self.outcomes[:, kept],
            assignments=None if self.assignments is None else self.assignments[:, kept],
            covariates=None if self.covariates is None else self.covariates[:, kept],
            history=np.hstack([*earlier, self.outcomes[:, :start]]) if start else self.history,
            periods=self.periods[kept],
            vintages=self.vintages and Vintages(*(part[kept] for part in self.vintages)),
            reported=None if self.reported is None else self.reported[:, kept],
            balanced=None if self.balanced is None else self.balanced[:, : kept.stop - total or None],
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row for each unit and period, the history's first. `read_panel` makes the same panel of it.

        The frame's `attrs` say which column is which, and how many periods are history. A file does not keep them.
        """
        history, (unit, period, outcome, covariates) = known_history(self.history, len(self.units)), self.columns
        earlier, count = history.shape[1], 0 if self.covariates is None else self.covariates.shape[-1]
        names = list(covariates) or [f"covariate_{place + 1}" for place in range(count)]
        labels = [*_earlier_labels(self.periods, earlier), *self.periods]

        def column(values: np.ndarray, before: float = 0) -> np.ndarray:
            return np.pad(values, ((0, 0), (earlier, 0)), constant_values=before).ravel()

        def unused(name: str) -> str:
            return unused(f"{name}_") if name in (unit, period, outcome, *names) else name

        own = {role: unused(role) for role in ("treatment", "reported", "balanced")}
        values = {
            unit: [name for name in self.units for _ in labels],
            period: labels * len(self.units),
            outcome: np.hstack([history, self.outcomes]).ravel(),
            own["treatment"]: None if self.assignments is None else column(self.assignments),
            **{name: column(self.covariates[..., at]) for at, name in enumerate(names) if self.covariates is not None},
            own["reported"]: None if self.reported is None else column(self.reported, True),
            own["balanced"]: None if self.balanced is None else self.balanced.ravel(),
        }
        table = frame({name: cells for name, cells in values.items() if cells is not None})
        about = {"covariates": names, "history": earlier, "periods": len(labels), "unordered": not _ascending(labels)}
        table.attrs[FRAME_KEY] = {"unit": unit, "period": period, "outcome": outcome, **own, **about}
        return table

    def __repr__(self) -> str:
        extras = [name for name in ("assignments", "covariates", "history") if getattr(self, name) is not None]
        return f"Panel({', '.join([f'{len(self.units):,} units', counted(len(self.periods), 'period'), *extras])})"


def _earlier_labels(periods: Sequence[Any], count: int) -> list[Hashable]:
    """The calendar continued backwards, where it is one of numbers or dates."""
    first = periods[0]
    if (
        isinstance(first, Integral | datetime.date)
        and all(type(period) is type(first) for period in periods)
        and _ascending(periods)
    ):
        one = datetime.timedelta(1) if isinstance(first, datetime.date) else 1
        step = min((later - earlier for earlier, later in pairwise(periods)), default=one)
        if (
            type(first) is datetime.date
            and step.days >= 28
            and len({period.day for period in periods}) == 1
            and first.day <= 28
        ):
            months = (
                divmod(12 * first.year + first.month - 1 - back * round(step.days / 30), 12)
                for back in range(count, 0, -1)
            )
            return [datetime.date(year, month + 1, first.day) for year, month in months]
        return [first - back * step for back in range(count, 0, -1)]
    return [f"history {place + 1}" for place in range(count)]


def _ascending(labels: Sequence[Any]) -> bool:
    try:
        return all(earlier < later for earlier, later in pairwise(labels))
    except TypeError:
        return False


def check_size(units: int, periods: int) -> None:
    if units < 2 or periods < 1:
        raise InputError(
            f"The data have {counted(units, 'unit')} and {counted(periods, 'period')}. "
            "Give at least 2 units and 1 period."
        )


def checked_covariates(value: ArrayLike, units: int, periods: int) -> np.ndarray:
    result = checks.array("covariates", value, (units, periods, "covariates"), (units, periods))
    return result if result.ndim == 3 else result[..., None]


def checked_history(value: ArrayLike, units: int) -> np.ndarray:
    result = checks.array("history", value, (units, "periods"), (units,))
    return result if result.ndim == 2 else result[:, None]


def known_history(history: np.ndarray | None, units: int) -> np.ndarray:
    """`(units, k)`, where k is 0 without a history."""
    return np.zeros((units, 0)) if history is None else history


def _labels(name: str, given: Sequence[Hashable] | None, count: int) -> tuple[Hashable, ...]:
    labels = tuple(range(count) if given is None else given)
    if len(labels) != count or len(set(labels)) != count:
        raise InputError(f"The outcomes have {count} {name}. Give {name} that many labels, all different.")
    return labels
