"""One compiled program for several short trials, whose wait would otherwise be mostly for the compiler.

The draws are the same. Complete randomization runs as a rerandomized design that accepts everything, an unblocked
design in a program that can also block, and a short experiment in the program of a longer one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.design.blend import Blend
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Job, method_of
from srsb_jax.estimators.estimands import TwoGroups
from srsb_jax.populations.source import TableData
from srsb_jax.sampling.arrays import Tensor
from srsb_jax.simulation.trial import Trial

# Units times periods times replications: about as much as two cores do while one program compiles.
_SHORT = 3 * 10**8


class Carrier(NamedTuple):
    """The program that the trials share."""

    plain: Design | None  # whose balancing variables complete randomization goes along with
    blocked: bool
    periods: int

    @classmethod
    def of(cls, designs: Sequence[Design], periods: int, work: int) -> "Carrier | None":
        """None if the `work` is worth programs of its own."""
        plain = next(filter(_is_plain, designs), None)
        blocked = any(design.blocked for design in designs)
        if work <= _SHORT:
            return cls(plain, blocked, periods)
        return None

    def job(self, trial: Trial) -> Job:
        if trial.estimation.variance.kind == "plugin":  # which reads the balancing variables
            return trial.job()
        if not trial.design.halves or trial.population.source.strata:
            return trial.job()
        return _lengthened(_carried(trial, self.plain, self.blocked), self.periods)


def _is_plain(design: Design) -> bool:
    ordinary = design.sampler == "rejection" and design.distance == "mahalanobis" and design.halves
    return design.rerandomizes and ordinary and isinstance(design.lags.transform, Blend | None)


def _carried(trial: Trial, plain: Design | None, blocked: bool) -> Job:
    design = trial.design
    units = trial.population.units
    design.check_units(units)
    carrier = replace(design if design.rerandomizes or plain is None else plain, blocked=blocked, hold=design.hold)
    own, other = (method_of(each, units, trial.replications.independent) for each in (design, carrier))
    if (own.group, own.sampler) != (other.group, other.sampler):
        carrier = design
    job = trial._replace(design=carrier).job()
    rule = job.inputs.rule._replace(blocked=np.asarray(design.blocked))
    if not design.rerandomizes:
        rule = rule._replace(thresholds=np.full_like(rule.thresholds, np.inf))
    # The faster compiler rounds a regression or a user's function differently in the last digit.
    exact = isinstance(job.program.transform, Blend | None) and not trial.estimation.estimand.adjust
    brief = trial.population.outcomes is not None and exact
    return job._replace(inputs=job.inputs._replace(rule=rule), brief=brief)


def _lengthened(job: Job, periods: int) -> Job:
    program = job.program
    inputs = job.inputs
    lens = job.inputs.lens
    plain = isinstance(inputs.population, TableData) and isinstance(job.estimation.estimand, TwoGroups)
    if not plain or program.sizes.periods == periods:
        return job

    def padded(table: Tensor) -> np.ndarray:
        return np.concatenate([table, np.zeros((periods - len(table), *table.shape[1:]))])

    lens = lens._replace(offsets=padded(lens.offsets), covariate_offsets=padded(lens.covariate_offsets))
    return job._replace(
        program=program._replace(sizes=program.sizes._replace(periods=periods)),
        inputs=inputs._replace(population=TableData(*map(padded, inputs.population)), lens=lens),
    )
