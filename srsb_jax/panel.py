"""Observed data: units by periods."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import checks
from srsb_jax.errors import InputError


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
    ) -> None:
        outcomes = checks.array("outcomes", outcomes, ("units", "periods"))
        n, t = outcomes.shape
        check_size(n, t)
        vars(self).update(
            outcomes=outcomes,
            assignments=None if assignments is None else checks.binary("assignments", assignments, (n, t)),
            covariates=None if covariates is None else checked_covariates(covariates, n, t),
            history=None if history is None else checked_history(history, n),
            units=_labels("units", units, n),
            periods=_labels("periods", periods, t),
            columns=columns or Columns(),
            notes=tuple(notes),
            vintages=vintages,
        )

    def window(self, start: int, stop: int | None = None) -> "Panel":
        """Periods `start` up to `stop`, counted from 0. The periods before them become history."""
        total = len(self.periods)
        if checks.whole("warmup", start) >= total:
            raise InputError(f"A warmup of {start} periods leaves none of the {total} to work on. Lower the warmup.")
        kept = slice(start, total if stop is None else checks.whole("stop", stop, start + 1, total))
        if self.assignments is not None and self.assignments[:, :start].any():
            raise InputError(
                f"Some units are treated within the first {start} periods, so those cannot be history. "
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
        )

    def __repr__(self) -> str:
        extras = [name for name in ("assignments", "covariates", "history") if getattr(self, name) is not None]
        return f"Panel({', '.join([f'{len(self.units):,} units', f'{len(self.periods):,} periods', *extras])})"


def check_size(units: int, periods: int) -> None:
    if units < 2 or periods < 1:
        raise InputError(f"There are {units} units and {periods} periods. Give at least 2 units and 1 period.")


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
