"""The step outside a scan: for `draw`, and for one period of a live experiment."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from srsb_jax.design.blend import Blend
from srsb_jax.design.drawing import Address, Balance, Drawn, Method
from srsb_jax.design.lags import Transform
from srsb_jax.design.past import Variables, View, Visible, balancing_variables, fill_unreported, standardize
from srsb_jax.design.rule import Rule
from srsb_jax.design.slots import Strata, slot_distances, slots_of
from srsb_jax.design.slotted import assignment_type
from srsb_jax.design.spec import Design
from srsb_jax.design.step import measure, step
from srsb_jax.engine.compiling import Target, compiled
from srsb_jax.engine.job import method_of
from srsb_jax.engine.layout import chunks_of, cores
from srsb_jax.engine.memory import default_memory, step_floats
from srsb_jax.engine.replications import Replications
from srsb_jax.engine.runner import in_threads
from srsb_jax.sampling.orders import group_size, orders
from srsb_jax.sampling.shapes import power_of_two


def draw_many(
    design: Design,
    variables: np.ndarray,
    previous: np.ndarray | None,
    draws: Replications,
    strata: Strata | None = None,
) -> Drawn:
    """Assignments for `variables[variable, unit]`, within the blocks of `previous` if given."""
    standard, _, scale = standardize(variables if design.rerandomizes else variables[:0], 1)
    if design.distance != "mahalanobis":
        seen = standard * scale
    else:
        seen = standard
    return _draw(design, seen, previous, int(previous is not None), draws, strata)


def assign_one(design: Design, strata: Strata | None, past: Visible, previous: np.ndarray, key: np.ndarray) -> Drawn:
    """A group of one, like the engine's replication 0. `past` is in the data's own units, with NaN where unreported."""
    period = int(past.period)
    one = Replications.checked(1, key, True, None)
    drawn = _draw(design, _variables(design, past), previous if period else None, period, one, strata)
    return jax.tree.map(lambda part: part[0], drawn)


def measure_one(
    design: Design, strata: Strata | None, past: Visible, previous: np.ndarray, given: np.ndarray
) -> Balance:
    """The balance of a given assignment."""
    variables = _variables(design, past)
    slots = slots_of(design, len(given), strata)
    arms: list[np.ndarray] = [each[None].astype(assignment_type(slots)) for each in (previous, given)]
    arguments = Rule.of(design, len(variables), slots), past.period, Variables(variables[None], variables[:0]), *arms  # type: ignore[arg-type]
    return jax.tree.map(
        lambda part: np.asarray(part)[0], compiled(measure, (), arguments, Target.on(brief=True))(*arguments)
    )


def measure_slots(
    design: Design, strata: Strata | None, past: Visible, rank: int, blocks: np.ndarray, slots: np.ndarray
) -> np.ndarray:
    """For unequal shares: the distance of each given slot but the last."""
    return slot_distances(_variables(design, past), rank, strata, blocks, slots)


def _draw(
    design: Design,
    variables: np.ndarray,
    previous: np.ndarray | None,
    period: int,
    draws: Replications,
    strata: Strata | None,
) -> Drawn:
    count = draws.number
    units = variables.shape[1]
    slots = slots_of(design if previous is not None else replace(design, blocked=False), units, strata, previous)
    treated = (np.zeros(units) if previous is None else previous).astype(np.int32 if slots else bool)
    method = method_of(design, units, draws.independent or count == 1, slots)._replace(block_capacity=0)
    if design.blocked and previous is not None and not slots:  # these blocks are known, and may have any size
        sizes = np.bincount(treated)
        group = min(method.group, group_size(int(sizes[sizes > 0].min())))
        method = method._replace(block_capacity=int(sizes.max()), group=group, may_be_whole=False)
    threads = 1 if method.accelerator else cores()
    fixed, each = step_floats(units, len(variables), method)
    room = (
        (default_memory(jax.local_devices()[:1]) // (8 * threads) - fixed) // (each + 2 * units) // (8 if slots else 1)
    )
    wanted = min(2**14 if method.accelerator else 1024, max(64, 2 * -(-count // threads) - 1))
    paths = 1 if count == 1 else power_of_two(min(room, wanted))
    rule = Rule.of(design, len(variables), slots)
    table = orders(units) if method.group > 1 else None

    def arguments(first: int, wanted: int) -> tuple[Rule, Address, np.ndarray, np.ndarray]:
        return rule, Address(draws.key, table, *np.int32([first, wanted, period])), variables, treated  # type: ignore

    def one_chunk(first: int, wanted: int) -> Drawn:
        return jax.tree.map(lambda part: np.asarray(part)[:wanted], execute(*arguments(first, wanted)))

    execute = compiled(_repeated_step, (method, paths), arguments(0, 0), Target.on(brief=count == 1))
    calls = (partial(one_chunk, *chunk) for chunk in chunks_of(0, count, paths, method.group))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *in_threads(calls, threads))


def _repeated_step(
    method: Method, paths: int, rule: Rule, address: Address, variables: jax.Array, previous: jax.Array
) -> Drawn:
    common = Variables(jnp.zeros((paths, 0, len(previous)), variables.dtype), variables)
    return step(method, rule, address, common, jnp.broadcast_to(previous, (paths, len(previous))))


def _variables(design: Design, past: Visible) -> np.ndarray:
    def in_view(values: np.ndarray, axis: tuple[int, ...]) -> np.ndarray:
        standard, _, scale = standardize(fill_unreported(values), axis)
        if View.of(design).scale:
            return standard * scale
        return standard

    seen = past._replace(outcomes=in_view(past.outcomes, (0, 1, 2)), covariates=in_view(past.covariates, (0, 2)))  # type: ignore
    target = Target.on(brief=True, storable=isinstance(design.lags.transform, Blend | None))
    return np.asarray(compiled(_stacked_variables, (design.lags.transform,), (seen,), target)(seen))[0]


def _stacked_variables(transform: Transform | None, past: Visible) -> jax.Array:
    return balancing_variables(past, transform)[0].stacked()
