"""An estimand turns the record into one term for each period, and the estimate is the mean of those terms.

Wald and randomization inference, `simulate` and `plan` all work on the terms. A device sums standardized outcomes;
here the host restores their level and scale in float64.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import checks
from srsb_jax.aliases import Tree
from srsb_jax.errors import InputError
from srsb_jax.estimators.adjustment import AdjustedContrasts, prior_from
from srsb_jax.estimators.contrasts import Contrasts, Totals


@dataclass(frozen=True)
class Estimand(ABC):
    """A contrast between two groups of cells, by group means or fixed weights, adjusted or not."""

    weights: str = "means"
    adjust: bool = False

    carryover: ClassVar[int]  # the first this many periods give no term, and terms this far apart are correlated
    cells: ClassVar[int]  # the fewest that tell its groups apart

    @staticmethod
    def of(carryover: int = 0, weights: str = "means", adjust: bool = False) -> "Estimand":
        kind = _BY_CARRYOVER[checks.one_of("carryover", carryover, _BY_CARRYOVER)]
        checks.one_of("value of adjust", adjust, (False, True))
        return kind(checks.one_of("weights", weights, ("means", "fixed")), adjust)

    @abstractmethod
    def groups(self, cells: int) -> tuple[slice, slice]:
        """Which of that many cells make up the control group, and which the treated one."""

    @abstractmethod
    def null(self, effect: ArrayLike) -> np.ndarray:
        """A sharp null as the user states it, as an effect for each cell."""

    def check_periods(self, periods: int) -> None:
        if periods <= self.carryover:
            raise InputError("With carryover the first period gives no estimate. Give at least 2 periods.")

    def recorder(self, cells: int, history: np.ndarray) -> tuple[Contrasts, Tree]:
        """What records its totals, with that recorder's data from standardized `history[period, unit]`."""
        return (
            (AdjustedContrasts(cells), prior_from(history, self.carryover)) if self.adjust else (Contrasts(cells), None)
        )

    def terms(self, totals: Totals, scale: float, levels: np.ndarray) -> np.ndarray:
        """The paper's tau-hat for each period that has one, `(paths, periods - carryover)`; NaN if a group is empty.

        Args:
            totals: `(paths, periods, cells)`.
            levels: `(periods, cells)`, what was taken out of each cell's outcomes.
        """
        # With the cells first, NumPy's loops run along the long axes.
        sums, counts = (np.ascontiguousarray(part.transpose(2, 0, 1), np.float64) for part in totals)
        sums = scale * sums + counts * (levels - levels[:, :1]).T[:, None]
        n0, n1, s0, s1 = (part[group].sum(0) for part in (counts, sums) for group in self.groups(len(sums)))
        if self.weights == "fixed":
            units = np.where(counts.any(0), counts.sum(0), np.nan)
            terms = (s1 - s0 + (n1 - n0) * levels[:, 0]) * self.cells / units
        else:
            terms = np.where(n0 * n1 > 0, s1 / np.maximum(n1, 1) - s0 / np.maximum(n0, 1), np.nan)
        return terms[:, self.carryover :]


class AllUnits(Estimand):
    """The treated units against the controls."""

    carryover, cells = 0, 2

    def groups(self, cells: int) -> tuple[slice, slice]:
        return slice(0, cells, 2), slice(1, cells, 2)

    def null(self, effect: ArrayLike) -> np.ndarray:
        if (values := checks.array("effect", effect, (), (3,))).ndim:
            raise InputError("Three effects describe carryover. Set carryover=1, or give one effect.")
        return np.r_[0.0, values]


class StayGroups(Estimand):
    """The units treated in two periods running against those treated in neither."""

    carryover, cells = 1, 4

    def groups(self, cells: int) -> tuple[slice, slice]:
        return slice(0, 1), slice(3, 4)

    def null(self, effect: ArrayLike) -> np.ndarray:
        if not (values := checks.array("effect", effect, (), (3,))).ndim and values:
            raise InputError(
                "With carryover, one non-zero effect does not fix all four outcomes. Test effect=0, or give three: "
                "(switching on, switching off, staying treated)."
            )
        return np.r_[0.0, np.broadcast_to(values, 3)]


_BY_CARRYOVER: dict[int, type[AllUnits | StayGroups]] = {0: AllUnits, 1: StayGroups}


def average(terms: np.ndarray) -> np.ndarray:
    """The mean over the periods that have a term; NaN where none has."""
    usable = np.isfinite(terms).sum(-1)
    return np.where(usable > 0, np.nansum(terms, axis=-1) / np.maximum(usable, 1), np.nan)
