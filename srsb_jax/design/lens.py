"""How a run remembers its past, and shows a design the part that it may see."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from srsb_jax.design.lags import Window
from srsb_jax.design.past import Visible, fill_unreported
from srsb_jax.sampling.arrays import Tensor


class Memory(NamedTuple):
    """Queues, oldest first. The last `delay` outcomes and treatments have not been reported yet."""

    outcomes: Float[Array, "paths lags units"]
    treatments: Float[Array, "paths treatment_lags units"]
    covariates: Float[Array, "covariate_lags covariates units"]


class Revisions(NamedTuple):
    """What to add to the visible values to get those that were known at the time. NaN where none was."""

    outcomes: Float[Tensor, "periods lags units"]
    covariates: Float[Tensor, "periods covariate_lags covariates units"]
    kept: Float[Tensor, ""]  # 0 if the design saw another metric, whose values then replace the outcomes


class Lens(NamedTuple):
    """A gain and an offset turn standardized values into the design's `View`."""

    history: Float[Tensor, "lags units"]  # already in that view
    known: Int[Tensor, ""]  # how many periods of history there are
    gain: Float[Tensor, ""]
    offsets: Float[Tensor, " periods"]
    covariate_gains: Float[Tensor, "covariates 1"]
    covariate_offsets: Float[Tensor, "periods covariates 1"]
    revisions: Revisions | None = None

    def start(self, window: Window, paths: int) -> Memory:
        units = self.history.shape[1]
        dtype = self.history.dtype
        return Memory(
            jnp.broadcast_to(self.history, (paths, *self.history.shape)),
            jnp.zeros((paths, window.treatments and window.treatments + window.delay, units), dtype),
            jnp.zeros((window.covariates, len(self.covariate_gains), units), dtype),
        )

    def see(
        self, window: Window, memory: Memory, covariates: Float[Array, "covariates units"], period: Int[Array, ""]
    ) -> Visible:
        """The past of `period`, with its own covariates."""
        outcomes = memory.outcomes[:, : window.outcomes]
        treatments = memory.treatments[:, : window.treatments]
        seen = push(memory.covariates, covariates * self.covariate_gains + self.covariate_offsets[period])
        if self.revisions is not None:
            outcomes = fill_unreported(outcomes * self.revisions.kept + self.revisions.outcomes[period])
            seen = fill_unreported(seen + self.revisions.covariates[period])
        return Visible(
            outcomes, treatments, seen, period, jnp.clip(self.known + period - window.delay, 0, window.outcomes)
        )

    def remember(
        self,
        memory: Memory,
        covariates: Float[Array, "covariates units"],
        assignment: Bool[Array, "paths units"],
        outcomes: Float[Array, "paths units"],
        period: Int[Array, ""],
    ) -> Memory:
        return Memory(
            push(memory.outcomes, outcomes * self.gain + self.offsets[period], axis=1),
            push(memory.treatments, assignment, axis=1),
            push(memory.covariates, covariates * self.covariate_gains + self.covariate_offsets[period]),
        )


def push(queue: Array, value: Array, axis: int = 0) -> Array:
    """Drop the oldest entry along `axis` and append `value`."""
    joined = jnp.concatenate([queue, jnp.expand_dims(value, axis).astype(queue.dtype)], axis=axis)
    return joined[(slice(None),) * axis + (slice(1, None),)]
