"""Go on from a checkpoint, once it is clear that it belongs to this run."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from srsb_jax.computing.tracing import Traced
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.populations.population import given_arrays
from srsb_jax.simulation.checkpoint import OTHER_RUN, Checkpoint, Origin, fingerprint, refusal
from srsb_jax.simulation.summary import result_name
from srsb_jax.simulation.trial import Collector, Results, Trial, chunks, collect
from srsb_jax.version import POOL_VERSION

_PROBES = 256
_UNPOOLED = 1  # the sampler's version before the pool; `independent` draws as it did
_ALL_POOLED = 2  # before the strip search, and when the pool of several arms was dealt unit by unit
_FIRST_STRIPS = 3  # its strip search served fewer designs, and laid the units out otherwise
CHANGED = "belongs to a run with another outcome model or balancing function, or another statistic"


def resume(trial: Trial, job: EstimatingJob, path: str | Path) -> tuple[Results, list[str]]:
    """All the trial's replications, and warnings about the stored ones."""
    store = Checkpoint(path, identity_of(trial))
    collector = Collector(trial.replications.number)
    origin = origin_of(trial, job)
    samplers = [(0, POOL_VERSION)]
    messages = []
    if loaded := store.load(trial.keep_paths):
        saved, then = loaded
        check_origin(store.path, then, origin, job.estimator.data.scale)
        samplers = then.samplers or samplers
        messages = _check_saved(store, trial, job, saved, samplers, are_traced_alike(then, origin))
        if samplers[-1][1] != POOL_VERSION:
            samplers = [*samplers, (len(saved["estimates"]), POOL_VERSION)]
        count = len(saved["estimates"])
        # In earlier releases no search had a cap, a model that failed ended the run, and the t interval always decided.
        flags = ["not_finite", *(result_name("rests_on_few", arm) for arm in range(len(trial.design.arm_names) - 1))]
        collector.add({"excess": np.zeros(count)} | dict.fromkeys(flags, np.zeros(count, bool)) | saved)
    for _, chunk in chunks([trial], [job], collector.done):
        collector.add(chunk)
        store.save(collector.results, origin._replace(samplers=samplers), finished=collector.done == collector.total)
    return collector.results, messages


def origin_of(trial: Trial, job: EstimatingJob) -> Origin:
    functions = None if job.program.is_built_in else _traced(job)
    return Origin(trial.replications.independent, trial.population.effects.tolist(), functions)


def identity_of(trial: Trial) -> str:
    """Stored files hold this hash, so what goes into it must not change. A newer option adds to it only when used."""
    population = trial.population
    carryover, method, variance, _, estimand, spillover = trial.estimation
    estimator = {"carryover": carryover, "weights": method.weights, "adjust": method.adjust}
    predictor = getattr(variance.predictor, "__name__", variance.predictor)
    settings = [trial.design.to_dict(), estimator, variance.kind, variance.block_size, predictor]
    settings += [population.units, population.periods, population.carryover, trial.keep_paths]
    if trial.every_look:
        settings.append("sequential")
    if trial.replays is not None:
        settings.append({"replays": trial.replays})
    if spillover:
        settings.append(fingerprint("spillover", population.neighbours))
    if population.is_sampled:
        settings.append("sampled")
    if trial.design.stated_forecast:
        settings.append([str(label) for label in population.source.calendar or ()])
    if estimand is not None:
        settings.append(repr(estimand))
    if trial.statistic is not None:
        settings.append(str(jax.tree.map(lambda leaf: leaf.shape, trial.statistic.results)))
    return fingerprint(settings, (given_arrays(population), trial.replications.key))


