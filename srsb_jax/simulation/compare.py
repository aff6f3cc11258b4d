"""Several designs on one population, side by side."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Json, Seed
from srsb_jax.design.balancing import NOTHING, Lags
from srsb_jax.design.scheme import Scheme
from srsb_jax.design.spec import ALL_NAMES, NAMES, Design, checked_design
from srsb_jax.engine.job import Effort
from srsb_jax.errors import InputError, warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.variance import Variance
from srsb_jax.output.figures import figure, share_of
from srsb_jax.output.result import Result, frame
from srsb_jax.populations.population import Population
from srsb_jax.simulation import monte_carlo
from srsb_jax.simulation.cautions import SPILLOVER_REMEDY
from srsb_jax.simulation.monte_carlo import Figure
from srsb_jax.simulation.results import Simulation
from srsb_jax.simulation.shared_programs import SharedProgram
from srsb_jax.simulation.simulate import summarize_all, trial_of

if TYPE_CHECKING:
    import pandas as pd

    from srsb_jax.output.style import Captioned

RIVAL = "complete, adjusted"
_REMEDY_FOR_BIAS = "If the effect lasts, allow for a longer carryover, or hold each assignment for longer."
Designs = Iterable[Design | str] | Mapping[str, Design | str]


class _Runs(dict[str, Simulation]):
    """One that is named after a user's sampler is also found by its design's `name`."""

    def __missing__(self, name: str) -> Simulation:
        return {run.design.name: run for run in self.values()}[name]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Several designs' figures.

    Attributes:
        runs: each design's `Simulation`.
        baseline: complete randomization under the same analysis.
        rival: complete randomization, adjusted by regression on the `Forecast` that a design balances, or else on each
            unit's last outcome, its mean so far and any covariates. With `adjust`, it is the baseline.
        outcome_mean: the untreated outcome's, of which errors are also shown as a share.
    """

    units: int
    periods: int
    seed: Seed
    carryover: int
    adjust: bool
    runs: Mapping[str, Simulation]
    baseline: Simulation
    rival: Simulation
    outcome_mean: float

    DERIVED = ("truth", "level", "best", "designs", "adjusted_complete", "warnings")
    OMITTED = ("runs", "baseline", "rival")

    def __post_init__(self) -> None:
        object.__setattr__(self, "runs", _Runs(self.runs))

    @property
    def truth(self) -> float:
        return self.baseline.truth

    @property
    def level(self) -> float:
        return self.baseline.level

    @property
    def best(self) -> str | None:
        """The design with the least RMSE among those whose bias is small beside their noise; `None` if none is."""
        unbiased = [name for name, run in self.runs.items() if not run.is_biased]
        return min(unbiased, key=lambda name: self.runs[name].rmse, default=None)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(message for run in self.runs.values() for message in run.warnings))

    @property
    def designs(self) -> list[Json]:
        """Each design's figures. `gain` is the RMSE of complete randomization over its own."""
        return [self._row(name, run) for name, run in self.runs.items()]

    @property
    def adjusted_complete(self) -> Json:
        """The same figures for the `rival`."""
        return self._row(RIVAL, self.rival)

    @property
    def shown(self) -> dict[str, Simulation]:
        return dict(self.runs) | ({} if self.rival is self.baseline else {RIVAL: self.rival})

    def _row(self, name: str, run: Simulation) -> Json:
        row = {"name": name, **run.figures(), **_gain(self.baseline, run).named("gain")}
        if len(run.arms) > 1:
            pairs = zip(self.baseline.arms, run.arms, strict=True)
            row["arms"] = [{"name": own.name, **own.figures(), **_gain(base, own).named("gain")} for base, own in pairs]
        return row

    def to_frame(self) -> "pd.DataFrame":
        return frame(self.designs)

    def headline(self) -> str:
        biased = [name for name, run in self.runs.items() if run.is_biased]
        if self.best is None:
            return f"No design can be recommended: every estimate is biased. {_REMEDY_FOR_BIAS} {SPILLOVER_REMEDY}"
        best = self.runs[self.best]
        among = " whose bias is small beside its noise" if biased else ""
        text = f"The most precise design{among} is {self.best}, with a typical error (RMSE) of {figure(best.rmse)}"
        if self.outcome_mean > 0:
            text += f", or {share_of(best.rmse, self.outcome_mean)} of the outcome"
        sentences = [f"{text}.", *self._beside_complete(best)]
        close = [name for name, run in self.runs.items() if run is not best and _is_as_precise(run, best)]
        if close := [name for name in close if name not in biased]:
            sentences.append(f"Within Monte Carlo error of it: {', '.join(close)}.")
        if biased:
            sentences.append(f"Passed over for their bias: {', '.join(biased)}.")
            sentences += self._hidden_bias(best)
        return " ".join(sentences)

    def _hidden_bias(self, best: Simulation) -> Iterator[str]:
        """A noisy design may win with the very bias for which a precise one was passed over."""
        sure = [arm.bias for arm in best.arms or [best] if arm.sure_bias > 0]
        if sure:
            size = figure(max(sure, key=abs), 2)
            yield f"But {self.best} is biased too, by {size}; its noise only hides that."
            yield f"{_REMEDY_FOR_BIAS} {SPILLOVER_REMEDY}"

    def _beside_complete(self, best: Simulation) -> Iterator[str]:
        if best is not self.baseline and _is_clearly_better(best, self.baseline):
            text = f"That is {_gain(self.baseline, best).value:.1f} times less than under complete randomization"
            if self.rival is not self.baseline and _is_clearly_better(best, self.rival):
                text += f" and {_gain(self.rival, best).value:.1f} times less than with regression adjustment added"
            yield f"{text}."
        if self.rival is not self.baseline and not self.rival.is_biased and not _is_clearly_better(best, self.rival):
            yield f"Complete randomization with regression adjustment reaches {figure(self.rival.rmse)}."

    def table(self) -> list[dict[str, str]]:
        """The figures as people read them."""
        return [
            {
                "design": name if len(whole.arms) == 1 else f"{name}, arm {run.name}",
                "bias": figure(run.bias, 2),
                "RMSE": f"{figure(run.rmse)} ± {figure(run.rmse_mc_error, 1)}",
                "of outcome": share_of(run.rmse, self.outcome_mean),
                "gain": _times(_gain(base, run)),
                "fallback": f"{run.fallback_rate:.1%}",
                "coverage": _percent(run.coverage, run.coverage_mc_error),
                "length": figure(run.interval_length),
                "power": _percent(run.power, run.power_mc_error),
            }
            for name, whole in self.shown.items()
            for run, base in zip(whole.arms, self.baseline.arms, strict=True)
        ]

    def drawings(self) -> "Captioned":
        from srsb_jax.simulation import plots

        return plots.of_errors(self.shown, self.outcome_mean) + plots.of_estimates(self.shown)

    def summary(self) -> str:
        return f"{frame(self.table()).to_string(index=False)}\n{self.headline()}"


