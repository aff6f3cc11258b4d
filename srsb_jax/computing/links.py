"""Sums over each unit's neighbours or over each stratum's units, which round alike in every run."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Links:
    """Which value goes into which sum, in the order of the targets.

    Attributes:
        doublings: no target has more than 2**doublings links.
    """

    sources: Int[np.ndarray, " links"]
    targets: Int[np.ndarray, " links"]
    doublings: int = field(metadata={"static": True})

    @classmethod
    def of(cls, sources: np.ndarray, targets: np.ndarray) -> "Links":
        order = np.argsort(targets, kind="stable")
        most = int(np.bincount(targets).max())
        return cls(sources[order], targets[order], (most - 1).bit_length())

    @classmethod
    def between(cls, neighbours: Int[np.ndarray, "pairs 2"]) -> "Links":
        """Each pair in both directions."""
        return cls.of(*np.vstack([neighbours, neighbours[:, ::-1]]).T)

    def sums(self, values: Float[Array, "sources *rest"], count: int) -> Float[Array, "count *rest"]:
        """For each of `count` targets. A scatter adds in order only on a CPU; on a GPU the order is left to chance."""

        def by_scatter(terms: Array) -> Array:
            return jax.ops.segment_sum(terms, self.targets, count, indices_are_sorted=True)

        terms = values[self.sources]
        return lax.platform_dependent(terms, cpu=by_scatter, default=lambda terms: self.by_doubling(terms, count))

    def by_doubling(self, terms: Float[Array, "links *rest"], count: int) -> Float[Array, "count *rest"]:
        """Each link adds what the one 1, 2, 4, ... places before it holds, if that has the same target.

        A target's last link then holds the whole sum.
        """
        targets = jnp.asarray(self.targets)
        for distance in (2**step for step in range(self.doublings)):
            is_same = (targets[distance:] == targets[:-distance]).reshape(-1, *(1,) * (terms.ndim - 1))
            earlier = jnp.where(is_same, terms[:-distance], 0)
            terms += jnp.pad(earlier, [(distance, 0)] + [(0, 0)] * (terms.ndim - 1))
        is_last = jnp.append(targets[1:] != targets[:-1], True)
        sums = jnp.zeros((count, *terms.shape[1:]), terms.dtype)
        return sums.at[jnp.where(is_last, targets, count)].set(terms, mode="drop")
