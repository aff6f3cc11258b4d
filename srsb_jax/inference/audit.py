"""Could the stated design have produced each period's assignment? `sequences` looks at them together."""

from dataclasses import replace

import numpy as np
from scipy import special

from srsb_jax.design.rule import Rule
from srsb_jax.design.spec import Design
from srsb_jax.design.step import Balance
from srsb_jax.engine.replications import Replications
from srsb_jax.engine.single import draw_many
from srsb_jax.errors import InputError, some
from srsb_jax.panel import Panel
from srsb_jax.sampling.arrays import Tensor

# Balance is doubted when the design would give ones this badly balanced less often than this.
_IMPLAUSIBLE = 1e-6
_REPLAYS = 512
_PARTS = 32


def split_fault(design: Design, previous: np.ndarray | None, assignment: np.ndarray) -> str | None:
    """What is wrong with the group sizes, if anything."""
    blocks = {"units": np.ones(len(assignment), bool)}
    if design.blocked and previous is not None:
        blocks = {"previously treated units": previous == 1, "previous controls": previous == 0}
    for name, members in blocks.items():
        treated, size = int(assignment[members].sum()), int(members.sum())
        if abs(2 * treated - size) > 1:
            return f"{treated} of the {size} {name} are treated, where the design treats half"
    return None


def check_splits(panel: Panel, design: Design) -> None:
    assert panel.assignments is not None
    for index, period in enumerate(panel.periods):
        previous = panel.assignments[:, index - 1] if index else None
        if fault := split_fault(design, previous, panel.assignments[:, index]):
            remedy = "Keep all the units that were assigned, and leave out any others with --exclude."
            if panel.assignments[:, index].all():
                remedy = "Leave out the periods after the experiment with --until."
            elif all(abs(2 * panel.assignments.sum(0, dtype=int) - len(panel.units)) <= 1):
                remedy = f"They look unblocked: state the design {design.name.removeprefix('blocked-')}."
            raise InputError(
                f"The {design.name} design cannot have produced these assignments: in period {period}, {fault}. "
                f"{remedy}"
            )


def exceeds(distance: Tensor, limit: Tensor) -> np.ndarray:
    """Whether `distance` is above `limit` by more than another precision or machine could explain."""
    return np.greater(0.98 * distance, limit)


def balance_fault(panel: Panel, design: Design, balance: Balance, variables: np.ndarray) -> str | None:
    """A distance above the threshold is a fallback, and must then be about as good as the best of `max_draws`."""
    assert panel.assignments is not None
    above = exceeds(balance.distance, balance.threshold)
    logs = np.zeros(above.shape)
    for index in np.flatnonzero(above.any(1)):
        previous = panel.assignments[:, index - 1] if index else None
        logs[index] = above[index] * _log_chance(design, variables[index], previous, balance.distance[index])
        # One period alone may be beyond belief, or all of them together (Fisher's method).
        if min(np.exp(logs.min()) * logs.size, special.chdtrc(2 * logs.size, -2 * logs.sum())) < _IMPLAUSIBLE:
            periods = [panel.periods[index] for index in np.flatnonzero(above.any(1))]
            return (
                f"These values are not what the {design.name} design balanced: the imbalance is above the threshold in "
                f"{len(periods)} of {len(above)} periods ({some(periods, 3)}), by more than the draw limit explains."
            )
    return None


def overbalance_caution(panel: Panel, design: Design) -> list[str]:
    """Rerandomized assignments that are stated as complete randomization."""
    assert panel.assignments is not None
    lagged, arms = panel.outcomes[:, :-1] - panel.outcomes[:, :-1].mean(0), 2.0 * panel.assignments[:, 1:] - 1
    varies = np.ptp(lagged, axis=0) > 0
    if design.rerandomizes or len(arms) < 12 or not varies.any():
        return []
    distances = np.square((lagged * arms).sum(0)[varies]) / np.square(lagged).sum(0)[varies]
    if special.chdtr(len(distances), distances.sum()) > _IMPLAUSIBLE:
        return []
    return [
        "The arms are far better balanced on the last outcome than complete randomization makes them. If they were "
        "rerandomized, state that design: the Wald result is the same, but the randomization test is not."
    ]


def _log_chance(design: Design, variables: np.ndarray, previous: np.ndarray | None, distance: Tensor) -> np.ndarray:
    """An upper confidence bound on the log chance that each block ends at this distance or worse.

    Candidates are independent under rejection, so a short search gives the chance for a long one as a power.
    """
    limit = int(Rule.of(design, len(variables)).max_draws)
    parts = min(_PARTS, limit) if design.sampler == "rejection" else 1
    shorter = replace(design, max_draws=limit // parts)
    replayed = draw_many(shorter, variables, previous, Replications.checked(_REPLAYS, 0, False, None))[1].distance
    as_bad = (~exceeds(distance, replayed)).sum(0)
    bound = special.betaincinv(as_bad + 1, np.maximum(_REPLAYS - as_bad, 1), 1 - 1e-3)
    return parts * np.log(np.where(as_bad < _REPLAYS, bound, 1))
