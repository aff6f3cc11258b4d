"""Draw assignments for given balancing variables."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.data.panel import checked_strata
from srsb_jax.data.units import Strata
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.engine.layout import Replications
from srsb_jax.engine.one_period import draw_many
from srsb_jax.errors import InputError, counted, warn
from srsb_jax.output.figures import figure
from srsb_jax.output.result import Result, frame
from srsb_jax.samplers.problems import overflow_of
from srsb_jax.simulation.cautions import fallback_caution, overflow_caution

if TYPE_CHECKING:
    import pandas as pd

    from srsb_jax.output.style import Captioned


@dataclass(frozen=True, eq=False, repr=False)
class Drawn(Result):
    """One assignment `(units,)`, or several `(size, units)`.

    Attributes:
        distance: the imbalance, summed over blocks.
        accepted: false where a block reached the draw limit, and its best candidate was used.
        draws: the candidates tried, summed over blocks.
        overflow: as in a `Simulation`.
    """

    assignment: np.ndarray
    distance: np.ndarray | np.float64
    accepted: np.ndarray | np.bool
    draws: np.ndarray | np.int64
    overflow: float = 0.0

    def to_frame(self) -> "pd.DataFrame":
        """A row for each draw and unit."""
        assignment = np.atleast_2d(self.assignment)
        draw, unit = np.indices(assignment.shape).reshape(2, -1)
        per_draw = {name: np.atleast_1d(getattr(self, name))[draw] for name in ("distance", "accepted")}
        return frame({"draw": draw, "unit": unit, "assignment": assignment.ravel(), **per_draw})

    def drawings(self) -> "Captioned":
        from srsb_jax.simulation import plots

        return plots.of_distances(np.atleast_1d(self.distance))

    def summary(self) -> str:
        size, units = np.atleast_2d(self.assignment).shape
        return (
            f"{counted(size, 'assignment')} of {units:,} units: "
            f"mean distance {figure(float(np.mean(self.distance)))}, {np.mean(self.accepted):.0%} accepted, "
            f"{np.mean(self.draws):,.0f} candidates each"
        )


def draw(
    design: Design | str,
    variables: ArrayLike,
    previous: ArrayLike | None = None,
    *,
    size: int | None = None,
    seed: Seed = 0,
    independent: bool = False,
    strata: Sequence[Hashable] | None = None,
) -> Drawn:
    """Draw one period's assignment.

    Args:
        design: its rule, blocking, arms and shares apply.
        strata: `(units,)` labels. Each stratum is split by itself.
        variables: `(units, d)` balancing variables; they take the place of the design's `balance`.
        previous: `(units,)` the last assignment, which a blocked design blocks on. `None` is the first period.
        size: draw this many assignments.
        seed: an int or a JAX key.
        independent: as in `simulate`.

    Example:
        >>> sales = srsb.populations.marketplace(30, 8).outcomes
        >>> int(srsb.draw("srsb", sales[:, -1]).assignment.sum())
        15
    """
    design = checked_design(design)
    if design.has_own_rule and design.has_users_scheme:
        raise InputError("A scheme draws over a whole experiment, not a single period. Use kernel or simulate.")
    values = validate.array("variables", variables, ("units", "d"), ("units",))
    units = len(values)
    design.check_units(units)
    before = None
    if previous is not None:
        before = validate.arms("previous", previous, (units,), len(design.arm_names))
    count = 1 if size is None else validate.whole("size", size, 1)
    if count * units > 2**33:
        raise InputError(f"{count:,} assignments of {units:,} units do not fit in memory. Lower size.")
    replications = Replications.checked(count, seed, independent, None)
    by_variable = values.reshape(units, -1).T
    assignments, balance = draw_many(
        design, by_variable, before, replications, Strata.of(checked_strata(strata, units))
    )
    accepted = balance.accepted.all(-1)
    overflow = overflow_of(balance.excess[np.isfinite(balance.threshold)])
    fallback = fallback_caution(design, 1 - float(accepted.mean()), by_variable.T)
    warn(filter(None, [fallback, overflow_caution(design, overflow)]))
    parts = assignments.astype(np.int8), balance.distance.sum(-1, dtype=np.float64), accepted, balance.draws.sum(-1)
    return Drawn(*(part[0] if size is None else part for part in parts), overflow)  # type: ignore[arg-type,call-arg]
