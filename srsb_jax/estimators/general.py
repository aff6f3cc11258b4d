"""The estimand for held designs, long carryover, several arms, strata and ratios.

A term belongs to one draw. With `hold` L and `carryover` m, the first m mod L periods after a draw are not measured,
and the draw is also credited with what it does to the measured periods of the next m // L draws. That sum assumes that
lagged effects add up. Strata are weighed by their size. A ratio is total over total in each arm, linearized.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srsb_jax import validate
from srsb_jax.aliases import Tree
from srsb_jax.errors import InputError, counted
from srsb_jax.estimators.adjustment import prior_from
from srsb_jax.estimators.arm_totals import ArmTotals, Tables
from srsb_jax.estimators.contrasts import Totals
from srsb_jax.estimators.estimands import Estimand, Series, average
from srsb_jax.estimators.recording import Recorder


class Ratio(NamedTuple):
    """The engine's outcome is the numerator less `reference` times the denominator, which is what a design balances."""

    reference: float
    denominators: np.ndarray  # (units, periods, arms or 1)


@dataclass(frozen=True, eq=False)
class General(Estimand):
    hold: int = 1
    arms: int = 2
    strata: np.ndarray | None = None  # (units, strata) of 0 and 1
    ratio: Ratio | None = None
    only: int | None = None  # the one stratum to estimate in

    @property
    def stays(self) -> bool:
        return self.carryover == self.hold == 1

    @property
    def lags(self) -> int:
        if self.stays:
            return 0
        return self.carryover // self.hold

    @property
    def dependent(self) -> bool:
        return self.stays or self.lags > 0

    def measured(self, periods: int) -> np.ndarray:
        time = np.arange(periods)
        if self.stays:
            return time > 0
        return time % self.hold >= self.carryover % self.hold

    def places(self, periods: int) -> np.ndarray:
        draws = np.unique(np.flatnonzero(self.measured(periods)) // self.hold) * self.hold
        return draws[: max(0, len(draws) - self.lags)]

    def check_periods(self, periods: int) -> None:
        if not len(self.places(periods)):
            raise InputError(
                f"With a carryover of {self.carryover}, {counted(periods, 'period')} give no estimate. Give at least "
                f"{self.carryover + 1}, and several times as many for an interval."
            )

    def spoiled(self, skipped: np.ndarray) -> np.ndarray:
        if self.lags:  # the terms that reach into a draw which did not run in full are lost with it
            draws = np.arange(len(skipped)) // self.hold
            return np.isin(draws, draws[skipped])
        return super().spoiled(skipped)

    def null(self, effect: ArrayLike) -> np.ndarray:
        values = validate.array("effect", effect, (), (3,))
        if values.any() and (values.ndim or not self.one_effect):
            raise InputError(
                "With carryover, several arms or a ratio, that effect does not fix every outcome. Test effect=0."
            )
        return np.r_[0.0, values.max()]

    @property
    def one_effect(self) -> bool:
        return not self.carryover and self.arms == 2 and self.ratio is None

    def recorder(self, cells: int, history: np.ndarray) -> tuple[Recorder, Tree]:
        # A prediction must be older than the earliest draw that its period is compared by.
        if self.adjust:
            prior = prior_from(history, (1 + self.lags + self.stays) * self.hold - 1, self.fixed_effects)
        else:
            prior = None
        if self.ratio is None:
            second = None
        else:
            second = self.ratio.denominators.transpose(1, 2, 0) / self._second_scale
        strata = 1 if self.strata is None else self.strata.shape[1]
        recorder = ArmTotals(
            self.arms, self.lags, self.hold, self.stays, strata, 0 if prior is None else len(prior.history)
        )
        return recorder, Tables(self.strata, second, prior)

    @property
    def divisor(self) -> float:
        if self.ratio is None or self.of_numerator:
            return 1.0
        return float(self.ratio.denominators.mean())

    @property
    def _second_scale(self) -> float:
        """What the device's second series is divided by."""
        if self.ratio is None:
            return 1.0
        return float(self.ratio.denominators.mean())

    def series(self, totals: Totals, scale: float, levels: np.ndarray) -> Series:
        """`totals` are `(paths, periods, series, lags, arms, strata)`; the counts have one series."""
        sums, counts = (np.asarray(part, np.float64) for part in totals)
        sums = sums * np.array([scale, self._second_scale])[: sums.shape[2], None, None, None]
        parts = [self._against_control(arm, sums, counts, levels[:, 0]) for arm in range(1, self.arms)]
        effects, control, weights = (np.stack(each) for each in zip(*parts, strict=True))

        def pooled(values: np.ndarray) -> np.ndarray:
            """So that the terms' plain mean is the mean over periods, if some draws have fewer than others."""
            mean = (average(values * weights) / average(weights))[..., None]
            return mean + (values - mean) * weights / average(weights)[..., None]

        effects, control = (pooled(np.moveaxis(each, -1, 0)) for each in (effects, control))
        if self.ratio is None:
            return Series(effects[0], control[0], effects[1] if len(effects) > 1 else None)
        gained = effects[0] + self.ratio.reference * effects[1]
        if self.of_numerator:
            return Series(gained, control[0] + self.ratio.reference * control[1], effects[1], gained)
        ratios = []
        for residual, denominator in (control, control + effects):
            size = average(denominator)[..., None]
            size = np.where(size > 0, size, np.nan)
            ratio = average(residual)[..., None] / size
            ratios.append(ratio + (residual - ratio * denominator) / size)
        return Series(ratios[1] - ratios[0], ratios[0] + self.ratio.reference, effects[1], gained)

    def _against_control(
        self, arm: int, sums: np.ndarray, counts: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effect and the control's mean, `(paths, terms, series)`, and how many periods each term has."""
        sizes = np.ones(1) if self.strata is None else self.strata.sum(0)
        if self.only is not None:
            sizes = sizes * (np.arange(len(sizes)) == self.only)
        weights = sizes * (counts[..., 0, :] * counts[..., arm, :] > 0)
        usable = weights.any(-1) & self.measured(len(levels))[:, None, None]
        weights /= np.maximum(weights.sum(-1, keepdims=True), 1)
        means = [sums[..., each, :] / np.maximum(counts[..., each, :], 1) for each in (0, arm)]
        means.append(sums.sum(-2) / np.maximum(counts.sum(-2), 1))
        control, treated, overall = ((each * weights).sum(-1) for each in means)
        effect = treated - control
        lift = overall - control
        overall[:, :, 0] += levels[:, None]

        starts = np.arange(0, len(levels), self.hold)
        count = len(self.places(len(levels)))
        periods = np.add.reduceat(usable.astype(float), starts, axis=1)
        periods[periods == 0] = np.nan

        def by_lag(values: np.ndarray) -> np.ndarray:
            return np.stack([values[:, self.stays + lag :][:, :count, :, lag] for lag in range(self.lags + 1)])

        effect, lift, overall = (
            by_lag(np.add.reduceat(x * usable, starts, 1) / periods) for x in (effect, lift, overall)
        )
        return effect.sum(0), overall.mean(0) - lift.sum(0), by_lag(periods).min(0)[..., 0]
