"""The strip search for one set of units of one path.

1. Draw a uniform split, and lay its places out in rows of 16 that the design treats alike. The columns are the
   *strips*.
2. One product gives a table for each variable and contrast: strip a's signs against strip b's values.
3. Rearranging the strips only permutes the units of a row, so it gives another uniform split, whose imbalance is the
   sum of 16 entries of the table. The upper and the lower rows each have a list of rearrangements, and every pair is a
   candidate.
4. If A candidates pass, go on with the chance A / cap, and take one of them at random. Otherwise draw another split.

Every acceptable candidate is thus taken with the same chance, 1 / cap, which is the law of plain rejection. That fails
only where A exceeds the cap, so the two laws differ by at most the *overflow*, E (A - cap)+ / E A, in total variation.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.samplers.bits.indexing import take
from srsb_jax.samplers.bits.threefry import RESERVED, random_words, uniform_index
from srsb_jax.samplers.strips.listing import PARTS, STRIPS, Listing
from srsb_jax.samplers.strips.tables import Rows, Signs, rearranged, tables_of


class Problem(NamedTuple):
    """Units to split. The distance is the sum over contrasts, with signs s, of |scaling values s - shift|**2.

    Attributes:
        uniform_split: gives the one of this number.
        signs: `None` is for -1 and +1.
        values: zero in a place without a unit.
        wanted: false for padding, which costs nothing.
    """

    key: UInt32[Array, " 2"]
    uniform_split: Callable[[UInt32[Array, ""]], UInt32[Array, "planes words"]]
    signs: Signs | None
    values: Float[Array, "variables places"]
    scaling: Float[Array, "variables variables"]
    shift: Float[Array, " variables"]
    threshold: Float[Array, ""]
    cap: Int[Array, ""]
    wanted: Bool[Array, ""]


class Found(NamedTuple):
    """A split.

    Attributes:
        draws: how many candidates of plain rejection the search stands for.
        excess: (A - cap)+ / cap for the split that was taken. `overflow_of` takes these.
    """

    planes: UInt32[Array, "planes words"]
    distance: Float[Array, ""]
    accepted: Bool[Array, ""]
    draws: Int[Array, ""]
    excess: Float[Array, ""]


class _Choice(NamedTuple):
    """A candidate: a split, and an entry of each list."""

    planes: UInt32[Array, "planes words"]
    entries: Int[Array, " 2"]
    distance: Float[Array, ""]
    accepted: Bool[Array, ""]
    excess: Float[Array, ""]


def cap_of(listing: Listing, rank: Int[Array, ""], threshold: Float[Array, ""], crowding: Array) -> Int[Array, ""]:
    """For one stage's `listing`. Without a `threshold`, every candidate passes."""
    cap = jnp.ceil(crowding * jnp.asarray(listing.caps).ravel()[rank])
    return jnp.where(jnp.isfinite(threshold) & (cap < listing.length**2), cap, listing.length**2).astype(jnp.int32)


