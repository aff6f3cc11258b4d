"""The plot of a sweep."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from srsb_jax.errors import InputError
from srsb_jax.output.style import Picture, literal, log_ticks, look, picture, tick_label

_MOST_PANELS = 24
_SCALE_FREE = ("rmse", "variance", "interval_length", "sd")  # these fall as a power of the size, a line on log scales


class Curves(NamedTuple):
    """The column `y` of some `rows` against `x`, apart for each design and each value of the `others`."""

    rows: pd.DataFrame
    x: str
    y: str
    others: list[str]


def plot_curves(curves: Curves) -> Picture:
    """A line for each design, or with one design for each value of the last entry; a panel for all else."""
    rows = curves.rows
    apart = list(curves.others)
    by = "design"
    if apart and rows["design"].nunique() == 1:
        by = apart.pop()
    panels = _groups(rows, apart)
    if len(panels) > _MOST_PANELS:
        raise InputError(f"That would be {len(panels)} panels. Plot some of the rows, as in table[table.rho == 0].")
    return picture([partial(_panel, curves, title, own, by) for title, own in panels.items()], share_y=True)


def _groups(rows: pd.DataFrame, names: Sequence[str]) -> dict[str, pd.DataFrame]:
    """By their titles, in the order of the rows."""
    titles = [", ".join(f"{name} {_shown(rows[name].iloc[row])}" for name in names) for row in range(len(rows))]
    return {title: rows[np.array(titles) == title] for title in dict.fromkeys(titles)}


def _shown(value: Hashable) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _panel(curves: Curves, title: str, rows: pd.DataFrame, by: str, axes: Axes) -> None:
    x, y = curves.x, curves.y
    is_numeric = is_numeric_dtype(rows[x]) and not is_bool_dtype(rows[x])
    for place, (label, line) in enumerate(_groups(rows, [by]).items()):
        name = label.removeprefix("design ")
        if is_numeric:
            line = line.sort_values(x)
        positions = line[x] if is_numeric else [tick_label(_shown(value)) for value in line[x]]
        errors = 2 * line[f"{y}_mc_error"].fillna(0) if f"{y}_mc_error" in line else None
        axes.errorbar(
            positions,
            line[y],
            errors,
            label=f" {literal(name)}",
            **look(name, place, rows["design"] if by == "design" else ()),
        )

    every = curves.rows
    if is_numeric and 0 < 8 * every[x].min() <= every[x].max():
        axes.set_xscale("log")
        log_ticks(axes.xaxis)
    if y.endswith(_SCALE_FREE) and 0 < 4 * every[y].min() <= every[y].max():
        axes.set(yscale="log", ylim=(every[y].min() / 1.25, every[y].max() * 1.25))
        log_ticks(axes.yaxis)
    axes.set(title=literal(title), xlabel=literal(x), ylabel=f"{literal(y)}, ± 2 Monte Carlo errors")
    if axes is axes.figure.axes[0] and every[by].astype(str).nunique() > 1:
        axes.legend()
