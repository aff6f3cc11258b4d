"""From the groups' totals to one period estimate for each draw, in float64.

In each period, strata are weighed by the units that count in them. The periods of a draw are averaged, and the
comparisons of a draw's lags are added up. Under phases, a draw weighs by its shares. A ratio is
total over total in each arm, linearized.

The totals may be NumPy's arrays, as for one experiment, or JAX's, as for a chunk of replications on a device.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from srsb_jax.computing.arrays import TINY, Tensor, namespace, static_field
from srsb_jax.estimators.totals import Totals
from srsb_jax.estimators.variance import average


class Series(NamedTuple):
    """Arrays `(arms - 1, paths, draws)`, with NaN where a group is empty.

    Attributes:
        estimates: the period estimates, the paper's tau-hat.
        control: the outcome's mean without treatment.
        second: the effect on a second series, such as a ratio's denominator.
        numerator: the effect on a ratio's numerator.
        weights: under phases, each draw's. The other arrays are `weighted` by them already.
    """

    estimates: np.ndarray
    control: np.ndarray
    second: np.ndarray | None = None
    numerator: np.ndarray | None = None
    weights: np.ndarray | None = None


class _Comparison(NamedTuple):
    """An arm against control. The arrays are `(series, exposures, paths, periods)`, with NaN where a group is empty."""

    effect: np.ndarray
    control: np.ndarray
    overall: np.ndarray | None  # the mean of all arms, which an estimand with lags needs


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Contrasts:
    """All that the comparison of the groups needs, beside their totals.

    Attributes:
        lead, lags, span, measured: the estimand's.
        draws: how many have a period estimate.
        of_numerator: of a ratio, estimate the effect on the numerator.
        scales: what the outcomes and the second series were divided by.
        level: what was taken out of every outcome.
        above_control: what was also taken out of each arm's, if anything.
        stratum_sizes: the units that count.
        fixed_size: what the paper's fixed weights divide a group's total by; `None` for group means.
        reference: a ratio's; `None` without one.
        precisions: the estimand's, for each draw.
    """

    lead: int = static_field()
    lags: int = static_field()
    span: int = static_field()
    draws: int = static_field()
    of_numerator: bool = static_field()
    measured: Bool[np.ndarray, " periods"]
    scales: Float[np.ndarray, " 2"]
    level: Float[np.ndarray, " periods"]
    above_control: Float[np.ndarray, "arms periods"] | None
    stratum_sizes: Float[np.ndarray, "strata #periods"]
    fixed_size: Float[np.ndarray, " *periods"] | None
    reference: Float[np.ndarray, ""] | None
    precisions: Float[np.ndarray, "arms-1 draws"] | None = None

    def series(self, totals: Totals) -> Series:
        xp = namespace(totals.sums)
        totals = self._restored(totals)
        arms = totals.counts.shape[1]
        by_arm = [self._by_draw(self._compare(totals, arm), arm) for arm in range(1, arms)]
        effects, control = (xp.stack([each[part] for each in by_arm], axis=1) for part in range(2))
        weights = None if self.precisions is None else xp.stack([each[2] for each in by_arm])
        if self.reference is None:
            return Series(effects[0], control[0], effects[1] if len(effects) > 1 else None, None, weights)

        numerator = effects[0] + self.reference * effects[1]
        if self.of_numerator:
            return Series(numerator, control[0] + self.reference * control[1], effects[1], numerator, weights)
        untreated = _linearized_ratio(*control)
        treated = _linearized_ratio(*(control + effects))
        return Series(treated - untreated, untreated + self.reference, effects[1], numerator, weights)

    def _restored(self, totals: Totals) -> Totals:
        """In the data's own scale, less the control's level, and with `(paths, periods)` as the last axes.

        Loops then run along the long axes.
        """
        xp = namespace(totals.sums)

        def long_axes_last(part: Tensor) -> Tensor:
            return xp.moveaxis(part, (0, 1), (-2, -1)).copy().astype(np.float64)

        sums, counts, predicted = jax.tree.map(long_axes_last, tuple(totals[:3]))
        sums = sums * self.scales[: len(sums), None, None, None, None, None]
        if self.above_control is not None:
            sums = _added_to_outcomes(sums, counts * self.above_control[:, None, None])
        return Totals(sums, counts, None if predicted is None else predicted * self.scales[0])

    def _compare(self, totals: Totals, arm: int) -> _Comparison:
        """In each period in which some stratum has units in both groups."""
        sums, counts, predicted, _ = totals
        xp = namespace(sums)
        has_both = (counts[:, 0] > 0) & (counts[:, arm] > 0)  # (exposures, strata, paths, periods)
        weighting = Weighting.of(self.stratum_sizes, has_both, self.measured)
        level = self.level if predicted is None else self.level + predicted

        def with_level(means: Tensor) -> np.ndarray:
            return weighting.mean(_added_to_outcomes(means, level))

        control = sums[:, :, 0] / xp.maximum(counts[:, 0], 1)
        if self.fixed_size is None:
            effect = weighting.mean(sums[:, :, arm] / xp.maximum(counts[:, arm], 1) - control)
        else:  # (total of the treated - total of the controls) / (N * a unit's chance to be in a group)
            difference = sums[:, :, 1, 0] - sums[:, :, 0, 0]
            effect = _added_to_outcomes(difference, (counts[:, 1, 0] - counts[:, 0, 0]) * self.level) / self.fixed_size
        overall = with_level(sums.sum(2) / xp.maximum(counts.sum(1), 1)) if self.lags else None
        return _Comparison(effect, with_level(control), overall)

    def _by_draw(self, comparison: _Comparison, arm: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The effect and the level without treatment, `(series, paths, draws)`; and any weights that they have."""
        xp = namespace(comparison.effect)

        def by_lag(values: np.ndarray) -> np.ndarray:
            """`(lags, ..., draws)`: at each lag, the periods of the draw that lies so many later."""
            firsts = range(self.lead, self.lead + 1 + self.lags)
            return xp.stack([values[..., lag, :, first : first + self.draws] for lag, first in enumerate(firsts)])

        sizes = None
        if self.span > 1:
            comparison, sizes = self._by_span(comparison)
        effect = by_lag(comparison.effect).sum(0)
        if comparison.overall is None:
            control = by_lag(comparison.control)[0]
        else:  # the mean of all units, less what each lag's treatments add to it
            control = by_lag(comparison.overall).mean(0) - by_lag(comparison.overall - comparison.control).sum(0)
        weights = None if sizes is None else by_lag(sizes).min(0)
        if self.precisions is not None:
            precisions = self.precisions[arm - 1]
            precisions = xp.where(xp.isfinite(effect[0]) & (precisions > 0), precisions, np.nan)
            weights = precisions if weights is None else weights * precisions
        if weights is None:
            return effect, control, None
        return weighted(effect, weights), weighted(control, weights), weights

    def _by_span(self, comparison: _Comparison) -> tuple[_Comparison, np.ndarray]:
        """Means over each draw's measured periods, and how many those are."""
        xp = namespace(comparison.effect)
        usable = xp.isfinite(comparison.effect[0]) & self.measured
        periods = len(self.measured)
        span = min(self.span, periods)

        def total(values: np.ndarray) -> np.ndarray:
            whole_spans = xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -periods % span)])
            return whole_spans.reshape(*values.shape[:-1], -1, span).sum(-1)

        sizes = total(usable.astype(np.float64))
        sizes = xp.where(sizes > 0, sizes, np.nan)
        return jax.tree.map(lambda values: total(xp.where(usable, values, 0)) / sizes, comparison), sizes


