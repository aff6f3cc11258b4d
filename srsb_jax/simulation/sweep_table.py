"""What `sweep` returns: a DataFrame that knows how to plot itself."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from srsb_jax.errors import InputError, some

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SweepTable(pd.DataFrame):
    """A pandas DataFrame. Without arguments, its `plot()` draws `curves()`; with any, it is the one of pandas."""

    @property
    def _constructor(self) -> type["SweepTable"]:
        return SweepTable

    @property
    def plot(self) -> "_Plot":
        return _Plot(self)

    def curves(self, y: str = "rmse", x: str | None = None) -> "Figure":
        """One figure against one entry of the grid, with bars of two Monte Carlo errors.

        Args:
            y: any column of figures, such as `"coverage"`.
            x: by default the first entry that has several values.
        """
        from srsb_jax.simulation.curves import Curves, plot_curves

        entries = _grid_entries(self)
        varying = [name for name in entries if self[name].astype(str).nunique() > 1]
        x = x or [*varying, *entries, "design"][0]
        for name in (x, y, "design"):
            if name not in self:
                raise InputError(f"The table has no column {some([name])}. Choose from: {some(self.columns, 30)}.")
        return plot_curves(Curves(pd.DataFrame(self), x, y, [name for name in varying if name != x]))


class _Plot(pd.plotting.PlotAccessor):  # type: ignore[misc]
    def __init__(self, table: SweepTable) -> None:
        super().__init__(table)
        self._table = table

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if arguments or options or "rmse" not in self._table or not _grid_entries(self._table):
            return super().__call__(*arguments, **options)
        return self._table.curves()


def _grid_entries(table: pd.DataFrame) -> list[str]:
    """They are the columns before the design."""
    columns = list(table.columns)
    return columns[: columns.index("design")] if "design" in columns else []
