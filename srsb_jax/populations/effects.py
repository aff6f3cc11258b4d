"""The effect that is added to a panel: its size in each arm, how it arrives over time, and how it spills over."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srsb_jax import validate
from srsb_jax.computing.arrays import Tensor
from srsb_jax.computing.links import Links
from srsb_jax.data.metric import read_amount
from srsb_jax.design.arms import MOST_ARMS
from srsb_jax.errors import InputError

Effect = float | str
Decay = float | Sequence[float]
_LEFT_OVER = 0.07  # an analysis that is not told the carryover allows for all of the effect but this


def read_effect(effect: Effect) -> tuple[float, bool]:
    """The effect's size, and whether it is relative."""
    return read_amount("effect", effect)


def read_doses(effects: Effect | Sequence[Effect]) -> tuple[np.ndarray, bool]:
    """Each arm's effect, with 0 for control first, and whether they are relative."""
    read = [read_effect(each) for each in np.atleast_1d(np.array(effects, object))]
    kinds = {is_relative for size, is_relative in read if size}
    if len(kinds) > 1 or not 0 < len(read) < MOST_ARMS:
        raise InputError(
            f"Give at most {MOST_ARMS - 1} effects, either all as percentages or all in the outcome's units."
        )
    return np.array([0.0, *(size for size, _ in read)]), True in kinds


class Lasting(NamedTuple):
    untreated: Float[Tensor, "periods units"]
    sizes: Float[Tensor, "periods units"]  # of a dose of 1
    doses: Float[Tensor, " arms"]
    arrivals: Float[Tensor, " lags"]
    decay: Float[Tensor, ""]
    links: Links | None = None
    spilled: Float[Tensor, " units"] | None = None  # the share of a unit's gain that each of its neighbours gets


def arrivals_of(decay: Decay | None, carryover: int) -> tuple[np.ndarray, float, int]:
    """What arrives at each lag, how much of that is left a period later, and how long the effect lasts."""
    if decay is None:
        return np.full(carryover + 1, 1 / (carryover + 1)), 0.0, carryover
    if np.ndim(decay):
        shares = validate.array("decay", decay, ("lags",))
        validate.whole("The number of lags in decay", len(shares), 1, 1000)
        return shares, 0.0, len(shares) - 1
    if not 0 <= (rate := validate.number("decay", decay)) < 1:
        raise InputError(f"decay is {decay!r}. Give the share of the effect that is left after a period, such as 0.5.")
    return np.array([1 - rate]), rate, math.ceil(math.log(_LEFT_OVER, rate)) - 1 if rate else 0


def step(
    state: tuple[Array, Array], assignment: Array, period: Array, data: Lasting
) -> tuple[tuple[Array, Array], Array]:
    """The state has what is yet to arrive, `(lags, units)`, and what is present, `(units,)`.

    present = what arrives now + decay * what was present, and gain = size * present. The outcome is the
    untreated one, plus the gain and what spills over of the neighbours' gains.
    """
    pending, present = state
    doses = jnp.asarray(data.doses)[assignment.astype(jnp.int32)]
    pending = pending + data.arrivals[:, None] * doses
    present = pending[0] + data.decay * present
    later = jnp.pad(pending[1:], ((0, 1), (0, 0)))
    gains = data.sizes[period] * present
    if data.links is not None and data.spilled is not None:
        gains += data.links.sums(gains * data.spilled, len(gains))
    return (later, present), data.untreated[period] + gains
