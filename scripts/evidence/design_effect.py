"""How far replications that share candidates are dependent, and the exact test's size. See docs/evidence.md."""

import sys
import warnings
from pathlib import Path

import numpy as np

import srsb_jax as srsb
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.inference.randomization import replay_paths
from srsb_jax.kernels.building import search_of
from srsb_jax.simulation.imputing import imputed_job
from srsb_jax.simulation.replaying import replay

sys.path.append(str(Path(__file__).parents[1] / "speed"))
from measuring import run_parts

GROUPS = 4000
REPLAYS = 199
COMPARED = 20  # experiments that are also tested through the public function


def population(units: int, periods: int, dominant: bool) -> srsb.Population:
    """Skewed and persistent. The dominant unit holds half of the total."""
    panel = srsb.populations.marketplace(units, periods + 1, seed=units)
    outcomes = panel.outcomes.copy()
    outcomes[0] *= outcomes[1:].sum() / outcomes[0].sum() if dominant else 1
    return srsb.Population.from_panel(srsb.Panel(outcomes).window(1), effect="2%")


def design_effects(people: srsb.Population, design: srsb.Design, groups: int = GROUPS) -> tuple[int, list[float]]:
    """The variance of a group's mean over that of independent paths: for the error, its square and a 5% tail."""
    size = search_of(design, people.units).workload.group
    errors = srsb.simulate(people, design, replications=groups * size).estimates - people.truth
    figures = errors, np.square(errors), np.abs(errors) > np.quantile(np.abs(errors), 0.95)
    return size, [
        size * x.reshape(groups, size).mean(1).var() / x.var() for x in figures if np.std(x) > 1e-6 * np.abs(x).mean()
    ]


def groups() -> None:
    """the highest design effect, over 1 and 5 periods, with and without a dominant unit"""
    print(f"Monte Carlo error of each: {np.sqrt(2 / GROUPS):.3f}")
    for units in (8, 10, 12, 14, 16, 20, 30, 40, 100):
        cells = []
        for name in ("complete", "srsb", "blocked-srsb"):
            runs = [
                design_effects(population(units, t, big), srsb.Design.named(name))
                for t in (1, 5)
                for big in (False, True)
            ]
            cells.append(f"{name} {max(max(effects) for _, effects in runs):.2f} in groups of {runs[0][0]:<5,}")
        print(f"{units:4} units: {'  '.join(cells)}")


def bare_p_value(panel: srsb.Panel, estimate: float, seed: int) -> float:
    """That of `randomization_test`, without its checks of the table. Those can take most of the time."""
    job = imputed_job(panel, srsb.Design(), Estimation(), np.zeros(2))
    (replays,) = replay(job, 0.0, replay_paths(REPLAYS, seed, independent=False, compute=None))
    return replays.p_value(estimate, srsb.Hypothesis())


def size() -> None:
    """how often 4,000 tests with 199 replays reject a true null at 5% (Monte Carlo error 0.0034)"""
    for units, dominant in ((12, False), (20, True), (40, False)):
        people = population(units, 5, dominant)
        null = srsb.Population.from_table(people.outcomes[..., [0, 0]], history=people.history)
        run = srsb.simulate(null, "srsb", replications=4000, keep_paths=True, independent=True)
        p_values = []
        for seed, estimate in enumerate(run.estimates):
            panel = srsb.Panel(run.outcomes[seed], run.assignments[seed], history=null.history)
            p_values.append(bare_p_value(panel, estimate, seed))
            if seed < COMPARED:
                assert p_values[-1] == srsb.randomization_test(panel, "srsb", draws=REPLAYS, seed=seed).p_value
        print(f"{units:4} units{', one dominant' * dominant}: {np.mean(np.less_equal(p_values, 0.05)):.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    run_parts(__doc__, {part.__name__: part for part in (groups, size)})