def _gain(baseline: Simulation, run: Simulation) -> Figure:
    return monte_carlo.gain(baseline.errors, run.errors)


def _is_as_precise(run: Simulation, best: Simulation) -> bool:
    """Within two Monte Carlo errors."""
    gain = _gain(run, best)
    return run.rmse == best.rmse or gain.value - 1 <= 2 * gain.mc_error


def _is_clearly_better(best: Simulation, other: Simulation) -> bool:
    """By a gain that does not round to 1.0."""
    return _gain(other, best).value >= 1.05 and not _is_as_precise(other, best)


def _percent(rate: float, mc_error: float) -> str:
    return "n/a" if np.isnan(rate) else f"{100 * rate:.1f} ± {mc_error:.1%}"


def _times(gain: Figure) -> str:
    if np.isnan(gain.value):
        return "n/a"
    if not gain.mc_error > 0:
        return f"{gain.value:.1f}×"
    decimals = 1 if gain.mc_error >= 0.095 else 2
    return f"{gain.value:.{decimals}f}× ± {gain.mc_error:.{decimals}f}"


def named_designs(designs: Designs, base: Design | None = None) -> dict[str, Design]:
    """Those that are given by name get the hold, the crossovers, the arms and the delay of `base`."""

    def checked(design: Design | str) -> Design:
        own = checked_design(design)
        if base and isinstance(design, str):
            if base.lags.delay and own.balancing is not NOTHING:
                own = replace(own, balance=Lags(delay=base.lags.delay))
            return replace(own, hold=base.hold, crossovers=base.crossovers, **base.allocation)
        return own

    if isinstance(designs, Mapping):
        named = {str(name): checked(design) for name, design in designs.items()}
    else:
        listed = [checked(design) for design in ([designs] if isinstance(designs, str | Design | Scheme) else designs)]
        named = {design.label: design for design in listed}
        if len(named) < len(listed):
            raise InputError("Two designs have the same name. List each once, or give a dict from names to designs.")
    if not named:
        raise InputError(f"No design was given. Choose from: {', '.join(ALL_NAMES)}.")
    return _sharing_a_forecast(named)


