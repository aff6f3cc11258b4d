"""How the samplers cut up their work. A CPU wants steps that stay in its cache, an accelerator few and large ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

MASSIVE_UNITS = 2**15


class Shape(NamedTuple):
    lanes: int  # rows at once
    stretch: int  # candidates drawn at once; a multiple of the batch
    batch: int  # candidates in one product
    tile: int  # problems in one product
    segment: int  # units in one product; a multiple of 32


def search_shape(rows: int, width: int, variables: int, units: int, group: int, accelerator: bool) -> Shape:
    """On a CPU a product's shape, and so its rounding, does not depend on how many paths run at once."""
    segment = _segment(accelerator)
    if not variables:  # the first complete candidate wins
        return Shape(rows, 8 if accelerator and group > 1 else 2, 1, 1, segment)
    if accelerator:
        batch = min(512, max(32, power_of_two(64 * width // variables), 1))
        return Shape(rows, 2 * batch, batch, -(-width // 2), segment)
    if units >= MASSIVE_UNITS:
        return Shape(1, 128, 64, min(group, 8), segment)
    tile = min(group, power_of_two(max(8, (64 if 100 <= units < 500 else 128) // variables)))
    if rows * width <= 2:
        lanes = 1
    else:
        lanes = max(1, min(16, 64 // group, 2**14 // units))
    return Shape(lanes, 512 if group >= 64 else 256 if group > 1 else 128, 64, tile, segment)


def in_segments(loadings: Float[Array, "*problems units"], accelerator: bool) -> Float[Array, "*problems padded"]:
    """Padded to whole segments, if there is more than one."""
    units = loadings.shape[-1]
    segment = _segment(accelerator)
    if units > segment:
        return jnp.pad(loadings, [(0, 0)] * (loadings.ndim - 1) + [(0, -units % segment)])
    return loadings


def piece_size(paths: int, variables: int, units: int, accelerator: bool) -> int:
    """How many paths' variables are ordered and whitened at once."""
    size = units * max(1, variables)
    if accelerator or size <= 2**12:
        return paths
    return max(2, 2**16 // size)


def swap_lanes(rows: int, accelerator: bool) -> int:
    return rows if accelerator else min(rows, 32)


def power_of_two(at_most: int) -> int:
    return 1 << (max(1, at_most).bit_length() - 1)


def _segment(accelerator: bool) -> int:
    return 2**14 if accelerator else 2**11
