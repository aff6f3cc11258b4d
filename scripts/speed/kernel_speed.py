"""An assignment of `srsb.kernel` under jit, vmap and scan, beside `simulate(independent=True)` in one run."""

import argparse
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from measuring import race

import srsb_jax as srsb

PERIODS = 20


def own_loop(population: srsb.Population, design: srsb.Design, replications: int) -> Callable[[int], np.ndarray]:
    """From a seed to each replication's estimate."""
    kernel = srsb.kernel(design)
    outcomes = jnp.asarray(np.moveaxis(population.outcomes, 0, -1))
    covariates = jnp.asarray(population.covariates.swapaxes(0, 1))

    def experiment(key: jax.Array) -> jax.Array:
        def one_period(state: object, now: tuple[jax.Array, jax.Array]) -> tuple[object, jax.Array]:
            (untreated, treated), current = now
            state, arms, _ = kernel.assign(key, state, current)
            observed = jnp.where(arms > 0, treated, untreated)
            return kernel.observe(state, observed), observed.mean(where=arms == 1) - observed.mean(where=arms == 0)

        return jax.lax.scan(one_period, kernel.init(population.history, covariates=1), (outcomes, covariates))[1].mean()

    run = jax.jit(jax.vmap(experiment))
    return lambda seed: np.asarray(run(jax.random.split(jax.random.key(seed), replications)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, nargs="*", default=[50, 200, 1000])
    parser.add_argument("--designs", nargs="*", default=["srsb", "blocked-srsb"])
    parser.add_argument("--arms", type=int, default=2)
    parser.add_argument("--replications", type=int, default=1024)
    arguments = parser.parse_args()
    count = arguments.replications
    for name in arguments.designs:
        for units in arguments.units:
            population = srsb.populations.autoregressive(units, PERIODS, history=1)
            design = srsb.Design.named(name, arms=arguments.arms)

            def simulate(seed: int, population: srsb.Population = population, design: srsb.Design = design) -> None:
                srsb.simulate(population, design, replications=count, seed=seed, independent=True)

            engine, own = race(7, engine=simulate, own=own_loop(population, design, count)).values()
            costs = [1e6 * each / (count * PERIODS) for each in (engine, own)]
            figures = f"simulate {costs[0]:6.1f} µs, kernel {costs[1]:6.1f} µs, {costs[1] / costs[0]:.2f} times"
            print(f"{name:13}{units:6,} units: {figures}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    main()
