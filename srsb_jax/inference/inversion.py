"""The confidence interval that inverts the randomization test.

With the paths held fixed, each path's estimate is linear in the null effect, so one replay gives the whole p-value
curve and its crossing points. The paths do depend on the null, but weakly, so replaying at a crossing corrects it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute
from srsb_jax.errors import InputError, warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.inference.observed import observe
from srsb_jax.inference.randomization import Replay, Replayer, replay_paths
from srsb_jax.panel import Panel
from srsb_jax.result import Result, digits_for, figure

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

    def summary(self) -> str:
        digits = digits_for(self.estimate, self.interval[1] - self.interval[0])
        estimate, lower, upper = (figure(value, digits) for value in (self.estimate, *self.interval))
        return f"Estimate {estimate}, {100 * self.level:g}% randomization interval {lower} to {upper}"


def invert(replayer: Replayer, known: dict[float, float], extra: Sequence[float] = ()) -> RandomizationInterval:
    """Nine replays as a rule. `known` has p-values of effects already tested, which the interval will agree with."""
    estimate = replayer.observed.estimate()
    draws = replayer.paths.number
    tested = dict(known)
    level = replayer.observed.estimation.level
    needed = math.floor((1 - level) * (draws + 1) + 1e-9)  # paths as extreme as the observed one, to not reject
    critical = (needed + 0.5) / (draws + 1)

    def replay_at(effect: float) -> Replay:
        replay = replayer(np.array([0.0, effect]))[0]
        tested[effect] = replay.p_value(estimate)
        return replay

    def search(side: int, reach: float) -> float:
        """How far from the estimate the accepted effects go on this side."""
        if not replayer.observed.design.lags.outcomes or math.isinf(reach):
            return reach  # without outcomes to balance, the paths are the same under every null
        reaches = []
        for _ in range(_CORRECTIONS):
            reach = _reach(replay_at(estimate + side * reach), estimate, side, needed)
            reaches.append(reach)
            if math.isinf(reach):
                return reach
        reach = float(np.mean(reaches))
        for doublings in range(1, _MOST_PROBES + 1):
            probe = estimate + side * max(reach, 10 * first.tolerance) * 2**doublings
            if replay_at(probe).p_value(estimate) < critical:
                return reach
        return math.inf

    first = replay_at(estimate)
    for effect in extra:
        replay_at(effect)
    reaches = {side: search(side, _reach(first, estimate, side, needed)) for side in (-1, 1)}
    effects, p_values = np.array(sorted(tested.items())).T
    lower, upper = (_bracketed(estimate, side, reach, effects, p_values > critical) for side, reach in reaches.items())

    clearly_rejected = p_values < critical - 3 * math.sqrt(critical * (1 - critical) / draws)
    has_holes = bool((clearly_rejected & (lower < effects) & (effects < upper)).any())
    messages = []
    if not needed:
        messages.append(f"{draws} draws cannot reject at this level. Use at least {math.ceil(1 / (1 - level))} draws.")
    elif _tied(first).sum() >= needed:
        messages.append(
            f"The design has too few possible paths to reach the {100 * level:g}% level: {_tied(first).mean():.1%} of "
            "replays repeat the observed path or its mirror image. Lower the level, or add units or periods."
        )
    if math.isinf(upper - lower):
        messages.append("The confidence set is unbounded: effects of any size are compatible with the data.")
    if has_holes:
        messages.append("The confidence set has holes: some effects inside the interval are rejected.")
    return RandomizationInterval(estimate, (lower, upper), level, has_holes, effects, p_values, tuple(messages))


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
    """
    paths = replay_paths(draws, seed, independent, compute)
    extra = validate.array("effects", effects, ("effects",))
    observed = observe(panel, design, Estimation.checked(weights=weights, adjust=adjust, level=level))
    if not observed.estimation.estimand.one_effect:
        raise InputError(
            "With several arms or a ratio, one effect does not fix every outcome. Use analyze's Wald interval."
        )
    result = invert(Replayer(observed, paths), {}, extra.tolist())
    warn([*observed.warnings, *result.warnings])
    return result
