"""One compiled program for several short trials, whose wait would otherwise be mostly for the compiler.

The draws are the same. Complete randomization runs as a rerandomized design that accepts everything, an unblocked
design in a program that can also block, and a short experiment in the program of a longer one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srsb_jax.arrays import Tensor
from srsb_jax.design.blend import Blend
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import Effort, EstimatingJob
from srsb_jax.kernels.building import STRIP_UNITS, search_of
from srsb_jax.populations.source import TableData
from srsb_jax.simulation.trial import Trial

# Units times periods times replications: about as much as two cores do while one program compiles.
_SHORT = 3 * 10**8


class SharedProgram(NamedTuple):
    """What the trials' one program must be able to do.

    Attributes:
        plain: a design whose balancing variables complete randomization goes along with.
        blocked: whether any of the designs is.
        periods: the longest experiment's.
    """

    plain: Design | None
    blocked: bool
    periods: int

    @classmethod
    def of(cls, designs: Sequence[Design], periods: int, work: int) -> "SharedProgram | None":
        """None if the `work` is worth programs of its own."""
        if work > _SHORT:
            return None
        return cls(next(filter(_is_plain, designs), None), any(design.blocked for design in designs), periods)

    def job(self, trial: Trial) -> EstimatingJob:
        reads_the_variables = trial.estimation.variance.kind == "plugin"
        may_take_strips = trial.population.units >= STRIP_UNITS  # whose shapes depend on the rule
        if reads_the_variables or may_take_strips or not trial.design.halves or trial.population.source.strata:
            return trial.job()
        if trial.statistic is not None:  # it was traced for the trial's own periods
            return self._carried(trial)
        return _lengthened(self._carried(trial), self.periods)

    def _carried(self, trial: Trial) -> EstimatingJob:
        """The job of a more general design, with a rule that makes it draw like the trial's own."""
        design = trial.design
        units = trial.population.units
        design.check_units(units)
        general = design if design.rerandomizes or self.plain is None else self.plain
        general = replace(general, blocked=self.blocked, hold=design.hold)
        if len({search_of(each, units, trial.replications.independent) for each in (design, general)}) > 1:
            general = design

        job = trial._replace(design=general).job()
        rule = job.inputs.parameters.rule._replace(blocked=np.asarray(design.blocked))
        if not design.rerandomizes:
            rule = rule._replace(thresholds=np.full_like(rule.thresholds, np.inf))
        # The faster compiler rounds a regression or a user's function differently in the last digit.
        rounds_alike = job.program.is_told_by_its_repr and not trial.estimation.method.adjust
        job = job.with_inputs(parameters=job.inputs.parameters._replace(rule=rule))
        return replace(job, effort=Effort.HALF if rounds_alike else Effort.FULL)


def _is_plain(design: Design) -> bool:
    is_ordinary = design.search.uniform and design.distance == "mahalanobis" and design.halves
    return design.rerandomizes and is_ordinary and isinstance(design.lags.transform, Blend | None)


def _lengthened(job: EstimatingJob, periods: int) -> EstimatingJob:
    """With tables of this many `periods`. The further ones are padding, and draw nothing."""
    program = job.program
    if not (program.mechanism.is_table and job.estimator.is_papers) or program.sizes.periods == periods:
        return job

    def padded(table: Tensor) -> np.ndarray:
        return np.concatenate([table, np.zeros((periods - len(table), *table.shape[1:]))])

    presentation = job.inputs.presentation
    presentation = presentation._replace(
        offsets=padded(presentation.offsets), covariate_offsets=padded(presentation.covariate_offsets)
    )
    job = job.with_inputs(population=TableData(*map(padded, job.inputs.population)), presentation=presentation)
    return replace(job, program=program._replace(sizes=program.sizes._replace(periods=periods)))
