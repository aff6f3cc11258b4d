"""An experiment's draws, as the checks of the stated design look at them."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from srsb_jax.data.panel import Panel
from srsb_jax.data.units import Strata
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError
from srsb_jax.simulation.imputing import drawn_periods, skipped_periods


class Draws(NamedTuple):
    """An experiment in the periods that drew an assignment.

    Attributes:
        labels: of those periods.
        assignments: `(units, draws)`.
        outcomes: `(units, draws)`, of the last period before the next draw.
        after_skip: `(draws,)`. What such a draw was blocked on may not be known.
    """

    design: Design
    strata: Strata | None
    units: tuple[Hashable, ...]
    labels: list[Hashable]
    assignments: np.ndarray
    outcomes: np.ndarray
    after_skip: np.ndarray

    @classmethod
    def of(cls, panel: Panel, design: Design) -> "Draws":
        """Refuses assignments that change within a hold."""
        assert panel.assignments is not None
        drawn = drawn_periods(panel, design)
        changes_in_hold = np.diff(panel.assignments).any(0) & ~drawn[1:]
        if changes_in_hold.any():
            advice = hold_advice(panel.assignments, panel.periods, 1) or "Leave out `hold`."
            raise InputError(
                f"A hold of {design.hold} cannot have produced these assignments: they change in period "
                f"{panel.periods[1 + changes_in_hold.argmax()]}. {advice}"
            )
        places = np.flatnonzero(drawn)
        return cls(
            design=design,
            strata=Strata.of(panel.strata),
            units=panel.units,
            labels=[panel.periods[place] for place in places],
            assignments=panel.assignments[:, places],
            outcomes=panel.outcomes[:, np.r_[places[1:], 0] - 1],
            after_skip=np.r_[False, skipped_periods(panel)][places] & (panel.vintages is None),
        )

    def previous(self, draw: int) -> np.ndarray | None:
        """The arms that this draw was blocked on, if they are known."""
        if not draw or self.after_skip[draw]:
            return None
        return self.assignments[:, draw - 1]


def hold_advice(assignments: np.ndarray, labels: Sequence[Hashable], step: int) -> str | None:
    """If the assignments, which are `step` periods apart, change only at longer intervals."""
    switches = 1 + np.flatnonzero(np.diff(assignments).any(0))
    interval = int(np.gcd.reduce(np.diff(switches) if len(switches) > 2 else switches))
    if interval < 2:
        return None
    hold = interval * step
    advice = f"They change only every {hold} periods: state that with `hold={hold}`."
    if switches[0] % interval:
        advice += f" The first hold is cut short, so leave it out with `since='{labels[switches[0]]}'`."
    return advice
