"""The options of a Monte Carlo run, which travel together."""

from typing import NamedTuple

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.engine.layout import Compute
from srsb_jax.samplers.seeds import derived_key, seed_key


class Replications(NamedTuple):
    """How many paths are drawn, from which random numbers, and where."""

    number: int
    key: np.ndarray
    independent: bool
    compute: Compute

    @classmethod
    def checked(cls, number: int, seed: Seed, independent: bool, compute: Compute | None) -> "Replications":
        validate.one_of("value of independent", independent, (False, True))
        compute = validate.instance("compute", compute or Compute(), Compute, "Compute(...)")
        return cls(number, seed_key(seed), bool(independent), compute)

    def on_stream(self, stream: int) -> "Replications":
        """With random numbers that are independent of these, and of the other streams."""
        return self._replace(key=derived_key(self.key, stream))