def _added_to_outcomes(by_series: Tensor, amounts: Tensor) -> np.ndarray:
    """To the first series alone."""
    return namespace(by_series).concatenate([by_series[:1] + amounts, by_series[1:]])


def weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Values whose plain mean is the weighted one: mean + (value - mean) * weight / mean weight."""
    mean_weight = average(weights)[..., None]
    mean = average(values * weights)[..., None] / mean_weight
    return mean + (values - mean) * weights / mean_weight


def unweighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The reverse of `weighted`."""
    mean = average(values)[..., None]
    return mean + (values - mean) * average(weights)[..., None] / weights


def _linearized_ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """R + (numerator - R denominator) / mean denominator, whose mean is R, the quotient of the two means."""
    size = average(denominators)[..., None]
    size = namespace(size).where(size > 0, size, np.nan)
    ratio = average(numerators)[..., None] / size
    return ratio + (numerators - ratio * denominators) / size


class Weighting(NamedTuple):
    """How the strata add up to one estimate for each period. The arrays are `(exposures, strata, paths, periods)`.

    In a small stratum, a period may leave one of the compared groups empty. Leaving the stratum out there would give it
    too little weight. So it is estimated by its mean m over the periods that have both groups, a share c of them. Its
    value x in such a period becomes m + (x - m) / c, and in the others m, which keeps its weight and its variance.

    Attributes:
        weights: they add up to 1 over the strata, or are NaN in a period without an estimate.
        has_both: whether both groups have units.
        measured: `(periods,)`; `None` if there is one stratum, which has nothing to make up for.
    """

    weights: np.ndarray
    has_both: Tensor
    measured: np.ndarray | None

    @classmethod
    def of(cls, sizes: np.ndarray, has_both: Tensor, measured: np.ndarray) -> "Weighting":
        """`sizes` is `(strata, periods or 1)`. A stratum that never has both groups gets no weight."""
        xp = namespace(has_both)
        if len(sizes) == 1:
            return cls(xp.where(has_both, 1.0, np.nan), has_both, None)
        has_both = has_both & (sizes > 0)[:, None]
        has_estimate = has_both.any(1, keepdims=True)
        is_ever_compared = (has_both & measured).any(-1, keepdims=True)
        weights = sizes[:, None] * (has_estimate & is_ever_compared)
        total = weights.sum(1, keepdims=True)
        return cls(weights / xp.where(total > 0, total, np.nan), has_both, measured)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the strata of `values[series, exposure, stratum, path, period]`."""
        if self.measured is not None:
            values = self._filled(values)
        return (values * self.weights).sum(2)

    def _filled(self, values: np.ndarray) -> np.ndarray:
        xp = namespace(values)
        wanted = xp.nan_to_num(self.weights) * self.measured
        given = wanted * self.has_both
        total_wanted, total_given = (xp.maximum(each.sum(-1, keepdims=True), TINY) for each in (wanted, given))
        mean = (values * given).sum(-1, keepdims=True) / total_given
        is_whole = (wanted == given).all(-1, keepdims=True)
        return xp.where(is_whole, values, mean + (values - mean) * self.has_both * total_wanted / total_given)
