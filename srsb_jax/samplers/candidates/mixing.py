"""One fixed shuffle of very many units, which the strip search needs because users' units are often sorted.

A plain shuffle would miss the cache with every unit. This one deals short runs of units into windows at random, and
shuffles each window, so that a gather reads from one window's runs at a time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from srsb_jax.computing.arrays import Tensor
from srsb_jax.samplers.seeds import generator

_RUN = 256  # units
RUNS_IN_A_WINDOW = 128  # at least


class Mixing(NamedTuple):
    units: Int[Tensor, " units"]  # the unit in each place
    places: Int[Tensor, " units"]  # the place of each unit


@lru_cache(maxsize=1)
def mixing(units: int) -> Mixing:
    """The same under every seed. Any order gives a uniform half; this one only keeps the overflow small."""
    random = generator(0)
    starts = _RUN * random.permutation(-(-units // _RUN)).astype(np.int32)
    order: np.ndarray = (starts[:, None] + np.arange(_RUN, dtype=np.int32)).ravel()
    order = order[order < units]
    for window in np.array_split(order, max(1, len(starts) // RUNS_IN_A_WINDOW)):
        random.shuffle(window)
    return _of_order(order)


def mixing_within(strata: np.ndarray) -> Mixing:
    """The same shuffle, and then sorted by the units' `strata`, `(units,)` from 0."""
    return _within(strata.astype(np.int16).tobytes()) if strata.any() else mixing(len(strata))


@lru_cache(maxsize=1)
def _within(codes: bytes) -> Mixing:
    strata = np.frombuffer(codes, np.int16)
    order = np.asarray(mixing(len(strata)).units)
    return _of_order(order[np.argsort(strata[order], kind="stable")])


def _of_order(order: np.ndarray) -> Mixing:
    places = np.empty_like(order)
    places[order] = np.arange(len(order), dtype=np.int32)
    return Mixing(order, places)
