"""The studies: the paper's ten figures on its own grids, and one of ours."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from srsb_jax import populations
from srsb_jax.design.balancing import Lags
from srsb_jax.design.spec import NAMES, Design
from srsb_jax.populations.population import Population
from srsb_jax.samplers.seeds import generator
from srsb_jax.simulation.simulate import simulate
from srsb_jax.studies.study import Chart, Setup, Study

TWO = ("complete", "srsb")
THREE = ("complete", "srsb", "blocked-srsb")
TENTHS = [step / 10 for step in range(16)]


def trajectories(setup: Setup) -> pd.DataFrame:
    """Group means over time, for the groups of the last period, which is numbered 1."""
    population = populations.autoregressive(100, 6, effect=1.0, seed=setup.seed)
    rows = []
    for design in (Design.named("complete"), Design(balance=Lags(outcomes="all"))):
        run = simulate(population, design, replications=3, seed=setup.seed, keep_paths=True)
        assert run.assignments is not None and run.outcomes is not None
        for draw, (assignments, outcomes) in enumerate(zip(run.assignments, run.outcomes, strict=True), 1):
            for arm, group in enumerate(("control", "treated")):
                means = outcomes[assignments[:, -1] == arm].mean(0)
                rows += [(design.name, draw, group, period, mean) for period, mean in enumerate(means, -4)]
    return pd.DataFrame(rows, columns=["design", "draw", "group", "period", "outcome"])


def sizes(
    title: str, make: Callable[..., Population], designs: Sequence[str], units: int, periods: int, least: int
) -> Study:
    """RMSE against N from `least` to 1,000 at `periods`, and against T from 10 to 100 at `units`."""

    def run(setup: Setup) -> pd.DataFrame:
        grids = {
            "units": {"units": setup.grid(range(least, 1001, 100)), "periods": [10 if setup.quick else periods]},
            "periods": {"units": [least if setup.quick else units], "periods": setup.grid(range(10, 101, 10))},
        }
        population = partial(make, seed=setup.seed)
        return pd.concat(setup.sweep(population, grid, designs).assign(against=name) for name, grid in grids.items())

    return Study(
        title, run, [Chart(f"Against {x}", x, "rmse", {"against": x}, kind="log-log") for x in ("units", "periods")]
    )


def covariate(setup: Setup) -> pd.DataFrame:
    population = partial(populations.autoregressive, *((100, 10) if setup.quick else (200, 20)), seed=setup.seed)
    table = setup.sweep(population, {"rho": setup.grid(TENTHS[5:])}, TWO)
    return table.assign(reduction=1 - table.rmse / table.groupby("rho").rmse.transform("first"))


def penn(setup: Setup, carryover: Sequence[int] = (0, 1)) -> pd.DataFrame:
    population = partial(populations.factor, setup.penn(), seed=setup.seed)
    return setup.sweep(population, {"carryover": carryover, "tau": setup.grid(TENTHS[:11])}, THREE)


def markov_paths(rho: float) -> Study:
    def run(setup: Setup) -> pd.DataFrame:
        panel = setup.penn()
        population = populations.markov(panel, rho=rho, seed=setup.seed)
        period = np.arange(len(panel.periods))
        paths = {"always treated": period >= 0, "never treated": period < 0, "blocks of four": period // 4 % 2}
        chosen = generator(setup.seed).choice(len(panel.units), 2, replace=False)
        tables = []
        for name, path in paths.items():
            outcomes = population.observe(np.tile(path, (len(panel.units), 1)))
            for pick, unit in enumerate(chosen, 1):
                columns = {"pick": pick, "unit": panel.units[unit], "path": name, "period": period + 1}
                tables.append(pd.DataFrame({**columns, "outcome": outcomes[unit]}))
        return pd.concat(tables)

    charts = [Chart(f"Random unit {pick}", "period", "outcome", {"pick": pick}, by="path") for pick in (1, 2)]
    return Study(f"Markov carryover: outcomes at rho = {rho}", run, charts, needs_penn=True)


def markov(setup: Setup) -> pd.DataFrame:
    population = partial(populations.markov, setup.penn(), seed=setup.seed)
    table = setup.sweep(population, {"rho": setup.grid(TENTHS[:10])}, THREE)
    return table.assign(absolute_bias=table.bias.abs())


def gains(setup: Setup) -> pd.DataFrame:
    """The Penn factor model at tau = 0.5, with its first year given as history or withheld."""
    known = populations.factor(setup.penn(), tau=0.5, history=1, seed=setup.seed)
    assert known.outcomes is not None
    cold = Population.from_table(known.outcomes)
    lagged = Design(balance=Lags(treatments=1))
    paper = {"variance": "prediction"}
    variants: dict[str, tuple[Population, Design | str, dict[str, Any]]] = {
        "complete": (cold, "complete", paper),
        "the paper's SRSB": (cold, "srsb", paper),
        "with the sharper variance": (cold, "srsb", {}),
        "and history": (known, "srsb", {}),
        "and lagged treatment": (known, lagged, {}),
        "and adjustment": (known, lagged, {"adjust": True}),
        "complete, history, adjustment": (known, "complete", {"adjust": True}),
    }
    return pd.DataFrame(
        {
            "variant": name,
            **simulate(population, design, replications=setup.replications, seed=setup.seed, **options).figures(),
        }
        for name, (population, design, options) in variants.items()
    )


STUDIES = {
    "trajectories": Study(
        "Group means, by the assignment of period 1; the true effect is 1",
        trajectories,
        [
            Chart(f"{design}, draw {draw}", "period", "outcome", {"design": design, "draw": draw}, by="group", mark_x=0)
            for design in TWO
            for draw in (1, 2, 3)
        ],
    ),
    "sizes": sizes("No carryover", populations.autoregressive, TWO, 200, 20, 100),
    "covariate": Study(
        "No carryover: the covariate's weight",
        covariate,
        [Chart("Error", "rho", "rmse"), Chart("Share of the RMSE removed", "rho", "reduction", {"design": "srsb"})],
    ),
    "carryover": sizes("First-order carryover", populations.autoregressive_carryover, NAMES, 600, 40, 200),
    "penn": Study(
        "Penn factor model",
        penn,
        [
            Chart(title, "tau", "rmse", {"carryover": n})
            for n, title in enumerate(("No carryover", "First-order carryover"))
        ],
        needs_penn=True,
    ),
    "markov-weak": markov_paths(0.1),
    "markov-strong": markov_paths(0.5),
    "markov": Study(
        "Markov carryover",
        markov,
        [
            Chart(title, "rho", y)
            for title, y in (("Bias", "absolute_bias"), ("Variance", "variance"), ("Error", "rmse"))
        ],
        needs_penn=True,
    ),
    "heterogeneous": sizes("Heterogeneous effects with carryover", populations.heterogeneous, NAMES, 600, 40, 200),
    "intervals": Study(
        "The paper's 95% Wald intervals, Penn factor model with carryover",
        partial(penn, carryover=(1,)),
        [Chart("Coverage", "tau", "coverage", mark_y=0.95), Chart("Length", "tau", "interval_length")],
        needs_penn=True,
    ),
    "gains": Study(
        "What each departure from the paper gains, Penn factor model at tau = 0.5",
        gains,
        [
            Chart(title, "variant", y, kind="bar")
            for title, y in (("Error", "rmse"), ("95% interval", "interval_length"))
        ],
        needs_penn=True,
    ),
}
