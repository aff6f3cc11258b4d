"""Are the panel's values those that the stated design balanced?"""

from dataclasses import replace

import numpy as np
from scipy import special

from srsb_jax.computing.arrays import Tensor
from srsb_jax.design.rule import Rule
from srsb_jax.design.slot_distances import some_slots
from srsb_jax.engine.layout import Replications
from srsb_jax.engine.one_period import draw_many
from srsb_jax.errors import some
from srsb_jax.inference.checks.draws import Draws
from srsb_jax.schemes.batch import Balance

# Balance is doubted when the design would give ones this badly balanced less often than this.
IMPLAUSIBLE = 1e-6
BALANCE_REMEDY = (
    "State the design that ran, with its acceptance, lags, covariates and history. If it balanced another column, or "
    "values that were since revised or rounded, name a column with the originals as `balanced`."
)
_REPLAYS = 512
_FIRST_REPLAYS = 16
_USUAL = 0.25  # a share of those
_PARTS = 32


def exceeds(distance: Tensor, limit: Tensor) -> np.ndarray:
    """Whether `distance` is above `limit` by more than another precision or machine could explain."""
    return np.greater(0.98 * distance, limit)


def joint_chance(log_chances: np.ndarray) -> float:
    """One draw alone may be beyond belief (Bonferroni), or all of them together (Fisher's method)."""
    count = log_chances.size
    return float(min(np.exp(log_chances.min()) * count, special.chdtrc(2 * count, -2 * log_chances.sum())))


def balance_fault(draws: Draws, balance: Balance, variables: np.ndarray) -> str | None:
    """A distance above the threshold is a fallback, and must then be about as good as the best of `max_draws`.

    Args:
        balance: `(draws, blocks)`.
        variables: `(draws, variables, units)`.
    """
    has_unknown_blocks = draws.after_skip[:, None] & draws.design.blocked
    above = exceeds(balance.distance, balance.threshold) & ~has_unknown_blocks
    fallbacks = np.flatnonzero(above.any(1)).tolist()
    log_chances = np.zeros(above.shape)
    for index in fallbacks:
        of_blocks = _log_chance(draws, variables[index], draws.previous(index), balance.distance[index], above[index])
        log_chances[index] = above[index] * of_blocks
        if joint_chance(log_chances) < IMPLAUSIBLE:
            periods = some((draws.labels[each] for each in fallbacks), 3)
            return (
                f"These values are not what the {draws.design.name} design balanced: the imbalance is above the "
                f"threshold in {len(fallbacks)} of {len(above)} periods ({periods}), by more than the limit on "
                "candidates explains."
            )
    return None


def _log_chance(
    draws: Draws, variables: np.ndarray, previous: np.ndarray | None, distance: Tensor, is_above: np.ndarray
) -> np.ndarray:
    """An upper confidence bound on the log chance that each block ends at this distance or worse.

    A uniform sampler's candidates are independent, so a short search gives the chance for a long one as a power.
    Only the blocks that lie above their threshold, as `is_above` says, matter.
    """
    design = draws.design
    limit = int(Rule.of(design, len(variables)).max_draws)
    is_one_search = (design.halves and not draws.strata) or not (design.shares or design.blocked)
    parts = min(_PARTS, limit) if design.search.uniform and is_one_search else 1
    shorter = replace(design, max_draws=limit // parts)

    def distances(count: int) -> Tensor:
        replays = Replications.checked(count, 0, False, None)
        return draw_many(shorter, variables, previous, replays, draws.strata)[1].distance

    if design.shares and design.blocked and previous is not None:
        replayed = _blocked_on_some_slots(draws, variables, previous)
    elif design.search.uniform:
        replayed = distances(_REPLAYS)
    else:  # a search that fails is slow, and a few replays show that such a distance is nothing unusual
        replayed = distances(_FIRST_REPLAYS)
        if (~exceeds(distance, replayed)).mean(0)[is_above].min() < _USUAL:
            replayed = distances(_REPLAYS)
    count = len(replayed)
    as_bad = (~exceeds(distance, replayed)).sum(0)
    bound = special.betaincinv(as_bad + 1, np.maximum(count - as_bad, 1), 1 - 1e-3)
    return parts * np.log(np.where(as_bad < count, bound, 1))


def _blocked_on_some_slots(draws: Draws, variables: np.ndarray, previous: np.ndarray) -> Tensor:
    """Distances of the design's own draws. Unequal shares are blocked on slots, which the arms do not show."""
    random = np.random.default_rng(0)
    distances = []
    for seed in range(_PARTS):
        slots = some_slots(draws.design, previous, draws.strata, random)
        replays = Replications.checked(_REPLAYS // _PARTS, seed, True, None)
        distances.append(draw_many(draws.design, variables, slots, replays, draws.strata)[1].distance)
    return np.concatenate(distances)
