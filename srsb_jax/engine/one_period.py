"""Jobs of a single period: for `draw`, for the checks of a stated design, and for a live experiment."""

from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.computing.jax_settings import own_settings
from srsb_jax.data.units import Strata
from srsb_jax.design.balancing import NOTHING, Lags, Window
from srsb_jax.design.spec import Design
from srsb_jax.design.variables import View
from srsb_jax.engine.job import Job
from srsb_jax.engine.layout import Compute, Replications
from srsb_jax.engine.recorders import Assignments, Balances, BalancingVariables, SlotNumbers
from srsb_jax.engine.rescaling import Rescaling
from srsb_jax.engine.runner import Request, retrace, run
from srsb_jax.engine.scan import Inputs, Program
from srsb_jax.estimators.recording import Sizes, Trace
from srsb_jax.kernels.building import Built, build, build_for_one_draw
from srsb_jax.kernels.state import State, Timeline
from srsb_jax.populations.source import OutcomeTable, TableData
from srsb_jax.schemes.batch import Balance, Setting, Sharing


class LivePeriod(NamedTuple):
    """A live experiment when a period is assigned.

    Attributes:
        state: in the data's own units, with NaN where a value is not reported. Its splits are not read.
        previous, slots: `(units,)`, the arms and the slots of the period before.
        is_first: whether it is the first of its phase, and so has no blocks.
    """

    design: Design
    strata: Strata | None
    window: Window
    state: State
    previous: np.ndarray
    slots: np.ndarray
    is_first: bool


@own_settings()
def draw_many(
    design: Design,
    variables: np.ndarray,
    previous: np.ndarray | None,
    replications: Replications,
    strata: Strata | None = None,
) -> tuple[np.ndarray, Balance]:
    """Assignments `(draws, units)` for `variables[variable, unit]`, within the blocks of `previous` if given."""
    units = variables.shape[1]
    values = View(level=False, scale=design.distance != "mahalanobis").of_past(
        variables[:0] if design.balancing is NOTHING else variables, 1
    )
    window = Window(outcomes=0, treatments=0, covariates=1, delay=0)
    sharing = Sharing.of(replications.independent)
    if sharing is Sharing.POOLED and replications.number == 1:
        sharing = Sharing.SEPARATE
    built = build_for_one_draw(design, Setting(units, len(values), window, strata, sharing, previous), Lags())

    # The variables stand in as the covariates of a first period, or of a second if there are blocks.
    timeline = Timeline.of_arrays(0, np.zeros((1, units)), np.stack([values] * 2))
    blocks = np.zeros(units) if previous is None else previous
    state = timeline.state_at(window, int(previous is not None), built.kernel.scheme.split_of(blocks, blocks))
    trace = _run(_job(built, state).recording(Assignments()), replications)
    return trace[Assignments()], trace[Balances()]


@own_settings()
def assign_one(live: LivePeriod, key: np.ndarray) -> tuple[np.ndarray, np.ndarray | None, Balance]:
    """The arms, the slots and the balance of a group of one, like replication 0 of an independent simulation."""
    blocks = None if live.is_first else live.slots
    built = build_for_one_draw(live.design, _setting(live)._replace(blocks=blocks), live.design.balancing)
    job = _job(built, _presented(live, built)).recording(Assignments()).recording(SlotNumbers())
    trace = _run(job, Replications.checked(1, key, True, None))
    return jax.tree.map(lambda part: part[0], (trace[Assignments()], trace[SlotNumbers()], trace[Balances()]))


@own_settings()
def measure_one(live: LivePeriod, given: np.ndarray) -> tuple[np.ndarray, Balance]:
    """The balancing variables `(variables, units)`, and the balance of the `given` arms on them."""
    built = build(live.design, _setting(live), live.design.balancing)
    trace = retrace(_job(built, _presented(live, built)).recording(BalancingVariables()), given[:, None])
    return jax.tree.map(lambda part: part[0, 0], (trace[BalancingVariables()], trace[Balances()]))


def _setting(live: LivePeriod) -> Setting:
    covariates, units = live.state.current_covariates.shape
    return Setting(units, covariates, live.window, live.strata, Sharing.INDEPENDENT)


def _presented(live: LivePeriod, built: Built) -> State:
    """The state as the design needs to see it. What it may not see yet is zero."""
    view = View.of(live.design)
    past = live.state.visible(live.window)
    outcomes = np.zeros(live.state.outcomes.shape)
    outcomes[:, : live.window.outcomes] = view.of_past(np.asarray(past.outcomes), (0, 1, 2))
    visible = view.of_past(np.asarray(past.covariates), (0, 2))
    covariates = np.concatenate([np.zeros((1, *visible.shape[1:])), visible])
    previous = built.kernel.scheme.split_of(live.previous, live.slots)
    return live.state._replace(
        outcomes=outcomes,
        covariates=covariates[:-1],
        current_covariates=covariates[-1],
        previous=previous,
        current=previous,
    )


def _job(built: Built, state: State) -> Job:
    """The scan for one period, on a population that has the state's covariates and no outcomes."""
    covariates, units = state.current_covariates.shape
    population = TableData(np.zeros((1, 1, units)), np.zeros((1, 1)), state.current_covariates[None])
    as_it_is = Rescaling(np.ones(()), np.zeros(1), np.ones((covariates, 1)), np.zeros((1, covariates, 1)))
    program = Program(OutcomeTable(), built.kernel, Sizes(units, 1, built.variables, covariates))
    inputs = Inputs(population, as_it_is, built.parameters, state, np.asarray(1, np.int32))
    return Job(program=program, inputs=inputs).recording(Balances())


def _run(job: Job, replications: Replications) -> Trace:
    """On this host's first device, so that no other host need take part. The records lose their axis of periods."""
    here = replications._replace(compute=Compute(devices=jax.local_devices()[:1], progress=False))
    if replications.number == 1:
        job = job.for_one_path()
    chunks = [list(chunk.trace.values()) for chunk in run([Request(job, here)])]
    records = jax.tree.map(lambda *parts: np.concatenate([part[:, 0] for part in parts]), *chunks)
    return dict(zip(job.program.recorders, records, strict=True))
