"""One live period on the engine's own step."""

from collections.abc import Iterator

import jax
import numpy as np

from srsb_jax.aliases import Json
from srsb_jax.design.drawing import Balance
from srsb_jax.design.past import Visible, fill_unreported
from srsb_jax.engine.single import assign_one
from srsb_jax.live.record import Record
from srsb_jax.result import plain
from srsb_jax.sampling.arrays import Tensor
from srsb_jax.sampling.bits import seed_key

_ROUNDINGS = 24


def past_of(record: Record, period: int, before: int | None) -> tuple[Visible, np.ndarray]:
    """What `period` sees, as known before a log entry, and the previous assignment."""

    def treatment(period: int) -> np.ndarray:
        return record.assignment(period).treatment if period >= 0 else np.zeros(len(record.settings.units), np.int8)

    window, units = record.window, len(record.settings.units)
    outcomes, covariates = record.inputs(period, before)
    stop = period - window.delay
    treatments = np.array([treatment(lag) for lag in range(stop - window.treatments, stop)], float).reshape(
        1, -1, units
    )
    known = np.clip(len(record.settings.history) + stop, 0, window.outcomes)
    past = Visible(outcomes[None], treatments, covariates, np.int32(period), np.int32(known))  # type: ignore[arg-type]
    return past, treatment(period - 1)


def draw_period(record: Record, period: int, before: int | None = None) -> tuple[np.ndarray, Json]:
    treatment, _, balance = assign_one(
        record.design, None, *past_of(record, period, before), seed_key(record.settings.seed)
    )
    return treatment.astype(np.int8), {name: plain(getattr(balance, name)) for name in Balance._fields}


def possible_draws(record: Record, period: int, before: int) -> Iterator[np.ndarray]:
    """What the seed draws here, and then what it may have drawn with other rounding, which decides a close call."""
    (past, previous), key = past_of(record, period, before), seed_key(record.settings.seed)
    yield assign_one(record.design, None, past, previous, key)[0]
    random, precise = np.random.default_rng(0), jax.dtypes.canonicalize_dtype(float) == np.float64

    def rounded(values: Tensor, size: float) -> np.ndarray:
        values = fill_unreported(np.asarray(values))
        return values + size * values.std(-1, keepdims=True) * random.normal(size=values.shape)

    for size in (0, *np.geomspace(1e-7, 3e-6, _ROUNDINGS)):
        near = past._replace(outcomes=rounded(past.outcomes, size), covariates=rounded(past.covariates, size))  # type: ignore[arg-type]
        with jax.enable_x64(bool(size) or not precise):
            treatment = assign_one(record.design, None, near, previous, key)[0]
        yield treatment
