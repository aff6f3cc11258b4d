"""What `plan` returns."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srsb_jax.aliases import Json, Seed
from srsb_jax.design.spec import Design
from srsb_jax.figures import figure, share_of
from srsb_jax.result import Result, frame

if TYPE_CHECKING:
    import pandas as pd

Row = Json


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """Figures for each design and duration, and a recommendation.

    Attributes:
        rows: `design`, `periods`, `source`, and `rmse`, `power`, `mde`, `false_positive_rate` and `fallback_rate`,
            each with its `_mc_error`. `mde` is a share of the outcome if the effect is `relative`.
        recommended: the row that `recommendation` speaks of.
        design: its `Design`, ready for `simulate` or `Experiment.start`.
        spillover_cost: with neighbours, how many times as long an experiment must run if it allows for spillover.
        largest_units: the biggest units' shares of the outcome.
        effect_grid, power_curves: each row's power against the size of the effect.
    """

    units: int
    history_periods: int
    outcome: str
    effect: float
    relative: bool
    target_power: float
    level: float
    carryover: int
    adjust: bool
    replications: int
    seed: Seed
    designs: dict[str, Design]
    rows: tuple[Row, ...]
    largest_units: dict[str, float]
    effect_grid: np.ndarray
    power_curves: np.ndarray
    warnings: tuple[str, ...]
    outcome_mean: float
    spillover: bool = False
    spillover_cost: float | None = None

    DERIVED = ("recommended", "recommendation", "design")
    OMITTED = ("designs", "effect_grid", "power_curves")

    @property
    def recommended(self) -> Row:
        """The shortest duration that reaches the power; or else the one that comes closest."""
        sound = [row for row in self.rows if not has_too_many_false_positives(row, self.level)] or list(self.rows)
        enough = [row for row in sound if row["power"] >= self.target_power]
        rows = [row for row in enough if row["periods"] == min(other["periods"] for other in enough)] or sound
        best = min(rows, key=lambda row: row["mde"])
        # Blocking also guards against carryover and large effects, so it wins a tie.
        for row in rows:
            tied = row["mde"] <= best["mde"] + 2 * math.hypot(row["mde_mc_error"], best["mde_mc_error"])
            if tied and (row["design"], row["periods"]) == (f"blocked-{best['design']}", best["periods"]):
                return row
        return best

    @property
    def design(self) -> Design:
        return self.designs[self.recommended["design"]]

    @property
    def recommendation(self) -> str:
        return " ".join(filter(None, [self._choice(), self._cost_of_spillover()]))

    def _cost_of_spillover(self) -> str | None:
        cost = self.spillover_cost
        if cost is None:
            return None
        if cost < 1.05:
            return "Allowing for spillover takes no longer here."
        periods = self.recommended["periods"]
        if self.spillover:
            other = f"without it, about {math.ceil(periods / cost):,} periods would be as precise"
        else:
            other = f"about {math.ceil(periods * cost):,} periods for the same precision"
        return f"Allowing for spillover takes {cost:.1f} times as long: {other}."

    def _choice(self) -> str:
        row = self.recommended
        target = f"{self.target_power:.0%}"
        choice = f"{row['design']} for {row['periods']} periods"
        effect = self.size(self.effect)
        if not math.isfinite(row["mde"]):
            return f"No design reaches {target} power for any effect at these durations. Add units or periods."
        smallest = f"The smallest effect that it detects {target} of the time is {self.size(row['mde'])}."
        if not self.effect:
            return f"The most sensitive choice is {choice}. {smallest}"
        if row["power"] >= self.target_power:
            return f"Run {choice}. It detects an effect of {effect} in {row['power']:.0%} of replays. {smallest}"
        needed = math.ceil(row["periods"] * (row["mde"] / self.effect) ** 2)
        return (
            f"None of these detects an effect of {effect} with {target} power. The best is {choice}, at "
            f"{row['power']:.0%}. {smallest} Reaching {effect} would take roughly {needed:,} periods."
        )

    def size(self, effect: float, digits: int = 3) -> str:
        if self.relative:
            return f"{float(f'{100 * effect:.{digits}g}'):g}%"
        return figure(effect, digits)

    def to_frame(self) -> "pd.DataFrame":
        return frame(self.rows)

    def headline(self) -> str:
        return self.recommendation

    def table(self) -> list[dict[str, str]]:
        def rate(row: Row, name: str) -> str:
            return f"{100 * row[name]:.1f} ± {row[name + '_mc_error']:.1%}"

        def detectable(row: Row) -> str:
            if row["mde"] < math.inf:
                return f"{self.size(row['mde'])} ± {self.size(row['mde_mc_error'], 1)}"
            return "none"

        return [
            {
                "periods": str(row["periods"]) if row["source"] == "history" else f"{row['periods']}*",
                "design": row["design"],
                "RMSE": f"{figure(row['rmse'])} ± {figure(row['rmse_mc_error'], 1)}",
                "of outcome": share_of(row["rmse"], self.outcome_mean),
                "power": rate(row, "power"),
                "detectable effect": detectable(row),
                "false positives": rate(row, "false_positive_rate"),
                "fallback": rate(row, "fallback_rate"),
            }
            for row in self.rows
        ]

    def summary(self) -> str:
        return f"{frame(self.table()).to_string(index=False)}\n{self.recommendation}"


def has_too_many_false_positives(row: Row, level: float) -> bool:
    return bool(row["false_positive_rate"] > 1 - level + 3 * row["false_positive_rate_mc_error"])
