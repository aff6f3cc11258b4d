"""The host's part of every estimate: from the groups' totals to one period estimate for each draw, in float64.

Wald and randomization inference, `simulate` and `plan` all work on those period estimates. In each period, strata are
weighed by the units that count in them. The periods of a hold are averaged, and the comparisons of a draw's lags are
added up. A ratio is total over total in each arm, linearized.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from srsb_jax.aliases import Tree
from srsb_jax.design.forecast_fit import Basis
from srsb_jax.design.strata import Strata
from srsb_jax.errors import InputError
from srsb_jax.estimators.adjustment import Prior, prior_from
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.forecast_adjustment import Forecaster
from srsb_jax.estimators.plugin import PluginVariances
from srsb_jax.estimators.recording import Recorder, Trace
from srsb_jax.estimators.totals import GroupTotals, Tables, Totals
from srsb_jax.estimators.variance import StandardError, Variance, average
from srsb_jax.estimators.weighting import Weighting
from srsb_jax.ratios import Ratio
from srsb_jax.tracing import pinned


class Series(NamedTuple):
    """Arrays `(arms - 1, paths, draws)`, with NaN where a group is empty.

    Attributes:
        estimates: the period estimates, the paper's tau-hat.
        control: the outcome's mean without treatment.
        second: the effect on a second series, such as a ratio's denominator.
        numerator: the effect on a ratio's numerator.
    """

    estimates: np.ndarray
    control: np.ndarray
    second: np.ndarray | None = None
    numerator: np.ndarray | None = None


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


class _Comparison(NamedTuple):
    """An arm against control. The arrays are `(series, exposures, paths, periods)`, with NaN where a group is empty."""

    effect: np.ndarray
    control: np.ndarray
    overall: np.ndarray | None  # the mean of all arms, which an estimand with lags needs


@dataclass(frozen=True, eq=False)
class Estimator:
    """An estimand for given data, with its variance and the `level` of its intervals."""

    estimand: Estimand
    method: Method
    data: Data
    variance: Variance
    level: float
    is_papers: bool  # two equal arms, redrawn in every period, without strata, a ratio or a carryover above 1

    @property
    def periods(self) -> int:
        return len(self.data.levels)

    @property
    def divisor(self) -> float:
        """The outcome's units over the effect's."""
        return 1.0 if self.method.of_numerator else self._second_scale

    @property
    def _second_scale(self) -> float:
        """What the device's second series is divided by."""
        return 1.0 if self.data.ratio is None else float(self.data.ratio.denominators.mean())

    @property
    def is_fixed_by_one_effect(self) -> bool:
        return self.estimand.is_fixed_by_one_effect and self.data.arms == 2 and self.data.ratio is None

    def sharp_null(self, effect: ArrayLike) -> np.ndarray:
        """As the estimand's, once it is clear that these data allow it."""
        effects = self.estimand.sharp_null(effect)
        if effects.any() and (self.data.arms > 2 or self.data.ratio is not None):
            raise InputError("With several arms or a ratio, that effect does not fix every outcome. Test effect=0.")
        return effects

    def recorder(self, history: np.ndarray) -> tuple[Recorder, Tree]:
        """What records the totals, and its data from standardized `history[period, unit]`."""
        estimand = self.estimand
        strata = self.data.strata
        # A prediction must be older than the earliest draw that its period is compared by.
        age = (1 + estimand.memory) * estimand.hold if self.method.adjust else 0
        draws = [jax.ShapeDtypeStruct((self.data.units,), np.int32)] * (1 + estimand.memory)
        prior, forecaster = self._predictors(history, age)
        recorder = GroupTotals(
            exposures=pinned(estimand, (draws,), "estimand's exposures"),
            memory=estimand.memory,
            lags=estimand.lags,
            hold=estimand.hold,
            of_residuals=estimand.exposed_to_own_arm,
            arms=self.data.arms,
            strata=1 if strata is None else len(strata.names),
            age=age,
            is_papers=self.is_papers and self.method.adjust,
            queue=0 if forecaster is None else len(forecaster.history),
        )
        return recorder, Tables(None if strata is None else strata.members, self.second_series(), prior, forecaster)

    def _predictors(self, history: np.ndarray, age: int) -> tuple[Prior | None, Forecaster | None]:
        """After a forecast, the regression on earlier periods has only the covariates left to take out."""
        if not age:
            return None, None
        if self.data.forecast is None:
            return prior_from(history, age, self.method.fixed_effects), None
        forecaster = Forecaster.of(self.data.forecast, history, self.periods, age)
        if not self.data.covariates:
            return None, forecaster
        return Prior(np.zeros((age, self.data.units)), np.zeros(())), forecaster

    def second_series(self) -> np.ndarray | None:
        """A ratio's denominators as the device adds them up, `(periods, arms or 1, units)`."""
        if self.data.ratio is None:
            return None
        return np.asarray(self.data.ratio.denominators.transpose(1, 2, 0) / self._second_scale)

    def series(self, totals: Totals, stratum: int | None = None) -> Series:
        """Over all strata, or within the one of this code."""
        totals = self._restored(totals)
        by_arm = [self._by_draw(self._compare(totals, arm, stratum)) for arm in range(1, self.data.arms)]
        effects, control = (np.stack(parts, axis=1) for parts in zip(*by_arm, strict=True))
        if self.data.ratio is None:
            return Series(effects[0], control[0], effects[1] if len(effects) > 1 else None)

        reference = self.data.ratio.reference
        numerator = effects[0] + reference * effects[1]
        if self.method.of_numerator:
            return Series(numerator, control[0] + reference * control[1], effects[1], numerator)
        untreated = _linearized_ratio(*control)
        treated = _linearized_ratio(*(control + effects))
        return Series(treated - untreated, untreated + reference, effects[1], numerator)

    def standard_error(self, estimates: np.ndarray, trace: Trace) -> StandardError:
        """Of the mean of `estimates[path, draw]`, by the chosen variance."""
        plugin = trace.get(PluginVariances())
        if plugin is not None:
            plugin = plugin.astype(np.float64) * self.data.scale**2
        return self.variance(estimates, self.estimand.dependent, plugin)

    def _restored(self, totals: Totals) -> Totals:
        """In the data's own scale, less the control's level, and with `(paths, periods)` as the last axes.

        NumPy's loops then run along the long axes.
        """

        def long_axes_last(part: ArrayLike) -> np.ndarray:
            return np.ascontiguousarray(np.moveaxis(np.asarray(part), (0, 1), (-2, -1)), np.float64)

        sums, counts, predicted = jax.tree.map(long_axes_last, tuple(totals[:3]))
        sums = sums * np.array([self.data.scale, self._second_scale])[: len(sums), None, None, None, None, None]
        if self.estimand.exposed_to_own_arm:
            levels = self.data.levels
            above_control = (levels - levels[:, :1]).T[np.minimum(np.arange(self.data.arms), levels.shape[1] - 1)]
            sums[0] += counts * above_control[:, None, None]
        return Totals(sums, counts, None if predicted is None else predicted * self.data.scale)

    def strata_left_out(self, totals: Totals) -> np.ndarray:
        """`(paths, strata)`: those that have units, but for some arm never a period with both groups."""
        counts = np.moveaxis(np.asarray(totals.counts), (0, 1), (-2, -1))
        measured = self.estimand.measured(self.periods)
        has_both = (counts[:, :1] > 0) & (counts[:, 1:] > 0) & measured
        has_units = (self._stratum_sizes(None) * measured).any(-1)
        return np.asarray(~has_both.any(-1).all((0, 1)) & has_units[:, None]).T

    def _compare(self, totals: Totals, arm: int, stratum: int | None) -> _Comparison:
        """In each period in which some stratum has units in both groups."""
        sums = np.asarray(totals.sums)
        counts = np.asarray(totals.counts)
        has_both = (counts[:, 0] > 0) & (counts[:, arm] > 0)  # (exposures, strata, paths, periods)
        weighting = Weighting.of(self._stratum_sizes(stratum), has_both, self.estimand.measured(self.periods))
        level = self.data.levels[:, 0]
        if totals.predicted is not None:
            level = level + totals.predicted

        def with_level(means: np.ndarray) -> np.ndarray:
            means[0] += level
            return weighting.mean(means)

        control = sums[:, :, 0] / np.maximum(counts[:, 0], 1)
        if self.method.weights == "fixed":
            effect = self._by_fixed_weights(sums[:, :, :, 0], counts[:, :, 0])
        else:
            effect = weighting.mean(sums[:, :, arm] / np.maximum(counts[:, arm], 1) - control)
        overall = with_level(sums.sum(2) / np.maximum(counts.sum(1), 1)) if self.estimand.lags else None
        return _Comparison(effect, with_level(control), overall)

    def _stratum_sizes(self, only: int | None) -> np.ndarray:
        """`(strata, periods or 1)`."""
        sizes = self.data.present
        if sizes is None:
            sizes = np.ones((1, 1)) if self.data.strata is None else np.bincount(self.data.strata.codes)[:, None]
        return sizes if only is None else sizes * (np.arange(len(sizes)) == only)[:, None]

    def _by_fixed_weights(self, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """(total of the treated - total of the controls) / (N * a unit's chance to be in a group)."""
        difference = sums[:, :, 1] - sums[:, :, 0]
        difference[0] += (counts[:, 1] - counts[:, 0]) * self.data.levels[:, 0]
        present = self.data.units if self.data.present is None else self.data.present[0]
        return difference / (np.where(present, present, np.nan) * (self.estimand.chance or np.nan))

    def _by_draw(self, comparison: _Comparison) -> tuple[np.ndarray, np.ndarray]:
        """The effect and the level without treatment, `(series, paths, draws)`."""
        estimand = self.estimand
        count = len(estimand.places(self.periods))

        def by_lag(values: np.ndarray) -> np.ndarray:
            """`(lags, ..., draws)`: at each lag, the hold that lies so many after the draw."""
            firsts = estimand.lead + np.arange(1 + estimand.lags)
            return np.stack([values[..., lag, :, first : first + count] for lag, first in enumerate(firsts)])

        sizes = None
        if estimand.hold > 1:
            comparison, sizes = self._by_hold(comparison)
        effect = by_lag(comparison.effect).sum(0)
        if comparison.overall is None:
            control = by_lag(comparison.control)[0]
        else:  # the mean of all units, less what each lag's treatments add to it
            control = by_lag(comparison.overall).mean(0) - by_lag(comparison.overall - comparison.control).sum(0)
        if sizes is None:
            return effect, control
        weights = by_lag(sizes).min(0)
        return _weighted(effect, weights), _weighted(control, weights)

    def _by_hold(self, comparison: _Comparison) -> tuple[_Comparison, np.ndarray]:
        """Means over each hold's measured periods, and how many those are."""
        usable = np.isfinite(comparison.effect[0]) & self.estimand.measured(self.periods)
        starts = np.arange(0, self.periods, self.estimand.hold)
        sizes = np.add.reduceat(usable.astype(float), starts, axis=-1)
        sizes[sizes == 0] = np.nan

        def mean(values: np.ndarray) -> np.ndarray:
            return np.add.reduceat(np.where(usable, values, 0), starts, axis=-1) / sizes

        return jax.tree.map(mean, comparison), sizes


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Values whose plain mean is the weighted one: mean + (value - mean) * weight / mean weight."""
    mean_weight = average(weights)[..., None]
    mean = average(values * weights)[..., None] / mean_weight
    return mean + (values - mean) * weights / mean_weight


def _linearized_ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """R + (numerator - R denominator) / mean denominator, whose mean is R, the quotient of the two means."""
    size = average(denominators)[..., None]
    size = np.where(size > 0, size, np.nan)
    ratio = average(numerators)[..., None] / size
    return ratio + (numerators - ratio * denominators) / size
