"""An estimand for given data: what the scan must add up, and how those totals are compared.

Wald and randomization inference, `simulate` and `plan` all work on the period estimates that come of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from srsb_jax.aliases import Tree
from srsb_jax.computing.tracing import pinned
from srsb_jax.data.ratios import Ratio
from srsb_jax.data.units import Strata
from srsb_jax.design.forecast_fit import Basis
from srsb_jax.errors import InputError
from srsb_jax.estimators.adjustment import Forecaster, Prior, prior_from
from srsb_jax.estimators.contrasts import Contrasts
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.estimators.plugin import PluginVariances
from srsb_jax.estimators.recording import Recorder, Trace
from srsb_jax.estimators.totals import GroupTotals, Tables, Totals
from srsb_jax.estimators.variance import StandardError, Variance


class Method(NamedTuple):
    """How the groups are compared.

    Attributes:
        weights: `"means"` for group means, or `"fixed"` for the paper's 2 / N and 4 / N.
        adjust: subtract a prediction first.
        fixed_effects: the prediction also uses each unit's mean so far.
        of_numerator: of a ratio, estimate the effect on the numerator.
    """

    weights: str = "means"
    adjust: bool = False
    fixed_effects: bool = False
    of_numerator: bool = False


class Data(NamedTuple):
    """What an estimator knows of the data, beside the totals.

    Attributes:
        units, arms: how many there are.
        scale: what the device's outcomes were divided by.
        levels: `(periods, arms or fewer)`, what was taken out of the outcomes of an arm that is kept for good.
        neighbours: `(links, 2)`, if they are known.
        is_sampled: whether each path has a population of its own.
        present: `(strata, periods)`, how many units count in each, if not all.
        forecast: the design's, which an adjustment subtracts.
        covariates: how many there are.
        is_weighted: whether the units' chances differ.
    """

    units: int
    arms: int
    scale: float
    levels: np.ndarray
    strata: Strata | None
    ratio: Ratio | None
    neighbours: np.ndarray | None = None
    is_sampled: bool = False
    present: np.ndarray | None = None
    forecast: Basis | None = None
    covariates: int = 0
    is_weighted: bool = False


@dataclass(frozen=True, eq=False)
class Estimator:
    """An estimand for given data, with its variance and the `hypothesis` that it is to judge."""

    estimand: Estimand
    method: Method
    data: Data
    variance: Variance
    hypothesis: Hypothesis
    is_papers: bool  # two equal arms, redrawn in every period, without strata, a ratio or a carryover above 1

    @property
    def periods(self) -> int:
        return len(self.data.levels)

    @property
    def hypothesis_of_each_arm(self) -> Hypothesis:
        return self.hypothesis.shared_among(self.data.arms - 1)

    @property
    def divisor(self) -> float:
        """The outcome's units over the effect's."""
        return 1.0 if self.method.of_numerator else self._second_scale

    @property
    def tolerance(self) -> float:
        """Two estimates that differ by less than this are tied."""
        in_float32 = (1e-4 if self.method.adjust else 2e-6) * self.data.scale
        in_float64 = 1e-15 * np.abs(self.data.levels).max()
        return float((in_float32 + in_float64) / self.divisor)

    @property
    def _second_scale(self) -> float:
        """What the device's second series is divided by."""
        return 1.0 if self.data.ratio is None else float(self.data.ratio.denominators.mean())

    @property
    def _sums_residuals(self) -> bool:
        """Whether each arm's level stays on the host."""
        return self.estimand.exposed_to_own_arm and not self.data.is_weighted

    @property
    def is_fixed_by_one_effect(self) -> bool:
        return self.estimand.is_fixed_by_one_effect and self.data.arms == 2 and self.data.ratio is None

    def sharp_null(self, effect: ArrayLike) -> np.ndarray:
        """As the estimand's, once it is clear that these data allow it."""
        effects = self.estimand.sharp_null(effect)
        if effects.any() and (self.data.arms > 2 or self.data.ratio is not None):
            raise InputError("With several arms or a ratio, that effect does not fix every outcome. Test effect=0.")
        return effects

    def recorder(self, history: Callable[[], np.ndarray]) -> tuple[Recorder, Tree]:
        """What records the totals, and its data. `history` gives the standardized `(periods, units)`, if needed."""
        estimand = self.estimand
        strata = self.data.strata
        age = self._age_of_inputs if self.method.adjust else 0
        draws = [jax.ShapeDtypeStruct((self.data.units,), np.int32)] * (1 + estimand.memory)
        prior, forecaster = self._predictors(history(), age) if age else (None, None)
        recorder = GroupTotals(
            exposures=pinned(estimand, (draws,), "estimand's exposures"),
            memory=estimand.memory,
            lags=estimand.lags,
            rhythm=estimand.rhythm,
            of_residuals=self._sums_residuals,
            arms=self.data.arms,
            strata=1 if strata is None else len(strata.names),
            age=age,
            is_papers=self.is_papers and self.method.adjust,
            queue=0 if forecaster is None else len(forecaster.history),
            is_weighted=self.data.is_weighted,
        )
        return recorder, Tables.of(strata, self.second_series(), prior, forecaster)

    @property
    def _age_of_inputs(self) -> int:
        """A prediction must be older than the earliest draw that its period is compared by.

        Under crossovers, all of a draw's periods are predicted at the draw, and the age is that in the first.
        """
        estimand = self.estimand
        if estimand.crossovers:
            return 1 + estimand.memory * estimand.rhythm.span
        return (1 + estimand.memory) * estimand.hold

    def _predictors(self, history: np.ndarray, age: int) -> tuple[Prior | None, Forecaster | None]:
        """After a forecast, the regression on earlier periods has only the covariates left to take out."""
        if self.data.forecast is None:
            return prior_from(history, age, self.method.fixed_effects), None
        span = self.estimand.rhythm.span if self.estimand.crossovers else 1
        forecaster = Forecaster.of(self.data.forecast, history, self.periods, age, span)
        if not self.data.covariates:
            return None, forecaster
        return Prior(np.zeros((age, self.data.units)), np.zeros(())), forecaster

    def second_series(self) -> np.ndarray | None:
        """A ratio's denominators as the device adds them up, `(periods, arms or 1, units)`."""
        if self.data.ratio is None:
            return None
        return np.asarray(self.data.ratio.denominators.transpose(1, 2, 0) / self._second_scale)

    def contrasts(self, stratum: int | None = None) -> Contrasts:
        """Over all strata, or within the one of this code."""
        estimand = self.estimand
        data = self.data
        above_control = None
        if self._sums_residuals:
            own_column = np.minimum(np.arange(data.arms), data.levels.shape[1] - 1)
            above_control = (data.levels - data.levels[:, :1]).T[own_column]
        fixed_size = None
        if self.method.weights == "fixed":
            present = data.units if data.present is None else data.present[0]
            fixed_size = np.asarray(np.where(present, present, np.nan) * (estimand.chance or np.nan))
        precisions = estimand.precisions(self.periods)
        return Contrasts(
            precisions=None if precisions is None else precisions[:, estimand.places(self.periods)],
            lead=estimand.lead,
            lags=estimand.lags,
            span=estimand.rhythm.span,
            draws=len(estimand.places(self.periods)),
            of_numerator=self.method.of_numerator,
            measured=estimand.measured(self.periods),
            scales=np.array([data.scale, self._second_scale]),
            level=data.levels[:, 0],
            above_control=above_control,
            stratum_sizes=self._stratum_sizes(stratum),
            fixed_size=fixed_size,
            reference=None if data.ratio is None else np.asarray(data.ratio.reference, float),
        )

    def standard_error(self, estimates: np.ndarray, trace: Trace) -> StandardError:
        """Of the mean of `estimates[path, draw]`, by the chosen variance."""
        plugin = trace.get(PluginVariances())
        if plugin is not None:
            plugin = plugin.astype(np.float64) * self.data.scale**2
        return self.variance(estimates, self.estimand.dependent, plugin)

    def strata_left_out(self, totals: Totals) -> np.ndarray:
        """`(paths, strata)`: those that have units, but for some arm never a period with both groups."""
        counts = np.moveaxis(np.asarray(totals.counts), (0, 1), (-2, -1))
        measured = self.estimand.measured(self.periods)
        has_both = (counts[:, :1] > 0) & (counts[:, 1:] > 0) & measured
        has_units = (self._stratum_sizes(None) * measured).any(-1)
        return np.asarray(~has_both.any(-1).all((0, 1)) & has_units[:, None]).T

    def _stratum_sizes(self, only: int | None) -> np.ndarray:
        """`(strata, periods or 1)`."""
        sizes = self.data.present
        if sizes is None:
            sizes = np.ones((1, 1)) if self.data.strata is None else np.bincount(self.data.strata.codes)[:, None]
        return sizes if only is None else sizes * (np.arange(len(sizes)) == only)[:, None]
