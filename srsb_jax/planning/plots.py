"""Plots of a plan."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from srsb_jax.aliases import Json
from srsb_jax.output.style import GREY, RED, Captioned, bars, literal, log_ticks, look
from srsb_jax.planning.durations import Clock


class Planned(Protocol):
    """What is shown of a `Plan`."""

    @property
    def rows(self) -> Sequence[Json]: ...
    @property
    def power_curves(self) -> np.ndarray: ...
    @property
    def effect_grid(self) -> np.ndarray: ...
    @property
    def effect(self) -> float: ...
    @property
    def target_power(self) -> float: ...
    @property
    def outcome(self) -> str: ...
    @property
    def clock(self) -> Clock: ...
    @property
    def largest_units(self) -> Mapping[str, float]: ...
    def size(self, effect: float, digits: int = ...) -> str: ...


def of_plan(plan: Planned) -> Captioned:
    caption = "The chance of detecting an effect of each size. A curve further left is a more sensitive design."
    durations = dict.fromkeys(row["periods"] for row in plan.rows)
    curves: Captioned = [(caption, partial(_power, plan, count)) for count in durations]
    return [*curves, ("Each of the largest units' share of the outcome in the history.", partial(_largest, plan))]


def _power(plan: Planned, periods: int, axes: Axes) -> None:
    rows = [(row, curve) for row, curve in zip(plan.rows, plan.power_curves, strict=True) if row["periods"] == periods]
    for place, (row, curve) in enumerate(rows):
        axes.plot(
            plan.effect_grid, curve, markevery=8, label=f" {literal(row['design'])}", **look(row["design"], place)
        )
    axes.axhline(plan.target_power, color=GREY, linestyle=":")
    if plan.effect:
        axes.axvline(abs(plan.effect), color=RED, linestyle="--", linewidth=1, label=" your effect")
    modelled = "" if rows[0][0]["source"] == "history" else f" ({rows[0][0]['source']})"
    axes.set(
        title=f"Power over {plan.clock.said(periods)}{modelled}",
        xlabel=f"effect on {literal(plan.outcome)}",
        ylabel="chance of detecting it",
        xscale="log",
        ylim=(0, 1.03),
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    log_ticks(axes.xaxis, partial(plan.size, digits=1))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)


def _largest(plan: Planned, axes: Axes) -> None:
    shares = plan.largest_units
    bars(axes, list(shares), list(shares.values()), [f"{share:.1%}" for share in shares.values()])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(title="Largest units", xlabel=f"share of {literal(plan.outcome)}")
