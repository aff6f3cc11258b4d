"""Bias and coverage of experiments that ramp up, drop an arm or gain units, on a simulated marketplace.

Its 200 geos run for 30 days, in which their sales triple. Treatment adds 5%.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np

import srsb_jax as srsb
from srsb_jax.engine.layout import Replications
from srsb_jax.engine.recorders import Assignments
from srsb_jax.engine.runner import Request, run
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.simulation.imputing import imputed_job

GEOS, HISTORY, DAYS, LIFT = 200, 28, 30, 0.05
NEWCOMERS, JOINING = 40, 12
_MARKET = srsb.populations.marketplace(GEOS, HISTORY + DAYS)
WHOLE = replace(_MARKET, outcomes=_MARKET.outcomes * np.r_[np.ones(HISTORY), np.linspace(1, 3, DAYS)])
MARKET = WHOLE.window(HISTORY)
DESIGNS = {
    "4%, 20%, half": srsb.Design(shares=(0.96, 0.04), phases={10: (0.8, 0.2), 20: (0.5, 0.5)}),
    "a dropped arm": srsb.Design(arms=3, blocked=True, phases={12: (0.5, 0.5, 0)}),
}


def report(name: str, errors: np.ndarray, truth: float, covered: np.ndarray, more: str = "") -> None:
    bias = f"{errors.mean() / truth:.2%} ± {errors.std() / np.sqrt(len(errors)) / truth:.2%}"
    coverage = f"{covered.mean():.1%} ± {covered.std() / np.sqrt(len(covered)):.1%}"
    print(f"{name}: bias {bias} of the effect, coverage {coverage}{more}", flush=True)


def planned(runs: int) -> None:
    for name, design in DESIGNS.items():
        arms = len(design.arm_names) - 1
        for kind, effect in (("5%", f"{100 * LIFT}%"), ("one amount", LIFT * MARKET.outcomes.mean())):
            population = srsb.Population.from_panel(MARKET, effect=[effect] * arms)
            for own in srsb.simulate(population, design, replications=5 * runs, sequential=True).arms:
                looks = f", wrong at some look {own.sequential_error_rate:.1%}"
                report(
                    f"{name}, {kind}, arm {own.arm}", own.errors, own.truth, abs(own.errors) <= own.half_widths, looks
                )
        nothing = srsb.Population.from_panel(MARKET, effect=[0] * arms)
        null = srsb.simulate(nothing, design, replications=runs, method="randomization", draws=39)
        print(f"{name}: the exact test rejects {np.mean(np.less_equal(null.p_values, 0.05)):.1%} at 5%", flush=True)


def joined(runs: int) -> None:
    """The largest geos join, and the effect is one amount for all. The draws are those of the exact test's replays."""
    effect = LIFT * MARKET.outcomes.mean()
    enrolled = np.ones((GEOS, DAYS), bool)
    enrolled[np.argsort(MARKET.outcomes.sum(1))[-NEWCOMERS:], :JOINING] = False
    panel = replace(MARKET, assignments=np.zeros((GEOS, DAYS), int), enrolled=enrolled)
    design = srsb.Design(blocked=True)
    job = imputed_job(panel, design, Estimation(), np.array([0, effect])).recording(Assignments())
    results = []
    for chunk in run([Request(job, Replications.checked(runs, 0, False, None))]):
        for arms in chunk.trace[Assignments()].swapaxes(1, 2):
            ran = replace(panel, outcomes=panel.outcomes + effect * arms, assignments=arms)
            results.append(srsb.analyze(ran, design))
    errors = np.array([each.estimate - effect for each in results])
    report(
        "joined units", errors, effect, np.array([each.interval[0] <= effect <= each.interval[1] for each in results])
    )


STUDIES = {"planned": planned, "joined": joined}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--runs", type=int, default=4000, help="plain simulations run five times as many")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    for study in arguments.studies or STUDIES:
        STUDIES[study](arguments.runs)
