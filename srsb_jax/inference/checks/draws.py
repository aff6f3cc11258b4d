"""An experiment's draws, as the checks of the stated design look at them."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from srsb_jax.data.panel import Panel
from srsb_jax.data.units import Strata
from srsb_jax.design.phases import Phase, phases_of
from srsb_jax.design.rhythm import Rhythm
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError
from srsb_jax.schemes.batch import Balance
from srsb_jax.simulation.imputing import drawn_periods, skipped_periods


class Draws(NamedTuple):
    """An experiment in the periods that drew an assignment.

    Attributes:
        labels: of those periods.
        assignments: `(units, draws)`.
        outcomes: `(units, draws)`, of the last period before the next draw.
        after_skip: `(draws,)`. What such a draw was blocked on may not be known.
        advice: the hold and the crossovers that the assignments show, if they are not the design's.
        phases, periods: the experiment's phases, and the period of each draw.
        is_made_up: `(draws,)`. A table does not show what was drawn for a skipped period in which a phase begins.
    """

    design: Design
    strata: Strata | None
    units: tuple[Hashable, ...]
    labels: list[Hashable]
    assignments: np.ndarray
    outcomes: np.ndarray
    after_skip: np.ndarray
    advice: str | None
    phases: list[Phase]
    periods: np.ndarray
    is_made_up: np.ndarray

    @classmethod
    def of(cls, panel: Panel, design: Design) -> "Draws":
        """Refuses assignments that change otherwise than the design's do between two draws."""
        assert panel.assignments is not None
        drawn = drawn_periods(panel, design)
        advice = _rhythm_advice(panel, design.rhythm)
        earlier, later = panel.assignments[:, :-1], panel.assignments[:, 1:]
        crosses = design.rhythm.crosses(np.arange(1, len(drawn)))
        departs = (later != np.where(crosses, 1 - earlier, earlier)).any(0, where=panel.taking_part[:, 1:]) & ~drawn[1:]
        if departs.any():
            first = departs.argmax()
            who = f"The design {design.label}" if design.crossovers else f"A hold of {design.hold}"
            stated = ["`hold`"] * (design.hold > 1) + ["`crossovers`"] * bool(design.crossovers)
            remedy = advice or f"Leave out {' and '.join(stated)}."
            fault = "the arms do not all trade places" if crosses[first] else "they change"
            raise InputError(
                f"{who} cannot have produced these assignments: {fault} in period {panel.periods[1 + first]}. {remedy}"
            )
        places = np.flatnonzero(drawn)
        is_unchanged = np.r_[False, (earlier == later).all(0)]
        return cls(
            phases=phases_of(design, len(panel.units), panel.enrolled),
            periods=places,
            is_made_up=(is_unchanged & skipped_periods(panel))[places],
            design=design,
            strata=Strata.of(panel.strata),
            units=panel.units,
            labels=[panel.periods[place] for place in places],
            assignments=panel.assignments[:, places],
            outcomes=panel.outcomes[:, np.r_[places[1:], 0] - 1],
            after_skip=np.r_[False, skipped_periods(panel)][places] & (panel.vintages is None),
            advice=advice,
        )

    def by_phase(self) -> list["PhaseDraws"]:
        """Each phase that has any draws, as an experiment of its own. Refuses an arm or a unit that is not in it."""
        found = []
        for phase in self.phases:
            is_within = (self.periods >= phase.first) & (self.periods < (phase.stop or np.inf))
            if len(places := np.flatnonzero(is_within & ~self.is_made_up)):
                found.append(PhaseDraws(self._within(phase, places), places, phase.units))
        return found

    def _within(self, phase: Phase, places: np.ndarray) -> "Draws":
        if not self.design.phases and phase.members is None and len(self.phases) == 1:
            return self
        arms = self.assignments[phase.units][:, places]
        is_astray = ~np.isin(arms, phase.arms).all(0) | ((arms > 0).sum(0) < (self.assignments[:, places] > 0).sum(0))
        if is_astray.any():
            raise InputError(
                f"In period {self.labels[places[is_astray.argmax()]]}, an arm or a unit is treated that is no part of "
                "that phase. Check `phases`, which count the periods from 0."
            )
        return self._replace(
            design=phase.design,
            strata=phase.strata(self.strata),
            units=tuple(self.units[unit] for unit in np.arange(len(self.units))[phase.units]),
            labels=[self.labels[place] for place in places],
            assignments=phase.own_arms(arms),
            outcomes=self.outcomes[phase.units][:, places],
            after_skip=self.after_skip[places],
        )

    def previous(self, draw: int) -> np.ndarray | None:
        """The arms that this draw was blocked on, if they are known."""
        if not draw or self.after_skip[draw]:
            return None
        arms = self.assignments[:, draw - 1]
        rhythm = self.design.rhythm
        return 1 - arms if rhythm.signs(rhythm.span - 1) < 0 else arms


class PhaseDraws(NamedTuple):
    """One phase's `draws`, and the `places` of those and of its `units` within the whole experiment."""

    draws: Draws
    places: np.ndarray
    units: np.ndarray | slice

    def of(self, balance: Balance) -> Balance:
        return Balance(*(part[self.places] for part in balance))

    def variables(self, of_all: np.ndarray) -> np.ndarray:
        """From `(draws, variables, units)`."""
        return of_all[self.places][..., self.units]


def _rhythm_advice(panel: Panel, stated: Rhythm) -> str | None:
    """If the assignments change only at longer intervals, or by trading places, and not as `stated`."""
    assert panel.assignments is not None
    earlier, later = panel.assignments[:, :-1], panel.assignments[:, 1:]
    runs = ~skipped_periods(panel)
    is_switch = (earlier != later).any(0) & runs[:-1] & runs[1:]
    is_mirror = (earlier + later == 1).all(0, where=panel.taking_part[:, :-1]) & is_switch
    switches = 1 + np.flatnonzero(is_switch)
    draws = 1 + np.flatnonzero(is_switch & ~is_mirror)
    hold = _step(switches)
    if not hold:
        return None

    found = Rhythm(hold)
    if not len(draws):
        found = Rhythm(hold, "all")
    elif is_mirror.any():
        found = Rhythm(hold, _step(draws) // hold - 1)
    start = draws[0] if found.crossovers and len(draws) else switches[0]
    is_cut_short = bool(start % (hold if found.crossovers == "all" else found.span))
    if found.span == 1 or (found == stated and not is_cut_short):
        return None
    advice = _statement(found, stated)
    if is_cut_short:
        advice += f" The first {found.noun} is cut short, so leave it out with `since='{panel.periods[start]}'`."
    return advice


def _step(periods: np.ndarray) -> int:
    """The longest interval that all of them keep to; 0 if there are none."""
    return int(np.gcd.reduce(np.diff(periods) if len(periods) > 2 else periods))


def _statement(found: Rhythm, stated: Rhythm) -> str:
    if not found.crossovers:
        without = ", and leave out `crossovers`" if stated.crossovers else ""
        return f"They change only every {found.hold} periods: state that with `hold={found.hold}`{without}."
    options = f"`crossovers={found.crossovers!r}`"
    if found.hold != stated.hold:
        options += f" and `hold={found.hold}`"
    if found.crossovers == "all":
        return f"One split alternates to the end. If it was drawn at random, state that with {options}."
    return f"That is a crossover, {found.pattern}: each split is followed by its mirror image. State it with {options}."
