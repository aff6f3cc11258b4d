"""The confidence interval that inverts the randomization test.

With the paths held fixed, each path's estimate is linear in the null effect, so one replay gives the whole p-value
curve and its crossing points. The paths do depend on the null, but weakly, so replaying at a crossing corrects it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.data.panel import Panel
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute
from srsb_jax.errors import InputError, warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.inference.caveats import Evidence, caveats_of
from srsb_jax.inference.observed import checked_experiment
from srsb_jax.inference.randomization import Replayer, replay_paths
from srsb_jax.output.figures import digits_for, figure
from srsb_jax.output.result import Result
from srsb_jax.simulation.replaying import Replay

if TYPE_CHECKING:
    from srsb_jax.output.style import Captioned

_CORRECTIONS = 3
_MOST_PROBES = 12


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationInterval(Result):
    """The smallest interval around the constant effects that were not rejected.

    Attributes:
        has_holes: an effect inside it was clearly rejected.
        effects, p_values: every null that was replayed, in order of size.
    """

    estimate: float
    interval: tuple[float, float]
    level: float
    has_holes: bool
    effects: np.ndarray
    p_values: np.ndarray
    warnings: tuple[str, ...]

    DERIVED = ("bounded",)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.interval).all())

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({"effect": self.effects, "p_value": self.p_values})

    def drawings(self) -> "Captioned":
        from srsb_jax.inference import plots

        return plots.of_tested_effects(self.effects, self.p_values, self.level)

    def summary(self) -> str:
        digits = digits_for(self.estimate, self.interval[1] - self.interval[0])
        estimate, lower, upper = (figure(value, digits) for value in (self.estimate, *self.interval))
        return f"Estimate {estimate}, {100 * self.level:g}% randomization interval {lower} to {upper}"


class _Search:
    """Replays nulls, and keeps the p-value of each.

    Attributes:
        needed: how many paths must be as extreme as the observed one, for a null not to be rejected.
        critical: a p-value below this rejects.
    """

    def __init__(self, replayer: Replayer, known: dict[float, float]) -> None:
        draws = replayer.paths.number
        self.replayer = replayer
        self.estimate = replayer.observed.estimate()
        self.hypothesis = replayer.observed.estimator.hypothesis
        self.p_values = dict(known)
        self.first = self.replay_at(self.estimate)
        self.needed = self.hypothesis.replays_needed(draws)
        self.critical = (self.needed + 0.5) / (draws + 1)

    def replay_at(self, effect: float) -> Replay:
        replay = self.replayer(np.array([0.0, effect]))[0]
        self.p_values[effect] = replay.p_value(self.estimate, replace(self.hypothesis, effect=effect))
        return replay

    def reach(self, side: int) -> float:
        """How far from the estimate the accepted effects go, below it for -1 and above it for 1."""
        reach = _reach(self.first, self.estimate, side, self.needed)
        if not self.replayer.observed.design.lags.outcomes or math.isinf(reach):
            return reach  # without outcomes to balance, the paths are the same under every null
        corrected = []
        for _ in range(_CORRECTIONS):
            reach = _reach(self.replay_at(self.estimate + side * reach), self.estimate, side, self.needed)
            if math.isinf(reach):
                return reach
            corrected.append(reach)
        reach = float(np.mean(corrected))
        for doublings in range(1, _MOST_PROBES + 1):
            probe = self.estimate + side * max(reach, 10 * self.first.tolerance) * 2**doublings
            self.replay_at(probe)
            if self.p_values[probe] < self.critical:
                return reach
        return math.inf


def invert(replayer: Replayer, known: dict[float, float], extra: Sequence[float] = ()) -> RandomizationInterval:
    """Nine replays as a rule. `known` has p-values of effects already tested, which the interval will agree with."""
    search = _Search(replayer, known)
    for effect in extra:
        search.replay_at(effect)
    reaches = {side: search.reach(side) for side in (-1, 1)}
    effects, p_values = np.array(sorted(search.p_values.items())).T
    accepted = p_values > search.critical
    lower, upper = (_bracketed(search.estimate, side, reach, effects, accepted) for side, reach in reaches.items())

    mc_error = math.sqrt(search.critical * (1 - search.critical) / replayer.paths.number)
    clearly_rejected = p_values < search.critical - 3 * mc_error
    has_holes = bool((clearly_rejected & (lower < effects) & (effects < upper)).any())
    messages = [*replayer.search_warnings(search.first.overflow), *_too_few_paths(search)]
    if math.isinf(upper - lower):
        messages.append("The confidence set is unbounded: effects of any size are compatible with the data.")
    if has_holes:
        messages.append("The confidence set has holes: some effects inside the interval are rejected.")
    level = search.hypothesis.level
    return RandomizationInterval(search.estimate, (lower, upper), level, has_holes, effects, p_values, tuple(messages))


def _too_few_paths(search: _Search) -> list[str]:
    level = search.hypothesis.level
    if not search.needed:
        replays = search.replayer.paths.number
        return [f"{replays} replays cannot reject at this level. Set draws to at least {math.ceil(1 / (1 - level))}."]
    tied = _tied(search.first)
    if tied.sum() < search.needed:
        return []
    return [
        f"The design has too few possible assignments to reach the {100 * level:g}% level: {tied.mean():.1%} of "
        "replays repeat the observed ones or their mirror image. Lower the level, or add units or periods."
    ]


def _tied(replay: Replay) -> np.ndarray:
    """Paths that are as extreme as the observed one under every null."""
    return np.abs(replay.slopes - 1) >= 1 - 1e-9


def _reach(replay: Replay, estimate: float, side: int, needed: int) -> float:
    """At the null `estimate + side * x`, a path is as extreme while |offset + drift * x| >= x. Find the last x."""
    tied = _tied(replay)
    drift = np.where(tied, 0, replay.slopes - 1)
    offset = replay.estimates - replay.effect + drift * (estimate - replay.effect)
    reaches = np.where(tied, np.inf, (np.abs(offset) + replay.tolerance / 2) / (1 - side * np.sign(offset) * drift))
    if needed:
        return float(np.sort(reaches)[-needed])
    return math.inf


def _bracketed(estimate: float, side: int, reach: float, effects: np.ndarray, accepted: np.ndarray) -> float:
    """The end point, moved if need be to lie between the farthest accepted effect and the next rejected one."""
    end = side * estimate + reach
    outwards = side * effects
    if math.isfinite(reach):
        farthest = outwards[accepted].max(initial=side * estimate)
        next_rejected = outwards[outwards > farthest].min(initial=np.inf)
        end = max(farthest, min(end, next_rejected - 1e-9 * reach))
    return float(side * end)


def randomization_interval(
    panel: Panel,
    design: Design | str,
    *,
    level: float = 0.95,
    draws: int = 999,
    seed: Seed = 0,
    effects: Sequence[float] = (),
    weights: str = "means",
    adjust: bool = False,
    compute: Compute | None = None,
    independent: bool = False,
) -> RandomizationInterval:
    """The constant effects that `randomization_test` does not reject, on common random numbers. No carryover.

    Args:
        panel, design, level, weights, adjust: as in `analyze`.
        draws, seed, compute: as in `randomization_test`.
        effects: further nulls to replay. The search can see holes only where it looks; a grid here maps them.
        independent: as in `simulate`.

    Example:
        >>> population = srsb.populations.autoregressive(45, 20)
        >>> run = srsb.simulate(population, "srsb", replications=4, keep_paths=True)
        >>> panel = population.panel(run.assignments[0])
        >>> srsb.randomization_interval(panel, "srsb", draws=99).bounded
        True
    """
    paths = replay_paths(draws, seed, independent, compute)
    extra = validate.array("effects", effects, ("effects",))
    observed = checked_experiment(panel, design, Estimation.checked(weights=weights, adjust=adjust, level=level))
    if not observed.estimator.is_fixed_by_one_effect:
        raise InputError(
            "With several arms or a ratio, one effect does not fix every outcome. Use analyze's t interval."
        )
    result = invert(Replayer(observed, paths), {}, extra.tolist())
    warn([*caveats_of(Evidence(observed)).warnings, *result.warnings])
    return result
