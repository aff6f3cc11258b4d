"""A small marketplace that answers an experiment's assignments."""

import numpy as np
import pandas as pd

import srsb_jax as srsb
from tests.helpers import long_table

HISTORY, PERIODS, EFFECT, SEED = 3, 5, 40.0, 11
MARKET = srsb.populations.marketplace(21, HISTORY + PERIODS)
FUTURE = MARKET.window(HISTORY)
COSTS = np.random.default_rng(0).normal(size=MARKET.outcomes.shape)


def start(path, **options):
    history = long_table(MARKET.window(0, HISTORY), cost=COSTS[:, :HISTORY])
    return srsb.Experiment.start(path, history, **{"periods": PERIODS, "seed": SEED, **options})


def report(period, **columns):
    return pd.DataFrame({"geo": MARKET.units, "date": FUTURE.periods[period], **columns})


def outcomes(period, treatment, **more):
    return report(period, sales=FUTURE.outcomes[:, period] + EFFECT * np.asarray(treatment), **more)


def advance(experiment, periods=PERIODS):
    for period in range(experiment.status().assigned, periods):
        experiment.observe(outcomes(period, experiment.assign().treatment))
    return experiment


def engine_run(design, covariates=None, **options):
    table = FUTURE.outcomes[..., None] + [0, EFFECT]
    population = srsb.Population.from_table(table, covariates, FUTURE.history)
    return srsb.simulate(population, design, replications=1, seed=SEED, keep_paths=True, **options)
