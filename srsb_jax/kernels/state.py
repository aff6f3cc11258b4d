"""The past that the kernel carries from period to period, and the part of it that a design may see.

This is the only place that knows which periods a `Window` covers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from srsb_jax.aliases import Tree
from srsb_jax.computing.arrays import Tensor, push
from srsb_jax.design.balancing import Pasts, Window
from srsb_jax.design.forecast import Fitted
from srsb_jax.design.standardizing import fill_unreported
from srsb_jax.schemes.batch import Split

# Gives the rows `(stop - start, ..., units)` of the periods from `start` up to `stop`; the history's are negative.
Rows = Callable[[int, int], Tensor]


class Revision(NamedTuple):
    """What to add to the visible values to get those that were known at the time. NaN where none was."""

    outcomes: Float[Tensor, "*periods lags units"]
    covariates: Float[Tensor, "*periods covariate_lags covariates units"]
    kept: Float[Tensor, "*periods"]  # 0 if the design saw another metric, whose values then replace the outcomes


class State(NamedTuple):
    """An experiment so far. The queues have the oldest period first, and zeros from before the record began.

    Attributes:
        period: the one that is being assigned, from 0. `observe` ends it.
        history: how many periods of outcomes there are before period 0.
        outcomes, treatments: queues of the earlier periods. The last `delay` of them have not been reported yet.
        covariates: a queue of the earlier periods. They have the paths first only if those differ in them.
        current_covariates: those of this period.
        previous, current: the splits of the period before and of this one.
        forecast: what the history gave, for a design that balances one.
        memory, current_memory: the balancing's own state in the period before and in this one, with the paths first.
            Until `BatchKernel.begin`, the first is the history `(paths, periods, units)` that it will be made from.
    """

    period: Int[Tensor, ""]
    history: Int[Tensor, ""]
    outcomes: Float[Tensor, "paths lags units"]
    treatments: Float[Tensor, "paths treatment_lags units"]
    covariates: Float[Tensor, "*paths covariate_lags covariates units"]
    current_covariates: Float[Tensor, "*paths covariates units"]
    previous: Split
    current: Split
    forecast: Fitted | None = None
    memory: Tree = None
    current_memory: Tree = None

    def visible(self, window: Window, revision: Revision | None = None) -> Pasts:
        """What the draw of this period may see."""
        outcomes = self.outcomes[:, : window.outcomes]
        covariates = push(self.covariates, self.current_covariates, axis=-3)
        if revision is not None:
            outcomes = fill_unreported(jnp.asarray(outcomes * revision.kept + revision.outcomes))
            covariates = fill_unreported(jnp.asarray(covariates + revision.covariates))
        known = (self.history + self.period - window.delay).clip(0, window.outcomes)
        forecast = None if self.forecast is None else self.forecast.at(self.period)
        return Pasts(outcomes, self.treatments[:, : window.treatments], covariates, self.period, known, forecast)

    def after(self, outcomes: Float[Tensor, "paths units"]) -> "State":
        """At the start of the next period."""
        return self._replace(
            period=self.period + 1,
            outcomes=push(self.outcomes, outcomes, axis=1),
            treatments=push(self.treatments, self.current.assignment, axis=1),
            covariates=push(self.covariates, self.current_covariates, axis=-3),
            previous=self.current,
            memory=self.current_memory,
        )

    def repeated(self, paths: int, own_covariates: bool = False) -> "State":
        """For this many paths with the same past."""

        def repeat(values: Tensor) -> Tensor:
            return jnp.broadcast_to(values, (paths, *values.shape[1:]))

        own = self.outcomes, self.treatments, self.previous, self.memory
        outcomes, treatments, split, memory = jax.tree.map(repeat, own)
        state = self._replace(outcomes=outcomes, treatments=treatments, previous=split, current=split, memory=memory)
        if not own_covariates:
            return state
        return state._replace(
            covariates=repeat(self.covariates[None]), current_covariates=repeat(self.current_covariates[None])
        )

    def with_history(self, history: Float[Tensor, "paths periods units"]) -> "State":
        """Before period 0, with each path's own outcomes in the queue."""
        outcomes = jnp.concatenate([self.outcomes, history], axis=1)[:, history.shape[1] :]
        return self._replace(outcomes=outcomes, memory=None if self.memory is None else history)


class Timeline(NamedTuple):
    """Where the past of one path is looked up.

    Attributes:
        history: how many periods of outcomes there are before period 0.
        outcomes: rows `(periods, units)`.
        covariates: rows `(periods, covariates, units)`, from period 0 on.
        treatments: rows `(periods, units)`, from period 0 on.
    """

    history: int
    outcomes: Rows
    covariates: Rows
    treatments: Rows

    @classmethod
    def of_arrays(cls, history: int, outcomes: Tensor, covariates: Tensor) -> "Timeline":
        """Without any treatment. `outcomes[period, unit]` has the history first; `covariates` starts at period 0."""
        return cls(
            history,
            outcomes=lambda start, stop: outcomes[history + start : history + stop],
            covariates=lambda start, stop: covariates[start:stop],
            treatments=lambda start, stop: np.zeros((stop - start, outcomes.shape[1]), outcomes.dtype),
        )

    def state_at(self, window: Window, period: int, previous: Split | None = None) -> State:
        """The state of one path in `period`, with that period's covariates. NumPy's rows give NumPy's arrays.

        Args:
            previous: the split of the period before. Without one, nobody was treated.
        """

        def queue(rows: Rows, length: int, stop: int, earliest: int) -> Tensor:
            known = rows(max(stop - length, earliest), stop)
            if len(known) == length:
                return known
            zeros = np.zeros((length - len(known), *known.shape[1:]), known.dtype)
            return known.__array_namespace__().concat([zeros, known])

        outcomes = queue(self.outcomes, _queue_length(window.outcomes, window.delay), period, -self.history)
        treatments = queue(self.treatments, _queue_length(window.treatments, window.delay), period, 0)
        covariates = queue(self.covariates, window.covariates + 1, period + 1, 0)
        previous = previous or Split(np.zeros((1, outcomes.shape[1]), bool), None)
        return State(
            period=np.asarray(period, np.int32),
            history=np.asarray(self.history, np.int32),
            outcomes=outcomes[None],
            treatments=treatments[None],
            covariates=covariates[:-1],
            current_covariates=covariates[-1],
            previous=previous,
            current=previous,
        )


def _queue_length(lags: int, delay: int) -> int:
    return lags + delay if lags else 0
