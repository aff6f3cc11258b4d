"""The effect of treating for good, by the two comparisons that the package chooses between."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import validate
from srsb_jax.computing.arrays import Tensor
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimand import Estimand, Exposure, KnownEffects


@dataclass(frozen=True)
class AllUnits(Estimand):
    """All the units of an arm against all those of control.

    With a hold of 3 and a carryover of 4, the first period of each hold is not measured (4 mod 3 is 1), and a draw's
    arms are also compared on the measured periods of the next hold (4 // 3 is 1):

        period       0 1 2 | 3 4 5 | 6 7 8
        first draw   . x x | . x x |
        second draw        | . x x | . x x

    The two comparisons are added, which assumes that lagged effects add up.
    """

    name = "all units"
    is_launch_effect = True
    emptiness: ClassVar[str | None] = None

    @property
    def lags(self) -> int:
        return self.carryover // self.hold

    @property
    def memory(self) -> int:
        return self.lags

    @property
    def exposed_to_own_arm(self) -> bool:
        return not self.lags

    @property
    def chance(self) -> float | None:
        return 1 / 2 if self.hold == 1 and not self.carryover else None

    @property
    def is_fixed_by_one_effect(self) -> bool:
        return not self.carryover

    def exposures(self, arms: Sequence[Tensor]) -> list[Exposure]:
        return [Exposure(each) for each in arms]

    def true_effects(self, population: KnownEffects) -> np.ndarray:
        return population.arm_effects

    def sharp_null(self, effect: ArrayLike) -> np.ndarray:
        values = validate.array("effect", effect, (), (3,))
        if not values.any():
            return np.zeros(2)
        if self.carryover:
            raise InputError("With this carryover, that effect does not fix every outcome. Test effect=0.")
        if values.ndim:
            raise InputError("Three effects describe carryover. Set carryover=1, or give one effect.")
        return np.r_[0.0, values]


@dataclass(frozen=True)
class StayGroups(Estimand):
    """The paper's, for a carryover of 1: the units that stayed in an arm for two periods, against those in control."""

    carryover: int = 1

    name = "stay groups"
    is_launch_effect = True
    emptiness = "no unit ever stayed in its arm"

    @property
    def memory(self) -> int:
        return 1

    @property
    def exposed_to_own_arm(self) -> bool:
        return True

    @property
    def chance(self) -> float:
        return 1 / 4

    def exposures(self, arms: Sequence[Tensor]) -> list[Exposure]:
        current, previous = arms
        return [Exposure(current, compared=current == previous)]

    def true_effects(self, population: KnownEffects) -> np.ndarray:
        return population.arm_effects

    def sharp_null(self, effect: ArrayLike) -> np.ndarray:
        values = validate.array("effect", effect, (), (3,))
        if not values.any():
            return np.zeros(2)
        if not values.ndim:
            raise InputError(
                "With carryover, one non-zero effect does not fix all four outcomes. Test effect=0, or give three: "
                "(switching on, switching off, staying treated)."
            )
        return np.r_[0.0, values]


def usual_estimand(carryover: int, hold: int) -> Estimand:
    """The one that is used unless the user gives another."""
    if carryover == hold == 1:
        return StayGroups()
    return AllUnits(carryover, hold=hold)
