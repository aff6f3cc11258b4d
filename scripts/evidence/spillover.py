"""The estimate of a launch under spillover, and its test, on two real hourly panels and a generated one.

Treatment adds 5% to a unit, and 60% of that is taken from its neighbours, so a launch adds 2%. The effect and the
metro panel's map are simulated. Prints the table in docs/evidence.md.
"""

import argparse
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from panels import hourly_panels, taxi_trips
from scipy.spatial import KDTree

import srsb_jax as srsb

sys.path.append(str(Path(__file__).parents[1] / "speed"))
from measuring import peak_gib

PERIODS = 112


def nearest_on_a_map(units: int) -> np.ndarray:
    """Each unit with its 3 nearest, among random points."""
    points = np.random.default_rng(0).random((units, 2))
    return np.column_stack([np.arange(units).repeat(3), KDTree(points).query(points, 4)[1][:, 1:].ravel()])


def largest_flows() -> np.ndarray:
    """Each taxi zone with the 2 that it shares most trips with."""
    trips = taxi_trips().sum(2)
    flows = (trips + trips.T) * (1 - np.eye(len(trips)))
    return np.column_stack([np.arange(len(flows)).repeat(2), np.argsort(-flows)[:, :2].ravel()])


def windows() -> dict[str, srsb.Panel]:
    taxi, metro = hourly_panels().values()
    generated = srsb.populations.marketplace(80, 28 + PERIODS)
    return {
        "metro": replace(metro, neighbours=nearest_on_a_map(80)).window(270, 270 + PERIODS),
        "taxi": replace(taxi, neighbours=largest_flows()).window(672, 672 + PERIODS),
        "generated": replace(generated, neighbours=nearest_on_a_map(80)).window(28),
    }


def estimates(panel: srsb.Panel) -> dict[str, str]:
    spilling = srsb.Population.from_panel(panel, effect="5%", spillover=-0.6)
    mean = spilling.untreated_mean
    rows = {}
    for label, design, spillover in (
        ("usual estimate", "srsb", False),
        ("`spillover=True`", "srsb", True),
        ("the same, complete randomization", "complete", True),
    ):
        run = srsb.simulate(spilling, design, replications=4000, spillover=spillover)
        shares = run.estimates / mean
        rows[f"{label}: mean, deviation, coverage"] = f"{shares.mean():.2%}, {shares.std():.2%}, {run.coverage:.3f}"
    return rows


def warnings_given(panel: srsb.Panel, experiments: int) -> dict[str, str]:
    spilling = srsb.Population.from_panel(panel, effect="5%", spillover=-0.6)
    direct = srsb.Population.from_panel(panel, effect="5%")
    rows = {}
    for label, population in {"with spillover": spilling, "with a direct effect alone": direct}.items():
        paths = srsb.simulate(population, "srsb", replications=experiments, keep_paths=True).assignments
        results = [srsb.analyze(population.panel(each), "srsb") for each in paths]
        rows[f"the headline warns, {label}"] = f"{np.mean(['there is spillover' in r.headline() for r in results]):.1%}"
    rows["any caveat, with a direct effect alone"] = f"{np.mean([bool(each.caveats) for each in results]):.1%}"
    return rows


def scale() -> None:
    for units in (1000, 10_000, 100_000):
        panel = replace(srsb.populations.marketplace(units, 21), neighbours=nearest_on_a_map(units)).window(1)
        population = srsb.Population.from_panel(panel, effect="5%", spillover=-0.6)
        for _ in ("compiling", "timed"):
            began = time.perf_counter()
            srsb.simulate(population, "srsb", replications=32, spillover=True)
        nanoseconds = (time.perf_counter() - began) / (32 * 20 * len(panel.neighbours)) * 1e9
        print(f"{units:>7,} units: {nanoseconds:.0f} ns a link and period, peak {peak_gib():.2f} GiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=200, help="that are analyzed one by one")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    scale()
    columns = {
        name: estimates(panel) | warnings_given(panel, arguments.experiments) for name, panel in windows().items()
    }
    print(f"| | {' | '.join(columns)} |\n|---|---|---|---|")
    for row in columns["metro"]:
        print(f"| {row} | {' | '.join(column[row] for column in columns.values())} |")


if __name__ == "__main__":
    main()
