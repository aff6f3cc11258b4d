"""Go on from a checkpoint, once it is clear that it belongs to this run."""

from pathlib import Path

import jax
import numpy as np

from srsb_jax.engine.job import Job
from srsb_jax.populations.population import given_arrays
from srsb_jax.simulation.checkpoint import Checkpoint, Origin, fingerprint
from srsb_jax.simulation.trial import Columns, Table, Trial, chunks, collect
from srsb_jax.tracing import Traced
from srsb_jax.version import POOL_VERSION

_PROBES = 256
_UNPOOLED = 1  # the sampler's version before the pool; `independent` draws as it did
_CHANGED = "belongs to a run with another outcome model or balancing function"


def resume(trial: Trial, job: Job, path: str | Path) -> tuple[Columns, list[str]]:
    """All the trial's replications, and warnings about the stored ones."""
    store = Checkpoint(path, _identity(trial))
    table = Table(trial.replications.number)
    own_code = trial.population.outcomes is None or job.program.transform is not None
    origin = Origin(
        trial.replications.independent, trial.population.effects.tolist(), _traced(job) if own_code else None
    )
    samplers = [(0, POOL_VERSION)]
    messages = []
    if loaded := store.load(trial.keep_paths):
        saved, then = loaded
        _check_origin(store, then, origin, job.scale)
        samplers = then.samplers or samplers
        count = len(saved["estimates"])
        first = samplers[0][1]
        stop = samplers[1][0] if len(samplers) > 1 else count
        if (
            first == _UNPOOLED
            and trial.design.blocked
            and trial.population.units % 4 == 2
            and trial.population.periods > 2
        ):
            messages.append(
                f"The first {stop:,} replications in {path} come from a release that did not keep to the halves of a "
                f"blocked design on {trial.population.units} units, so they are slightly wrong. They were kept; give "
                "another checkpoint path to draw them anew."
            )
        elif (own_code or callable(trial.estimation.variance.predictor)) and first in (_UNPOOLED, POOL_VERSION):
            _check_replications(store, trial, saved, min(stop, _PROBES), first == _UNPOOLED)
        if samplers[-1][1] != POOL_VERSION:
            samplers = [*samplers, (count, POOL_VERSION)]
        table.add(saved)
    for _, chunk in chunks([trial], [job], table.done):
        table.add(chunk)
        store.save(table.columns, origin._replace(samplers=samplers), finished=table.done == table.total)
    return table.columns, messages


def _identity(trial: Trial) -> str:
    """Stored files hold this hash, so what goes into it must not change."""
    population = trial.population
    (estimand, variance, _) = trial.estimation
    estimator = {"carryover": estimand.carryover, "weights": estimand.weights, "adjust": estimand.adjust}
    predictor = getattr(variance.predictor, "__name__", variance.predictor)
    settings = trial.design.to_dict(), estimator, variance.kind, variance.block_size, predictor
    shape = population.units, population.periods, population.carryover
    return fingerprint(
        [*settings, *shape, trial.keep_paths, *["sequential"] * trial.sequential],
        (given_arrays(population), trial.replications.key),
    )


def _traced(job: Job) -> tuple[str, str]:
    """How the user's functions were traced, and a hash of what they compute. Two compare only under the same JAX."""
    functions = [*job.program.mechanism.traced, job.program.transform]
    digests = [function.digest for function in functions if isinstance(function, Traced)]
    return f"digests {jax.__version__} {jax.dtypes.canonicalize_dtype(float)}", fingerprint(digests, ())


def _check_origin(store: Checkpoint, then: Origin, now: Origin, scale: float) -> None:
    if then.independent not in (None, now.independent):
        raise store.refusal(
            f"belongs to a run with other data, settings or seed: it has independent={then.independent}"
        )
    if then.effects is not None and not np.allclose(then.effects, now.effects, 1e-4, 1e-4 * scale):  # type: ignore[arg-type]
        raise store.refusal(_CHANGED)
    if (
        then.functions
        and now.functions
        and then.functions[0] == now.functions[0]
        and then.functions[1] != now.functions[1]
    ):
        raise store.refusal(_CHANGED)


def _check_replications(store: Checkpoint, trial: Trial, saved: Columns, count: int, unpooled: bool) -> None:
    """Draw the first ones again. Another processor may flip a candidate on the threshold, and so change a rare one."""
    independent = trial.replications.independent or unpooled
    probe = trial._replace(replications=trial.replications._replace(number=count, independent=independent))
    (again,) = collect([probe], [probe.job()])
    margin = 1e-3 * np.nan_to_num(again["std_errors"])
    same = [np.isclose(saved[name][:count], again[name], 1e-5, margin, True) for name in ("estimates", "std_errors")]
    if (~np.all(same, axis=0)).sum() > count // 100:
        raise store.refusal(_CHANGED)
