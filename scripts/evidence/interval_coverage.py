"""Coverage and length of the default 95% t interval. Prints the table in docs/evidence.md.

Exits with 1 if coverage is below 0.935 anywhere, or if, with a constant effect and history, the mean length is above
1.3 times the ideal 3.92 x RMSE.
"""

import argparse
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from panels import public_panels

import srsb_jax as srsb
from srsb_jax import populations

Case = tuple[str, bool, srsb.Population]


def varying(panel: srsb.Panel, carryover: int) -> srsb.Population:
    """An effect that grows and swings over time, by about as much as the best design's error in a period."""
    period = np.arange(len(panel.periods))
    effect = 0.03 * panel.outcomes.std() * (period / len(period) + np.sin(period))
    shares = np.array([[0, 0.5], [0.5, 1]] if carryover else [0, 1])
    table = np.multiply.outer(panel.outcomes, np.ones_like(shares)) + np.multiply.outer(effect, shares)
    return srsb.Population.from_table(table, history=panel.history)


def cases(panels: dict[str, srsb.Panel], periods: int, history: int) -> Iterator[Case]:
    """Each population's name, whether its effect is constant, and the population."""
    yield "AR(1)", True, populations.autoregressive(200, periods, history=history)
    yield "AR(1)", True, populations.autoregressive_carryover(200, periods, history=history)
    yield "AR(1), Bernoulli effects", False, populations.heterogeneous(200, periods, history=history)
    for (name, panel), carryover in itertools.product(panels.items(), (0, 1)):
        if periods + history > len(panel.periods):
            continue
        part = srsb.Panel(panel.outcomes[:, : periods + history])
        if name == "Penn":
            yield "Penn factor model", True, populations.factor(part, tau=0.5, carryover=carryover, history=history)
            if carryover:
                yield "Markov, rho = 0", False, populations.markov(part, rho=0.0, history=history)
        part = part.window(history)
        effect = 0.1 if name == "Penn" else 0.02 * part.outcomes.mean()
        yield f"{name} panel", True, srsb.Population.from_panel(part, effect=effect, carryover=carryover)
        yield f"{name} panel, varying effect", False, varying(part, carryover)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4000)
    parser.add_argument("--periods", type=int, nargs="+", default=[20, 45, 90])
    parser.add_argument("--csv", help="also write every single run here")
    arguments = parser.parse_args()

    panels, rows = public_panels(), []
    for periods, history in itertools.product(arguments.periods, (0, 2)):
        for name, constant, population in cases(panels, periods, history):
            for run in srsb.compare(population, replications=arguments.replications, seed=len(rows)).runs.values():
                ratio = run.interval_length / (3.92 * run.rmse) if constant and history else np.nan
                rows.append((name, population.carryover, periods, history, run.name, run.coverage, ratio))
    runs = pd.DataFrame(rows, columns=["population", "carryover", "periods", "history", "design", "coverage", "ratio"])
    if arguments.csv:
        runs.to_csv(arguments.csv, index=False)

    designs = list(runs.design.unique())
    print(f"| population | carryover | {' | '.join(designs)} |\n|---|---|{'---|' * len(designs)}")
    for (name, carryover), group in runs.groupby(["population", "carryover"]):
        worst = group.groupby("design").agg({"coverage": "min", "ratio": "max"}).loc[designs]
        cells = [f"{c:.3f}" + ("" if np.isnan(r) else f" / {r:.2f}") for c, r in worst.itertuples(index=False)]
        print(f"| {name} | {'yes' if carryover else 'no'} | {' | '.join(cells)} |")
    print(f"\n{len(runs)} runs: lowest coverage {runs.coverage.min():.3f}, highest length ratio {runs.ratio.max():.2f}")
    return int(runs.coverage.min() < 0.935 or runs.ratio.max() > 1.3)


if __name__ == "__main__":
    raise SystemExit(main())
