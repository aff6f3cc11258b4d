"""Recorders of how a run went. Those of what it estimated are in `estimators/`."""

from dataclasses import dataclass

from jaxtyping import Array, Bool, Float

from srsb_jax.design.drawing import Assignment, Balance
from srsb_jax.estimators.recording import Period, Recorder, Sizes


@dataclass(frozen=True)
class Invalid(Recorder):
    """Whether the balancing function failed."""

    def update(self, data: None, state: None, period: Period) -> tuple[None, Bool[Array, " paths"]]:
        return None, period.invalid


@dataclass(frozen=True)
class Acceptance(Recorder):
    """Whether every block met its threshold, and whether any had something to balance."""

    def update(self, data: None, state: None, period: Period) -> tuple[None, tuple[Array, Array]]:
        return None, (period.balance.accepted.all(-1), period.balance.rank.any(-1))


@dataclass(frozen=True)
class Balances(Recorder):
    """The balancing variables, and the balance that was reached on them."""

    def update(self, data: None, state: None, period: Period) -> tuple[None, tuple[Array, Balance]]:
        return None, (period.variables.stacked(), period.balance)

    def floats(self, sizes: Sizes) -> int:
        return 2 * sizes.periods * (sizes.units * sizes.variables + 10)


@dataclass(frozen=True)
class Assignments(Recorder):
    def update(self, data: None, state: None, period: Period) -> tuple[None, Assignment]:
        return None, period.assignment

    def floats(self, sizes: Sizes) -> int:
        return sizes.periods * sizes.units


@dataclass(frozen=True)
class Outcomes(Recorder):
    def update(self, data: None, state: None, period: Period) -> tuple[None, Float[Array, "paths units"]]:
        return None, period.outcomes

    def floats(self, sizes: Sizes) -> int:
        return 4 * sizes.periods * sizes.units
