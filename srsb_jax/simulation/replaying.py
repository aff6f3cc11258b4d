"""The design's paths under a sharp null, and what the exact test makes of them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.layout import Replications
from srsb_jax.engine.reducing import Records, Reduced
from srsb_jax.engine.runner import Chunk, Request, run
from srsb_jax.estimators.contrasts import Contrasts
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.estimators.variance import average
from srsb_jax.samplers.problems import overflow_of
from srsb_jax.simulation.summary import result_name

DRAWS = 999
# Replays have a stream of their own. Otherwise one of them would repeat an experiment drawn from the same seed.
REPLAY_STREAM = 1
_BRIEF = 2**21  # replays times periods


class Replay(NamedTuple):
    """The design's paths under one null."""

    effect: float  # what the estimate would centre on
    estimates: np.ndarray
    slopes: np.ndarray  # of the estimates in a constant effect, with the paths held fixed
    tolerance: float  # differences below this are ties
    overflow: float = 0.0  # of the strip search

    def p_value(self, estimate: float, hypothesis: Hypothesis) -> float:
        """(1 + paths that are as extreme as `estimate`) / (1 + paths)."""
        extreme = hypothesis.extremity(self.estimates) >= hypothesis.extremity(estimate) - self.tolerance
        return float((1 + extreme.sum()) / (1 + len(extreme)))


class _Estimates(NamedTuple):
    """A `Reduction`. The slopes are those of the second series, if there is one."""

    contrasts: Contrasts

    @property
    def needs_host(self) -> bool:
        return False

    def __call__(self, records: Records) -> Reduced:
        series = records.series(self.contrasts)
        results = {result_name("estimates", arm): average(own) for arm, own in enumerate(series.estimates)}
        results["excess"] = records.mean_excess()
        if series.second is not None:
            results["slopes"] = average(series.second[0])
        return results


def replayed_chunks(job: EstimatingJob, paths: Replications) -> Iterator[Chunk]:
    """Reduced to each path's `estimates` by arm, its `excess`, and perhaps its `slopes`."""
    job = replace(job, is_brief=paths.number * job.periods <= _BRIEF)
    return run([Request(job, paths, reduction=_Estimates(job.estimator.contrasts()))], "replays")


def replay(job: EstimatingJob, effect: float, paths: Replications) -> list[Replay]:
    """For each arm against control, on the `job` of a null under which the estimate centres on `effect`."""
    estimator = job.estimator
    chunks = [chunk.reduced for chunk in replayed_chunks(job, paths)]
    results = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    # A path without any estimate gets the null's own value: any fixed rule keeps the test exact.
    by_arm = [
        np.nan_to_num(results[result_name("estimates", arm)], nan=effect) for arm in range(estimator.data.arms - 1)
    ]
    slope = np.ones(paths.number)
    if estimator.is_fixed_by_one_effect and "slopes" in results:
        slope = np.nan_to_num(results["slopes"], nan=1.0)
    overflow = overflow_of(results["excess"])
    return [Replay(effect, each, slope, estimator.tolerance, overflow) for each in by_arm]
