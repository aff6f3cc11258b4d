"""Do the answers hold? Lasting effects, early looks, ratios and arms, on three panels.

Prints the table in docs/evidence.md. Each panel's first 28 periods are history (12 of Penn's 48).
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from panels import public_panels

import srsb_jax as srsb
from srsb_jax import Design, Population

Figures = Iterator[tuple[str, str]]
REPLICATIONS = 4000


class Study:
    def __init__(self, panel: srsb.Panel, experiments: int) -> None:
        total, self.experiments = len(panel.periods), experiments
        self.start = 28 if total > 80 else 12
        self.panel, self.month, self.long = (
            panel,
            *(panel.window(self.start, min(total, self.start + n)) for n in (28, 56)),
        )

    def analyses(self, population: Population, design: Design | str = "srsb") -> list:
        run = srsb.simulate(population, design, replications=self.experiments, keep_paths=True, independent=True)
        panels = (
            srsb.Panel(*path, history=population.history) for path in zip(run.outcomes, run.assignments, strict=True)
        )
        return [srsb.analyze(panel, design) for panel in panels]

    def lasting(self) -> Figures:
        population = Population.from_panel(self.long, effect="10%", decay=0.5)
        weekly = srsb.Lags(outcomes=7, average=True)
        cases = {"no carryover": (Design(), 0), "`carryover=3`": (Design(), 3), "`carryover=5`": (Design(), 5)}
        cases |= {f"`hold={n}, carryover={n - 1}`": (Design(hold=n, balance=weekly), n - 1) for n in (4, 6)}
        for name, (design, carryover) in cases.items():
            run = srsb.simulate(population, design, carryover=carryover, replications=REPLICATIONS)
            shares = run.estimates.mean() / run.truth, run.rmse / run.truth, run.coverage
            yield (
                f"Fading effect, {name}: estimate / truth, RMSE / truth, coverage",
                ", ".join(f"{x:.2f}" for x in shares),
            )
        fires = [each.carryover_p_value <= 0.05 for each in self.analyses(population)]
        yield "The carryover test fires for that effect", f"{np.mean(fires):.1%}"
        results = self.analyses(Population.from_panel(self.long, effect="10%"))
        yield "It fires without carryover", f"{np.mean([each.carryover_p_value <= 0.05 for each in results]):.1%}"
        covered = [each.relative_interval[0] <= 0.1 <= each.relative_interval[1] for each in results]
        yield "Coverage of `relative_interval`", f"{np.mean(covered):.3f}"

    def looks(self) -> Figures:
        for carryover in (0, 1, 3):
            population = Population.from_panel(self.month, effect=0, carryover=carryover)
            run = srsb.simulate(population, Design(blocked=carryover == 1), replications=REPLICATIONS, sequential=True)
            figures = f"{run.sequential_error_rate:.1%}, {run.sequential_length / run.interval_length:.2f}"
            yield f"Sequential interval, carryover {carryover}: wrong at some look, final width over the fixed", figures

    def ratios(self) -> Figures:
        """Orders in proportion to the panel's outcome, about 28% of cells empty, and a typical value for each unit."""
        random, sizes = np.random.default_rng(0), self.panel.outcomes / np.quantile(self.panel.outcomes, 0.28)
        orders = random.poisson(sizes)
        revenue = random.gamma(4 * orders, random.lognormal(2, 0.3, (len(orders), 1)))
        panel = srsb.Panel(revenue, denominators=orders).window(self.start, self.start + 28)
        design = Design(balance=srsb.Lags(outcomes=self.start, average=True))
        more = srsb.simulate(Population.from_panel(panel, volume="30%"), design, replications=REPLICATIONS)
        yield "Ratio: 30% more orders of equal value are significant", f"{more.power:.1%}"
        dearer = Population.from_panel(panel, effect="5%", volume="30%")
        run = srsb.simulate(dearer, design, replications=REPLICATIONS)
        yield "Ratio: coverage of a 5% effect beside those", f"{run.coverage:.3f}"
        plain = Population.from_table(dearer.outcomes, history=panel.history, denominators=dearer.denominators)
        error = srsb.simulate(plain, design, replications=REPLICATIONS).rmse
        yield "Ratio: gain from balancing its residual, and not its numerator", f"{error / run.rmse:.1f}"

    def arms(self) -> Figures:
        population = Population.from_panel(self.month, effect="2%")
        for name, options in {"Three arms": {"arms": 3}, "Shares 0.8, 0.2": {"shares": (0.8, 0.2)}}.items():
            result = srsb.compare(population, [Design(**options)], replications=4 * REPLICATIONS)
            run = result.runs["srsb"]
            bias = f"{run.bias / run.truth:.3f} ± {run.bias_mc_error / run.truth:.3f}"
            yield (
                f"{name}: bias / truth, coverage, gain",
                f"{bias}, {run.coverage:.3f}, {result.designs[0]['gain']:.1f}",
            )


def main() -> None:
    parts = ("lasting", "looks", "ratios", "arms")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--experiments", type=int, default=1000, help="that are analyzed one by one")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    panels = dict(reversed(public_panels().items())) | {"generated": srsb.populations.marketplace(80, 84)}
    studies = [Study(panel, arguments.experiments) for panel in panels.values()]
    print(f"| figure | {' | '.join(panels)} |\n|---|---|---|---|")
    for part in arguments.parts or parts:
        for row in zip(*(getattr(study, part)() for study in studies), strict=True):
            print(f"| {row[0][0]} | {' | '.join(figure for _, figure in row)} |", flush=True)


if __name__ == "__main__":
    main()