def _traced(job: EstimatingJob) -> tuple[str, str]:
    """How the user's functions were traced, and a hash of what they compute. Two compare only under the same JAX."""
    program = job.program
    parts = program.kernel.balancing, *program.recorders
    functions = [
        *program.mechanism.traced,
        *program.kernel.scheme.traced,
        *(value for part in parts for value in vars(part).values()),
    ]
    digests = [function.digest for function in functions if isinstance(function, Traced)]
    digests += filter(None, [program.kernel.search.version])
    return f"digests {jax.__version__} {jax.dtypes.canonicalize_dtype(float)}", fingerprint(digests, ())


def check_origin(path: Path, then: Origin, now: Origin, scale: float) -> None:
    """Refuse results that were drawn otherwise, or under other functions of the user's."""
    if then.independent not in (None, now.independent):
        raise refusal(path, f"{OTHER_RUN}: it has independent={then.independent}")
    if then.effects and now.effects and not np.allclose(then.effects, now.effects, 1e-4, 1e-4 * scale):
        raise refusal(path, CHANGED)
    if are_traced_alike(then, now) and tuple(then.functions or ()) != now.functions:
        raise refusal(path, CHANGED)


def are_traced_alike(then: Origin, now: Origin) -> bool:
    """Under the same JAX and precision. Only then do the hashes of the user's functions compare."""
    return bool(then.functions and now.functions and then.functions[0] == now.functions[0])


def _check_saved(
    store: Checkpoint,
    trial: Trial,
    job: EstimatingJob,
    saved: Results,
    samplers: list[tuple[int, int]],
    has_same_hash: bool,
) -> list[str]:
    """Look at the replications of the first sampler. Returns warnings about them."""
    population = trial.population
    version = samplers[0][1]
    count = samplers[1][0] if len(samplers) > 1 else len(saved["estimates"])
    has_odd_blocks = trial.design.blocked and population.units % 4 == 2 and population.periods > 2
    if version == _UNPOOLED and has_odd_blocks:
        return [
            f"The first {count:,} replications in {store.path} come from a release that did not keep to the halves of "
            f"a blocked design on {population.units} units, so they are slightly wrong. They were kept; give "
            "another checkpoint path to draw them anew."
        ]
    may_have_changed = not job.program.is_built_in or callable(trial.estimation.variance.predictor)
    if not may_have_changed or version > POOL_VERSION:
        return []
    if version == _FIRST_STRIPS and job.has_many_units:
        unchecked = (
            f"The first {count:,} replications in {store.path} come from a release with other random numbers, so they "
            "could not be checked against your functions. They were kept; if you have changed a function since, give "
            "another checkpoint path."
        )
        return [] if has_same_hash else [unchecked]
    is_drawn_otherwise = job.has_many_units or not (
        job.inputs.parameters.slots is None or trial.replications.independent
    )
    if version == _ALL_POOLED and is_drawn_otherwise:
        # The first replication of a pool drew what an independent one does.
        _check_replications(store, trial, saved, 1, unpooled=True)
    else:
        _check_replications(store, trial, saved, min(count, _PROBES), version == _UNPOOLED)
    return []


def _check_replications(store: Checkpoint, trial: Trial, saved: Results, count: int, unpooled: bool) -> None:
    """Draw the first ones again. Another processor may flip a candidate on the threshold, and so change a rare one."""
    independent = trial.replications.independent or unpooled
    probe = trial._replace(replications=trial.replications._replace(number=count, independent=independent))
    (again,) = collect([probe], [replace(probe.job(), is_brief=True)])
    margin = 1e-3 * np.nan_to_num(again["std_errors"])
    same = [np.isclose(saved[name][:count], again[name], 1e-5, margin, True) for name in ("estimates", "std_errors")]
    for name in (name for name in again if name.startswith("statistic_")):
        then, now = (np.asarray(each[name][:count], float).reshape(count, -1) for each in (saved, again))
        spread = np.nan_to_num(now, posinf=0, neginf=0).std(0)
        same.extend(np.isclose(then, now, 1e-3, 1e-3 * spread, True).T)
    if (~np.all(same, axis=0)).sum() > count // 100:
        raise refusal(store.path, CHANGED)
