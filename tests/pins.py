"""Seeded draws, estimates and checkpoint identities, which a change of structure must leave as they are.

After a deliberate change of what a seed gives, raise the version in `srsb_jax/version.py` and record the cases anew:

    python -m tests.pins CASE ...
"""

import hashlib
import json
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import srsb_jax as srsb
from tests.helpers import ROOT, long_table

PATH = ROOT / "tests" / "fixtures" / "pins.json"
UNITS, HISTORY, PERIODS, REPLICATIONS = 45, 9, 8, 16
MARKET = srsb.populations.marketplace(UNITS, HISTORY + PERIODS)
COSTS = np.random.default_rng(0).normal(size=MARKET.outcomes.shape)
ORDERS = np.random.default_rng(1).poisson(MARKET.outcomes / 20) + 1.0
STRATA = ["north"] * 20 + ["south"] * 25


def digest(assignments):
    return hashlib.sha256(np.ascontiguousarray(assignments, np.int8).tobytes()).hexdigest()[:16]


def population(panel=(), **effect):
    return srsb.Population.from_panel(replace(MARKET, **dict(panel)).window(HISTORY), effect="5%", **effect)


def simulated(design, people=None, analyze=True, **options):
    """A checkpointed run, and the analysis of its first replication."""
    people = people or population()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.npz"
        run = srsb.simulate(people, design, replications=REPLICATIONS, keep_paths=True, checkpoint=path, **options)
        identity = np.load(path)["identity"].item()
    pins = {
        "identity": identity,
        "assignments": digest(run.assignments),
        "estimates": [arm.estimates[-3:].tolist() for arm in run.arms],
        "std_errors": run.std_errors[-3:].tolist(),
        "truth": run.truth,
    }
    if analyze:
        options.pop("independent", None)
        result = srsb.analyze(people.panel(run.assignments[0]), design, carryover=people.carryover, **options)
        pins["analysis"] = [result.estimate, result.std_error, result.p_value, *result.distances.tolist()]
        pins["relative"] = [result.relative_effect, *(stratum.relative_effect for stratum in result.strata)]
    return pins


def exact(design, **options):
    people = population()
    run = srsb.simulate(people, design, replications=REPLICATIONS, keep_paths=True)
    result = srsb.analyze(people.panel(run.assignments[0]), design, method="randomization", draws=63, **options)
    return {"p_value": result.p_value, "interval": list(result.interval), "null": result.null_distribution[:3].tolist()}


def drawn(design, previous=None, **options):
    draws = srsb.draw(design, np.c_[MARKET.outcomes[:, 0], COSTS[:, 0]], previous, size=40, seed=7, **options)
    return {"assignments": digest(draws.assignment), "draws": draws.draws[:5].tolist()}


def live(design):
    with tempfile.TemporaryDirectory() as folder:
        history = long_table(MARKET.window(0, HISTORY))
        experiment = srsb.Experiment.start(Path(folder) / "e.srsb", history, periods=4, design=design, seed=5)
        assignments = []
        for period in range(HISTORY, HISTORY + 4):
            assignments.append(experiment.assign().treatment)
            experiment.observe(long_table(MARKET.window(period, period + 1)))
        return {"assignments": digest(assignments), "estimate": experiment.analyze().estimate}


def planned():
    history = srsb.populations.marketplace(UNITS, 40)
    plan = srsb.plan(history, periods=PERIODS, designs="auto", replications=64, crossovers=0)
    designs = {name: json.dumps(design.to_dict()["balance"])[:80] for name, design in plan.designs.items()}
    return {"designs": designs, "rmse": [row["rmse"] for row in plan.rows]}


def log_of_last(past):
    return jnp.log(past.outcomes[:, -1])


Design, Lags = srsb.Design, srsb.Lags
BLOCKED = Design(blocked=True)
CASES = {
    "srsb": lambda: simulated("srsb"),
    "independent": lambda: simulated("srsb", independent=True, analyze=False),
    "complete": lambda: simulated("complete", weights="fixed"),
    "plug-in": lambda: simulated(BLOCKED, variance="plugin"),
    "stay groups": lambda: simulated(BLOCKED, population(carryover=1), adjust=True),
    "fixed stay groups": lambda: simulated("srsb", population(carryover=1), weights="fixed", variance="prediction"),
    "swap": lambda: simulated(Design(sampler="swap", distance="euclidean"), population({"covariates": COSTS})),
    "lags": lambda: simulated(Design(balance=Lags(outcomes=3, treatments=1, delay=1), first_period="complete")),
    "season": lambda: simulated(Design(balance=Lags(season=7)), population({"covariates": COSTS}), adjust=True),
    "function": lambda: simulated(Design(balance=log_of_last)),
    "model": lambda: simulated("srsb", srsb.populations.autoregressive(UNITS, PERIODS, history=1, generated=True)),
    "held": lambda: simulated(Design(hold=2), population(carryover=3), adjust=True),
    "three arms": lambda: simulated(Design(arms=3, blocked=True), population(carryover=1), adjust=True),
    "shares in strata": lambda: simulated(Design(shares=(0.75, 0.25)), population({"strata": STRATA})),
    "ratio": lambda: simulated("srsb", population({"denominators": ORDERS})),
    "exact": partial(exact, "srsb"),
    "exact, fixed weights": partial(exact, "srsb", weights="fixed"),
    "exact, held": partial(exact, Design(hold=2)),
    "draw": partial(drawn, BLOCKED, np.arange(UNITS) % 3 == 0),
    "draw arms": partial(drawn, Design(arms=3), strata=STRATA),
    "live": partial(live, Design(blocked=True, balance=Lags(season=7, treatments=1))),
    "live shares": partial(live, Design(shares=(2 / 3, 1 / 3), blocked=True)),
    "plan": planned,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    pins = json.loads(PATH.read_text()) if PATH.exists() else {}
    pins |= {name: CASES[name]() for name in sys.argv[1:] or CASES}
    lines = ",\n".join(f" {json.dumps(name)}: {json.dumps(values)}" for name, values in pins.items())
    PATH.write_text(f"{{\n{lines}\n}}\n")
