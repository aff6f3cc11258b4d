"""What a sampler needs of a base design."""

from typing import Protocol

from jaxtyping import Array, Bool, Float, Int, UInt32


class Pool(Protocol):
    """Numbered candidates of a base design, as packed bits.

    Making a candidate takes a fixed number of steps, which is sometimes too few. Such a candidate is *incomplete*: it
    is passed over, and is no draw. The complete ones are independent and exactly uniform.
    """

    @property
    def units(self) -> int:
        """The most units that a candidate can split."""

    @property
    def planes(self) -> int:
        """How many bits a candidate has for each unit."""

    @property
    def separable(self) -> bool:
        """Whether any run of its words can be scored by itself."""

    def contrasts(self, bits: Float[Array, "lanes bits batch"], units: int) -> Float[Array, "lanes units columns"]:
        """A batch of columns for each plane. A distance is the sum of the loadings' squared products with them."""

    def __call__(
        self, keys: UInt32[Array, "count 2"], numbers: UInt32[Array, " count"], sizes: Int[Array, " count"]
    ) -> tuple[UInt32[Array, "count words"], Bool[Array, " count"]]:
        """The candidates with these numbers under these keys, among the first `sizes` units; and which are complete."""
