"""From a population, a design and an estimand to the engine's program and inputs."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache
from typing import Any, ClassVar, Self

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.computing.jax_settings import own_settings
from srsb_jax.data.units import Strata
from srsb_jax.design.forecast_fit import Basis, fit, settled
from srsb_jax.design.spec import Design
from srsb_jax.design.standardizing import Standardized, standardize
from srsb_jax.design.variables import View, pinned_balancing
from srsb_jax.engine.placing import once
from srsb_jax.engine.recorders import Excess, Faults, Replays, TrueEffects
from srsb_jax.engine.reducing import Records, refuse_faults
from srsb_jax.engine.rescaling import Rescaling
from srsb_jax.engine.scan import Inputs, Program, Replaying, Schedule
from srsb_jax.errors import InputError
from srsb_jax.estimators.contrasts import Series
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.estimator import Data, Estimator
from srsb_jax.estimators.recording import Recorder, Sizes, Trace
from srsb_jax.kernels.building import build
from srsb_jax.kernels.state import State
from srsb_jax.populations.source import Source
from srsb_jax.schemes.batch import Setting, Sharing

_TINY = 20_000  # numbers in a path, which then takes milliseconds however it is compiled


class Effort(Enum):
    """How hard the compiler works. Compiling in full takes seconds, which a short run does not win back."""

    FULL = auto()
    HALF = auto()  # in half the time; the code runs a third longer
    LEAST = auto()  # in a fifth of the time; the code runs ten times as long


def is_accelerator(device: jax.Device) -> bool:
    return bool(device.platform != "cpu")


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """A program with its inputs.

    Attributes:
        is_brief: NumPy would reduce its records in less time than a program for that takes to compile. The last
            digit may then differ from that of a longer run.
    """

    program: Program
    inputs: Inputs
    effort: Effort = Effort.FULL
    is_brief: bool = False

    least_paths: ClassVar[int] = 1

    @property
    def periods(self) -> int:
        return int(self.inputs.periods)

    @property
    def group(self) -> int:
        """How many consecutive replications share their candidates."""
        return self.program.kernel.search.workload.group

    @property
    def has_many_units(self) -> bool:
        """Whether its sampler is one for very many, which works on one path at a time."""
        return self.program.kernel.search.sampler.halves_by_itself

    @property
    def draws(self) -> np.ndarray:
        """The periods that draw an assignment."""
        if self.inputs.schedule is None:
            return np.arange(self.periods)
        return np.flatnonzero(self.inputs.schedule.draws[: self.periods])

    def for_one_path(self) -> Self:
        """Compiled with no more effort than a single path is worth."""
        units, periods, variables, _ = self.program.sizes
        is_tiny = units * periods * (1 + variables) <= _TINY
        return replace(self, effort=Effort.LEAST if is_tiny else Effort.HALF)

    def shaped_for(self, device: jax.Device) -> Self:
        """With the search's work cut up as this kind of device wants it."""
        kernel = self.program.kernel.with_workload(accelerator=is_accelerator(device))
        return replace(self, program=self.program._replace(kernel=kernel))

    def with_inputs(self, **changes: Any) -> Self:
        return replace(self, inputs=self.inputs._replace(**changes))

    def recording(self, recorder: Recorder, data: Tree = None) -> Self:
        """With one more recorder."""
        program = self.program._replace(recorders=(*self.program.recorders, recorder))
        return replace(self, program=program).with_inputs(recorded=(*self.inputs.recorded, data))


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatingJob(Job):
    """A job of whole experiments, whose first recorder is the one that its `estimator` reads."""

    estimator: Estimator

    # XLA sums over a single path in another order, which would change the last digits of its estimate.
    least_paths = 2

    def series(self, trace: Trace, stratum: int | None = None) -> Series:
        """The period estimates of the traced paths."""
        records = Records.of(trace)
        refuse_faults(np.asarray(records.first_faults()), self.periods)
        return records.series(self.estimator.contrasts(stratum))

    def counting(self, counted: np.ndarray) -> Self:
        """With only the outcomes of `counted[unit, period]` in the estimate."""
        strata = self.estimator.data.strata
        present = counted.sum(0, keepdims=True) if strata is None else strata.members.T @ counted
        estimator = replace(self.estimator, data=self.estimator.data._replace(present=present))
        return replace(self, estimator=estimator).with_inputs(counted=counted.T)

    def with_replays(self, count: int, key: np.ndarray) -> Self:
        """Also replay each replication so many times under the null of no effect, from the random numbers of `key`."""
        return replace(self, program=self.program._replace(replays=Replaying(count))).recording(Replays(), key)

    def with_second_series(self, values: np.ndarray) -> Self:
        """Also estimate the effect on `values[period, arm, unit]`."""
        tables, *others = self.inputs.recorded
        return self.with_inputs(recorded=(tables._replace(second=values), *others))


