"""The kernel and `simulate` on meshes of four devices, against the same work on one."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import srsb_jax as srsb

KERNEL = srsb.kernel("srsb")
UNTREATED = np.random.default_rng(0).normal(size=(4, 24)).astype(np.float32)
KEYS = jax.random.split(jax.random.key(0), 8)
EXPLICIT = jax.make_mesh((4,), ("x",), (AxisType.Explicit,))
AUTO = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
SQUARE = jax.make_mesh((2, 2), ("x", "y"), (AxisType.Explicit,) * 2)


def spread(values, mesh, *axes):
    return jax.device_put(values, NamedSharding(mesh, Spec(*axes)))


def experiment(key, untreated=UNTREATED):
    def one_period(state, untreated):
        state, arms, _ = KERNEL.assign(key, state)
        return KERNEL.observe(state, untreated + 0.5 * arms), arms

    return jax.lax.scan(one_period, KERNEL.init(untreated[0]), untreated[1:])[1]


def first_draw(key):
    return KERNEL.assign(key, KERNEL.init(UNTREATED[0]))[1]


experiments = jax.vmap(experiment)
expected = np.asarray(jax.jit(experiments)(KEYS))
assert len(np.unique(expected, axis=0)) == len(KEYS)

np.testing.assert_array_equal(jax.vmap(first_draw)(spread(KEYS, EXPLICIT, "x")), expected[:, 0])
with jax.set_mesh(EXPLICIT):  # which JAX itself asks for, to scan under vmap
    program = jax.jit(experiments).lower(spread(KEYS, EXPLICIT, "x")).compile()
np.testing.assert_array_equal(program(spread(KEYS, EXPLICIT, "x")), expected)
assert not re.search("all-gather|all-reduce|all-to-all", program.as_text()), "each device should draw its own"
np.testing.assert_array_equal(jax.jit(experiments)(spread(KEYS, AUTO, "x")), expected)

by_device = jax.shard_map(experiments, mesh=EXPLICIT, in_specs=Spec("x"), out_specs=Spec("x"))
np.testing.assert_array_equal(jax.jit(by_device)(spread(KEYS, EXPLICIT, "x")), expected)
lowered = jax.jit(by_device).lower(spread(KEYS, EXPLICIT, "x")).as_text()
(signature,) = re.findall("manual_computation.*", lowered)
assert not re.search("[<x]0x", signature), "jaxlib 0.11 crashes on an empty argument"
by_row = jax.shard_map(jax.vmap(first_draw), mesh=SQUARE, in_specs=Spec("x"), out_specs=Spec("x"))
if jax.__version__.startswith("0.11"):  # which crashes on any eager operation on an empty array in a shard_map
    by_row = jax.jit(by_row)
np.testing.assert_array_equal(by_row(spread(KEYS, SQUARE, "x")), expected[:, 0])

with jax.set_mesh(SQUARE):
    partly = jax.shard_map(jax.vmap(first_draw), in_specs=Spec("x"), out_specs=Spec("x"), axis_names={"x"})
    np.testing.assert_array_equal(jax.jit(partly)(spread(KEYS, SQUARE, "x")), expected[:, 0])
    both = jax.jit(jax.vmap(experiment, (0, None)))(spread(KEYS, SQUARE, "x"), spread(UNTREATED, SQUARE, None, "y"))
    np.testing.assert_array_equal(both, expected)
    np.testing.assert_array_equal(first_draw(jax.random.split(jax.random.key(0), 8)[0]), expected[0, 0])
np.testing.assert_array_equal(experiment(KEYS[0], spread(UNTREATED, EXPLICIT, None, "x")), expected[0])


def study(data):
    def step(state, assignment, period, data):
        return state, jnp.sin(data[period]) + assignment

    population = srsb.Population.from_model(step, units=24, periods=3, data=data, carryover=0)
    run = srsb.simulate(population, "srsb", replications=10, seed=jax.random.key(5), keep_paths=True)
    return run.estimates, srsb.analyze(population.panel(run.assignments[0]), "srsb").estimate


warnings.simplefilter("ignore", srsb.SrsbWarning)
with jax.set_mesh(EXPLICIT):
    on_the_mesh = study(spread(UNTREATED, EXPLICIT, None, "x"))
jax.tree.map(np.testing.assert_array_equal, on_the_mesh, study(UNTREATED))
