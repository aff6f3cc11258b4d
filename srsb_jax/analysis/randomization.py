"""The randomization test (Algorithm 2): replay the design on the population that the null implies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from srsb_jax import checks
from srsb_jax.analysis.observed import Observed, observe
from srsb_jax.design.spec import Design
from srsb_jax.engine.job import prepare_replay
from srsb_jax.engine.layout import Compute
from srsb_jax.engine.runner import run
from srsb_jax.errors import InputError, warn
from srsb_jax.estimators.contrasts import Estimator, Totals, average, period_estimates
from srsb_jax.panel import Panel
from srsb_jax.result import Result, figure
from srsb_jax.sampling.bits import derived_key

# Replays have a stream of their own. Otherwise one of them would repeat an experiment drawn from the same seed.
_REPLAY_STREAM = 1


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(Result):
    """`null_distribution` holds the estimate on each replayed path."""

    p_value: float
    p_value_mc_error: float
    estimate: float
    effect: float | tuple[float, ...]
    alternative: str
    centred: bool
    null_distribution: np.ndarray
    warnings: tuple[str, ...]

    KEYS = (
        *("p_value", "p_value_mc_error", "estimate", "effect", "alternative", "centred", "draws"),
        *("null_distribution", "warnings"),
    )

    @property
    def draws(self) -> int:
        return len(self.null_distribution)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": self.null_distribution}).rename_axis("path")

    def summary(self) -> str:
        return (
            f"Randomization test of effect = {self.effect} ({self.alternative}, {self.draws:,} paths): "
            f"estimate {figure(self.estimate)}, p = {figure(self.p_value, 2)} ± {figure(self.p_value_mc_error, 1)}"
        )


class Replay(NamedTuple):
    """The design's paths under one null."""

    effect: float  # what the estimate would centre on
    estimates: np.ndarray
    slopes: np.ndarray  # of the estimates in a constant effect, with the paths held fixed
    tolerance: float  # differences below this are ties

    def p_value(self, estimate: float, alternative: str = "two-sided", centred: bool = True) -> float:
        centre = self.effect if centred else 0.0
        extremity = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
        extreme = extremity(self.estimates - centre) >= extremity(estimate - centre) - self.tolerance
        return float((1 + extreme.sum()) / (1 + len(extreme)))


class Replayer(NamedTuple):
    """Replays one experiment under any null, always on the same random numbers."""

    observed: Observed
    draws: int
    key: np.ndarray
    compute: Compute

    @classmethod
    def checked(cls, draws: int, seed: Any, compute: Compute | None) -> tuple[int, np.ndarray, Compute]:
        compute = checks.instance("compute", compute or Compute(), Compute, "Compute(...)")
        return checks.whole("draws", draws, 1, 10**8), derived_key(seed, _REPLAY_STREAM), compute

    def __call__(self, effects: np.ndarray) -> Replay:
        panel, design, estimator = self.observed[:3]
        job = prepare_replay(panel, design, estimator, effects)
        treated = np.arange(job.program.cells) % 2
        estimates, slopes = [], []
        for trace in run(job, self.key, self.draws, self.compute, label="replays"):
            estimates.append(average(job.period_estimates(trace)))
            gained = Totals(trace.totals.counts * treated - trace.overlap, trace.totals.counts)
            slopes.append(average(period_estimates(estimator, gained, 1.0, np.zeros_like(job.levels))))
        rounding = (1e-4 if estimator.adjust else 2e-6) * job.scale + 1e-15 * np.abs(job.levels).max()
        # A path without any estimate gets the null's own value: any fixed rule keeps the test exact.
        filled = np.nan_to_num(np.concatenate(estimates), nan=effects[-1])
        return Replay(float(effects[-1]), filled, np.nan_to_num(np.concatenate(slopes), nan=1.0), rounding)

    def test(
        self, effect: float | Sequence[float], alternative: str = "two-sided", centred: bool = True
    ) -> RandomizationTest:
        replay = self(null_effects(effect, self.observed.estimator.carryover))
        p_value = replay.p_value(self.observed.estimate, alternative, centred)
        return RandomizationTest(
            p_value=p_value,
            p_value_mc_error=float(np.sqrt(p_value * (1 - p_value) / self.draws)),
            estimate=self.observed.estimate,
            effect=replay.effect if np.ndim(effect) == 0 else tuple(np.asarray(effect, float).tolist()),  # type: ignore[arg-type]
            alternative=alternative,
            centred=centred,
            null_distribution=replay.estimates,
            warnings=tuple(self.observed.warnings),
        )


def null_effects(effect: Any, carryover: int) -> np.ndarray:
    """The null as an effect for each cell."""
    values = checks.array("effect", effect, (), (3,))
    if not carryover and values.ndim:
        raise InputError("Three effects describe carryover. Set carryover=1, or give one effect.")
    if carryover and not values.ndim and values:
        raise InputError(
            "With carryover, one non-zero effect does not fix all four outcomes. Test effect=0, or give three: "
            "(switching on, switching off, staying treated)."
        )
    return np.r_[0.0, np.broadcast_to(values, 1 + 2 * carryover)]


def randomization_test(
    panel: Panel,
    design: Design | str,
    *,
    effect: float | Sequence[float] = 0.0,
    draws: int = 999,
    seed: Any = 0,
    alternative: str = "two-sided",
    centred: bool = True,
    carryover: int | None = None,
    weights: str = "means",
    adjust: bool = False,
    compute: Compute | None = None,
) -> RandomizationTest:
    """Test exactly that every unit's effect in every period is `effect`.

    Each replayed path balances on its own imputed outcomes. With M draws, p = (1 + paths as extreme) / (1 + M).

    Args:
        effect: one number; or, with carryover, 0 or the effects of (switching on, switching off, staying treated).
        alternative: `"two-sided"`, `"greater"` or `"less"`.
        centred: measure extremity from the null effect. `False` is the paper's printed rule, which measures from 0.
        carryover: by default 1 if three effects are given, and otherwise 0.
        weights, adjust: as in `analyze`.
    """
    checks.one_of("alternative", alternative, ("two-sided", "greater", "less"))
    three = checks.array("effect", effect, (), (3,)).ndim
    estimator = Estimator(carryover=three if carryover is None else carryover, weights=weights, adjust=adjust)
    null_effects(effect, estimator.carryover)
    settings = Replayer.checked(draws, seed, compute)
    result = Replayer(observe(panel, design, estimator), *settings).test(effect, alternative, centred)
    warn(result.warnings)
    return result
