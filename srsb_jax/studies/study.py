"""What a study consists of."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from srsb_jax.aliases import Seed
from srsb_jax.data.panel import Panel
from srsb_jax.populations.population import Population
from srsb_jax.simulation.compare import Designs
from srsb_jax.simulation.sweep import sweep

T = TypeVar("T")


class Setup(NamedTuple):
    replications: int
    seed: Seed
    quick: bool
    penn: Callable[[], Panel]

    def grid(self, values: Sequence[T]) -> list[T]:
        """The paper's grid, or just its ends for a quick look."""
        if self.quick:
            return [values[0], values[-1]]
        return list(values)

    def sweep(
        self,
        population: Callable[..., Population],
        grid: Mapping[str, Iterable[object]],
        designs: Designs,
        **options: Any,
    ) -> pd.DataFrame:
        """With the paper's fixed weights, and `rmse_group_means` from the same assignments beside them."""
        options |= {"replications": self.replications, "seed": self.seed}
        paper = sweep(population, grid, designs, weights="fixed", variance="prediction", **options)
        ours = sweep(population, grid, designs, **options)
        return paper.assign(
            rmse_group_means=ours.rmse, coverage_default=ours.coverage, interval_length_default=ours.interval_length
        )


@dataclass(frozen=True)
class Chart:
    """One panel of a study's figure: `y` against `x` for the rows that match `where`, a line for each `by`."""

    title: str
    x: str
    y: str
    where: Mapping[str, object] = field(default_factory=dict)
    by: str = "design"
    kind: str = "line"  # or "log-log", or "bar"
    mark_x: float | None = None
    mark_y: float | None = None

    def rows(self, table: pd.DataFrame) -> pd.DataFrame:
        return matching(table, **self.where)


class Study(NamedTuple):
    title: str
    run: Callable[[Setup], pd.DataFrame]
    charts: Sequence[Chart]
    needs_penn: bool = False


def matching(table: pd.DataFrame, **where: object) -> pd.DataFrame:
    for column, value in where.items():
        table = table[table[column] == value]
    return table
