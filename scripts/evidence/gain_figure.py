"""The README's picture: the estimates of simulated experiments under each design, on the two real hourly panels."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from gains import WINDOWS, comparison
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from panels import hourly_panels

import srsb_jax as srsb
from srsb_jax.output.style import BLUE, GREY, ORANGE, picture
from srsb_jax.simulation.compare import Comparison

LIFT = 0.02
LIMITS = (-0.04, 0.08)
TITLES = {"taxi": "Taxi trips in 30 zones of New York", "metro": "Passengers at 80 stations in Hangzhou"}


def draw(name: str, result: Comparison, axes: Axes) -> None:
    rows = {
        "Random halves": (result.baseline, GREY),
        "Random halves,\nregression-adjusted": (result.rival, ORANGE),
        "SRSB": (result.runs["automatic"], BLUE),
    }
    for place, (run, colour) in enumerate(rows.values()):
        counts, edges = np.histogram(run.estimates / result.outcome_mean, 40)
        axes.stairs(0.8 * counts / counts.max() - place, edges, baseline=-place, fill=True, color=colour)
        axes.text(LIMITS[1], 0.6 - place, f"error {run.rmse / result.outcome_mean:.2%}", ha="right")
    axes.axvline(LIFT, color="black", linestyle=":", linewidth=1)
    axes.set_yticks(0.35 - np.arange(len(rows)), list(rows) if name == "taxi" else [""] * len(rows))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(title=TITLES[name], xlabel=f"estimated lift, when the truth is {LIFT:.0%}", xlim=LIMITS)
    axes.grid(False)


def main() -> None:
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    results = {name: comparison(panel, *WINDOWS[name], f"{LIFT:.0%}") for name, panel in hourly_panels().items()}
    figure = picture([partial(draw, name, result) for name, result in results.items()])
    figure.set_size_inches(9.5, 2.7)
    (Path(__file__).parents[2] / "docs" / "figures" / "gain.png").write_bytes(figure.encoded("png"))


if __name__ == "__main__":
    main()
