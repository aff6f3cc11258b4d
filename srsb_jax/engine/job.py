"""From a population, a design and an estimand to the engine's program and inputs."""

from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.design.arrangement import block_capacity
from srsb_jax.design.lags import Window
from srsb_jax.design.lens import Lens
from srsb_jax.design.past import View, Visible, balancing_variables, last_rows, standardize
from srsb_jax.design.rule import Rule
from srsb_jax.design.spec import Design
from srsb_jax.design.step import Method
from srsb_jax.engine.recorders import Invalid
from srsb_jax.engine.scan import Inputs, Program
from srsb_jax.errors import InputError
from srsb_jax.estimators.contrasts import Contrasts
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.plugin import PluginVariances
from srsb_jax.estimators.recording import Recorder, Sizes, Trace
from srsb_jax.estimators.variance import Spread
from srsb_jax.populations.source import Source
from srsb_jax.sampling.orders import group_size, orders


class Job(NamedTuple):
    program: Program
    inputs: Inputs
    estimation: Estimation
    contrasts: Contrasts  # the recorder that the estimand reads
    scale: float
    levels: np.ndarray  # (periods, cells)
    brief: bool = False  # it runs for less time than it takes to compile

    def recording(self, recorder: Recorder, data: Tree = None) -> "Job":
        return self._replace(
            program=self.program._replace(recorders=(*self.program.recorders, recorder)),
            inputs=self.inputs._replace(recorded=(*self.inputs.recorded, data)),
        )

    def terms(self, trace: Trace) -> np.ndarray:
        """The estimand's, for each path and period."""
        if (invalid := trace[Invalid()]).any():
            raise InputError(
                f"The balancing function is not finite for some units in period {invalid.any(0).argmax()} "
                "(counted from 0). Guard it, for example with jnp.where or log1p."
            )
        if not np.isfinite(trace[self.contrasts].sums).all():
            raise InputError("The outcome model gave values that are not finite on some paths. Check its step.")
        return self.estimation.estimand.terms(trace[self.contrasts], self.scale, self.levels)

    def spread(self, terms: np.ndarray, trace: Trace) -> Spread:
        own = trace.get(PluginVariances())
        own = None if own is None else own.astype(np.float64) * self.scale**2
        return self.estimation.variance(terms, self.estimation.estimand.carryover, own)


def method_of(design: Design, units: int, independent: bool) -> Method:
    pooled = design.sampler == "rejection" and not independent
    group = group_size(units // 2 if design.blocked else units) if pooled else 1
    return Method(design.sampler, block_capacity(units) if design.blocked else 0, group, jax.default_backend() != "cpu")


def prepare(
    source: Source, history: np.ndarray, design: Design, estimation: Estimation, independent: bool = False
) -> Job:
    """Check that the parts fit together and lay them out, without compiling anything. `history` is `(units, k)`."""
    scales, estimand = source.scales, estimation.estimand
    (units, known), periods, covariates = history.shape, len(scales.levels), len(scales.covariates)
    design.check_units(units)
    estimand.check_periods(periods)
    window, view = design.lags.window(periods, known), View.of(design)
    sizes = Sizes(units, periods, _count_variables(design, window, units, covariates), covariates)
    method = method_of(design, units, independent)

    deviations, means, size = standardize(np.ascontiguousarray(history.T), (0, 1))
    standard, gain = deviations * size / scales.outcome, scales.outcome if view.scale else 1.0
    lens = Lens(
        history=last_rows(standard * gain + means * view.level, window.outcomes and window.outcomes + window.delay),
        known=np.asarray(known, np.int32),
        gain=np.asarray(gain),
        offsets=scales.levels[:, 0] * view.level,
        covariate_gains=scales.covariates if view.scale else np.ones_like(scales.covariates),
        covariate_offsets=scales.covariate_levels * view.level,
    )
    cells = max(scales.levels.shape[1], estimand.cells)
    contrasts, data = estimand.recorder(cells, standard)
    table = orders(units) if method.group > 1 else None
    job = Job(
        Program(source.mechanism, sizes, window, design.lags.transform, method, ()),
        Inputs(source.data, lens, Rule.of(design, sizes.variables), table, (), np.asarray(periods, np.int32)),
        estimation,
        contrasts,
        scales.outcome,
        np.tile(scales.levels, cells // scales.levels.shape[1]),
    ).recording(contrasts, data)
    for recorder in (Invalid(), *estimation.variance_recorders(design, sizes)):
        job = job.recording(recorder)
    return job


def _count_variables(design: Design, window: Window, units: int, covariates: int) -> int:
    if design.lags.transform is None:
        return window.outcomes + window.treatments + window.covariates * covariates
    shapes = (1, window.outcomes, units), (1, window.treatments, units), (window.covariates, covariates, units)
    real, integer = jax.dtypes.canonicalize_dtype(float), jax.ShapeDtypeStruct((), np.int32)
    past = Visible(*(jax.ShapeDtypeStruct(shape, real) for shape in shapes), integer, integer)  # type: ignore
    return jax.eval_shape(lambda past: balancing_variables(past, design.lags.transform), past)[0].count
