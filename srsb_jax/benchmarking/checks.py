"""Hold the device to the CPU and to exact values. The references here are plain NumPy, and share no code with it."""

import tempfile
from collections import Counter
from collections.abc import Callable
from functools import reduce
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import stats

from srsb_jax.data.panel import Panel
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute
from srsb_jax.errors import InputError
from srsb_jax.inference.randomization import randomization_test
from srsb_jax.live.experiment import Experiment
from srsb_jax.populations import autoregressive, marketplace
from srsb_jax.populations.population import Population
from srsb_jax.simulation.draw import draw
from srsb_jax.simulation.results import Simulation
from srsb_jax.simulation.simulate import simulate

_ALARM = 1e-4  # the chance that a sound device would fail a statistical check, had the seed been another
_SMALL_DESIGN = Design(threshold=0.4)


class Finding(NamedTuple):
    passed: bool
    detail: str


def cpu_devices() -> list[jax.Device]:
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        raise InputError("JAX has no CPU to compare with. Add cpu to JAX_PLATFORMS, as in cuda,cpu.") from None


def population_of(units: int, periods: int, arms: int = 2, strata: int = 0) -> Population:
    """The paper's first, with an effect of 0.5 for each arm after control. The `strata` are of equal size."""
    halves = autoregressive(units, periods, history=1)
    if arms == 2 and not strata:
        return halves
    assert halves.outcomes is not None
    outcomes = halves.outcomes.reshape(units, periods, 2)[..., np.minimum(np.arange(arms), 1)]
    labels = (np.arange(units) % strata).tolist() if strata else None
    return Population.from_table(outcomes, halves.covariates, halves.history, strata=labels)


def _kept_paths(
    population: Population, replications: int, devices: list[jax.Device] | None = None, design: Design | str = "srsb"
) -> Simulation:
    compute = Compute(devices=devices, progress=False)
    return simulate(population, design, replications=replications, keep_paths=True, compute=compute)


def _same_draws(
    population: Population, replications: int, least_share: float, design: Design | str = "srsb"
) -> Finding:
    """Rounding may decide a close call otherwise, so a few replications can differ. A fault would change nearly all."""
    here = _kept_paths(population, replications, None, design).assignments
    with jax.enable_x64(True):
        on_cpu = _kept_paths(population, replications, cpu_devices(), design).assignments
    same = int(np.equal(here, on_cpu).all((1, 2)).sum())  # type: ignore[arg-type]
    detail = f"{same} of {replications} replications are those of the CPU in double precision"
    return Finding(same >= least_share * replications, detail)


def same_draws_of_few_units() -> Finding:
    return _same_draws(autoregressive(200, 20, history=1), 256, least_share=0.95)


def same_draws_of_many_units() -> Finding:
    """The strip search counts its passing pairs, so one close call among them all is enough to change a draw."""
    return _same_draws(autoregressive(40_000, 1, history=1), 32, least_share=0.75)


def same_draws_of_shares_in_strata() -> Finding:
    return _same_draws(population_of(10_007, 1, strata=3), 32, least_share=0.75, design=Design(shares=(0.8, 0.2)))


def _balanced_halves(variables: Float[np.ndarray, "units d"]) -> Int[np.ndarray, "splits units"]:
    """Every split that the small design accepts: `N/4 * difference' covariance^-1 difference < threshold`."""
    units = len(variables)
    halves = np.array([np.isin(np.arange(units), treated) for treated in combinations(range(units), units // 2)], int)
    differences = (2 * halves - 1) @ variables / (units / 2)
    precision = np.linalg.inv(np.atleast_2d(np.cov(variables.T, bias=True)))
    distances = units / 4 * np.einsum("si,ij,sj->s", differences, precision, differences)
    return halves[distances < _SMALL_DESIGN.threshold]


def law_of_a_draw() -> Finding:
    """Each acceptable split of 10 units must be equally likely, and no other may be drawn."""
    variables = np.random.default_rng(0).normal(size=(10, 2))
    acceptable = list(map(tuple, _balanced_halves(variables).tolist()))
    counts = Counter(map(tuple, draw(_SMALL_DESIGN, variables, size=20_000).assignment.tolist()))
    if strays := sum(counts[split] for split in counts.keys() - set(acceptable)):
        return Finding(False, f"{strays:,} of {counts.total():,} draws are not acceptable splits")
    p_value = stats.chisquare([counts[split] for split in acceptable]).pvalue
    detail = f"{counts.total():,} draws against a uniform law on all {len(acceptable)} splits: p = {p_value:.2g}"
    return Finding(bool(p_value > _ALARM), detail)


def estimate() -> Finding:
    """On top of a level of 1e9, where single precision would by itself keep no digit of the effect."""
    plain = autoregressive(200, 20, history=1)
    assert plain.outcomes is not None and plain.history is not None
    run = _kept_paths(Population.from_table(plain.outcomes + 1e9, plain.covariates, plain.history + 1e9), 256)
    assert run.assignments is not None
    outcomes = np.where(run.assignments, plain.outcomes[..., 1], plain.outcomes[..., 0])
    expected = 2 * np.mean((2 * run.assignments - 1) * outcomes, axis=(1, 2))
    error = np.abs(run.estimates - expected).max()
    return Finding(bool(error < 1e-5), f"at most {error:.1g} from NumPy's, with 1e9 added to all outcomes")


def exact_test() -> Finding:
    """With no effect, no assignment changes what is balanced later. So the periods' splits combine freely."""
    series = np.random.default_rng(1).normal(size=(8, 4))
    history, outcomes = series[:, :1], series[:, 1:]
    units, periods = outcomes.shape
    splits = [_balanced_halves(series[:, [period]]) for period in range(periods)]
    terms = [2 * (2 * each - 1) @ outcomes[:, period] / (units * periods) for period, each in enumerate(splits)]
    estimates = reduce(np.add.outer, terms)
    # An experiment in the tail, where the p-value depends most on how widely the design lets the estimate vary.
    observed = np.unravel_index(np.argsort(estimates, None)[9 * estimates.size // 10], estimates.shape)
    expected = np.mean(estimates >= estimates[observed])

    assignments = np.stack([each[number] for each, number in zip(splits, observed, strict=True)], axis=1)
    panel = Panel(outcomes, assignments, None, history)
    test = randomization_test(
        panel, _SMALL_DESIGN, draws=19_999, alternative="greater", compute=Compute(progress=False)
    )
    margin = stats.norm.isf(_ALARM / 2) * np.sqrt(expected * (1 - expected) / test.draws)
    detail = f"p = {test.p_value:.4f} by replays, and {expected:.4f} over all {estimates.size:,} experiments"
    return Finding(bool(abs(test.p_value - expected) < margin), detail)


def live_period() -> Finding:
    sales = marketplace(31, 9)
    with tempfile.TemporaryDirectory() as folder:
        experiment = Experiment.start(Path(folder) / "check.srsb", sales.window(0, 7), periods=2, design="srsb", seed=0)
        experiment.assign()
        experiment.observe(sales.window(7, 8).to_frame())
        experiment.assign()
        verification = experiment.verify()
    return Finding(verification.ok, verification.summary())


CHECKS: dict[str, Callable[[], Finding]] = {
    "same draws, 200 units": same_draws_of_few_units,
    "same draws, 40,000 units": same_draws_of_many_units,
    "same draws, shares in strata": same_draws_of_shares_in_strata,
    "law of a draw": law_of_a_draw,
    "estimate": estimate,
    "exact test": exact_test,
    "live period": live_period,
}
