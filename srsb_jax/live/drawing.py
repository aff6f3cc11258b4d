"""One live period on the engine's own step."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.design.drawing import Balance, Drawn
from srsb_jax.design.past import Visible, fill_unreported
from srsb_jax.design.slots import Strata
from srsb_jax.engine.single import assign_one
from srsb_jax.live.store.events import EVER
from srsb_jax.live.store.record import Record
from srsb_jax.live.vintages import inputs
from srsb_jax.result import plain
from srsb_jax.sampling.arrays import Tensor
from srsb_jax.sampling.bits import seed_key

_ROUNDINGS = 24


def past_of(record: Record, period: int, before: int) -> tuple[Visible, np.ndarray]:
    """What `period` sees, as known before a log entry, and the previous assignment."""

    def treatment(period: int) -> np.ndarray:
        if period >= 0:
            return record.assignment(period).treatment
        return np.zeros(len(record.settings.units), np.int8)

    window = record.window
    units = len(record.settings.units)
    outcomes, covariates = inputs(record, period, before)
    stop = period - window.delay
    treatments = np.array([treatment(lag) for lag in range(stop - window.treatments, stop)], float).reshape(
        1, -1, units
    )
    known = np.clip(len(record.settings.history) + stop, 0, window.outcomes)
    past = Visible(outcomes[None], treatments, covariates, np.int32(period), np.int32(known))  # type: ignore[arg-type]
    return past, treatment(period - 1)


def _drawer(record: Record, period: int, previous: np.ndarray) -> Callable[[Visible], Drawn]:
    if period:
        blocks = record.assignment(period - 1).slots
    else:
        blocks = previous
    strata = Strata.of(record.settings.strata)
    key = seed_key(record.settings.seed)
    return lambda past: assign_one(record.design, strata, past, blocks, key)


def draw_period(record: Record, period: int) -> tuple[np.ndarray, Json]:
    past, previous = past_of(record, period, EVER)
    treatment, slots, balance = _drawer(record, period, previous)(past)
    about = {name: plain(getattr(balance, name)) for name in Balance._fields} | {"filled": True}
    about |= {} if slots is None else {"slots": "".join(np.base_repr(slot, 36) for slot in slots.tolist())}
    return np.asarray(treatment, np.int8), about


def possible_draws(record: Record, period: int, before: int) -> Iterator[np.ndarray]:
    """What the seed draws here, and then what it may have drawn with other rounding, which decides a close call."""
    past, previous = past_of(record, period, before)
    draw = _drawer(record, period, previous)
    yield np.asarray(draw(past).assignment)
    random = np.random.default_rng(0)
    precise = jax.dtypes.canonicalize_dtype(float) == np.float64

    def rounded(values: Tensor, size: float) -> np.ndarray:
        values = fill_unreported(np.asarray(values))
        return values + size * values.std(-1, keepdims=True) * random.normal(size=values.shape)

    for size in (0, *np.geomspace(1e-7, 3e-6, _ROUNDINGS)):
        near = past._replace(outcomes=rounded(past.outcomes, size), covariates=rounded(past.covariates, size))  # type: ignore[arg-type]
        with jax.enable_x64(bool(size) or not precise):
            treatment = np.asarray(draw(near).assignment)
        yield treatment
