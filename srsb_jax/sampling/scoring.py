"""Distances of a whole batch of packed candidates."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from srsb_jax.sampling.candidates import Packed

Loadings = Float[Array, "lanes variables units"]
Sums = Float[Array, "variables lanes batch"]


def distances(candidates: Packed, loadings: Loadings, *, by_product: bool) -> Float[Array, "lanes batch"]:
    """The squared norm of the loadings summed over each candidate's units. `loadings` fills whole words."""
    if not loadings.shape[1]:
        return jnp.zeros(candidates.shape[1:], loadings.dtype)
    sums = (_sum_by_product if by_product else _sum_by_masks)(candidates, loadings)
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

    by_word = loadings.reshape(lanes, variables, -1, 32)

    def add_word(index: Array, total: Sums) -> Sums:
        word, values = (
            lax.dynamic_index_in_dim(x, index, axis, False, allow_negative_indices=False)
            for x, axis in ((candidates, 0), (by_word, 2))
        )
        # Four running sums, because a single one would wait on the latency of each add.
        parts = [total, *[jnp.zeros_like(total)] * 3]
        for bit in range(32):
            part = parts[bit % 4]
            parts[bit % 4] = jnp.where(word & np.uint32(1 << bit) != 0, part + values[..., bit].T[..., None], part)
        return (parts[0] + parts[1]) + (parts[2] + parts[3])

    return lax.fori_loop(0, len(candidates), add_word, jnp.zeros((variables, *candidates.shape[1:]), loadings.dtype))