@own_settings()
def prepare(
    source: Source,
    history: np.ndarray,
    design: Design,
    estimation: Estimation,
    independent: bool = False,
    segments: Strata | None = None,
) -> EstimatingJob:
    """Check that the parts fit together and lay them out, without compiling anything.

    Args:
        history: `(units, k)`.
        segments: the groups that the estimator takes for its strata, if not those of the design.
    """
    scales = source.scales
    units, known = history.shape
    periods = len(scales.levels)
    covariates = len(scales.covariates)
    design = settled(design, history.T, source.calendar)
    forecast = Basis(design.stated_forecast, history.T, source.calendar) if design.stated_forecast else None
    if forecast and source.mechanism.is_sampled:
        raise InputError(
            "A Forecast is fitted to one history, but here each replication samples its own. Balance on "
            "Lags(outcomes=..., season=...), or use a population without sample=."
        )
    strata = segments or source.strata
    data = Data(units, len(design.arm_names), scales.outcome, source.steady_levels, strata, source.ratio)
    data = data._replace(neighbours=source.neighbours, is_sampled=source.mechanism.is_sampled)
    data = data._replace(forecast=forecast, covariates=covariates, is_weighted=design.has_unequal_chances)
    estimator = estimation.estimator(design, data, covariates)
    design.check_units(units)
    estimator.estimand.check_periods(periods)

    setting = Setting(
        units,
        covariates,
        design.window(periods, known),
        source.strata,
        Sharing.of(independent),
        history=known,
        periods=periods,
        in_random_order=source.in_random_order,
        enrolled=source.enrolled,
    )
    kernel, parameters, variables = build(design, setting, pinned_balancing(design.balancing, setting.extent))
    view = View.of(design)
    rescaling = Rescaling.of(scales, view)
    rescaling.check()
    # With very many units, a state in float64 is too slow to make and too large.
    dtype = jax.dtypes.canonicalize_dtype(float) if kernel.search.sampler.halves_by_itself else np.dtype(float)

    @cache
    def standardized() -> Standardized:
        """The history in the scale of the outcomes."""
        deviations, means, size = standardize(np.ascontiguousarray(history.T), (0, 1))
        return Standardized(deviations * size / scales.outcome, means, np.asarray(scales.outcome))

    def first_state() -> State:
        seen = standardized().deviations
        if view.scale:
            seen = seen * rescaling.gain + standardized().means * view.level
        return kernel.init(seen.astype(dtype, copy=False), covariates)

    purpose = kernel.window, kernel.scheme, kernel.balancing.has_state, view, scales.outcome, covariates, dtype
    state = first_state() if history.flags.writeable else once(history, purpose, first_state)
    state = state._replace(forecast=fit(design, history.T, source.calendar, periods))

    schedule = Schedule.of(design.rhythm, periods) if design.rhythm.span > 1 else None
    sizes = Sizes(units, periods, variables, covariates)
    job = EstimatingJob(
        program=Program(source.mechanism, kernel, sizes),
        inputs=Inputs(source.data, rescaling, parameters, state, np.asarray(periods, np.int32), schedule=schedule),
        estimator=estimator,
    )
    job = job.recording(*estimator.recorder(lambda: standardized().deviations)).recording(Faults())
    if job.has_many_units:
        job = job.recording(Excess())
    if source.mechanism.is_sampled:
        job = job.recording(TrueEffects())
    for recorder in estimation.variance_recorders(design, sizes):
        job = job.recording(recorder)
    return job
