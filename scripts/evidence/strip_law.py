"""The strip search beside plain rejection, on simulated variables that are hard for it. See docs/evidence.md."""

import argparse
import warnings

import numpy as np
from scipy import stats

import srsb_jax as srsb

_DRAWS_AT_ONCE = 1024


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


def sample(variables: np.ndarray, draws: int, independent: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """The distances, the errors of estimates, and the overflow. The variables explain 99% of the outcome."""
    outcome = variables.sum(1) / variables.sum(1).std() + 0.1 * np.random.default_rng(1).normal(size=len(variables))
    distances, errors, overflows = [], [], []
    for part in range(draws // _DRAWS_AT_ONCE):
        seed = 2 * part + independent
        drawn = srsb.draw("srsb", variables, size=_DRAWS_AT_ONCE, seed=seed, independent=independent)
        treated = drawn.assignment.astype(bool)
        errors.append(treated @ outcome / treated.sum(1) - ~treated @ outcome / (~treated).sum(1))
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
    parser.add_argument("--units", type=int, default=8229)
    parser.add_argument("--draws", type=int, default=8192, help="by each search; a multiple of 1,024")
    parser.add_argument("--experiments", type=int, default=400, help="for the size of the randomization test")
    arguments = parser.parse_args()
    print(f"RMSE of strips over plain rejection's, ± {arguments.draws**-0.5:.3f}; Kolmogorov-Smirnov p-values")
    for name, variables in hard_variables(arguments.units).items():
        distances, errors, overflow = sample(variables, arguments.draws, independent=False)
        plain_distances, plain_errors, _ = sample(variables, arguments.draws, independent=True)
        ratio = np.linalg.norm(errors) / np.linalg.norm(plain_errors)
        p_estimate = stats.ks_2samp(errors, plain_errors).pvalue
        p_distance = stats.ks_2samp(distances, plain_distances).pvalue
        p_values = f"estimate p = {p_estimate:.2f}, distance p = {p_distance:.2f}"
        print(f"{name:32}RMSE {ratio:.3f}, {p_values}, overflow {overflow:.1g}", flush=True)
    if arguments.experiments:
        size = size_of_the_test(arguments.units, arguments.experiments)
        print(f"The test at 10% rejected {size:.1%} ± {0.3 * arguments.experiments**-0.5:.1%} of true nulls.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    main()
