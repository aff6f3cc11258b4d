"""The few numbers that a simulation keeps of each replication. Checkpoints store them under these names."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from srsb_jax.computing.arrays import Tensor, namespace, static_field
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.reducing import Records, Reduced
from srsb_jax.estimators.contrasts import Contrasts
from srsb_jax.estimators.intervals import anytime_multiplier, sequential_multiplier
from srsb_jax.estimators.trust import random_signs, rests_on_few_periods
from srsb_jax.estimators.variance import StandardError, Variance, average, cosine_error, first_estimates
from srsb_jax.populations.population import Population
from srsb_jax.simulation.truths import WHOLE, Truths, truths_of


def result_name(name: str, arm: int) -> str:
    """`arm` counts from 0 for the first after control."""
    return f"{name}_{arm + 1}" if arm else name


class _Multipliers(NamedTuple):
    """The standard errors in half of an interval, as a table, since JAX has no quantile of the t distribution."""

    by_freedom: Float[np.ndarray, " draws"]  # for 1, 2, ... degrees of freedom, and last for infinitely many

    def of(self, error: StandardError) -> np.ndarray:
        xp = namespace(error.value)
        return self.by_freedom[xp.minimum(error.degrees_of_freedom, len(self.by_freedom)).astype(np.int32) - 1]


class _Looks(NamedTuple):
    """The sequential interval's level, and its multipliers at the planned end."""

    level: Float[np.ndarray, ""]
    at_the_end: _Multipliers


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Summary:
    """A `Reduction`.

    Attributes:
        dependent: whether neighbouring period estimates are correlated.
        drawn: the periods that draw an assignment.
        level, multipliers: those of the verdict on one arm.
        signs: the patterns that `rests_on_few_periods` tries.
        truths: `None` unless the population is sampled or there are `looks`.
    """

    variance: Variance = static_field()
    dependent: bool = static_field()
    contrasts: Contrasts
    drawn: Bool[np.ndarray, " periods"]
    level: Float[np.ndarray, ""]
    multipliers: _Multipliers
    signs: Int[np.ndarray, "draws patterns"]
    truths: Truths | None
    looks: _Looks | None

    @classmethod
    def of(cls, job: EstimatingJob, population: Population, every_look: bool) -> "Summary":
        estimator = job.estimator
        estimand = estimator.estimand
        contrasts = estimator.contrasts()
        draws = contrasts.draws
        level = estimator.hypothesis_of_each_arm.two_sided_level
        every_freedom = StandardError(np.ones(draws + 1), np.r_[1 : draws + 1, np.inf])
        looks = None
        ends = []
        if every_look:
            with np.errstate(invalid="ignore"):  # a sequence never has infinitely many degrees of freedom
                at_the_end = sequential_multiplier(every_freedom, draws, draws, estimator.hypothesis.level)
            looks = _Looks(np.asarray(estimator.hypothesis.level), _Multipliers(at_the_end))
            ends = (estimand.places(job.periods) + estimand.hold).tolist()
        return cls(
            variance=estimator.variance,
            dependent=estimand.dependent,
            contrasts=contrasts,
            drawn=np.isin(np.arange(job.periods), job.draws),
            level=np.asarray(level),
            multipliers=_Multipliers(every_freedom.multiplier(level)),
            signs=random_signs(draws),
            truths=truths_of(population, estimator, ends) if every_look or population.is_sampled else None,
            looks=looks,
        )

    @property
    def needs_host(self) -> bool:
        return callable(self.variance.predictor) or (self.truths is not None and self.truths.needs_host)

    def __call__(self, records: Records) -> Reduced:
        xp = namespace(records.faults)
        by_arm = records.series(self.contrasts).estimates
        accepted, balanced = records.acceptance
        results = {
            "fallback": (~accepted & self.drawn).sum(-1) / self.drawn.sum(),
            "empty": xp.isnan(by_arm[0]).mean(-1, dtype=np.float64),
            "balanced": balanced.any(-1),
            "excess": records.mean_excess(),
            "not_finite": records.not_finite(),
        }
        for arm, estimates in enumerate(by_arm):
            own = self._of_arm(records, estimates, arm)
            results |= {result_name(name, arm): values for name, values in own.items()}
        return results

    def _of_arm(self, records: Records, estimates: Float[np.ndarray, "paths draws"], arm: int) -> Reduced:
        plugin = records.plugin
        if plugin is not None:
            plugin = plugin.astype(np.float64) * self.contrasts.scales[0] ** 2
        error = self.variance(estimates, self.dependent, plugin)
        estimate = average(estimates)
        is_significant = abs(estimate) > error.value * self.multipliers.of(error)
        results = {
            "estimates": estimate,
            "std_errors": error.value,
            "freedom": error.degrees_of_freedom,
            "rests_on_few": rests_on_few_periods(estimates, is_significant, self.level, self.signs),
        }
        if self.truths is not None and records.effects is not None:
            results["truths"] = self.truths.at(WHOLE, records.effects)[arm]
        if self.looks is not None:
            results |= self._through_the_looks(records, estimates, arm)
        return results

    def _through_the_looks(self, records: Records, estimates: Float[np.ndarray, "paths draws"], arm: int) -> Reduced:
        """A look after each period estimate, at the true effect of the periods so far."""
        xp = namespace(estimates)
        looks, truths = self.looks, self.truths
        assert looks is not None and truths is not None
        paths, planned = estimates.shape

        def look(number: Tensor | int, before: Reduced) -> Reduced:
            count = number + 1
            so_far = first_estimates(estimates, count)
            error = cosine_error(so_far, self.dependent, count)
            early = anytime_multiplier(error.degrees_of_freedom, count, planned, looks.level)
            multiplier = xp.where(count == planned, looks.at_the_end.of(error), early)
            is_bounded = xp.isfinite(multiplier + error.value)
            half_width = xp.where(is_bounded, xp.where(is_bounded, multiplier, 0) * error.value, np.inf)
            truth = truths.at(number, records.effects)[arm]
            missed = abs(average(so_far) - truth) > half_width + 1e-12 * abs(truth)
            return {"ever_missed": before["ever_missed"] | missed, "sequential_half_widths": half_width}

        results = {"ever_missed": xp.zeros(paths, bool), "sequential_half_widths": xp.zeros(paths)}
        if xp is not np:
            return lax.fori_loop(0, planned, look, results)
        for number in range(planned):
            results = look(number, results)
        return results