def _sharing_a_forecast(named: dict[str, Design]) -> dict[str, Design]:
    """Those that balance nothing get the first one that a design balances, for regression adjustment to subtract."""
    forecast = next((design.forecast for design in named.values() if design.forecast), None)
    if forecast is None:
        return named

    def reads_nothing(design: Design) -> bool:
        return not design.scheme.reads_variables if design.scheme else not design.rerandomizes

    return {name: replace(each, balance=forecast) if reads_nothing(each) else each for name, each in named.items()}


def complete_among(named: dict[str, Design]) -> Design:
    """Their complete randomization; or one with the first design's arms, and with the first forecast."""
    designs = list(named.values())
    plain = next((each for each in designs if each.label == "complete"), None)
    if plain is not None:
        return plain
    forecast = next((each.forecast for each in designs if each.forecast), None)
    complete = designs[0].unbalanced()
    return complete if forecast is None else replace(complete, balance=forecast)


def rival_estimation(estimation: Estimation) -> Estimation:
    """The same with regression adjustment."""
    return estimation.with_method(adjust=True, fixed_effects=True)._replace(variance=Variance())


def compare(population: Population, designs: Designs = NAMES, *, seed: Seed = 0, **options: Any) -> Comparison:
    """Simulate each design, beside complete randomization with and without regression adjustment.

    Args:
        population: what the experiments run on.
        designs: names or designs, or a dict from labels to them. A name gets the arms of the first design.
        seed, options: as in `simulate`.

    Example:
        >>> population = srsb.populations.autoregressive(45, 20)
        >>> srsb.compare(population, ["complete", "srsb"], replications=64).best
        'srsb'
    """
    if options.pop("checkpoint", None):
        raise InputError("A checkpoint holds one design's run. Call simulate for each design, with a file for each.")
    validate.instance("population", population, Population, "Population.from_table or Population.from_panel")
    named = _with_equal_arms(designs, population)
    complete = trial_of(population, complete_among(named), seed=seed, **options)
    trials = [complete._replace(design=design, label=name) for name, design in named.items()]
    if all(each.label != "complete" for each in named.values()):
        trials.append(complete)

    work = len(trials) * population.units * population.periods * complete.paths
    shared = SharedProgram.of([trial.design for trial in trials], population.periods, work)
    jobs = [shared.job(trial) if shared else trial.job() for trial in trials]
    estimation = complete.estimation
    if not estimation.method.adjust:
        trials.append(complete._replace(estimation=rival_estimation(estimation), keep_paths=False, statistic=None))
        jobs.append(replace(trials[-1].job(), effort=Effort.HALF if shared else Effort.FULL))
    runs = summarize_all(trials, jobs)

    by_name = dict(zip(named, runs, strict=False))
    baseline = next(run for run in runs if run.name == "complete")
    warn(dict.fromkeys(message for run in (*by_name.values(), baseline) for message in run.warnings))
    return Comparison(
        units=population.units,
        periods=population.periods,
        seed=seed,
        carryover=estimation.carryover,
        adjust=estimation.method.adjust,
        runs=by_name,
        baseline=baseline,
        rival=baseline if estimation.method.adjust else runs[-1],
        outcome_mean=population.untreated_mean,
    )


def _with_equal_arms(designs: Designs, population: Population) -> dict[str, Design]:
    """By name. Those that are only named get the arms of the first `Design`, or else the population's."""
    if not isinstance(designs, Mapping):
        designs = [designs] if isinstance(designs, str | Design | Scheme) else list(designs)
    given = designs.values() if isinstance(designs, Mapping) else designs
    first = next((each for each in given if isinstance(each, Design)), Design(arms=len(population.arm_effects) + 1))
    named = named_designs(designs, Design(**first.allocation))
    if len({len(design.arm_names) for design in named.values()}) > 1:
        raise InputError(
            "The designs have different numbers of arms. Give each the same, with Design.named(name, arms=...)."
        )
    return named
