"""Distances of a whole batch of packed candidates."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from srsb_jax.sampling.candidates import Packed

Loadings = Float[Array, "lanes variables units"]
Sums = Float[Array, "variables lanes batch"]


def distances(candidates: Packed, loadings: Loadings, *, by_product: bool) -> Float[Array, "lanes batch"]:
    """The squared norm of the loadings summed over each candidate's units."""
    _, variables, units = loadings.shape
    if not variables:
        return jnp.zeros(candidates.shape[1:], loadings.dtype)
    padded = jnp.pad(loadings, ((0, 0), (0, 0), (0, 32 * len(candidates) - units)))
    sums = (_sum_by_product if by_product else _sum_by_masks)(candidates, padded)
    return jnp.square(sums).sum(0)


def _sum_by_product(candidates: Packed, loadings: Loadings) -> Sums:
    """Unpack and multiply: best on accelerators, and on a CPU with many variables."""
    _, lanes, batch = candidates.shape
    bits = (candidates.transpose(1, 0, 2)[:, :, None] >> jnp.arange(32, dtype=jnp.uint32)[:, None]) & 1
    matrix = bits.reshape(lanes, -1, batch).astype(loadings.dtype)
    return jnp.matmul(loadings, matrix, precision="highest").transpose(1, 0, 2)


def _sum_by_masks(candidates: Packed, loadings: Loadings) -> Sums:
    """One masked vector add for each unit and variable, with nothing unpacked."""
    lanes, variables, _ = loadings.shape

    def add_word(total: Sums, inputs: tuple[Array, Array]) -> tuple[Sums, None]:
        word, values = inputs
        # Four running sums, because a single one would wait on the latency of each add.
        parts = [total, *[jnp.zeros_like(total)] * 3]
        for bit in range(32):
            part = parts[bit % 4]
            parts[bit % 4] = jnp.where(word & np.uint32(1 << bit) != 0, part + values[bit, :, :, None], part)
        return (parts[0] + parts[1]) + (parts[2] + parts[3]), None

    by_word = loadings.reshape(lanes, variables, -1, 32).transpose(2, 3, 1, 0)
    start = jnp.zeros((variables, *candidates.shape[1:]), loadings.dtype)
    return lax.scan(add_word, start, (candidates, by_word))[0]
