"""Effects as users write them: 0.5 in the outcome's units, or "2%" of each outcome."""

from collections.abc import Sequence

import numpy as np

from srsb_jax import validate
from srsb_jax.design.arms import MOST_ARMS
from srsb_jax.errors import InputError

Effect = float | str


def read_effect(effect: Effect) -> tuple[float, bool]:
    """The effect's size, and whether it is relative."""
    if not isinstance(effect, str):
        return validate.number("effect", effect), False
    text = effect.strip()
    try:
        size = validate.number("effect", float(text.removesuffix("%")))
    except InputError:
        raise
    except ValueError:
        raise InputError(f"The effect {effect!r} cannot be read. Write it like 0.5 or 2%.") from None
    if text.endswith("%"):
        return size / 100, True
    return size, False


def read_doses(effects: Effect | Sequence[Effect]) -> tuple[np.ndarray, bool]:
    """Each arm's effect, with 0 for control first, and whether they are relative."""
    read = [read_effect(each) for each in np.atleast_1d(np.array(effects, object))]
    kinds = {is_relative for size, is_relative in read if size}
    if len(kinds) > 1 or not 0 < len(read) < MOST_ARMS:
        raise InputError(
            f"Give at most {MOST_ARMS - 1} effects, either all as percentages or all in the outcome's units."
        )
    return np.array([0.0, *(size for size, _ in read)]), True in kinds
