"""The few numbers that a simulation keeps of each replication. Checkpoints store them under these names."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from srsb_jax.computing.arrays import Tensor, namespace, static_field
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.reducing import Records, Reduced
from srsb_jax.estimators.contrasts import Contrasts, unweighted, weighted
from srsb_jax.estimators.intervals import anytime_multiplier, sequential_multiplier
from srsb_jax.estimators.totals import Totals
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


class _ExactTest(NamedTuple):
    """Each replication's exact test of no effect, from its replays.

    p = (1 + replays at least as far from 0 as the estimate) / (1 + replays)

    Attributes:
        contrasts: for the replays, whose sums hold all of the outcomes.
        needed: how many replays must be as extreme as an estimate, for the null to stand.
    """

    contrasts: Contrasts
    tolerance: Float[np.ndarray, ""]
    needed: Int[np.ndarray, ""]

    def replayed(self, totals: Totals) -> Float[np.ndarray, "arms-1 paths replays"]:
        """The sizes of their estimates. One without any counts as 0: any fixed rule keeps the test exact."""
        xp = namespace(totals.sums)
        paths, periods, replays = totals.sums.shape[:3]
        in_a_row = jax.tree.map(lambda part: part.swapaxes(1, 2).reshape(-1, periods, *part.shape[3:]), totals)
        estimates = average(self.contrasts.series(in_a_row).estimates)
        return abs(xp.nan_to_num(estimates)).reshape(-1, paths, replays)

    def __call__(self, estimates: Float[np.ndarray, " paths"], replayed: Float[np.ndarray, "paths replays"]) -> Reduced:
        """The p-values, and the size that each estimate must exceed."""
        xp = namespace(replayed)
        # Only the replays have the effect within their sums in float32, which rounds in proportion to it.
        replayed = replayed * (1 + 1e-6) + self.tolerance
        replays = replayed.shape[1]
        as_extreme = (replayed >= abs(estimates)[:, None]).sum(1)
        critical = xp.sort(replayed, axis=1)[:, replays - xp.maximum(self.needed, 1)]
        return {
            "p_values": xp.where(xp.isnan(estimates), np.nan, (1 + as_extreme) / (1 + replays)),
            "critical": xp.where(self.needed > 0, critical, np.inf),
        }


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
        exact_test: `None` unless the job has replays.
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
    exact_test: _ExactTest | None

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
            ends = (estimand.places(job.periods) + estimand.rhythm.span).tolist()
        exact_test = None
        if replaying := job.program.replays:
            needed = estimator.hypothesis_of_each_arm.replays_needed(replaying.replays)
            of_replays = replace(contrasts, above_control=None)
            exact_test = _ExactTest(of_replays, np.asarray(estimator.tolerance), np.asarray(needed))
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
            exact_test=exact_test,
        )

    @property
    def needs_host(self) -> bool:
        return callable(self.variance.predictor) or (self.truths is not None and self.truths.needs_host)

    def __call__(self, records: Records) -> Reduced:
        xp = namespace(records.faults)
        series = records.series(self.contrasts)
        by_arm = series.estimates
        is_empty = xp.isnan(by_arm[0])
        if self.contrasts.precisions is not None:  # and not just because the arm was dropped
            is_empty &= self.contrasts.precisions[0] > 0
        accepted, balanced = records.acceptance
        results = {
            "fallback": (~accepted & self.drawn).sum(-1) / self.drawn.sum(),
            "empty": is_empty.mean(-1, dtype=np.float64),
            "balanced": balanced.any(-1),
            "excess": records.mean_excess(),
            "not_finite": records.not_finite(),
        }
        test = self.exact_test
        replayed = None if test is None or records.replays is None else test.replayed(records.replays)
        for arm, estimates in enumerate(by_arm):
            own = self._of_arm(records, estimates, arm)
            if self.looks is not None:
                weights = None if series.weights is None else series.weights[arm]
                own |= self._through_the_looks(records, estimates, weights, arm)
            if test is not None and replayed is not None:
                own |= test(own["estimates"], replayed[arm])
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
        return results

    def _through_the_looks(
        self, records: Records, estimates: Float[np.ndarray, "paths draws"], weights: np.ndarray | None, arm: int
    ) -> Reduced:
        """A look after each period estimate, at the true effect of the periods so far."""
        xp = namespace(estimates)
        looks, truths = self.looks, self.truths
        assert looks is not None and truths is not None
        paths, planned = estimates.shape

        def look(number: Tensor | int, before: Reduced) -> Reduced:
            count = number + 1
            so_far = first_estimates(estimates, count)
            if weights is not None:  # a look knows nothing of the later mean, around which they were weighted
                so_far = weighted(
                    first_estimates(unweighted(estimates, weights), count), first_estimates(weights, count)
                )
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
