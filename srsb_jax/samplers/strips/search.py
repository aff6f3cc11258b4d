"""The strip search for one block of one path.

1. Draw a uniform half, and lay its places out in rows of 16. The columns are its *strips*.
2. One product gives a table for each variable: strip a's signs against strip b's values.
3. Rearranging the strips only permutes the units, so it gives another uniform half, whose imbalance is the sum of 16
   entries of the table. The upper and the lower rows each have a list of rearrangements, and every pair is a candidate.
4. If A candidates pass, go on with the chance A / cap, and take one of them at random. Otherwise draw another half.

Every acceptable candidate is thus taken with the same chance, 1 / cap, which is the law of plain rejection. That fails
only where A exceeds the cap, so the two laws differ by at most the *overflow*, E (A - cap)+ / E A, in total variation.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from srsb_jax.samplers.bits.indexing import take
from srsb_jax.samplers.bits.threefry import RESERVED, random_words, uniform_index
from srsb_jax.samplers.candidates.one_half import one_half
from srsb_jax.samplers.strips.listing import STRIPS, Listing
from srsb_jax.samplers.strips.tables import Rows, rearranged, tables_of


class Problem(NamedTuple):
    """A block to split. With signs s of +1 in a half and -1 elsewhere, the distance is |scaling values s - shift|**2.

    Attributes:
        values: zero after the first `size` places.
        wanted: false for padding, which costs nothing.
    """

    key: UInt32[Array, " 2"]
    values: Float[Array, "variables places"]
    size: Int[Array, ""]
    scaling: Float[Array, "variables variables"]
    shift: Float[Array, " variables"]
    threshold: Float[Array, ""]
    cap: Int[Array, ""]
    wanted: Bool[Array, ""]


class Found(NamedTuple):
    """A split.

    Attributes:
        draws: how many candidates of plain rejection the search stands for.
        excess: (A - cap)+ / cap for the half that was taken. `overflow_of` takes these.
    """

    words: UInt32[Array, " words"]
    distance: Float[Array, ""]
    accepted: Bool[Array, ""]
    draws: Int[Array, ""]
    excess: Float[Array, ""]


class _Choice(NamedTuple):
    """A candidate: a half, and an entry of each list."""

    half: UInt32[Array, " words"]
    entries: Int[Array, " 2"]
    distance: Float[Array, ""]
    accepted: Bool[Array, ""]
    excess: Float[Array, ""]


def search(problem: Problem, rows: Rows, listing: Listing, max_draws: Int[Array, ""]) -> Found:
    """A half stands for length**2 / cap candidates toward the draw limit. At the limit, the best of that many wins."""
    real = problem.values.dtype
    worth = listing.length**2 / problem.cap.astype(real)

    def goes_on(state: tuple[Array, _Choice]) -> Array:
        halves, choice = state
        return problem.wanted & ~choice.accepted & (halves * worth < max_draws)

    def try_a_half(state: tuple[Array, _Choice]) -> tuple[Array, _Choice]:
        halves, best = state
        choice = _attempt(problem, rows, listing, halves, worth)
        is_better = choice.accepted | (halves == 0) | (choice.distance < best.distance)
        return halves + 1, jax.tree.map(lambda new, old: jnp.where(is_better, new, old), choice, best)

    zero = jnp.zeros((), real)
    nothing = _Choice(jnp.zeros(rows.words, jnp.uint32), jnp.zeros(2, jnp.int32), zero, ~problem.wanted, zero)
    with jax.named_scope("halves"):
        halves, choice = lax.while_loop(goes_on, try_a_half, (jnp.uint32(0), nothing))
    sources = jnp.stack(
        [part[:, entry] for part, entry in zip(jnp.asarray(listing.sources), choice.entries, strict=True)]
    )
    draws = jnp.minimum(jnp.ceil(halves * worth).astype(jnp.int32), max_draws)
    return Found(rearranged(choice.half, rows, sources), choice.distance, choice.accepted, draws, choice.excess)


def _attempt(problem: Problem, rows: Rows, listing: Listing, number: UInt32[Array, ""], worth: Array) -> _Choice:
    """Half number `number`: one of its acceptable candidates, or else its best stand-in."""
    half = one_half(problem.key, number, problem.size, rows.capacity)
    upper, lower = _imbalances(problem, rows, listing, half)
    passing = _count_passing(upper, lower, problem.threshold, rows.accelerator)
    total = passing.sum(dtype=jnp.int32)
    ticket = _ticket(problem.key, number, jnp.maximum(problem.cap, total))

    first, earlier = _holder(passing, ticket)
    distances = _distances(upper[:, first, None], lower)
    second, _ = _holder((distances < problem.threshold).astype(jnp.int32), ticket - earlier)
    # Worked out again, a distance on the threshold may round to its other side. The half then counts as a miss.
    accepted = (ticket < total) & (distances[second] < problem.threshold)
    excess = jnp.maximum(total - problem.cap, 0).astype(distances.dtype) / problem.cap

    stand_in, its_distance = _best_stand_in(upper, lower, problem.threshold, worth)
    entries = jnp.where(accepted, jnp.stack([first, second]), stand_in)
    return _Choice(half, entries, jnp.where(accepted, distances[second], its_distance), accepted, excess)


def _imbalances(
    problem: Problem, rows: Rows, listing: Listing, half: UInt32[Array, " words"]
) -> Float[Array, "2 variables length"]:
    """What each entry of each list adds to the whitened imbalance. The first list also carries what never changes."""
    tables, unmoved = tables_of(problem.values, half, rows)
    whitened = jnp.einsum("wv,pvc->pwc", problem.scaling, tables, precision="highest")
    constant = jnp.matmul(problem.scaling, unmoved, precision="highest") - problem.shift
    cells = jnp.asarray(listing.sources) + STRIPS * np.arange(STRIPS, dtype=np.int32)[:, None]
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
    """Uniform below `tickets`. Both random words miss with a chance below 2**-16, and the half is then passed over."""
    first, spare = (uniform_index(word, tickets).astype(jnp.int32) for word in random_words(key, number, RESERVED))
    return lax.optimization_barrier(jnp.where(first < tickets, first, spare))


def _holder(counts: Int[Array, " length"], ticket: Int[Array, ""]) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Who holds the ticket, if each in turn has `counts` of them; and how many the earlier ones hold."""
    is_earlier = lax.cumsum(counts) <= ticket
    holder = jnp.minimum(is_earlier.sum(dtype=jnp.int32), len(counts) - 1)
    return holder, jnp.where(is_earlier, counts, 0).sum(dtype=jnp.int32)


def _best_stand_in(
    upper: Float[Array, "variables length"], lower: Float[Array, "variables length"], threshold: Array, worth: Array
) -> tuple[Int[Array, " 2"], Float[Array, ""]]:
    """The best failure among as many candidates as the half is `worth`. They lie on the first diagonals."""
    length = upper.shape[1]
    numbers = lax.iota(np.int32, length * max(1, length // 32))
    firsts = numbers % length
    seconds = (firsts + numbers // length) % length
    distances = _distances(upper[:, firsts], lower[:, seconds])
    is_failure = (numbers < worth) & (distances >= threshold)
    best = jnp.where(is_failure, distances, jnp.inf).argmin()
    return jnp.stack([firsts[best], seconds[best]]), distances[best]
