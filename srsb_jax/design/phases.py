"""An experiment's phases. Within one, the shares and the units stay the same, and it is a design like any other."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.data.units import Strata
from srsb_jax.design.arms import Shares
from srsb_jax.design.spec import Design
from srsb_jax.errors import InputError


class Phase(NamedTuple):
    """From the draw in period `first` up to period `stop`, or to the end.

    Attributes:
        design: of this phase by itself, with only the arms that run in it.
        shares: of all the experiment's arms.
        members: the places of the units that take part, if not all do.
    """

    first: int
    stop: int | None
    design: Design
    shares: Shares
    members: np.ndarray | None

    @property
    def periods(self) -> slice:
        return slice(self.first, self.stop)

    @property
    def units(self) -> np.ndarray | slice:
        return slice(None) if self.members is None else self.members

    @property
    def arms(self) -> np.ndarray:
        """The experiment's number for each of its own arms."""
        return np.flatnonzero(self.shares).astype(np.int8)

    def own_arms(self, assignments: np.ndarray) -> np.ndarray:
        """The experiment's arms, by its own numbers. One that does not run counts as the one before it."""
        return (np.cumsum(np.greater(self.shares, 0)) - 1).astype(np.int8)[assignments.astype(np.intp)]

    def strata(self, of_all: Strata | None) -> Strata | None:
        if of_all is None or self.members is None:
            return of_all
        return Strata.of([of_all.names[code] for code in of_all.codes[self.members]])


def phases_of(design: Design, units: int, enrolled: np.ndarray | None = None) -> list[Phase]:
    """A new one begins where the shares change, or the units that are `enrolled[unit, period]`."""
    schedule = dict(design.schedule)
    if not design.phases and enrolled is None:
        return [Phase(0, None, design, design.arm_shares, None)]
    firsts = sorted({*schedule, *_enrolments(design, enrolled)})
    phases = []
    for first, stop in zip(firsts, [*firsts[1:], None], strict=True):
        shares = schedule[max(period for period in schedule if period <= first)]
        members = None
        if enrolled is not None and not (own := enrolled[:, min(first, enrolled.shape[1] - 1)]).all():
            members = np.flatnonzero(own)
        count = units if members is None else len(members)
        phases.append(Phase(first, stop, _by_itself(design, shares, count, first), shares, members))
    return phases


def _enrolments(design: Design, enrolled: np.ndarray | None) -> Iterator[int]:
    if enrolled is None:
        return
    for period in (1 + np.flatnonzero(np.diff(enrolled).any(0))).tolist():
        if not design.rhythm.draws(period):
            raise InputError(f"Units join in period number {period + 1}, in which nothing is drawn. Check the design.")
        yield period


def _by_itself(design: Design, shares: Shares, units: int, first: int) -> Design:
    """It is blocked only if it has the units for that."""
    names = [name for name, share in zip(design.arm_names, shares, strict=True) if share]
    own = replace(design, arms=design.arms if all(shares) else names, shares=list(filter(None, shares)), phases=())
    if first:
        own = replace(own, first_period="rerandomize")
    return own.within(units)
