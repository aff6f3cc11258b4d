"""The README's picture: the estimates of 20,000 experiments under each design, on the public sales panel."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from panels import public_panels

import srsb_jax as srsb
from srsb_jax.report.style import BLUE, GREY, ORANGE, picture

LIFT = 0.05


def main() -> None:
    warnings.simplefilter("ignore", srsb.SrsbWarning)
    panel = public_panels()["sales"]
    population = srsb.Population.from_panel(panel.window(28, 56), effect=f"{LIFT:%}")
    design = srsb.plan(panel.window(0, 28), designs="auto", periods=28).design
    result = srsb.compare(population, {"srsb": design}, replications=20_000)
    rows = {
        "Random halves": (result.baseline, GREY),
        "Random halves,\nregression-adjusted": (result.rival, ORANGE),
        "SRSB": (result.runs["srsb"], BLUE),
    }

    def draw(axes: Axes) -> None:
        for place, (run, colour) in enumerate(rows.values()):
            counts, edges = np.histogram(run.estimates / result.outcome_mean, 50)
            axes.stairs(0.8 * counts / counts.max() - place, edges, baseline=-place, fill=True, color=colour)
            axes.text(0.295, 0.45 - place, f"error {run.rmse / result.outcome_mean:.1%}", ha="right")
        axes.axvline(LIFT, color="black", linestyle=":", linewidth=1)
        axes.set_yticks(0.35 - np.arange(len(rows)), list(rows))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.set(
            title="The same 100 geos and 28 days, with a true lift of 5%", xlabel="estimated lift", xlim=(-0.2, 0.3)
        )
        axes.grid(False)

    figure = picture([draw])
    figure.set_size_inches(7, 2.8)
    (Path(__file__).parents[1] / "docs" / "figures" / "gain.png").write_bytes(figure.encoded("png"))


if __name__ == "__main__":
    main()
