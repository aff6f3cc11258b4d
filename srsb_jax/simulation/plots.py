"""Plots of simulated designs."""

from collections.abc import Mapping
from functools import partial
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes

from srsb_jax.output.figures import figure, share_of
from srsb_jax.output.style import BLUE, Captioned, bars, look, tick_label


class Run(Protocol):
    """What is shown of a `Simulation`."""

    @property
    def truth(self) -> float: ...
    @property
    def own_truths(self) -> np.ndarray | None: ...
    @property
    def estimates(self) -> np.ndarray: ...
    @property
    def errors(self) -> np.ndarray: ...
    @property
    def rmse(self) -> float: ...
    @property
    def rmse_mc_error(self) -> float: ...


def of_errors(runs: Mapping[str, Run], outcome_mean: float) -> Captioned:
    caption = "The typical error of each design's estimate, ± 2 Monte Carlo errors. Shorter is better."
    return [(caption, partial(_errors, runs, outcome_mean))]


def of_estimates(runs: Mapping[str, Run]) -> Captioned:
    caption = "How the estimate varies from one replication to the next. A narrow heap on the dotted line is best."
    return [(caption, partial(_estimates, runs))]


def of_distances(distances: np.ndarray) -> Captioned:
    return [("The imbalance of the drawn assignments.", partial(_distances, distances))]


def _errors(runs: Mapping[str, Run], outcome_mean: float, axes: Axes) -> None:
    labels = [figure(run.rmse) for run in runs.values()]
    label = "RMSE"
    if outcome_mean > 0:
        labels = [f"{figure(run.rmse)} ({share_of(run.rmse, outcome_mean)})" for run in runs.values()]
        label += "; in brackets, share of outcome"
    bars(
        axes,
        list(runs),
        [run.rmse for run in runs.values()],
        labels,
        xerr=np.nan_to_num([2 * run.rmse_mc_error for run in runs.values()]),
        color=[look(name, place, runs)["color"] for place, name in enumerate(runs)],
    )
    axes.margins(x=0.55)
    axes.set(title="Error by design", xlabel=label)


def _estimates(runs: Mapping[str, Run], axes: Axes) -> None:
    """A row for each, so that none hides another."""
    is_sampled = next(iter(runs.values())).own_truths is not None
    for place, (name, run) in enumerate(runs.items()):
        values = (run.errors if is_sampled else run.estimates)[~np.isnan(run.estimates)]
        counts, edges = np.histogram(values, 25 if np.ptp(values) > 1e-12 * abs(run.truth) else 1)
        axes.stairs(
            0.85 * counts / counts.max() - place,
            edges,
            baseline=-place,
            fill=True,
            color=look(name, place, runs)["color"],
        )
    axes.use_sticky_edges = False  # or the line of a truth beyond all estimates would lie on the frame
    axes.axvline(0 if is_sampled else run.truth, color="black", linestyle=":", linewidth=1)
    axes.set_yticks(0.3 - np.arange(len(runs)), [tick_label(name) for name in runs])
    label = "estimate less its own truth" if is_sampled else "estimate; the dotted line is the truth"
    axes.set(title="Estimates over replications", xlabel=label)
    axes.grid(False, axis="y")


def _distances(distances: np.ndarray, axes: Axes) -> None:
    axes.hist(distances, 30, color=BLUE)
    axes.set(title="Imbalance", xlabel="distance", ylabel="assignments")
