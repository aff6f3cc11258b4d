"""Recorders of how a run went. Those of what it estimated are in `estimators/`."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from srsb_jax.estimators.recording import Period, Recorder, Sizes
from srsb_jax.schemes.batch import Balance


@dataclass(frozen=True)
class Faults(Recorder):
    """The `Fault` of the user's functions, or 0."""

    ignores_order = True

    def update(self, data: None, state: None, period: Period) -> tuple[None, Int[Array, " paths"]]:
        return None, period.fault


@dataclass(frozen=True)
class Acceptance(Recorder):
    """Whether every block met its threshold, and whether any had something to balance."""

    ignores_order = True

    def update(self, data: None, state: None, period: Period) -> tuple[None, tuple[Array, Array]]:
        return None, (period.balance.accepted.all(-1), period.balance.rank.any(-1))


@dataclass(frozen=True)
class Excess(Recorder):
    """The strip search's excess over its cap, summed over the blocks that were balanced; and how many those are."""

    ignores_order = True

    def update(self, data: None, state: None, period: Period) -> tuple[None, tuple[Array, Array]]:
        return None, (period.balance.excess.sum(-1), jnp.isfinite(period.balance.threshold).sum(-1))


@dataclass(frozen=True)
class Balances(Recorder):
    """The balance that was reached."""

    ignores_order = True

    def update(self, data: None, state: None, period: Period) -> tuple[None, Balance]:
        return None, period.balance


@dataclass(frozen=True)
class BalancingVariables(Recorder):
    """`(variables, units)` in each period."""

    def update(self, data: None, state: None, period: Period) -> tuple[None, Array]:
        return None, period.variables.stacked()

    def floats(self, sizes: Sizes) -> int:
        return 2 * sizes.periods * sizes.units * sizes.variables


@dataclass(frozen=True)
class Assignments(Recorder):
    """Each unit's arm."""

    def update(self, data: None, state: None, period: Period) -> tuple[None, Array]:
        return None, period.assignment

    def floats(self, sizes: Sizes) -> int:
        return sizes.periods * sizes.units


@dataclass(frozen=True)
class SlotNumbers(Recorder):
    """Each unit's slot, or `None` under plain halves."""

    def update(self, data: None, state: None, period: Period) -> tuple[None, Array | None]:
        return None, period.slots

    def floats(self, sizes: Sizes) -> int:
        return 2 * sizes.periods * sizes.units


@dataclass(frozen=True)
class Outcomes(Recorder):
    """Each unit's outcome, as a model gave it."""

    def update(self, data: None, state: None, period: Period) -> tuple[None, Float[Array, "paths units"] | None]:
        return None, period.modelled

    def floats(self, sizes: Sizes) -> int:
        return 4 * sizes.periods * sizes.units


@dataclass(frozen=True)
class TrueEffects(Recorder):
    """Each arm's, on paths that have a population of their own."""

    def update(self, data: None, state: None, period: Period) -> tuple[None, Float[Array, "paths arms-1"] | None]:
        return None, period.effects


@dataclass(frozen=True)
class Replays(Recorder):
    """The outcomes and the arms, on which `replays.py` replays the design. Its data is the key of the replays."""

    def update(self, data: Array, state: None, period: Period) -> tuple[None, tuple[Array, Array]]:
        return None, (period.outcomes, period.assignment)

    def floats(self, sizes: Sizes) -> int:
        return (3 + sizes.covariates) * sizes.periods * sizes.units

    def allows_shuffling(self, data: Array) -> bool:
        return True
