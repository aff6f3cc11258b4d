"""Distances of a whole batch of packed candidates."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srsb_jax.sampling.candidates import Packed
from srsb_jax.sampling.fusion import computed_once, sum_rows

Table = Float[Array, "problems variables words 32"]

# A word whose one set bit is bit 23 + k reads, as a float32, as 2 ** (2 ** k - 127). These are the reciprocals.
_UNDO = np.tile(2.0 ** (127 - 2 ** np.arange(8)), 4)


def tabulate(loadings: Float[Array, "problems variables units"], *, by_product: bool) -> Table:
    """The loadings as `distances` reads them. None may reach 4 in size; whitened ones stay below 2.2."""
    problems, variables, units = loadings.shape
    # No candidate holds the units that fill the last word, so any values will do, and padding with zeros is slower.
    filled = jnp.concatenate([loadings, loadings[..., :1].repeat(-units % 32, axis=-1)], axis=-1)
    table = filled.reshape(problems, variables, filled.shape[-1] // 32, 32)
    return table if by_product else table * _UNDO.astype(table.dtype)


def distances(candidates: Packed, table: Table, *, by_product: bool) -> Float[Array, "lanes batch"]:
    """The squared norm of the loadings summed over each candidate's units."""
    return (_by_product if by_product else _by_masks)(candidates, table)


def _by_product(candidates: Packed, table: Table) -> Array:
    """Unpack and multiply: best on accelerators, and on a CPU with many variables."""
    _, lanes, batch = candidates.shape
    bits = (candidates.transpose(1, 0, 2)[:, :, None] >> jnp.arange(32, dtype=jnp.uint32)[:, None]) & 1
    matrix = bits.reshape(lanes, -1, batch).astype(table.dtype)
    return jnp.square(jnp.matmul(table.reshape(*table.shape[:2], -1), matrix, precision="highest")).sum(1)


def _by_masks(candidates: Packed, table: Table) -> Array:
    """One mask for each unit and one multiply-add for each variable, with nothing unpacked.

    A byte is shifted to where a float keeps its exponent. Each of its bits is then a power of two, so the product
    with the tabulated loading is exactly the loading, or zero.
    """
    bytes_ = (candidates << 23, candidates << 15, candidates << 7, candidates >> 1)
    powers = [(byte & np.uint32(1 << bit)).view(jnp.float32) for byte in bytes_ for bit in range(23, 31)]

    def by_word(loadings: Float[Array, "words lanes 32"]) -> Array:
        terms = [power * loadings[..., bit, None] for bit, power in enumerate(powers)]
        # Four running sums, because a single one would wait on the latency of each add.
        parts = [sum(terms[first + 4 :: 4], terms[first]) for first in range(4)]
        return (parts[0] + parts[1]) + (parts[2] + parts[3])

    sums = computed_once(*map(by_word, computed_once(*table.transpose(1, 2, 0, 3))))
    return jnp.stack([jnp.square(sum_rows(words)) for words in sums]).sum(0)
