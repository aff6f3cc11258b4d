"""A low-rank model with AR(2) noise, fitted to a panel, after Arkhangelsky et al. (2021)."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads `signal` on first use, which spares most commands a second

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.data import limits
from srsb_jax.data.panel import Panel
from srsb_jax.errors import InputError
from srsb_jax.samplers.seeds import generator

BURN_IN = 200
_LARGEST_ROOT = 0.99


@dataclass(frozen=True, eq=False, repr=False)
class FactorModel:
    """Outcomes `mean + deviation * (factors + noise)`, where each unit's noise is AR(2).

    Attributes:
        mean, deviation: of the whole panel.
        factors: `(units, periods)`, the best low-rank fit to the standardized panel.
        coefficients: of the noise on its first and second lag, pooled over units.
        innovation: `(units,)` standard deviations of the noise's shocks.
    """

    mean: float
    deviation: float
    factors: np.ndarray
    coefficients: np.ndarray
    innovation: np.ndarray

    @classmethod
    def fit(cls, panel: Panel, *, rank: int = 2, pooled: bool = True) -> "FactorModel":
        """Fit the model.

        Args:
            panel: untreated outcomes.
            rank: how many factors.
            pooled: as in the paper, all units' shocks have one size; otherwise each unit keeps its own.
        """
        outcomes = validate.instance("panel", panel, Panel, "Panel(...) or read_panel(...)").outcomes
        if outcomes.shape[1] < validate.whole("rank", rank, 1) + 3:
            raise InputError(f"A factor model of rank {rank} needs at least {rank + 3} periods. Give a longer panel.")
        mean = float(outcomes.mean())
        deviation = float(outcomes.std()) or 1.0
        standard = (outcomes - mean) / deviation
        left, values, right = np.linalg.svd(standard, full_matrices=False)
        factors = (left[:, :rank] * values[:rank]) @ right[:rank]
        noise = standard - factors
        lags = np.stack([noise[:, 1:-1], noise[:, :-2]], axis=-1)
        coefficients = np.linalg.lstsq(lags.reshape(-1, 2), noise[:, 2:].ravel())[0]
        # A short panel can give an explosive fit; pull its roots inside the unit circle.
        shrink = _LARGEST_ROOT / max(_LARGEST_ROOT, np.abs(np.roots([1, *-coefficients])).max())
        coefficients = coefficients * [shrink, shrink**2]
        variances = np.square(noise[:, 2:] - lags @ coefficients).mean(1)
        innovation = np.sqrt(np.full_like(variances, variances.mean()) if pooled else variances)
        return cls(mean, deviation, factors, coefficients, innovation)

    def sample(self, periods: int | None = None, *, seed: Seed = 0, standardized: bool = False) -> np.ndarray:
        """`(units, periods)` outcomes with fresh noise.

        Args:
            periods: by default the panel's. Past its end, the factors run back and forth.
            seed: of the noise.
            standardized: leave out the panel's mean and deviation.
        """
        units, fitted = self.factors.shape
        if periods is None:
            periods = fitted
        else:
            periods = validate.whole("periods", periods, 1)
            limits.check_generated(units, periods)
        shocks = generator(seed).normal(size=(units, BURN_IN + periods)) * self.innovation[:, None]
        noise = scipy.signal.lfilter([1], [1, *-self.coefficients], shocks)[:, BURN_IN:]
        outcomes = self.factors[:, back_and_forth(fitted, periods)] + noise
        if standardized:
            return outcomes
        return self.mean + self.deviation * outcomes

    def __repr__(self) -> str:
        return f"FactorModel({len(self.factors):,} units, AR(2) coefficients {np.round(self.coefficients, 2).tolist()})"


def back_and_forth(available: int, wanted: int) -> np.ndarray:
    """Indices 0, 1, ..., available - 1, available - 2, ...: a longer series without a jump."""
    return np.pad(np.arange(available), (0, max(0, wanted - available)), mode="reflect")[:wanted]
