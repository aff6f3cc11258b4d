"""The effect by lag, and the test for carryover beyond what an analysis assumed.

Each draw's arms are compared on the outcomes of later periods. Later draws favour no unit whatever this one was, so
once the effect is over these contrasts have mean zero.

Under crossovers, only the boundaries between draws are random. So the lags count from a draw's last crossover, and the
arms are those that it left in place.
"""

from typing import NamedTuple

import numpy as np

from srsb_jax.data.labels import cycles_of
from srsb_jax.data.units import Strata, stratum_codes
from srsb_jax.estimators.trust import may_be_skewed
from srsb_jax.estimators.variance import StandardError, average, cosine_error
from srsb_jax.inference.findings import ByLag
from srsb_jax.inference.observed import Observed
from srsb_jax.simulation.imputing import skipped_periods

ALARM = 0.05
STRICTER = 5  # how many times rarer a false alarm of a trend, or of a difference between subgroups, is to be
_MOST_LAGS = 700  # a week of quarter hours
_LEAST_DRAWS = 3  # to test a lag that is not the first
_POOLED = 7  # the first quiet lags are also tested together, for an effect that is spread thinly over them
_SHOWN = 4  # quiet lags, unless a later one shows an effect
# The test's error is shared out: most to the first quiet lag, where a fading effect is largest.
_TO_FIRST, _TO_POOLED, _TO_CYCLES, _TO_ALL = 0.5, 0.15, 0.1, 0.25


class Contrasts(NamedTuple):
    """An arm against control on some values, by the periods since a draw.

    Attributes:
        by_draw: `(lags, draws)`, NaN past the end.
        least_errors: `(lags,)`. Below them, a standard error is not believed.
    """

    by_draw: np.ndarray
    least_errors: np.ndarray

    @classmethod
    def of(cls, observed: Observed, series: np.ndarray, arm: int, lags: int) -> "Contrasts":
        """On `series[unit, period]`, which may have a history first. `arm` is 0 for the first after control."""
        panel = observed.panel
        assert panel.assignments is not None
        periods = len(panel.periods)
        rhythm = observed.design.rhythm
        drawn = np.arange(0, periods, rhythm.span)
        starts = drawn + rhythm.span - rhythm.hold  # of each draw's last hold
        is_whole = (np.add.reduceat(skipped_periods(panel), drawn) == 0) & (starts < periods)
        drawn, starts = drawn[is_whole], starts[is_whole]
        deviations = _deviations(series, Strata.of(panel.strata))
        before = _known_before(deviations, periods, drawn)
        values = deviations[-periods:]
        arms = panel.assignments.T[starts]
        control, treated = (arms == 0) & panel.taking_part.T[starts], arms == arm + 1
        gram = np.cumsum(np.einsum("adu,bdu->dab", before, before), axis=0)

        # Differences at the level of rounding, as in data without noise, are no evidence.
        result = cls(np.full((lags, len(starts)), np.nan), np.full(lags, 1e-9 * np.abs(values).max()))
        for lag in range(lags):
            count = int((starts + lag < periods).sum())
            if not count:
                break
            later = starts[:count] + lag
            # What was known before the draw takes out much of the noise, and the draw cannot have changed it.
            slopes = np.linalg.lstsq(gram[count - 1], np.einsum("adu,du->a", before[:, :count], values[later]), 1e-9)[0]
            residuals = values[later] - np.einsum("a,adu->du", slopes, before[:, :count])
            present = True if panel.counted is None else panel.counted.T[later]
            groups = treated[:count] & present, control[:count] & present
            sizes = [np.where(group.any(1), group.sum(1), np.nan) for group in groups]
            means = [np.einsum("du,du->d", residuals, group) / size for group, size in zip(groups, sizes, strict=True)]
            result.by_draw[lag, :count] = means[0] - means[1]
            if may_be_skewed(observed.design):  # a huge value in the larger arm hides the error that it could have made
                variances = residuals.var(1) * (1 / sizes[0] + 1 / sizes[1])
                result.least_errors[lag] += np.sqrt(np.nansum(variances)) / count
        return result

    @property
    def error(self) -> StandardError:
        error = cosine_error(self.by_draw, dependent=False)
        return error._replace(value=np.maximum(error.value, self.least_errors))

    @property
    def p_values(self) -> np.ndarray:
        return self.error.p_value(average(self.by_draw))

    def pooled(self, lags: slice) -> "Contrasts":
        """Those lags added up, as far as each draw has them."""
        rows = self.by_draw[lags]
        sums = np.where(np.isfinite(rows).any(0), np.nansum(rows, axis=0), np.nan)
        return Contrasts(sums[None], np.array([np.linalg.norm(self.least_errors[lags])]))


