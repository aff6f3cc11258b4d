"""Several designs on one population, side by side."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from srsb_jax.aliases import Json, Seed
from srsb_jax.design.spec import NAMES, Design, checked_design
from srsb_jax.errors import InputError, warn
from srsb_jax.populations.population import Population
from srsb_jax.result import Result, figure, frame
from srsb_jax.simulation.sharing import Carrier
from srsb_jax.simulation.simulate import Simulation, simulate_all, trial_of

if TYPE_CHECKING:
    import pandas as pd

Designs = Iterable[Design | str] | Mapping[str, Design | str]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """`runs` holds each design's `Simulation`; `baseline` is complete randomization under the same analysis."""

    units: int
    periods: int
    seed: Seed
    carryover: int
    adjust: bool
    runs: Mapping[str, Simulation]
    baseline: Simulation

    DERIVED = ("truth", "level", "best", "designs", "warnings")
    OMITTED = ("runs", "baseline")

    @property
    def truth(self) -> float:
        return self.baseline.truth

    @property
    def level(self) -> float:
        return self.baseline.level

    @property
    def best(self) -> str:
        return min(self.runs, key=lambda name: self.runs[name].rmse)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(message for run in self.runs.values() for message in run.warnings))

    @property
    def designs(self) -> list[Json]:
        """Each design's figures. `gain` is the RMSE of complete randomization over its own."""
        return [{"name": name, **run.figures(), "gain": self._gain(run)} for name, run in self.runs.items()]

    def _gain(self, run: Simulation) -> float:
        return self.baseline.rmse / run.rmse if run.rmse else np.nan

    def to_frame(self) -> "pd.DataFrame":
        return frame(self.designs)

    def headline(self) -> str:
        best = self.runs[self.best]
        gain = (
            ""
            if best is self.baseline or not best.rmse
            else f", {self._gain(best):.1f} times less than under complete randomization"
        )
        close = [
            name
            for name, run in self.runs.items()
            if run is not best and run.rmse - best.rmse <= 2 * np.hypot(run.rmse_mc_error, best.rmse_mc_error)
        ]
        tie = f" Within Monte Carlo error of it: {', '.join(close)}." if close else ""
        return f"The most precise design is {self.best}, with a typical error (RMSE) of {figure(best.rmse)}{gain}.{tie}"

    def table(self) -> list[dict[str, str]]:
        """The figures as people read them."""
        return [
            {
                "design": name,
                "bias": figure(run.bias, 2),
                "RMSE": f"{figure(run.rmse)} ± {figure(run.rmse_mc_error, 1)}",
                "gain": f"{self._gain(run):.1f}×" if run.rmse else "n/a",
                "fallback": f"{run.fallback_rate:.1%}",
                "coverage": f"{run.coverage:.1%}",
                "length": figure(run.interval_length),
                "power": f"{run.power:.0%}",
            }
            for name, run in self.runs.items()
        ]

    def summary(self) -> str:
        return f"{frame(self.table()).to_string(index=False)}\n{self.headline()}"


def named_designs(designs: Designs) -> dict[str, Design]:
    if isinstance(designs, Mapping):
        named = {str(name): checked_design(design) for name, design in designs.items()}
    else:
        listed = [checked_design(design) for design in ([designs] if isinstance(designs, str | Design) else designs)]
        named = {design.name: design for design in listed}
        if len(named) < len(listed):
            raise InputError("Two designs have the same name. List each once, or give a dict from names to designs.")
    if not named:
        raise InputError(f"No design was given. Choose from: {', '.join(NAMES)}.")
    return named


def compare(population: Population, designs: Designs = NAMES, *, seed: Seed = 0, **options: Any) -> Comparison:
    """Simulate each design. `designs` lists names or designs, or maps labels to them; `options` go to `simulate`."""
    if options.pop("checkpoint", None):
        raise InputError("A checkpoint holds one design's run. Call simulate for each design, with a file for each.")
    named, complete = named_designs(designs), trial_of(population, "complete", seed=seed, **options)
    trials = [complete._replace(design=design) for design in named.values()]
    trials += [complete] * all(design.name != "complete" for design in named.values())
    work = len(trials) * population.units * population.periods * complete.replications.number
    runs = simulate_all(trials, Carrier.of([trial.design for trial in trials], population.periods, work))
    warn(dict.fromkeys(message for run in runs for message in run.warnings))
    estimand, baseline = complete.estimation.estimand, next(run for run in runs if run.name == "complete")
    by_name = dict(zip(named, runs, strict=False))
    return Comparison(
        population.units, population.periods, seed, estimand.carryover, estimand.adjust, by_name, baseline
    )
