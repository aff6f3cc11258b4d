"""From a population, a design and an estimand to the engine's program and inputs."""

from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.design.arrangement import block_capacity
from srsb_jax.design.drawing import Method
from srsb_jax.design.lags import Transform, Window
from srsb_jax.design.lens import Lens
from srsb_jax.design.past import Past, View, Visible, balancing_variables, last_rows, standardize
from srsb_jax.design.rule import Rule
from srsb_jax.design.slots import Slots, slots_of
from srsb_jax.design.spec import Design
from srsb_jax.engine.recorders import Invalid
from srsb_jax.engine.scan import Inputs, Program, Schedule
from srsb_jax.errors import InputError
from srsb_jax.estimators.estimands import Series
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.plugin import PluginVariances
from srsb_jax.estimators.recording import Recorder, Sizes, Trace
from srsb_jax.estimators.variance import Spread
from srsb_jax.populations.source import Source
from srsb_jax.sampling.orders import group_for, group_size, orders
from srsb_jax.tracing import pinned


class Job(NamedTuple):
    program: Program
    inputs: Inputs
    estimation: Estimation
    contrasts: Recorder  # the recorder that the estimand reads
    scale: float
    levels: np.ndarray  # (periods, cells)
    brief: bool = False  # it runs for less time than it takes to compile

    def recording(self, recorder: Recorder, data: Tree = None) -> "Job":
        return self._replace(
            program=self.program._replace(recorders=(*self.program.recorders, recorder)),
            inputs=self.inputs._replace(recorded=(*self.inputs.recorded, data)),
        )

    @property
    def draws(self) -> np.ndarray:
        """The periods that draw an assignment."""
        schedule = self.inputs.schedule
        if schedule is None:
            return np.arange(len(self.levels))
        return np.flatnonzero(schedule.draws)

    def series(self, trace: Trace) -> Series:
        if (invalid := trace[Invalid()]).any():
            raise InputError(
                f"The balancing function is not finite for some units in period {invalid.any(0).argmax()} "
                "(counted from 0). Guard it, for example with jnp.where or log1p."
            )
        if not np.isfinite(trace[self.contrasts].sums).all():
            raise InputError("The outcome model gave values that are not finite on some paths. Check its step.")
        return self.estimation.estimand.series(trace[self.contrasts], self.scale, self.levels)

    def spread(self, terms: np.ndarray, trace: Trace) -> Spread:
        own = trace.get(PluginVariances())
        if own is None:
            own = None
        else:
            own = own.astype(np.float64) * self.scale**2
        return self.estimation.variance(terms, self.estimation.estimand.dependent, own)


def method_of(design: Design, units: int, independent: bool, slots: Slots | None = None) -> Method:
    pooled = design.sampler == "rejection" and not independent
    if slots:
        group = group_for(slots.splits())
    else:
        group = group_size(units // 2 if design.blocked else units)
    return Method(
        design.sampler,
        block_capacity(units) if design.blocked else 0,
        group if pooled else 1,
        jax.default_backend() != "cpu",
    )


def prepare(
    source: Source, history: np.ndarray, design: Design, estimation: Estimation, independent: bool = False
) -> Job:
    """Check that the parts fit together and lay them out, without compiling anything. `history` is `(units, k)`."""
    estimation = estimation.under(design, source.strata, source.ratio)
    scales = source.scales
    estimand = estimation.estimand
    (units, known) = history.shape
    periods = len(scales.levels)
    covariates = len(scales.covariates)
    design.check_units(units)
    estimand.check_periods(periods)
    window = design.lags.window(periods, known)
    view = View.of(design)
    transform = _pinned_transform(design.lags.transform, window, units, covariates)
    sizes = Sizes(units, periods, _count_variables(transform, window, units, covariates), covariates)
    slots = slots_of(design, units, source.strata)
    method = method_of(design, units, independent, slots)

    deviations, means, size = standardize(np.ascontiguousarray(history.T), (0, 1))
    standard = deviations * size / scales.outcome
    gain = scales.outcome if view.scale else 1.0
    lens = Lens(
        history=last_rows(standard * gain + means * view.level, window.outcomes and window.outcomes + window.delay),
        known=np.asarray(known, np.int32),
        gain=np.asarray(gain),
        offsets=scales.levels[:, 0] * view.level,
        covariate_gains=scales.covariates if view.scale else np.ones_like(scales.covariates),
        covariate_offsets=scales.covariate_levels * view.level,
    )
    contrasts, data = estimand.recorder(scales.levels.shape[1], standard)
    if design.hold > 1:
        schedule = Schedule(np.arange(periods) % design.hold == 0, np.ones(periods, bool))
    else:
        schedule = None
    table = orders(units) if method.group > 1 else None
    job = Job(
        Program(source.mechanism, sizes, window, transform, method, ()),
        Inputs(
            source.data,
            lens,
            Rule.of(design, sizes.variables, slots),
            table,
            (),
            np.asarray(periods, np.int32),
            schedule=schedule,
        ),
        estimation,
        contrasts,
        scales.outcome,
        scales.levels,
    ).recording(contrasts, data)
    for recorder in (Invalid(), *estimation.variance_recorders(design, sizes)):
        job = job.recording(recorder)
    return job


def _pinned_transform(transform: Transform | None, window: Window, units: int, covariates: int) -> Transform | None:
    """The balancing function as it is now."""
    if transform is None:
        return None
    shapes = (units, window.outcomes), (units, window.treatments), (units, window.covariates, covariates)
    real = jax.dtypes.canonicalize_dtype(float)
    arrays: list[Tree] = [jax.ShapeDtypeStruct(shape, real) for shape in shapes]
    integers: list[Tree] = [jax.ShapeDtypeStruct((), np.int32)] * 2
    return pinned(transform, (Past(*arrays, *integers),), "balancing function")


@lru_cache(maxsize=64)
def _count_variables(transform: Transform | None, window: Window, units: int, covariates: int) -> int:
    if transform is None:
        return window.outcomes + window.treatments + window.covariates * covariates
    shapes = (1, window.outcomes, units), (1, window.treatments, units), (window.covariates, covariates, units)
    real = jax.dtypes.canonicalize_dtype(float)
    integer = jax.ShapeDtypeStruct((), np.int32)
    past = Visible(*(jax.ShapeDtypeStruct(shape, real) for shape in shapes), integer, integer)  # type: ignore
    return jax.eval_shape(lambda past: balancing_variables(past, transform), past)[0].count
