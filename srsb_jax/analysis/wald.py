"""Which variance estimators go with which designs."""

from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Job
from srsb_jax.errors import InputError
from srsb_jax.estimators.variance import Variance


def with_variance(job: Job, design: Design, variance: Variance) -> Job:
    """The job, asked for what `variance` needs from it."""
    estimator = job.estimator
    if variance.kind == "prediction" and variance.block_size <= estimator.carryover:
        raise InputError("With carryover a block of 1 period is empty. Set block_size to 2 or more.")
    if variance.kind != "plugin":
        return job
    obstacles = {
        "carryover": estimator.carryover,
        "regression adjustment": estimator.adjust,
        "the swap sampler": design.sampler == "swap",
        "another distance than Mahalanobis": design.distance != "mahalanobis",
        "arms with too few units to fit the balancing variables": (
            job.program.units // (4 if design.blocked else 2) < job.program.variables + 2
        ),
    }
    for obstacle, present in obstacles.items():
        if present:
            raise InputError(f'The plug-in variance does not hold with {obstacle}. Use the default, "cosine".')
    return job.asking(plugin=True)