def effect_by_lag(observed: Observed, arm: int) -> ByLag:
    """`arm` counts from 0 for the first after control. The p-value allows for the number of arms."""
    if not (observed.design.favours_no_unit and observed.design.has_t_interval):
        nothing = np.zeros(0)
        return ByLag(
            lag_estimates=nothing,
            lag_std_errors=nothing,
            lag_half_widths=nothing,
            carryover_p_value=np.nan,
            carryover_needed=0,
        )
    periods = len(observed.panel.periods)
    first_quiet = observed.design.hold + observed.estimand.carryover
    lags = min(periods, first_quiet + _MOST_LAGS)
    contrasts = Contrasts.of(observed, _outcomes(observed), arm, lags)
    p_values = _adjusted(contrasts, first_quiet, cycles_of(observed.panel.periods))
    p_value = min(1.0, float(np.nanmin(p_values))) if np.isfinite(p_values).any() else np.nan
    last = int(np.flatnonzero(p_values <= ALARM).max(initial=first_quiet))
    shown = slice(max(first_quiet + _SHOWN, last + 2))
    error = contrasts.error
    half_widths = error.half_width(observed.estimator.hypothesis.level)
    return ByLag(
        lag_estimates=average(contrasts.by_draw)[shown],
        lag_std_errors=error.value[shown],
        lag_half_widths=half_widths[shown],
        carryover_p_value=float(np.minimum(1, (observed.estimator.data.arms - 1) * p_value)),
        carryover_needed=last - observed.design.hold + 1,
    )


def _adjusted(contrasts: Contrasts, first_quiet: int, cycles: list[int]) -> np.ndarray:
    """`(lags,)`: each quiet lag's p-value over its share of the error, and NaN for the other lags."""
    lags = np.arange(len(contrasts.by_draw))
    has_draws = np.isfinite(contrasts.by_draw).sum(1) >= _LEAST_DRAWS
    is_tested = (lags == first_quiet) | ((lags > first_quiet) & has_draws)
    if not is_tested.any():
        return np.full(len(lags), np.nan)
    in_cycle = np.isin(lags, cycles) & is_tested
    nearness = is_tested / np.maximum(lags - first_quiet + 1, 1)
    shares = _TO_FIRST * (lags == first_quiet) + _TO_CYCLES * in_cycle / max(in_cycle.sum(), 1)
    shares += _TO_ALL / 2 * (nearness / nearness.sum() + is_tested / is_tested.sum())
    total = shares.sum() + _TO_POOLED
    p_values = contrasts.p_values * total / np.where(is_tested, shares, np.nan)

    pooled = slice(first_quiet, min(first_quiet + _POOLED, lags[is_tested][-1] + 1))
    together = contrasts.pooled(pooled).p_values[0] * total / _TO_POOLED
    # It speaks for the lag by which most of the sum has arrived.
    arrived = np.abs(np.nancumsum(average(contrasts.by_draw[pooled])))
    place = first_quiet + int((arrived >= 0.9 * arrived[-1]).argmax())
    p_values[place] = np.fmin(p_values[place], together)
    return np.asarray(p_values)


def _outcomes(observed: Observed) -> np.ndarray:
    """`(units, history + periods)` in the effect's units; for a ratio, its residuals."""
    panel = observed.panel.as_totals()
    values = panel.series
    if panel.denominators is not None and not observed.estimator.method.of_numerator:
        below = panel.denominators
        if panel.denominator_history is not None:
            below = np.hstack([panel.denominator_history, below])
        values = values[:, -below.shape[1] :] - below * panel.outcomes.sum() / panel.denominators.sum()
    return values / observed.estimator.divisor


def _deviations(series: np.ndarray, strata: Strata | None) -> np.ndarray:
    """`(periods, units)` from each period's and stratum's mean."""
    values = np.array(series.T, order="C")
    codes = stratum_codes(strata, len(series))
    for code in range(codes.max() + 1):
        values[:, codes == code] -= values[:, codes == code].mean(1, keepdims=True)
    return values


def _known_before(deviations: np.ndarray, periods: int, starts: np.ndarray) -> np.ndarray:
    """`(2, draws, units)`: the last value before each draw, and the mean of all before it; zero without any."""
    earlier = np.pad(deviations, ((1, 0), (0, 0)))
    counts = len(deviations) - periods + starts
    return np.stack([earlier[counts], earlier.cumsum(0)[counts] / np.maximum(counts, 1)[:, None]])
