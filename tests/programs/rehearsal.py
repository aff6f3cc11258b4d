"""Make users' calls on a machine whose one device is a described card: `rehearsal.py CARD [CASE ...]`.

Each call goes its own way, with its own chunk and the compile cache on, until it sends its first array to the card.
By then it has compiled its programs. Each of them must compile within a minute, fit the memory, add its floats in a
fixed order, and also lower for a TPU.
"""

import faulthandler
import re
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

sys.path.append(str(Path(__file__).parents[2] / "scripts"))
from speed.cards import CARDS, device_like  # isort: split

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered, Traced

import srsb_jax as srsb
from srsb_jax.engine import layout
from srsb_jax.populations import autoregressive, marketplace

MOST_SECONDS = 60


def table(units, design="srsb", periods=5, replications=1000, generated=False, **options):
    population = autoregressive(units, periods, history=1, generated=generated)
    srsb.simulate(population, design, replications=replications, **options)


def market(units, design="srsb", options=None, **labels):
    panel = replace(marketplace(units, 56), **labels).window(28)
    population = srsb.Population.from_panel(panel, effect="2%", spillover=-0.5 if "neighbours" in labels else 0)
    srsb.simulate(population, design, replications=100_000, **options or {})


def exact_test(units, periods, draws):
    random = np.random.default_rng(0)
    assignments = random.permuted(np.tile(np.arange(units) % 2, (periods, 1)), axis=1).T
    panel = srsb.Panel(random.normal(size=(units, periods)), assignments, None, random.normal(size=(units, 1)))
    srsb.randomization_test(panel, srsb.Design(threshold=30), draws=draws)


def kernel(units, experiments):
    design = srsb.kernel("srsb")

    def experiment(key, untreated):
        def one_period(state, outcomes):
            state, arms, _ = design.assign(key, state)
            return design.observe(state, outcomes + arms), outcomes.mean(where=arms == 1)

        return jax.lax.scan(one_period, design.init(untreated[:1].T), untreated[1:])[1]

    on_card = jax.sharding.SingleDeviceSharding(jax.devices()[0])
    keys = jax.ShapeDtypeStruct((experiments,), jax.random.key(0).dtype, sharding=on_card)
    untreated = jax.ShapeDtypeStruct((6, units), np.float32, sharding=on_card)
    jax.jit(jax.vmap(experiment, (0, None))).lower(keys, untreated).compile()


def own_model():
    def step(habit, assignment, period, key):
        noise = jax.random.normal(jax.random.fold_in(key, period), habit.shape)
        return 0.2 * habit + 0.01 * assignment, habit + 0.02 * assignment + 0.1 * noise

    parts = {"state": np.zeros(10_000), "data": jax.random.key(0), "history": np.arange(10_000.0)}
    population = srsb.Population.from_model(step, units=10_000, periods=20, **parts)
    balance = srsb.Lags(outcomes=4, transform=lambda past: past.outcomes.sum(1) / jnp.maximum(past.known, 1))
    srsb.simulate(population, srsb.Design(blocked=True, balance=balance), replications=200)


def own_study():
    def clipped(outcomes, assignments):
        return jnp.minimum(outcomes, 2 * jnp.median(outcomes, axis=1, keepdims=True)).mean(where=assignments == 1)

    srsb.simulate(autoregressive(400, 20, history=2, sample=True), "srsb", statistic=clipped, replications=2000)


def live_period():
    with tempfile.TemporaryDirectory() as folder:
        srsb.Experiment.start(Path(folder) / "test.srsb", marketplace(61, 14), periods=7).assign()


