"""Could the stated design have produced each period's assignment? `sequences` looks at them together."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from srsb_jax.design.drawing import Balance
from srsb_jax.design.rule import Rule
from srsb_jax.design.slots import Strata, some_slots
from srsb_jax.design.spec import Design
from srsb_jax.engine.replications import Replications
from srsb_jax.engine.single import draw_many
from srsb_jax.errors import InputError, some
from srsb_jax.inference.imputing import drawn_periods, skipped_periods
from srsb_jax.panel import Panel
from srsb_jax.sampling.arrays import Tensor

# Balance is doubted when the design would give ones this badly balanced less often than this.
_IMPLAUSIBLE = 1e-6
_REPLAYS = 512
_PARTS = 32


class Draws(NamedTuple):
    """An experiment in the periods that drew an assignment."""

    design: Design
    strata: Strata | None
    units: tuple[Hashable, ...]
    labels: list[Hashable]
    assignments: np.ndarray  # (units, draws)
    outcomes: np.ndarray  # (units, draws), of the last period before the next draw
    after_skip: np.ndarray  # what such a draw was blocked on may not be known

    @classmethod
    def of(cls, panel: Panel, design: Design) -> "Draws":
        assert panel.assignments is not None
        drawn = drawn_periods(panel, design)
        if (moved := np.diff(panel.assignments).any(0) & ~drawn[1:]).any():
            advice = hold_advice(panel.assignments, panel.periods, 1) or "Leave out --hold."
            raise InputError(
                f"A hold of {design.hold} cannot have produced these assignments: they change in period "
                f"{panel.periods[1 + moved.argmax()]}. {advice}"
            )
        places = np.flatnonzero(drawn)
        outcomes = panel.outcomes[:, np.r_[places[1:], 0] - 1]
        labels = [panel.periods[place] for place in places]
        after_skip = np.r_[False, skipped_periods(panel)][places] & (panel.vintages is None)
        return cls(
            design, Strata.of(panel.strata), panel.units, labels, panel.assignments[:, places], outcomes, after_skip
        )

    def previous(self, draw: int) -> np.ndarray | None:
        if draw and not self.after_skip[draw]:
            return self.assignments[:, draw - 1]
        return None


def hold_advice(assignments: np.ndarray, labels: Sequence[Hashable], step: int) -> str | None:
    """If the assignments, which are `step` periods apart, change only at longer intervals."""
    switches = 1 + np.flatnonzero(np.diff(assignments).any(0))
    hold = int(np.gcd.reduce(np.diff(switches) if len(switches) > 2 else switches))
    if hold < 2:
        return None
    since = f" The first hold is cut short, so leave it out with --since '{labels[switches[0]]}'." * bool(
        switches[0] % hold
    )
    hold *= step
    return f"They change only every {hold} periods: state that with --hold {hold}, or Design(hold={hold}).{since}"


def exceeds(distance: Tensor, limit: Tensor) -> np.ndarray:
    """Whether `distance` is above `limit` by more than another precision or machine could explain."""
    return np.greater(0.98 * distance, limit)


def balance_fault(draws: Draws, balance: Balance, variables: np.ndarray) -> str | None:
    """A distance above the threshold is a fallback, and must then be about as good as the best of `max_draws`."""
    design = draws.design
    above = exceeds(balance.distance, balance.threshold) & ~(draws.after_skip[:, None] & draws.design.blocked)
    logs = np.zeros(above.shape)
    for index in np.flatnonzero(above.any(1)).tolist():
        logs[index] = above[index] * _log_chance(
            draws, variables[index], draws.previous(index), balance.distance[index]
        )
        # One period alone may be beyond belief, or all of them together (Fisher's method).
        if min(np.exp(logs.min()) * logs.size, special.chdtrc(2 * logs.size, -2 * logs.sum())) < _IMPLAUSIBLE:
            periods = [draws.labels[index] for index in np.flatnonzero(above.any(1))]
            return (
                f"These values are not what the {design.name} design balanced: the imbalance is above the threshold in "
                f"{len(periods)} of {len(above)} periods ({some(periods, 3)}), by more than the draw limit explains."
            )
    return None


def overbalance_caution(draws: Draws) -> list[str]:
    """Rerandomized assignments that are stated as complete randomization."""
    design = draws.design
    before = draws.outcomes[:, :-1]
    lagged = before - before.mean(0)
    arms = 2.0 * draws.assignments[:, 1:] - 1
    varies = np.ptp(lagged, axis=0) > 0
    if design.rerandomizes or not design.halves or draws.strata or len(arms) < 12 or not varies.any():
        return []
    distances = np.square((lagged * arms).sum(0)[varies]) / np.square(lagged).sum(0)[varies]
    if special.chdtr(len(distances), distances.sum()) > _IMPLAUSIBLE:
        return []
    return [
        "The arms are far better balanced on the last outcome than complete randomization makes them. If they were "
        "rerandomized, state that design: the Wald result is the same, but the randomization test is not."
    ]


def _log_chance(draws: Draws, variables: np.ndarray, previous: np.ndarray | None, distance: Tensor) -> np.ndarray:
    """An upper confidence bound on the log chance that each block ends at this distance or worse.

    Candidates are independent under rejection, so a short search gives the chance for a long one as a power.
    """
    design = draws.design
    paths = Replications.checked(_REPLAYS, 0, False, None)
    limit = int(Rule.of(design, len(variables)).max_draws)
    one_search = (design.halves and not draws.strata) or not (design.shares or design.blocked)
    if design.sampler == "rejection" and one_search:
        parts = min(_PARTS, limit)
    else:
        parts = 1
    shorter = replace(design, max_draws=limit // parts)
    if design.shares and design.blocked and previous is not None:
        replayed = _blocked_on_some_slots(draws, variables, previous)
    else:
        replayed = draw_many(shorter, variables, previous, paths, draws.strata).balance.distance
    as_bad = (~exceeds(distance, replayed)).sum(0)
    bound = special.betaincinv(as_bad + 1, np.maximum(_REPLAYS - as_bad, 1), 1 - 1e-3)
    return parts * np.log(np.where(as_bad < _REPLAYS, bound, 1))


def _blocked_on_some_slots(draws: Draws, variables: np.ndarray, previous: np.ndarray) -> Tensor:
    """Distances of the design's own draws. Unequal shares are blocked on slots, which the arms do not show."""
    random = np.random.default_rng(0)
    distances = []
    for seed in range(_PARTS):
        slots = some_slots(draws.design, previous, draws.strata, random)
        paths = Replications.checked(_REPLAYS // _PARTS, seed, True, None)
        distances.append(draw_many(draws.design, variables, slots, paths, draws.strata).balance.distance)
    return np.concatenate(distances)
