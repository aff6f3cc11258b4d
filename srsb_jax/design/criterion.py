"""The shape of a balance criterion. Importing it does not load JAX, because a `Design` holds one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from srsb_jax.errors import InputError

if TYPE_CHECKING:
    from jaxtyping import Array, Float


@dataclass(frozen=True)
class Criterion:
    """How far apart two halves are. Subclass it as a frozen dataclass, and pass one as `Design(distance=...)`.

    A split is accepted if its distance is below the design's `threshold`. An `acceptance` is turned into a threshold in
    each period, by taking the differences to be normal, with the correlations that the variables have then.

    Attributes:
        name: what results call it.

    Example:
        >>> @dataclass(frozen=True)
        ... class Largest(srsb.Criterion):
        ...     def distance(self, differences):
        ...         return abs(differences).max()
        >>> variables = np.random.default_rng(0).normal(size=(60, 3))
        >>> bool(srsb.draw(srsb.Design(distance=Largest(), threshold=0.1), variables).distance < 0.1)
        True
    """

    name: ClassVar[str] = "a criterion of your own"

    def distance(self, differences: Float[Array, " variables"]) -> Float[Array, ""]:
        """One number, 0 or more, in JAX. Either half may be treated, so the larger of the two ways round counts.

        Args:
            differences: for each variable x, (mean of x in one half - mean in the other) / `x.std()`, within the block.
                It is 0 for a variable that does not vary.
        """
        raise InputError(f"{type(self).__name__} must define distance(self, differences).")
