"""A grid of populations and designs, as one tidy table."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from srsb_jax.aliases import Seed
from srsb_jax.design.spec import NAMES
from srsb_jax.engine.layout import Compute
from srsb_jax.engine.progress import progress_bar
from srsb_jax.errors import InputError
from srsb_jax.populations.population import Population
from srsb_jax.samplers.seeds import derived_key
from srsb_jax.simulation.compare import Designs, named_designs
from srsb_jax.simulation.results import Simulation
from srsb_jax.simulation.simulate import run_trial, trial_of

_FIRST_STREAM = 1000


def sweep(
    population: Callable[..., Population],
    grid: Mapping[str, Iterable[object]],
    designs: Designs = NAMES,
    *,
    seed: Seed = 0,
    **options: Any,
) -> pd.DataFrame:
    """Simulate every design at every point of a grid: a row each, with the grid's columns, `design` and the figures.

    Args:
        population: called with each combination of the grid's values as keyword arguments.
        designs: as in `compare`.
        seed: each point gets draws of its own, so that errors along a curve are independent.
        options: passed to `simulate`.
    """
    named = named_designs(designs)
    for name, values in grid.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"The grid's entry {name!r} is a single value. Put it in a list.")
        if name in ("design", *Simulation.FIGURES):
            raise InputError(f"The grid's entry {name!r} has the name of a result column. Rename it.")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    checkpoint = options.pop("checkpoint", None)
    rows = []
    with progress_bar((options.get("compute") or Compute()).progress, len(points) * len(named), "run") as bar:
        for index, point in enumerate(points):
            built = population(**point)
            key = derived_key(seed, _FIRST_STREAM + index)
            for name, design in named.items():
                trial = trial_of(built, design, seed=key, **options)._replace(label=name)
                rows.append({**point, "design": name, **run_trial(trial, checkpoint).figures()})
                bar.update()
    return pd.DataFrame(rows)
