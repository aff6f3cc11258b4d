"""Sums and counts by arm, by stratum, and by the arm of earlier draws."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from srsb_jax.design.lens import push
from srsb_jax.estimators.adjustment import Fit, Prior, adjusted, start_fit
from srsb_jax.estimators.contrasts import Totals, by_arm
from srsb_jax.estimators.recording import Period, Recorder, Sizes
from srsb_jax.sampling.arrays import Tensor


class Tables(NamedTuple):
    strata: Float[Tensor, "units strata"] | None
    second: Float[Tensor, "periods arms units"] | None  # another series to add up, such as a ratio's denominator
    prior: Prior | None


class _State(NamedTuple):
    earlier: Int[Array, "lags paths units"]  # the draws before the current one, oldest first
    fit: Fit | None


@dataclass(frozen=True)
class ArmTotals(Recorder):
    """`Totals` of `(series, lags, arms, strata)`."""

    arms: int
    lags: int
    hold: int
    stays: bool  # count only the units that kept their arm
    strata: int
    queue: int  # how old the regression's inputs are; 0 without one

    def start(self, data: Tables, paths: int, sizes: Sizes) -> _State:
        if data.prior is None:
            fit = None
        else:
            fit = start_fit(data.prior, paths, sizes)
        return _State(jnp.zeros((self.lags, paths, sizes.units), jnp.int8), fit)

    def update(self, data: Tables, state: _State, period: Period) -> tuple[_State, Totals]:
        earlier, fit, values = *state, period.outcomes
        if self.lags:
            earlier = jnp.where(period.number % self.hold == 0, push(earlier, period.previous), earlier)
        if period.counted is None:
            counted = jnp.ones(values.shape[1], bool)
        else:
            counted = period.counted
        groups = [[(arms == arm) & counted for arm in range(self.arms)] for arms in (period.assignment, *earlier[::-1])]
        if data.prior is not None and fit is not None:
            fit, values = adjusted(fit, data.prior, period._replace(residuals=values), groups[0])
        if self.stays:
            groups = [[group & (period.assignment == period.previous) for group in groups[0]]]
        series = [values] + ([] if data.second is None else [by_arm(data.second[period.number], period.assignment)])

        def total(values: Array) -> Array:
            if data.strata is None:
                return values.sum(-1, keepdims=True)
            return jnp.matmul(values, data.strata, precision="highest")

        def totals(values: Array) -> Array:
            return jnp.stack([jnp.stack([total(jnp.where(each, values, 0)) for each in lag], 1) for lag in groups], 1)

        sums = jnp.stack([totals(each) for each in series], 1)
        return _State(earlier, fit), Totals(sums, totals(jnp.ones_like(values))[:, None])

    def floats(self, sizes: Sizes) -> int:
        groups = self.arms * (1 + self.lags)
        return (
            24 * sizes.periods * groups * self.strata
            + (3 * groups + 8 * self.queue * (1 + sizes.covariates)) * sizes.units
        )
