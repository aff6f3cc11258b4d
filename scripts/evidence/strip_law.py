"""The strip search beside plain rejection, on simulated variables that are hard for it. See docs/evidence.md."""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

import srsb_jax as srsb

_DRAWS_AT_ONCE = 1024
_DRAW_LIMIT = 1001


def hard_variables(units: int) -> dict[str, np.ndarray]:
    """Each is `(units, variables)`."""
    random = np.random.default_rng(0)
    normal = random.normal(size=(units, 2))
    dominant = normal.copy()
    dominant[0, 0] = np.sqrt(units)
    lognormal = np.exp(1.5 * normal)
    return {
        "normal": normal,
        "one unit is half the variance": dominant,
        "lognormal": lognormal,
        "lognormal, sorted": lognormal[lognormal[:, 0].argsort()],
        "repeating every 16 units": np.resize(normal[:16], normal.shape) + 0.1 * normal,
        "3 collinear lags": normal[:, :1] + 0.003 * random.normal(size=(units, 3)).cumsum(1),
        "8 variables": random.normal(size=(units, 8)),
    }


def other_designs(units: int) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Each on sorted heavy-tailed variables and on binary ones."""
    normal = np.random.default_rng(0).normal(size=(units, 16))
    lognormal = np.exp(1.5 * normal)
    binary = (normal > np.resize([0, 1.5], 16)).astype(float)
    kinds = {"lognormal, sorted": lognormal[lognormal[:, 0].argsort()], "binary": binary}
    designs = {
        "halves": {"design": srsb.Design()},
        "16 variables": {"design": srsb.Design()},
        "4 strata": {"design": srsb.Design(), "strata": (4 * np.arange(units) // units).tolist()},
        "3 arms": {"design": srsb.Design(arms=3)},
        "share 0.2": {"design": srsb.Design(shares=(0.8, 0.2))},
        "share 0.1": {"design": srsb.Design(shares=(0.9, 0.1))},
        "share 0.2, blocked": {
            "design": srsb.Design(shares=(0.8, 0.2), blocked=True),
            "previous": np.arange(units) % 5 == 0,
        },
    }
    for name, options in designs.items():
        for kind, variables in kinds.items():
            yield f"{name}; {kind}", variables[:, : 16 if name == "16 variables" else 2], options


def sample(
    variables: np.ndarray, draws: int, is_plain: bool, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray, float]:
    """The distances, the errors of estimates, and the overflow. The variables explain 99% of the outcome."""
    outcome = variables.sum(1) / variables.sum(1).std() + 0.1 * np.random.default_rng(1).normal(size=len(variables))
    # Below a limit of 10 / acceptance, the strip search is not used. `independent=True` would take hours for shares.
    design = replace(options["design"], max_draws=_DRAW_LIMIT - 2 * is_plain)
    distances, errors, overflows = [], [], []
    for part in range(draws // _DRAWS_AT_ONCE):
        seed = 2 * part + is_plain
        drawn = srsb.draw(variables=variables, size=_DRAWS_AT_ONCE, seed=seed, **options | {"design": design})
        treated, control = (drawn.assignment == arm for arm in (1, 0))
        errors.append(treated @ outcome / treated.sum(1) - control @ outcome / control.sum(1))
        distances.append(drawn.distance)
        overflows.append(drawn.overflow)
    return np.concatenate(distances), np.concatenate(errors), float(np.mean(overflows))


def size_of_the_test(units: int, experiments: int) -> float:
    """The share of experiments without any effect, drawn by plain rejection, that are rejected at 10%."""
    population = srsb.populations.autoregressive(units, 2, effect=0, history=1)
    run = srsb.simulate(population, "srsb", replications=experiments, keep_paths=True, independent=True)
    panels = map(population.panel, run.assignments)
    tests = [srsb.randomization_test(panel, "srsb", draws=19, seed=seed) for seed, panel in enumerate(panels)]
    return float(np.mean([test.p_value <= 0.1 for test in tests]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=4099)
    parser.add_argument("--draws", type=int, default=4096, help="by each search; a multiple of 1,024")
    parser.add_argument("--experiments", type=int, default=400, help="for the size of the randomization test")
    parser.add_argument("--other-designs", action="store_true", help="strata, arms, shares and blocks")
    arguments = parser.parse_args()
    print(f"RMSE of strips over plain rejection's, ± {arguments.draws**-0.5:.3f}; Kolmogorov-Smirnov p-values")
    cases = [
        (name, variables, {"design": srsb.Design()}) for name, variables in hard_variables(arguments.units).items()
    ]
    for name, variables, options in other_designs(arguments.units) if arguments.other_designs else cases:
        distances, errors, overflow = sample(variables, arguments.draws, False, options)
        plain_distances, plain_errors, _ = sample(variables, arguments.draws, True, options)
        ratio = np.linalg.norm(errors) / np.linalg.norm(plain_errors)
        p_estimate = stats.ks_2samp(errors, plain_errors).pvalue
        # Binary variables have few distances, and the two searches round them differently.
        blur = 1e-5 * np.random.default_rng(0).normal(size=(2, len(distances)))
        p_distance = stats.ks_2samp(distances + blur[0], plain_distances + blur[1]).pvalue
        p_values = f"estimate p = {p_estimate:.2f}, distance p = {p_distance:.2f}"
        print(f"{name:40}RMSE {ratio:.3f}, {p_values}, overflow {overflow:.1g}", flush=True)
    if arguments.experiments:
        size = size_of_the_test(arguments.units, arguments.experiments)
        print(f"The test at 10% rejected {size:.1%} ± {0.3 * arguments.experiments**-0.5:.1%} of true nulls.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    main()
