"""Every part that uses JAX, under all of its strict settings at once and then under none."""

import tempfile
import warnings
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import srsb_jax as srsb

STRICT = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_transfer_guard": "disallow",
    "jax_legacy_prng_key": "error",
    "jax_debug_key_reuse": True,
    "jax_check_tracer_leaks": True,
    "jax_default_prng_impl": "rbg",
}
MARKET = replace(srsb.populations.marketplace(21, 14), neighbours=np.c_[0:20, 1:21])
HISTORY = MARKET.outcomes[:, :2].astype(np.float32)
GAPS = np.where(np.arange(21) == 3, np.nan, HISTORY[:, 1])
KEY = jax.random.key(3, impl="threefry2x32")
KEYS = jax.random.split(KEY, 3)


def simulation():
    population = srsb.Population.from_panel(MARKET.window(8), effect="5%", spillover=0.3)
    design = srsb.Design(balance=lambda past: jnp.log(past.outcomes[:, -1]))
    options = {"spillover": True, "sequential": True, "statistic": lambda outcomes, arms: (outcomes * arms).mean()}
    run = srsb.simulate(population, design, replications=4, seed=KEY, keep_paths=True, **options)
    return run.estimates, run.statistics, population.observe(run.assignments[0])


def sampled():
    population = srsb.populations.autoregressive(21, 4, history=1, sample=True)
    run = srsb.simulate(population, "complete", replications=4, adjust=True)
    return run.estimates, population.replication(1).truth


def live():
    with tempfile.TemporaryDirectory() as folder:
        experiment = srsb.Experiment.start(f"{folder}/trial.srsb", MARKET.window(0, 8), periods=2, seed=1)
        for period in (8, 9):
            experiment.assign()
            experiment.observe(MARKET.window(period, period + 1).to_frame())
        result = experiment.analyze(method="randomization", draws=19)
        return result.estimate, result.p_value, experiment.verify().ok


def score():
    return srsb.learn_score(MARKET, lags=2, steps=3).weights


def kernel():
    design = srsb.kernel("srsb")

    def draw(key, state):
        return design.assign(key, state)[1]

    state = design.observe(design.init(HISTORY), GAPS)
    batch = jax.jit(jax.vmap(jax.jit(partial(draw, state=state))))(KEYS)
    with jax.disable_jit():
        return jax.device_get([draw(KEY, state), batch])


warnings.simplefilter("ignore", srsb.SrsbWarning)
usual = {name: jax.config.values[name] for name in STRICT}
results = []
for settings in (STRICT, usual):
    for name, value in settings.items():
        jax.config.update(name, value)
    results.append([work() for work in (simulation, sampled, live, score, kernel)])
jax.tree.map(np.testing.assert_array_equal, *results)
