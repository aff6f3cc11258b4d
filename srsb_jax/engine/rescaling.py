"""From the engine's standardized values to those that a design needs to see."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from srsb_jax.computing.arrays import Tensor
from srsb_jax.design.variables import View
from srsb_jax.errors import InputError
from srsb_jax.populations.source import Scales

_ONE = np.ones(())
_MOST_DIGITS = 15  # before or after the point


class Rescaling(NamedTuple):
    """A gain and an offset put back as much of the scale and the level as the design's `View` asks for."""

    gain: Float[Tensor, ""]
    offsets: Float[Tensor, " periods"]
    covariate_gains: Float[Tensor, "covariates 1"]
    covariate_offsets: Float[Tensor, "periods covariates 1"]
    scale: Float[Tensor, ""] = _ONE  # what the outcomes were divided by
    shows_level: Float[Tensor, ""] = _ONE

    @classmethod
    def of(cls, scales: Scales, view: View) -> "Rescaling":
        return cls(
            gain=np.asarray(scales.outcome if view.scale else 1.0),
            offsets=scales.levels[:, 0] * view.level,
            covariate_gains=scales.covariates if view.scale else np.ones_like(scales.covariates),
            covariate_offsets=scales.covariate_levels * view.level,
            scale=np.asarray(scales.outcome),
            shows_level=np.asarray(float(view.level)),
        )

    def check(self) -> None:
        """A distance squares what the design sees, and float32 must hold that."""
        gains = np.append(self.gain, self.covariate_gains)
        beyond = gains[np.abs(np.log10(gains)) > _MOST_DIGITS]
        if len(beyond) and jax.dtypes.canonicalize_dtype(float) == np.float32:
            raise InputError(
                f"The design must see the data in their own scale, about {beyond[0]:.0e}, which is beyond float32. "
                "Multiply them by one constant that brings them nearer to 1."
            )

    def history(self, values: Float[Array, "paths periods units"]) -> tuple[Array, Array]:
        """Outcomes in their own units, as standardized, and as the design sees them."""
        means = values.mean(-1, keepdims=True)
        standardized = (values - means) / self.scale
        return standardized, standardized * self.gain + means * self.shows_level

    def outcomes(self, standardized: Array, period: Array) -> Array:
        return standardized * self.gain + self.offsets[period]

    def covariates(self, standardized: Array, period: Array) -> Array:
        return standardized * self.covariate_gains + self.covariate_offsets[period]
