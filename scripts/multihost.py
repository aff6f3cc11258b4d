"""A simulation and a randomization test over several hosts. Start it once on each; process 0 prints JSON.

Under Slurm or on a TPU pod, `--cluster` finds the other processes. Elsewhere give `--coordinator HOST:PORT`,
`--processes` and `--process-id`. With neither, it runs alone.
"""

import argparse
import json
import os
import sys
import traceback

import jax

import srsb_jax as srsb


def study(arguments: argparse.Namespace) -> dict[str, object]:
    """Your own work goes here. Every process must make the same calls with the same data."""
    population = srsb.populations.autoregressive(arguments.units, arguments.periods, history=1)
    design, compute = srsb.Design.named("srsb"), srsb.Compute(chunk_size=arguments.chunk_size)
    run = srsb.simulate(
        population, design, replications=arguments.replications, checkpoint=arguments.checkpoint, compute=compute
    )
    one = srsb.simulate(population, design, replications=1, keep_paths=True, compute=compute)
    panel = srsb.Panel(one.outcomes[0], one.assignments[0], population.covariates, population.history)
    test = srsb.randomization_test(panel, design, effect=population.truth, draws=arguments.draws, compute=compute)
    return {"processes": jax.process_count(), "simulation": run.to_dict(), "test": test.to_dict()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cluster", action="store_true")
    parser.add_argument("--coordinator")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process-id", type=int)
    parser.add_argument("--checkpoint")
    parser.add_argument("--chunk-size", type=int)
    for name, default in (("units", 1000), ("periods", 20), ("replications", 10_000), ("draws", 999)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()

    if arguments.cluster:
        jax.distributed.initialize()
    elif address := arguments.coordinator:
        jax.distributed.initialize(address, arguments.processes, arguments.process_id, coordinator_bind_address=address)
    try:
        results = study(arguments)
    except Exception:
        # An ordinary exit would wait at JAX's shutdown barrier for a process that may be gone.
        traceback.print_exc()
        sys.stderr.flush()
        os._exit(1)
    if jax.process_index() == 0:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
