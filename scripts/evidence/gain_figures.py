"""The two pictures of `gains.py`: the README's, and that of all designs."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from srsb_jax.output.style import BLUE, GREY, ORANGE, picture
from srsb_jax.simulation.compare import RIVAL, Comparison

PAPERS = "SRSB, the paper's"
PLAIN = "SRSB, tuned by plan"
OURS = "AB, balanced"
LIFT = 0.02
LIMITS = (-0.04, 0.08)
TITLES = {"taxi": "Taxi trips in 30 zones of New York", "metro": "Passengers at 80 stations in Hangzhou"}
FOLDER = Path(__file__).parents[2] / "docs" / "figures"


def draw_figures(results: dict[str, Comparison]) -> None:
    estimates = picture([partial(_estimates, name, results[name]) for name in TITLES])
    estimates.set_size_inches(9.5, 2.7)
    (FOLDER / "gain.png").write_bytes(estimates.encoded("png"))
    gains = picture([partial(_gains, name, results[name]) for name in (*TITLES, "Penn", "the paper's model")])
    gains.set_size_inches(9.5, 6.2)
    (FOLDER / "designs.png").write_bytes(gains.encoded("png"))


def _estimates(name: str, result: Comparison, axes: Axes) -> None:
    rows = {
        "Random halves": (result.baseline, GREY),
        "The paper's SRSB": (result.runs[PAPERS], ORANGE),
        "Our crossover,\non a forecast": (result.runs[OURS], BLUE),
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


def _gains(name: str, result: Comparison, axes: Axes) -> None:
    gains = {row["name"]: row["gain"] for row in result.designs}
    gains = {"complete": gains.pop("complete"), RIVAL: result.adjusted_complete["gain"], **gains}
    colours = [{PAPERS: ORANGE, OURS: BLUE}.get(design, GREY) for design in gains]
    places = -np.arange(len(gains))
    axes.bar_label(axes.barh(places, list(gains.values()), color=colours), fmt="%.1f", padding=3)
    axes.set_yticks(places, list(gains) if name in ("taxi", "Penn") else [""] * len(gains))
    axes.set(title=name, xlabel="times less error than complete randomization", xlim=(0, 1.15 * max(gains.values())))
    axes.grid(False)
