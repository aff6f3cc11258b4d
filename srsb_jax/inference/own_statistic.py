"""The randomization test's paths, measured by a statistic of the user's."""

from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.data.panel import Panel
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.layout import Replications
from srsb_jax.engine.statistic import OwnUnits, Statistic, StatisticValues, by_cell, traced_statistic
from srsb_jax.errors import InputError
from srsb_jax.populations.source import cells_of
from srsb_jax.samplers.problems import overflow_of
from srsb_jax.simulation.cautions import rounding_caution
from srsb_jax.simulation.imputing import skipped_periods
from srsb_jax.simulation.replaying import replayed_chunks

_MC_ERRORS = 4  # a mean that lies so near the null effect is taken to be that effect


class StatisticReplay(NamedTuple):
    """`values` are those of the replayed paths on which the statistic is a number."""

    observed: float
    values: np.ndarray
    overflow: float
    warnings: tuple[str, ...]

    @property
    def tolerance(self) -> float:
        """Differences below this are ties: a few of the last digits of a typical value."""
        magnitudes = np.abs(np.r_[self.observed, self.values])
        finite = magnitudes[np.isfinite(magnitudes)]
        return float(4 * np.finfo(self.values.dtype).eps * np.median(finite)) if len(finite) else 0.0

    def centre(self, effect: float) -> float:
        """The null `effect` for a statistic that estimates it, and the mean for any other, such as a rank sum.

        The observed path counts like any other here, which is what keeps the test exact.
        """
        pooled = np.r_[self.observed, self.values].astype(float)
        pooled = pooled[np.isfinite(pooled)]
        if not len(pooled) or abs(pooled.mean() - effect) <= _MC_ERRORS * pooled.std() / np.sqrt(len(pooled)):
            return effect
        return float(pooled.mean())


def replay_statistic(
    statistic: Statistic, panel: Panel, job: EstimatingJob, effects: np.ndarray, paths: Replications
) -> StatisticReplay:
    """On the `job` of the null that adds these `effects` by cell."""
    recorder = StatisticValues(traced_statistic(statistic, *panel.outcomes.shape), arms=2)
    if [leaf.size for leaf in jax.tree.leaves(recorder.function.results)] != [1]:
        raise InputError("A test needs a statistic that returns one number. Test each of them by itself.")
    job = job.recording(recorder, _own_units(panel, effects))
    chunks = []
    excess = []
    for chunk in replayed_chunks(job, paths):
        (drawn,), (observed,) = chunk.trace[recorder]
        chunks.append(drawn.ravel())
        excess.append(chunk.reduced["excess"])

    values = np.concatenate(chunks)
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(float)
    is_defined = ~np.isnan(values)
    if np.isnan(float(observed.flat[0])) or not is_defined.any():
        raise InputError("The statistic is NaN on the experiment, or on every replay. Guard it with jnp.where.")
    warnings = [rounding_caution(job)]
    if not is_defined.all():
        warnings.append(f"The statistic is NaN on {(~is_defined).sum():,} replays. The test goes by the others.")
    overflow = overflow_of(np.hstack(excess))
    return StatisticReplay(float(observed.flat[0]), values[is_defined], overflow, tuple(filter(None, warnings)))


def _own_units(panel: Panel, effects: np.ndarray) -> OwnUnits:
    """The outcomes that the null implies. In the cell that was observed they are the panel's own, to the last digit."""
    assert panel.assignments is not None
    runs = ~skipped_periods(panel)
    table = panel.outcomes[..., None]
    if effects.any():
        table = table + (effects - effects[cells_of(panel.assignments * runs, len(effects))][..., None])
    return OwnUnits(by_cell(table), runs=runs, observed=np.ascontiguousarray(panel.assignments.T))
