"""One live period, on the kernel that simulations run."""

from collections.abc import Iterator

import jax
import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.computing.arrays import Tensor
from srsb_jax.data.units import Strata
from srsb_jax.design.standardizing import fill_unreported
from srsb_jax.engine.one_period import LivePeriod, assign_one
from srsb_jax.live.store.events import EVER
from srsb_jax.live.store.record import Record
from srsb_jax.live.vintages import state_of
from srsb_jax.output.result import plain
from srsb_jax.samplers.seeds import seed_key

_ROUNDINGS = np.geomspace(1e-7, 3e-6, 24)  # as shares of the values' spread
_STORED_BALANCE = ("distance", "threshold", "accepted", "rank", "draws")


def live_period_of(record: Record, period: int, before: int) -> LivePeriod:
    """What `period` sees, as known before a log entry. The units and the numbers of the arms are its phase's own."""
    phase = record.phase_in(period)
    state = state_of(record, period, before)
    previous = slots = np.zeros(state.outcomes.shape[-1], np.int8)
    if period > phase.first:
        last = record.assignment(period - 1)
        previous = phase.own_arms(last.treatment)
        slots = last.slots if "slots" in last.balance else previous
    strata = phase.strata(Strata.of(record.settings.strata))
    return LivePeriod(phase.design, strata, record.window, state, previous, slots, period == phase.first)


def draw_period(record: Record, period: int) -> tuple[np.ndarray, Json]:
    """The arms, and what is stored about their balance."""
    treatment, slots, balance = assign_one(live_period_of(record, period, EVER), seed_key(record.settings.seed))
    about = {name: plain(getattr(balance, name)) for name in _STORED_BALANCE} | {"filled": True}
    if slots is not None:
        digits = [np.base_repr(slot, 36) for slot in slots.tolist()]
        about["slots"] = ("," if slots.max() >= 36 else "").join(digits)
    return record.phase_in(period).arms[np.asarray(treatment, np.intp)], about


def possible_draws(live: LivePeriod, seed: int) -> Iterator[np.ndarray]:
    """What the seed draws here, and then what it may have drawn with other rounding, which decides a close call."""
    key = seed_key(seed)
    yield assign_one(live, key)[0]
    random = np.random.default_rng(0)
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def rounded(values: Tensor, size: float) -> np.ndarray:
        values = fill_unreported(np.asarray(values))
        return values + size * values.std(-1, keepdims=True) * random.normal(size=values.shape)

    for size in (0, *_ROUNDINGS):
        fields = ("outcomes", "covariates", "current_covariates")
        near = live.state._replace(**{name: rounded(getattr(live.state, name), size) for name in fields})  # type: ignore[arg-type]
        # The values as they are go through the other precision, and the nearby ones through float64.
        with jax.enable_x64(bool(size) or not is_double):
            treatment = assign_one(live._replace(state=near), key)[0]
        yield treatment
