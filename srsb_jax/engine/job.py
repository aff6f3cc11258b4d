"""From a population and a design to the engine's program and inputs."""

from typing import Any, NamedTuple

import jax
import numpy as np

from srsb_jax.design.arrangement import block_capacity
from srsb_jax.design.lags import Window
from srsb_jax.design.past import View, Visible, balancing_variables, reported_mean, standardize
from srsb_jax.design.rule import Rule
from srsb_jax.design.spec import Design
from srsb_jax.design.step import Method
from srsb_jax.engine.scan import Inputs, Program, Trace
from srsb_jax.errors import InputError
from srsb_jax.estimators.adjustment import prior_slope
from srsb_jax.estimators.contrasts import Estimator, period_estimates
from srsb_jax.sampling.orders import orders, group_size
from srsb_jax.panel import Panel
from srsb_jax.populations.source import Source, cells_of, table_source


class Job(NamedTuple):
    program: Program
    inputs: Inputs
    estimator: Estimator
    scale: float
    levels: np.ndarray  # (periods, cells)

    def asking(self, **extras: Any) -> "Job":
        return self._replace(program=self.program._replace(**extras))

    def period_estimates(self, trace: Trace) -> np.ndarray:
        if trace.invalid.any():
            raise InputError(
                f"The balancing function is not finite for some units in period {trace.invalid.any(0).argmax()} "
                "(counted from 0). Guard it, for example with jnp.where or log1p."
            )
        if not np.isfinite(trace.totals.sums).all():
            raise InputError("The outcome model gave values that are not finite on some paths. Check its step.")
        return period_estimates(self.estimator, trace.totals, self.scale, self.levels)

    def plugin_variances(self, trace: Trace) -> np.ndarray | None:
        return None if trace.plugin is None else trace.plugin.astype(np.float64) * self.scale**2


def method_of(design: Design, units: int, independent: bool) -> Method:
    pooled = design.sampler == "rejection" and not independent
    group = group_size(units // 2 if design.blocked else units) if pooled else 1
    return Method(design.sampler, block_capacity(units) if design.blocked else 0, group, jax.default_backend() != "cpu")


def prepare(
    source: Source,
    units: int,
    history: np.ndarray | None,
    design: Design,
    estimator: Estimator,
    independent: bool = False,
) -> Job:
    """Check that the parts fit together and lay them out, without compiling anything."""
    scales = source.scales
    periods = len(scales.levels)
    design.check_units(units)
    estimator.check_periods(periods)
    history = np.zeros((0, units)) if history is None else np.ascontiguousarray(history.T)
    window, view = design.lags.window(periods, len(history)), View.of(design)
    variables = _count_variables(design, window, units, len(scales.covariates))

    method = method_of(design, units, independent)
    deviations, means, size = standardize(history, (0, 1))
    standard = deviations * size / scales.outcome
    gain = scales.outcome if view.scale else 1.0
    inputs = Inputs(
        data=source.data,
        rule=Rule.of(design, variables),
        history=last_rows(standard * gain + means * view.level, window.outcomes and window.outcomes + window.delay),
        orders=orders(units) if method.group > 1 else None,
        known=np.int32(len(history)),
        gain=np.float64(gain),
        offsets=scales.levels[:, 0] * view.level,
        covariate_gains=scales.covariates if view.scale else np.ones_like(scales.covariates),
        covariate_offsets=scales.covariate_levels * view.level,
        fit_history=last_rows(standard, 1 + estimator.carryover),
        slope=np.float64(prior_slope(standard, estimator.carryover)),
    )
    cells = max(scales.levels.shape[1], 2 + 2 * estimator.carryover)
    program = Program(
        source.mechanism,
        units,
        periods,
        variables,
        cells,
        window,
        design.lags.transform,
        method,
        bool(estimator.adjust),
    )
    return Job(program, inputs, estimator, scales.outcome, np.tile(scales.levels, cells // scales.levels.shape[1]))


def prepare_replay(panel: Panel, design: Design, estimator: Estimator, effects: np.ndarray) -> Job:
    """The population that an experiment implies if `effects`, by cell, are the same for every unit and period."""
    assert panel.assignments is not None
    untreated = panel.outcomes - effects[cells_of(panel.assignments, len(effects))]
    source = table_source(untreated[..., None], panel.covariates, effects)
    job = prepare(source, len(panel.units), panel.history, design, estimator)
    inputs = job.inputs._replace(observed=panel.assignments.T.astype(bool))
    if panel.vintages is not None:
        window, scales = job.program.window, source.scales
        history = np.zeros((0, len(panel.units))) if panel.history is None else panel.history.T
        outcomes = np.vstack([history, panel.outcomes.T])
        covariates = np.zeros((len(panel.periods), 0, len(panel.units)))
        covariates = covariates if panel.covariates is None else panel.covariates.transpose(1, 2, 0)
        periods = range(len(panel.periods))
        now = np.stack(
            [last_rows(outcomes[: max(0, len(history) + t - window.delay)], window.outcomes) for t in periods]
        )
        now_covariates = np.stack([last_rows(covariates[: t + 1], window.covariates) for t in periods])
        revisions = (
            _centred(panel.vintages.outcomes - now) * inputs.gain / scales.outcome,
            _centred(panel.vintages.covariates - now_covariates) * inputs.covariate_gains / scales.covariates,
        )
        inputs = inputs._replace(revisions=revisions, counted=panel.vintages.counted)
    return job._replace(inputs=inputs)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - reported_mean(values)


def last_rows(values: np.ndarray, count: int) -> np.ndarray:
    """The last `count` rows, after rows of zeros if there are too few."""
    kept = values[max(0, len(values) - count) :]
    return np.concatenate([np.zeros((count - len(kept), *values.shape[1:])), kept])


def _count_variables(design: Design, window: Window, units: int, covariates: int) -> int:
    if design.lags.transform is None:
        return window.outcomes + window.treatments + window.covariates * covariates
    shapes = (1, window.outcomes, units), (1, window.treatments, units), (window.covariates, covariates, units)
    real, integer = jax.dtypes.canonicalize_dtype(float), jax.ShapeDtypeStruct((), np.int32)
    past = Visible(*(jax.ShapeDtypeStruct(shape, real) for shape in shapes), integer, integer)  # type: ignore
    return jax.eval_shape(lambda past: balancing_variables(past, design.lags.transform), past)[0].count
