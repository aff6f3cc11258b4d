"""The randomization test (Algorithm 2): replay the design on the population that the null implies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.data.panel import Panel
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.engine.job import EstimatingJob
from srsb_jax.engine.layout import Compute, Replications
from srsb_jax.engine.statistic import Statistic
from srsb_jax.errors import InputError, warn
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.hypothesis import Hypothesis
from srsb_jax.estimators.variance import Variance
from srsb_jax.inference.caveats import Evidence, caveats_of
from srsb_jax.inference.checks.balance import BALANCE_REMEDY
from srsb_jax.inference.observed import Observed, checked_experiment
from srsb_jax.inference.own_statistic import replay_statistic
from srsb_jax.output.figures import figure, p_statement
from srsb_jax.output.result import Result
from srsb_jax.simulation.cautions import overflow_caution
from srsb_jax.simulation.imputing import imputed_job
from srsb_jax.simulation.replaying import REPLAY_STREAM, Replay, replay

if TYPE_CHECKING:
    from srsb_jax.output.style import Captioned


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(Result):
    """A test of one sharp null.

    Attributes:
        estimate, null_distribution: the estimate in the experiment, and in each replay.
        measure: what those hold: `"estimate"`, or `"statistic"` for one of your own.
        overflow: as in a `Simulation`.
    """

    p_value: float
    p_value_mc_error: float
    estimate: float
    effect: float | tuple[float, ...]
    alternative: str
    centred: bool
    null_distribution: np.ndarray
    warnings: tuple[str, ...]
    overflow: float = 0.0
    measure: str = "estimate"

    DERIVED = ("draws",)

    @property
    def draws(self) -> int:
        return len(self.null_distribution)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": self.null_distribution}).rename_axis("path")

    def drawings(self) -> "Captioned":
        from srsb_jax.inference import plots

        return plots.of_replays(self.null_distribution, self.estimate, self.p_value, self.measure)

    def summary(self) -> str:
        return (
            f"Randomization test of effect = {self.effect} ({self.alternative}, {self.draws:,} replays): "
            f"{self.measure} {figure(self.estimate)}, "
            f"{p_statement(self.p_value, self.draws)}"
        )


class Replayer(NamedTuple):
    """Replays one experiment under any null, always on the same random numbers."""

    observed: Observed
    paths: Replications

    def __call__(self, effects: np.ndarray) -> list[Replay]:
        """For each arm against control, under the null that adds `effects` by cell."""
        return replay(self._job(effects), float(effects[-1]), self.paths)

    def search_warnings(self, overflow: float) -> tuple[str, ...]:
        return tuple(filter(None, [overflow_caution(self.observed.design, overflow)]))

    def _job(self, effects: np.ndarray) -> EstimatingJob:
        observed = self.observed
        if observed.unbalanced:
            raise InputError(
                f"{observed.unbalanced} The exact test must replay the design on what it balanced. "
                f"{BALANCE_REMEDY} Or use the t interval (`method='wald'`), which does not need it."
            )
        if effects.any() and not observed.imputable:
            raise InputError(
                "The design balanced another metric, and a null about this one does not say what it would have seen. "
                "Test effect=0, and use the t interval."
            )
        estimation = observed.estimation._replace(variance=Variance())
        job = imputed_job(observed.panel, observed.design, estimation, effects, self.paths.independent)
        if not job.estimator.is_fixed_by_one_effect:
            return job
        # A null effect adds to the units that a path treats, and comes off those that were treated.
        treated = np.asarray(observed.panel.assignments, float).T
        return job.with_second_series(np.stack([-treated, 1 - treated], axis=1))

    def tests(
        self, effect: float | Sequence[float], alternative: str = "two-sided", centred: bool = True
    ) -> list[RandomizationTest]:
        """For each arm against control."""
        replays = self(self.observed.estimator.sharp_null(effect))
        return [
            self._test(own, self.observed.estimate(arm), effect, alternative, centred)
            for arm, own in enumerate(replays)
        ]

    def test_by(
        self, statistic: Statistic, effect: float | Sequence[float], alternative: str, centred: bool
    ) -> RandomizationTest:
        """With the user's `statistic` in place of the estimate."""
        effects = self.observed.estimator.sharp_null(effect)
        own = replay_statistic(statistic, self.observed.panel, self._job(effects), effects, self.paths)
        values = own.values.astype(float)
        replay = Replay(own.centre(effects[-1]), values, np.ones_like(values), own.tolerance, own.overflow)
        test = self._test(replay, own.observed, effect, alternative, centred)
        return replace(test, measure="statistic", warnings=(*test.warnings, *own.warnings))

    def _test(
        self, replay: Replay, estimate: float, effect: float | Sequence[float], alternative: str, centred: bool
    ) -> RandomizationTest:
        p_value = replay.p_value(
            estimate, Hypothesis(effect=replay.effect if centred else 0.0, alternative=alternative)
        )
        stated = np.asarray(effect, float).tolist()
        return RandomizationTest(
            p_value=p_value,
            p_value_mc_error=float(np.sqrt(p_value * (1 - p_value) / len(replay.estimates))),
            estimate=estimate,
            effect=tuple(stated) if isinstance(stated, list) else stated,
            alternative=alternative,
            centred=centred,
            null_distribution=replay.estimates,
            warnings=self.search_warnings(replay.overflow),
            overflow=replay.overflow,
        )


