"""How long a carryover an effect that fades needs. What it leaves out must be small beside the error."""

import math

import numpy as np

from srsb_jax.planning.power import Replays

_BEARABLE = 0.25  # standard deviations; the 95% interval then covers 94.3% of the time
_HARMFUL = 0.5


def carryover_needed(replays: Replays, effect: float, decay: float, carryover: int) -> int:
    """The least m with decay**(m + 1) * effect <= 0.25 deviations, from `replays` under this `carryover`.

    The deviation is taken to grow with the root of m + 1, the number of periods that an estimate adds up.
    """
    size = abs(effect) * float(np.abs(replays.gains).mean())
    deviation = max(float(np.nanstd(replays.errors)), 1e-4 * size)
    needed = carryover
    while decay ** (needed + 1) * size > _BEARABLE * deviation * math.sqrt((needed + 1) / (carryover + 1)):
        needed += 1
    return needed


def bias_caution(replays: Replays, effect: float, decay: float, carryover: int) -> str | None:
    left_out = decay ** (carryover + 1)
    if left_out * abs(effect) * np.abs(replays.gains).mean() <= _HARMFUL * np.nanstd(replays.errors):
        return None
    return (
        f"A carryover of {carryover} leaves out {100 * left_out:.2g}% of the effect. That is large beside the error, "
        f"so the interval will often miss. Plan a longer experiment, with a carryover of "
        f"{carryover_needed(replays, effect, decay, carryover)}."
    )