def search(problem: Problem, rows: Rows, listing: Listing, max_draws: Int[Array, ""], at_once: int = 1) -> Found:
    """A split stands for length**2 / cap candidates toward the draw limit. At the limit, the best of that many wins.

    The result does not depend on how many splits are tried `at_once`.
    """
    problem = problem._replace(threshold=_within_rounding(problem.threshold))
    real = problem.values.dtype
    worth = listing.length**2 / problem.cap.astype(real)

    def goes_on(state: tuple[Array, _Choice]) -> Array:
        splits, choice = state
        return problem.wanted & ~choice.accepted & (splits * worth < max_draws)

    def try_splits(state: tuple[Array, _Choice]) -> tuple[Array, _Choice]:
        splits, best = state
        attempt = partial(_attempt, problem, rows, listing, worth=worth)
        if at_once == 1:
            return splits + 1, _better(best, attempt(splits), splits == 0)
        numbers = splits + lax.iota(np.uint32, at_once)
        choices = jax.vmap(attempt)(numbers)
        is_allowed = numbers * worth < max_draws
        merits = jnp.where(choices.accepted, jnp.inf, -choices.distance)
        winner = jnp.where(is_allowed, merits, -jnp.inf).argmax()
        choice = jax.tree.map(lambda part: part[winner], choices)
        tried = jnp.where(choice.accepted, winner + 1, is_allowed.sum())
        return splits + tried.astype(jnp.uint32), _better(best, choice, splits == 0)

    zero = jnp.zeros((), real)
    planes = 1 if problem.signs is None else len(problem.signs.steps) - 1
    nothing = _Choice(jnp.zeros((planes, rows.words), jnp.uint32), jnp.zeros(2, jnp.int32), zero, ~problem.wanted, zero)
    with jax.named_scope("halves"):
        splits, choice = lax.while_loop(goes_on, try_splits, (jnp.uint32(0), nothing))
    sources = jnp.stack(
        [part[:, entry] for part, entry in zip(jnp.asarray(listing.sources), choice.entries, strict=True)]
    )
    draws = jnp.minimum(jnp.ceil(splits * worth).astype(jnp.int32), max_draws)
    taken = jnp.stack([rearranged(plane, rows, sources) for plane in choice.planes])
    return Found(taken, choice.distance, choice.accepted, draws, choice.excess)


def _better(best: _Choice, new: _Choice, is_first: Bool[Array, ""]) -> _Choice:
    is_better = new.accepted | is_first | (new.distance < best.distance)
    return jax.tree.map(partial(jnp.where, is_better), new, best)


def _attempt(problem: Problem, rows: Rows, listing: Listing, number: UInt32[Array, ""], worth: Array) -> _Choice:
    """Split number `number`: one of its acceptable candidates, or else its best stand-in."""
    planes = problem.uniform_split(number)
    upper, lower = _imbalances(problem, rows, listing, planes)
    passing = _count_passing(upper, lower, problem.threshold, rows.accelerator)
    total = passing.sum(dtype=jnp.int32)
    ticket = _ticket(problem.key, number, jnp.maximum(problem.cap, total))
    excess = jnp.maximum(total - problem.cap, 0).astype(upper.dtype) / problem.cap

    # Branches, so that a CPU looks only for the candidate that it needs.
    find_winner = partial(_winner, upper, lower, problem.threshold, passing, ticket)
    nobody = jnp.zeros(2, jnp.int32), jnp.full((), jnp.inf, upper.dtype)
    winner, its_distance = lax.cond(ticket < total, find_winner, lambda: nobody)
    # Worked out again, a distance on the threshold may round to its other side. The split then counts as a miss.
    accepted = its_distance < problem.threshold

    find_stand_in = partial(_best_stand_in, upper, lower, problem.threshold, worth)
    entries, distance = lax.cond(accepted, lambda: (winner, its_distance), find_stand_in)
    return _Choice(planes, entries, distance, accepted, excess)


def _imbalances(
    problem: Problem, rows: Rows, listing: Listing, planes: UInt32[Array, "planes words"]
) -> Float[Array, "2 contrasts*variables length"]:
    """What each entry of each list adds to the whitened imbalance. The first list also carries what never changes."""
    tables, unmoved = tables_of(problem.values, planes, problem.signs, rows)
    whitened = jnp.einsum("wv,pkvc->pkwc", problem.scaling, tables, precision="highest").reshape(PARTS, -1, STRIPS**2)
    constant = (jnp.matmul(unmoved, problem.scaling.T, precision="highest") - problem.shift).ravel()
    cells = STRIPS * jnp.asarray(listing.sources) + np.arange(STRIPS, dtype=np.int32)[:, None]
    entries = jax.vmap(jax.vmap(take, (0, None)))(whitened, cells)
    return lax.optimization_barrier(entries.sum(2).at[0].add(constant[:, None]))