def replay_paths(draws: int, seed: Seed, independent: bool, compute: Compute | None) -> Replications:
    paths = Replications.checked(validate.whole("draws", draws, 1, 10**8), seed, independent, compute)
    return paths.on_stream(REPLAY_STREAM)


def randomization_test(
    panel: Panel,
    design: Design | str,
    *,
    effect: float | Sequence[float] = 0.0,
    draws: int = 999,
    seed: Seed = 0,
    alternative: str = "two-sided",
    centred: bool = True,
    carryover: int | None = None,
    weights: str = "means",
    adjust: bool = False,
    compute: Compute | None = None,
    independent: bool = False,
    estimand: Estimand | None = None,
    statistic: Statistic | None = None,
    spillover: bool = False,
) -> RandomizationTest:
    """Test exactly that every unit's effect in every period is `effect`.

    Each replay balances on its own imputed outcomes. With M replays, p = (1 + replays as extreme) / (1 + M).

    Args:
        panel, design: the experiment as it ran. With several arms, the statistic is the first against control.
        draws, seed, compute: how many replays to run, from which random numbers, and where.
        effect: one number; or, with carryover, 0 or the effects of (switching on, switching off, staying treated).
        alternative: `"two-sided"`, `"greater"` or `"less"`.
        centred: measure extremity from the null effect. `False` is the paper's printed rule, which measures from 0.
        carryover: by default 1 if three effects are given, and otherwise 0.
        weights, adjust, estimand, spillover: as in `analyze`.
        independent: as in `simulate`.
        statistic: a JAX function `(outcomes, assignments)` that gives one number, in place of the estimate. If it does
            not centre on the null effect, as a rank sum does not, extremity is measured from its mean over the replays
            and the experiment together.

    Example:
        >>> population = srsb.populations.autoregressive(45, 20)
        >>> run = srsb.simulate(population, "srsb", replications=4, keep_paths=True)
        >>> panel = population.panel(run.assignments[0])
        >>> srsb.randomization_test(panel, "srsb", effect=-5.0, draws=99).p_value
        0.01
    """
    Hypothesis(alternative=alternative)  # refused before any work is done
    has_three_effects = validate.array("effect", effect, (), (3,)).ndim == 1
    if carryover is None:
        carryover = int(has_three_effects and estimand is None)
    estimation = Estimation.checked(carryover, weights=weights, adjust=adjust, estimand=estimand, spillover=spillover)
    estimation.estimand_under(checked_design(design)).sharp_null(effect)  # refused before any work is done
    paths = replay_paths(draws, seed, independent, compute)
    replayer = Replayer(checked_experiment(panel, design, estimation), paths)
    if statistic is None:
        result = replayer.tests(effect, alternative, centred)[0]
    else:
        result = replayer.test_by(statistic, effect, alternative, centred)
    result = replace(result, warnings=(*caveats_of(Evidence(replayer.observed)).warnings, *result.warnings))
    warn(result.warnings)
    return result
