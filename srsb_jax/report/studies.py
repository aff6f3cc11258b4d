"""A study's figure, from its table."""

from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from srsb_jax import validate
from srsb_jax.output.figures import figure
from srsb_jax.output.style import GREY, Picture, bars, literal, log_ticks, look, picture
from srsb_jax.studies.catalog import STUDIES
from srsb_jax.studies.study import Chart

_LABELS = {"rmse": "RMSE", "units": "units N", "periods": "periods T", "rho": "ρ", "tau": "τ"}


def plot_study(name: str, table: pd.DataFrame) -> Picture:
    """The figure of the study of this `name`, for its `table` from `run_study`."""
    study = STUDIES[validate.one_of("study", name, STUDIES)]
    drawings = [partial(_chart, chart, chart.rows(table), not place) for place, chart in enumerate(study.charts)]
    figure = picture(drawings, study.title, share_y=all(chart.y == "outcome" for chart in study.charts))
    if (entries := figure.axes[0].get_legend_handles_labels())[0]:
        figure.legend(*entries, loc="outside lower center", ncols=5, frameon=False)
    return figure


def _label(column: str) -> str:
    return _LABELS.get(column, column.replace("_", " "))


def _chart(chart: Chart, rows: pd.DataFrame, first: bool, axes: Axes) -> None:
    axes.set_title(chart.title)
    if chart.kind == "bar":
        bars(axes, list(rows[chart.x]), list(rows[chart.y]), [figure(value, 2) for value in rows[chart.y]], log=True)
        axes.set(xlabel=_label(chart.y), xlim=(rows[chart.y].min() / 2, rows[chart.y].max() * 3))
        axes.tick_params(labelleft=first)
        log_ticks(axes.xaxis)
        return
    for place, (name, line) in enumerate(rows.groupby(chart.by, sort=False)):
        style = look(str(name), place) | ({"marker": ""} if len(line) > 20 else {})
        axes.plot(line[chart.x], line[chart.y], label=literal(name), **style)
    axes.set(xlabel=_label(chart.x), ylabel=_label(chart.y))
    if chart.kind == "log-log":
        x = rows[chart.x].sort_values()
        axes.plot(
            x, 0.8 * (rows[chart.y] * rows[chart.x] ** 0.5).min() / x**0.5, ":", color="black", label="slope -0.5"
        )
        axes.set(xscale="log", yscale="log")
        log_ticks(axes.xaxis)
        log_ticks(axes.yaxis)
    elif chart.y not in ("outcome", "coverage"):
        axes.set_ylim(bottom=0)
    for mark, draw in ((chart.mark_x, axes.axvline), (chart.mark_y, axes.axhline)):
        if mark is not None:
            draw(mark, color=GREY, linestyle="--", linewidth=1)
