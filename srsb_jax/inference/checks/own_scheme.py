"""Could a scheme have drawn these assignments? Little is known of it, so it is drawn again."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from srsb_jax.data.panel import Panel
from srsb_jax.data.units import stratum_codes
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Effort
from srsb_jax.engine.layout import Compute, Replications
from srsb_jax.engine.recorders import Assignments
from srsb_jax.engine.reducing import Records, refuse_faults
from srsb_jax.engine.runner import Request, run
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.inference.checks.draws import Draws
from srsb_jax.simulation.imputing import drawn_periods, imputed_job

_REPLAYS = 512
_STREAM = 2
_FEATURES = (
    "the share of treated units",
    "how much that share varies between the periods",
    "how much it varies between the units",
    "how often units change their arm",
    "how alike the arms were in the last outcome",
)


class Idleness(NamedTuple):
    """The periods in which a scheme itself treats nobody. The package's own have none.

    Attributes:
        fewest_first, most_first, most_last: how many there can be at the start, and at the end.
        within: whether there can be any in between.
    """

    fewest_first: int = 0
    most_first: int = 0
    most_last: int = 0
    within: bool = False

    @classmethod
    def of(cls, panel: Panel, design: Design) -> "Idleness":
        assert panel.assignments is not None
        if design.scheme is None or panel.assignments.any(0).all():
            return cls()
        # The table may still begin with its history, so the periods in which units join need not be draws here.
        of_all_units = replace(panel, enrolled=None)
        treats = np.vstack([paths.any(1) for paths in _replayed(of_all_units, design)])
        first = treats.argmax(1)
        last = treats[:, ::-1].argmax(1)
        within = ((~treats).sum(1) > first + last).any()
        return cls(int(first.min()), int(first.max()), int(last.max()), bool(within))


def check_own_scheme(panel: Panel, draws: Draws) -> str | None:
    """Refuse what the scheme itself rules out. Returns a way in which the assignments lie far outside its draws."""
    design = draws.design
    assert design.scheme is not None and panel.assignments is not None
    arms = int(draws.assignments.max()) + 1
    if arms > len(design.arm_names):
        raise InputError(
            f"There are {arms} arms, where the design has {len(design.arm_names)}. State them with `arms={arms}`."
        )
    for phase, _, _ in draws.by_phase():
        scheme = design.scheme.for_experiment(phase.design.arm_shares, stratum_codes(phase.strata, len(phase.units)))
        if panel.skipped is None and (fault := scheme.fault(phase.assignments)):
            raise InputError(f"The scheme {design.name!r} cannot have produced these assignments: {fault.rstrip('.')}.")
    if panel.vintages is not None:  # `verify` checks a live experiment
        return None

    def features(paths: np.ndarray) -> np.ndarray:
        return np.column_stack([_features(paths), _imbalances(paths, panel, design)])

    replayed = np.vstack([features(paths) for paths in _replayed(panel, design)])
    (own,) = features(panel.assignments[None])
    lowest, highest = replayed.min(0), replayed.max(0)
    margin = (highest - lowest) / 2 + 1e-9
    outside = np.flatnonzero((own < lowest - margin) | (own > highest + margin))
    if len(outside) and draws.advice:
        raise InputError(f"The scheme {design.name!r} would practically never draw these assignments. {draws.advice}")
    return f"they differ in {_FEATURES[outside[0]]}" if len(outside) else None


def _features(paths: np.ndarray) -> np.ndarray:
    """`(paths, features)` of the arms `paths[path, unit, period]`."""
    treated = paths > 0
    by_period = treated.mean(1)
    changes = (np.diff(paths) != 0).sum((1, 2)) / paths[0].size
    return np.column_stack([by_period.mean(1), by_period.std(1), treated.mean(2).std(1), changes])


def _imbalances(paths: np.ndarray, panel: Panel, design: Design) -> np.ndarray:
    """`(paths,)`: how far a typical draw's treated units were from the mean, in their ranks on the last outcome.

    Where a draw depends on earlier ones, the effect would show in that, and it is left at 0.
    """
    later_draws = np.flatnonzero(drawn_periods(panel, design))[1:]
    if not design.favours_no_unit or not len(later_draws):
        return np.zeros(len(paths))
    ranks = pd.DataFrame(panel.outcomes[:, later_draws - 1]).rank().to_numpy()
    sums = np.einsum("pud,ud->pd", paths[..., later_draws] > 0, ranks - ranks.mean(0))
    return np.asarray(np.median(np.abs(sums), axis=1))


def _replayed(panel: Panel, design: Design) -> Iterator[np.ndarray]:
    """Arms `(paths, units, periods)` on the panel's own outcomes, some paths at a time."""
    job = imputed_job(panel, design, Estimation(), np.zeros(2)).recording(Assignments())
    job = replace(job, effort=Effort.HALF)
    paths = Replications.checked(_REPLAYS, 0, False, Compute(progress=False)).on_stream(_STREAM)
    for chunk in run([Request(job, paths)]):
        refuse_faults(np.asarray(Records.of(chunk.trace).first_faults()), job.periods)
        yield chunk.trace[Assignments()].swapaxes(1, 2).astype(np.int8)