def _distances(upper: Float[Array, "variables *#shape"], lower: Float[Array, "variables *#shape"]) -> Array:
    return reduce(jnp.add, (jnp.square(one + other) for one, other in zip(upper, lower, strict=True)))


def _count_passing(
    upper: Float[Array, "variables length"],
    lower: Float[Array, "variables length"],
    threshold: Array,
    accelerator: bool,
) -> Int[Array, " length"]:
    """For each entry of the first list: with how many of the second it passes."""

    def passes(partners: Array) -> Int[Array, "length partners"]:
        return (_distances(upper[:, :, None], partners[:, None, :]) < threshold).astype(jnp.int32)

    if not accelerator:
        return passes(lower).sum(1, dtype=jnp.int32)

    # XLA hands a plain sum to Triton with a tile that grows with the paths, and for an H100 the compiler then never
    # returns. Two sums in one reduction are not handed over, and their flags still never reach memory.
    def add(these: Sequence[Array], those: Sequence[Array]) -> tuple[Array, Array]:
        return these[0] + those[0], these[1] + those[1]

    flags = tuple(passes(partners) for partners in jnp.split(lower, 2, axis=1))
    first, second = lax.reduce(flags, (np.int32(0), np.int32(0)), add, (1,))
    return first + second


def _ticket(key: UInt32[Array, " 2"], number: UInt32[Array, ""], tickets: Int[Array, ""]) -> Int[Array, ""]:
    """Uniform below `tickets`. Both random words miss with a chance below 2**-16, and the split is then passed over."""
    first, spare = (uniform_index(word, tickets).astype(jnp.int32) for word in random_words(key, number, RESERVED))
    return lax.optimization_barrier(jnp.where(first < tickets, first, spare))


def _holder(counts: Int[Array, " length"], ticket: Int[Array, ""]) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Who holds the ticket, if each in turn has `counts` of them; and how many the earlier ones hold."""
    is_earlier = lax.cumsum(counts) <= ticket
    holder = jnp.minimum(is_earlier.sum(dtype=jnp.int32), len(counts) - 1)
    return holder, jnp.where(is_earlier, counts, 0).sum(dtype=jnp.int32)


def _winner(
    upper: Float[Array, "variables length"],
    lower: Float[Array, "variables length"],
    threshold: Array,
    passing: Int[Array, " length"],
    ticket: Int[Array, ""],
) -> tuple[Int[Array, " 2"], Float[Array, ""]]:
    """The entries and the distance of the candidate that holds the `ticket`, if each one that passes has one."""
    first, earlier = _holder(passing, ticket)
    distances = _distances(upper[:, first, None], lower)
    second, _ = _holder((distances < threshold).astype(jnp.int32), ticket - earlier)
    return jnp.stack([first, second]), distances[second]


def _best_stand_in(
    upper: Float[Array, "variables length"], lower: Float[Array, "variables length"], threshold: Array, worth: Array
) -> tuple[Int[Array, " 2"], Float[Array, ""]]:
    """The best failure among as many candidates as the split is `worth`. They lie on the first diagonals."""
    length = upper.shape[1]
    numbers = lax.iota(np.int32, length * max(1, length // 32))
    firsts = numbers % length
    seconds = (firsts + numbers // length) % length
    distances = _distances(upper[:, firsts], lower[:, seconds])
    is_failure = (numbers < worth) & (distances >= threshold)
    best = jnp.where(is_failure, distances, jnp.inf).argmin()
    return jnp.stack([firsts[best], seconds[best]]), distances[best]


def _within_rounding(threshold: Float[Array, ""]) -> Float[Array, ""]:
    """The threshold to search by, so that an accepted split also meets the stated one in exact arithmetic.

    An imbalance adds up 32 entries of about 1, and errs by up to 8 eps. That matters only where the threshold is tiny.
    """
    radius = jnp.sqrt(threshold)
    inside = jnp.maximum(radius - 8 * jnp.finfo(threshold.dtype).eps, radius / 5)
    return jnp.where(radius < 1e-4, jnp.square(inside), threshold)
