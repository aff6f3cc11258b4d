"""A user's statistic as named columns, and as the figures of a table."""

from collections.abc import Iterator

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.simulation import monte_carlo

MOST_COLUMNS = 100  # of one array in a table


def columns_of(statistics: Tree) -> dict[str, np.ndarray]:
    """`(replications,)` for each number, named like `statistic`, `median` or `slopes_2`. Long arrays are left out."""
    columns = {}
    for name, values in _numbers(statistics):
        while name in columns:
            name += "_"
        columns[name] = values
    return columns


def _numbers(statistics: Tree) -> Iterator[tuple[str, np.ndarray]]:
    for path, values in jax.tree.leaves_with_path(statistics):
        parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
        if not parts or parts[0].isdigit():
            parts.insert(0, "statistic")
        if values[0].size <= MOST_COLUMNS:
            for index in np.ndindex(values.shape[1:]):
                yield "_".join([*parts, *map(str, index)]), values[(slice(None), *index)]


def figures_of(statistics: Tree, truths: np.ndarray) -> dict[str, dict[str, float]]:
    """For each number: its mean and deviation, its bias and RMSE as an estimate of the effect, and its NaNs."""
    figures = {}
    for name, column in columns_of(statistics).items():
        values = np.asarray(column, float)
        figures[name] = {
            **monte_carlo.mean(values).named("mean"),
            **monte_carlo.root(monte_carlo.variance(values)).named("sd"),
            **monte_carlo.mean(values - truths).named("bias"),
            **monte_carlo.root_mean_square(values - truths).named("rmse"),
            "undefined": int(np.isnan(values).sum()),
        }
    return figures
