"""An estimand turns the record into one term for each period, and the estimate is the mean of those terms.

Wald and randomization inference, `simulate` and `plan` all work on the terms. A device sums standardized outcomes;
here the host restores their level and scale in float64.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import validate
from srsb_jax.aliases import Tree
from srsb_jax.errors import InputError
from srsb_jax.estimators.adjustment import AdjustedContrasts, prior_from
from srsb_jax.estimators.contrasts import Contrasts, Totals
from srsb_jax.estimators.recording import Recorder


class Series(NamedTuple):
    """`(arms - 1, paths, terms)`; NaN where a group is empty."""

    terms: np.ndarray  # the paper's tau-hat
    control: np.ndarray  # the outcome's mean without treatment
    second: np.ndarray | None = None  # the effect on a second series, such as a ratio's denominator
    numerator: np.ndarray | None = None  # the effect on a ratio's numerator


@dataclass(frozen=True, eq=False)
class Estimand(ABC):
    """Each arm against control, by group means or fixed weights, adjusted or not."""

    carryover: int = 0
    weights: str = "means"
    adjust: bool = False
    fixed_effects: bool = field(default=False, kw_only=True)  # the adjustment also uses each unit's mean so far
    of_numerator: bool = field(default=False, kw_only=True)  # of a ratio, estimate the effect on the numerator

    @abstractmethod
    def recorder(self, cells: int, history: np.ndarray) -> tuple[Recorder, Tree]:
        """What records its totals, with that recorder's data from standardized `history[period, unit]`."""

    @abstractmethod
    def series(self, totals: Totals, scale: float, levels: np.ndarray) -> Series:
        """`levels[period, cell]` is what was taken out of each cell's outcomes."""

    @abstractmethod
    def null(self, effect: ArrayLike) -> np.ndarray:
        """A sharp null as the user states it, as an effect for each cell."""

    @property
    def dependent(self) -> bool:
        """Whether neighbouring terms are correlated."""
        return self.carryover > 0

    @property
    def one_effect(self) -> bool:
        """Whether one constant effect fixes every outcome."""
        return not self.carryover

    @property
    def divisor(self) -> float:
        """The outcome's units over the effect's."""
        return 1.0

    @property
    def stays(self) -> bool:
        """Whether it compares only the units that kept their arm."""
        return self.carryover == 1

    def measured(self, periods: int) -> np.ndarray:
        """Which periods' outcomes enter a term."""
        return np.arange(periods) >= self.carryover

    def places(self, periods: int) -> np.ndarray:
        """The period of each term."""
        return np.arange(self.carryover, periods)

    def spoiled(self, skipped: np.ndarray) -> np.ndarray:
        """The periods that cannot be measured, because they or one within the carryover did not run."""
        return np.convolve(skipped, np.ones(1 + self.carryover))[: len(skipped)] > 0

    def check_periods(self, periods: int) -> None:
        if periods <= self.carryover:
            raise InputError("With carryover the first period gives no estimate. Give at least 2 periods.")


class TwoGroups(Estimand):
    """The paper's estimands: a contrast between two groups of cells in each period."""

    cells: ClassVar[int]  # the fewest that tell its groups apart

    @abstractmethod
    def groups(self, cells: int) -> tuple[slice, slice]:
        """Which of that many cells make up the control group, and which the treated one."""

    def recorder(self, cells: int, history: np.ndarray) -> tuple[Recorder, Tree]:
        cells = max(cells, self.cells)
        if self.adjust:
            return (AdjustedContrasts(cells), prior_from(history, self.carryover, self.fixed_effects))
        return (Contrasts(cells), None)

    def series(self, totals: Totals, scale: float, levels: np.ndarray) -> Series:
        levels = np.tile(levels, totals.sums.shape[-1] // levels.shape[1])
        # With the cells first, NumPy's loops run along the long axes.
        sums, counts = (np.ascontiguousarray(part.transpose(2, 0, 1), np.float64) for part in totals)
        sums = scale * sums + counts * (levels - levels[:, :1]).T[:, None]
        n0, n1, s0, s1 = (part[group].sum(0) for part in (counts, sums) for group in self.groups(len(sums)))
        if self.weights == "fixed":
            units = np.where(counts.any(0), counts.sum(0), np.nan)
            terms = (s1 - s0 + (n1 - n0) * levels[:, 0]) * self.cells / units
        else:
            terms = np.where(n0 * n1 > 0, s1 / np.maximum(n1, 1) - s0 / np.maximum(n0, 1), np.nan)
        control = np.where(n0 * n1 > 0, s0 / np.maximum(n0, 1) + levels[:, 0], np.nan)
        return Series(terms[None, :, self.carryover :], control[None, :, self.carryover :])


class AllUnits(TwoGroups):
    """The treated units against the controls."""

    cells = 2

    def groups(self, cells: int) -> tuple[slice, slice]:
        return slice(0, cells, 2), slice(1, cells, 2)

    def null(self, effect: ArrayLike) -> np.ndarray:
        if (values := validate.array("effect", effect, (), (3,))).ndim:
            raise InputError("Three effects describe carryover. Set carryover=1, or give one effect.")
        return np.r_[0.0, values]


class StayGroups(TwoGroups):
    """The units treated in two periods running against those treated in neither."""

    cells = 4

    def groups(self, cells: int) -> tuple[slice, slice]:
        return slice(0, 1), slice(3, 4)

    def null(self, effect: ArrayLike) -> np.ndarray:
        if not (values := validate.array("effect", effect, (), (3,))).ndim and values:
            raise InputError(
                "With carryover, one non-zero effect does not fix all four outcomes. Test effect=0, or give three: "
                "(switching on, switching off, staying treated)."
            )
        return np.r_[0.0, np.broadcast_to(values, 3)]


def average(terms: np.ndarray) -> np.ndarray:
    """The mean over the periods that have a term; NaN where none has."""
    usable = np.isfinite(terms).sum(-1)
    return np.where(usable > 0, np.nansum(terms, axis=-1) / np.maximum(usable, 1), np.nan)
