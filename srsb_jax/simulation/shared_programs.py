"""One compiled program for several short trials, whose wait would otherwise be mostly for the compiler.

The draws are the same. Complete randomization runs as a rerandomized design that accepts everything, an unblocked
design in a program that can also block, and a short experiment in the program of a longer one.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.computing.arrays import with_rows
from srsb_jax.design.spec import Design
from srsb_jax.design.variables import is_plain
from srsb_jax.engine.job import Effort, EstimatingJob
from srsb_jax.estimators.totals import Tables
from srsb_jax.kernels.building import search_of
from srsb_jax.samplers.tiling import MANY_UNITS
from srsb_jax.simulation.trial import Trial

# Units times periods times replications: about as much as two cores do while one program compiles.
_SHORT = 3 * 10**8


class SharedProgram(NamedTuple):
    """What the trials' one program must be able to do.

    Attributes:
        plain: a design whose balancing variables complete randomization goes along with.
        blocked: whether any of the designs is.
        periods: the longest experiment's.
        keeps_digits: whether results must be those of `simulate` to the last digit.
    """

    plain: Design | None
    blocked: bool
    periods: int
    keeps_digits: bool = True

    @classmethod
    def of(cls, designs: Sequence[Design], periods: int, work: int) -> "SharedProgram | None":
        """None if the `work` is worth programs of its own."""
        if work > _SHORT:
            return None
        return cls(next(filter(_is_plain, designs), None), any(design.blocked for design in designs), periods)

    def job(self, trial: Trial) -> EstimatingJob:
        if trial.population.units >= MANY_UNITS:  # the sampler then depends on the rule
            return trial.job()
        reads_the_variables = trial.estimation.variance.kind == "plugin"
        is_plain_halves = trial.design.halves and trial.design.scheme is None and not trial.population.source.strata
        if reads_the_variables or not is_plain_halves:
            job = trial.job()
        else:
            job = self._carried(trial)
        if not self.keeps_digits:
            job = replace(job, effort=Effort.HALF, is_brief=True)
        if trial.statistic is not None:  # it was traced for the trial's own periods
            return job
        if not self.keeps_digits:
            job = replace(job, program=job.program._replace(may_end_early=True))
        return _lengthened(job, self.periods)

    def _carried(self, trial: Trial) -> EstimatingJob:
        """The job of a more general design, with a rule that makes it draw like the trial's own."""
        design = trial.design
        units = trial.population.units
        design.check_units(units)
        general = design if design.rerandomizes or self.plain is None else self.plain
        general = replace(general, blocked=self.blocked, hold=design.hold, crossovers=design.crossovers)
        searches = {search_of(each, units, trial.replications.independent) for each in (design, general)}
        has_forecast = design.stated_forecast or general.stated_forecast
        adjusts_alike = design.balance == general.balance or not (has_forecast and trial.estimation.method.adjust)
        if len(searches) > 1 or not adjusts_alike:
            general = design

        job = trial._replace(design=general).job()
        rule = job.inputs.parameters.rule._replace(blocked=np.asarray(design.blocked))
        if not design.rerandomizes:
            rule = rule._replace(thresholds=np.full_like(rule.thresholds, np.inf))
        # The faster compiler rounds a regression or a user's function differently in the last digit.
        rounds_alike = job.program.is_built_in and not trial.estimation.method.adjust
        job = job.with_inputs(parameters=job.inputs.parameters._replace(rule=rule))
        return replace(job, effort=Effort.HALF if rounds_alike else Effort.FULL)


def _is_plain(design: Design) -> bool:
    is_ordinary = design.search.uniform and design.distance == "mahalanobis" and design.halves
    return design.rerandomizes and design.scheme is None and is_ordinary and is_plain(design.balancing)


def _lengthened(job: EstimatingJob, periods: int) -> EstimatingJob:
    """With tables of this many `periods`. The further ones are padding, and draw nothing."""
    program = job.program
    if program.sizes.periods >= periods:
        return job
    inputs = job.inputs
    padded = partial(with_rows, rows=periods)
    rescaling = inputs.rescaling._replace(
        offsets=padded(inputs.rescaling.offsets), covariate_offsets=padded(inputs.rescaling.covariate_offsets)
    )
    population = program.mechanism.padded(inputs.population, periods)
    job = job.with_inputs(population=population, rescaling=rescaling, schedule=jax.tree.map(padded, inputs.schedule))
    tables, *others = inputs.recorded
    tables = tables._replace(second=jax.tree.map(padded, tables.second))
    if isinstance(tables, Tables) and tables.forecaster:
        fitted = jax.tree.map(padded, tables.forecaster.fitted)
        tables = tables._replace(forecaster=tables.forecaster._replace(fitted=fitted))
    state = inputs.state._replace(forecast=jax.tree.map(padded, inputs.state.forecast))
    job = job.with_inputs(recorded=(tables, *others), state=state)
    return replace(job, program=program._replace(sizes=program.sizes._replace(periods=periods)))
