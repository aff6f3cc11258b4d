"""The design's paths under a sharp null, and what the exact test makes of them."""

import math
from typing import NamedTuple

import numpy as np

from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.replications import Replications
from srsb_jax.engine.runner import Request, run
from srsb_jax.estimators.variance import average
from srsb_jax.samplers.strips.listing import overflow_of

DRAWS = 999
# Replays have a stream of their own. Otherwise one of them would repeat an experiment drawn from the same seed.
REPLAY_STREAM = 1


class Replay(NamedTuple):
    """The design's paths under one null."""

    effect: float  # what the estimate would centre on
    estimates: np.ndarray
    slopes: np.ndarray  # of the estimates in a constant effect, with the paths held fixed
    tolerance: float  # differences below this are ties
    overflow: float = 0.0  # of the strip search

    def p_value(self, estimate: float, alternative: str = "two-sided", centred: bool = True) -> float:
        """(1 + paths that are as extreme as `estimate`) / (1 + paths)."""
        centre = self.effect if centred else 0.0
        extremity = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
        extreme = extremity(self.estimates - centre) >= extremity(estimate - centre) - self.tolerance
        return float((1 + extreme.sum()) / (1 + len(extreme)))

    def critical(self, level: float) -> float:
        """An estimate further than this from the effect has a two-sided p-value of at most 1 - `level`."""
        allowed = math.floor((1 - level) * (1 + len(self.estimates)) + 1e-9)
        if not allowed:
            return math.inf
        return float(np.sort(np.abs(self.estimates - self.effect))[-allowed] + self.tolerance)


def replay(job: EstimatingJob, effect: float, paths: Replications) -> list[Replay]:
    """For each arm against control, on the `job` of a null under which the estimate centres on `effect`."""
    estimator = job.estimator
    estimates = []
    slopes = []
    excess = []
    for _, trace in run([Request(job, paths)], "replays"):
        series = job.series(trace)
        excess.append(job.excess(trace))
        estimates.append(average(series.estimates))
        if estimator.is_fixed_by_one_effect and series.second is not None:
            slopes.append(average(series.second[0]))
    # A path without any estimate gets the null's own value: any fixed rule keeps the test exact.
    by_arm = np.nan_to_num(np.hstack(estimates), nan=effect)
    slope = np.nan_to_num(np.hstack(slopes), nan=1.0) if slopes else np.ones(paths.number)

    in_float32 = (1e-4 if estimator.method.adjust else 2e-6) * estimator.data.scale
    in_float64 = 1e-15 * np.abs(estimator.data.levels).max()
    tolerance = (in_float32 + in_float64) / estimator.divisor
    overflow = overflow_of(np.hstack(excess))
    return [Replay(effect, each, slope, tolerance, overflow) for each in by_arm]