CASES = {
    "200-units": lambda: table(200, periods=20, replications=10**6),
    "sequential": lambda: table(200, periods=20, replications=10**6, sequential=True),
    "100000-units": lambda: table(10**5),
    "million-units": lambda: table(10**6, replications=64),
    "million-generated": lambda: table(10**6, generated=True),
    "10-million-generated": lambda: table(10**7, replications=2, generated=True),
    "blocked": lambda: table(1000, "blocked-srsb", replications=100_000),
    "blocked-strips": lambda: table(10**5, "blocked-srsb"),
    "arms": lambda: table(1900, srsb.Design(arms=3)),
    "small-share": lambda: table(1000, srsb.Design(shares=(0.98, 0.02))),
    "small-share-strips": lambda: table(10**5, srsb.Design(shares=(0.99, 0.01))),
    "blocked-shares-strips": lambda: table(10**5, srsb.Design(shares=(0.8, 0.2), blocked=True)),
    "32-variables": lambda: table(10**5, srsb.Design(balance=srsb.Lags(outcomes=31)), 35),
    "arms-strips": lambda: table(10**6, srsb.Design(arms=3, blocked=True), replications=64),
    "shares-strips": lambda: table(10**6, srsb.Design(shares=(0.9, 0.1)), replications=64),
    "strata-strips": lambda: market(2**17, options={"adjust": True}, strata=np.arange(2**17) % 4),
    "strata": lambda: market(201, strata=np.arange(201) % 4),
    "forecast": lambda: market(201, srsb.Design(balance=srsb.Forecast()), {"adjust": True}),
    "spillover": lambda: market(201, "srsb", {"spillover": True}, neighbours=[(unit, unit + 1) for unit in range(200)]),
    "exact-test": lambda: exact_test(200, 20, 99_999),
    "exact-test-strips": lambda: exact_test(10**5, 5, 999),
    "tested-crossover": lambda: table(200, srsb.Design(crossovers=1), 20, 10_000, method="randomization"),
    "phases": lambda: table(200, srsb.Design(shares=(0.8, 0.2), phases={2: (0.5, 0.5)}), replications=100_000),
    "pairs": lambda: table(201, "pairs", replications=100_000),
    "kernel": lambda: kernel(200, 8192),
    "kernel-strips": lambda: kernel(10**5, 256),
    "first-comparison": lambda: srsb.compare(autoregressive(80, 28, history=1), replications=2000),
    "own-model": own_model,
    "own-study": own_study,
    "live-period": live_period,
}


class Placed(Exception):
    """The call has come as far as it can without the card."""


def lend(card):
    """Make it JAX's one device, as far as the package can tell. Returns the list that its programs will be added to."""
    device, programs = device_like(card), []
    reserved = 0.75 * card.memory_gib * 2**30
    free_card = SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": int(reserved)})
    budget = layout.default_memory([free_card])
    devices, device_put, lower, compile_ = jax.devices, jax.device_put, Traced.lower, Lowered.compile

    def put(values, where=None):
        if device in getattr(where, "device_set", ()):
            raise Placed
        return device_put(values, where)

    def lower_for_a_tpu_too(traced, **options):
        assert lower(traced, lowering_platforms=("tpu",)).as_text()
        return lower(traced, **options)

    def compile_in_time(lowered, *options, **more):
        faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
        began = time.perf_counter()
        program = compile_(lowered, *options, **more)
        faulthandler.cancel_dump_traceback_later()
        if all(each.device_set == {device} for each in jax.tree.leaves(program.output_shardings)):
            memory = program.memory_analysis()
            working = memory.temp_size_in_bytes + memory.output_size_in_bytes
            programs.append(f"{time.perf_counter() - began:.1f} s, {working / 1e6:,.0f} MB")
            assert working < budget, programs
            assert not unordered_sums(lowered.as_text(dialect="hlo"))
        return program

    jax.devices = jax.local_devices = lambda backend=None: devices(backend) if backend else [device]
    jax.default_backend = lambda: "gpu"
    jax.device_put = put
    layout.default_memory = lambda *_: budget
    Traced.lower = lower_for_a_tpu_too
    Lowered.compile = compile_in_time
    return programs


def unordered_sums(text):
    """The scatters of a program that may add several floats in one place, which a GPU does in any order."""
    adding = re.findall(r"^(\S+) \{\n(?:.*parameter.*\n)+ *ROOT \S+ = f\d+\[\] add\(", text, re.MULTILINE)
    scatters = re.findall(r" scatter\((.*)to_apply=([^\s,]+)", text)
    return [name for settings, name in scatters if name in adding and "unique_indices=true" not in settings]


def main(card, *cases):
    scattering = jax.jit(lambda values: values.at[np.zeros(2, int)].add(1.0)).lower(np.zeros(2))
    assert unordered_sums(scattering.as_text(dialect="hlo"))
    programs = lend(CARDS[card])
    cases = {("even",): list(CASES)[::2], ("odd",): list(CASES)[1::2]}.get(cases, cases)
    with tempfile.TemporaryDirectory() as cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        for name in cases or CASES:
            programs.clear()
            with contextlib.suppress(Placed):
                CASES[name]()
            assert programs, f"{name} compiled nothing for the card"
            print(f"{card}, {name}: {'; '.join(programs)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
