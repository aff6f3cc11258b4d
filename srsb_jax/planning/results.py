"""What `plan` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from srsb_jax.aliases import Json, Seed
from srsb_jax.design.spec import Design
from srsb_jax.errors import printable
from srsb_jax.output.figures import figure, share_of
from srsb_jax.output.result import Result, frame
from srsb_jax.planning.deciding import UNQUESTIONED
from srsb_jax.planning.durations import Clock

if TYPE_CHECKING:
    import pandas as pd

    from srsb_jax.output.style import Captioned

Row = Json

_WORTH_A_CROSSOVER = 0.95  # of the detectable effect, which is a tenth fewer periods
_AS_GOOD_AS_SURE = 0.99  # a power at the shortest duration, which leaves a crossover nothing to shorten


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """Figures for each design and duration, and a recommendation.

    Attributes:
        rows: `design`, `periods`, `source`, and `rmse`, `power`, `mde`, `false_positive_rate` and `fallback_rate`,
            each with its `_mc_error`. `mde` is a share of the outcome if the effect is `relative`. With margins or
            guardrails, they also have the `decision_power` of "ship", how often each metric `passes`, and as
            `shortfall` the factor by which the errors would have to shrink to reach the power.
        rivals: such a row at each duration for complete randomization with regression adjustment. With `adjust`, the
            row of `complete` is that already.
        recommended: the row that `recommendation` speaks of.
        reaches_power: whether that row has the power that was asked for. If not, it is only the closest.
        duration: its periods in words, such as "3 days (72 periods)".
        searched_up_to: the longest duration that was considered, if the plan looked for the shortest.
        design: its `Design`, ready for `simulate` or `Experiment.start`.
        margin: `power` and `mde` allow for noise that is larger than the history's by this share.
        spillover_cost: with neighbours, how many times as long an experiment must run if it allows for spillover.
        with_carryover: if the plan chose a crossover, the best `design` for a carryover of 1, and as `cost` how many
            times as long that must run.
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
    rivals: tuple[Row, ...] = ()
    searched_up_to: int | None = None
    margin: float = 0.0
    clock: Clock = field(default_factory=Clock)
    with_carryover: Json | None = None

    DERIVED = ("recommended", "reaches_power", "duration", "recommendation", "design")
    OMITTED = ("designs", "effect_grid", "power_curves", "clock")

    @property
    def recommended(self) -> Row:
        """A crossover assumes more, so it must clearly beat the other designs."""
        others = [row for row in self.rows if not self.designs[row["design"]].crossovers]
        best = _most_sensitive(self.rows, self.target_power, self.level)
        if not others or best in others:
            return best
        other = _most_sensitive(others, self.target_power, self.level)
        if other["periods"] > best["periods"] or has_too_many_false_positives(other, self.level):
            return best
        if self.searched_up_to and _is_as_good_as_sure(other):
            return other
        size = "shortfall" if "shortfall" in best else "mde"
        has_the_power = power_of(other) >= min(power_of(best), self.target_power)
        return other if has_the_power and best[size] >= _WORTH_A_CROSSOVER * other[size] else best

    @property
    def reaches_power(self) -> bool:
        """Without an effect to detect, any design does that detects some."""
        row = self.recommended
        if self.effect or "decision_power" in row:
            return power_of(row) >= self.target_power
        return math.isfinite(row["mde"])

    @property
    def duration(self) -> str:
        return self.clock.said(self.recommended["periods"])

    @property
    def design(self) -> Design:
        return self.designs[self.recommended["design"]]

    @property
    def recommendation(self) -> str:
        sentences = [self._choice(), self._allowance(), self._assumption(), self._passed_over(), self._beside_rival()]
        sentences += [self._part_of_a_week(), self._cost_of_spillover()]
        return " ".join(filter(None, sentences))

    def _allowance(self) -> str | None:
        if self.margin < 0.005:
            return None
        return f"That allows for {self.margin:.0%} more noise than so short a history shows."

    def _assumption(self) -> str | None:
        if not self.design.crossovers or self.carryover:
            return None
        assumption = "The crossover assumes that the effect ends as soon as a unit is switched off"
        if self.with_carryover is None:
            return f"{assumption}; if it may last, plan again with `carryover=1` or more."
        choice, cost = self.with_carryover["design"], self.with_carryover["cost"]
        longer = f", which takes about {float(f'{cost:.2g}'):g} times as long" if 1.05 < cost < math.inf else ""
        return f"{assumption}; if it may last one period longer (`carryover=1`), the choice is {choice}{longer}."

    def _passed_over(self) -> str | None:
        """The designs that would have won but for their false positives."""
        chosen = self.recommended
        better = [row for row in self.rows if row["periods"] <= chosen["periods"] and row["mde"] < chosen["mde"]]
        names = dict.fromkeys(row["design"] for row in better if has_too_many_false_positives(row, self.level))
        return f"Passed over for too many false positives: {', '.join(names)}." if names else None

    @property
    def better_rival(self) -> Row | None:
        """The rival's row, if it clearly beats the recommended one."""
        chosen = self.recommended
        rival = next((row for row in self.rivals if row["periods"] == chosen["periods"]), None)
        if rival is None or has_too_many_false_positives(rival, self.level):
            return None
        return rival if _is_clearly_less("mde", rival, chosen) else None

    def _beside_rival(self) -> str | None:
        if (rival := self.better_rival) is None:
            return None
        return (
            f"Complete randomization with regression adjustment does better: it detects {self.size(rival['mde'])}. "
            "Plan again with `adjust=True`, which gives every design that adjustment."
        )

    def _part_of_a_week(self) -> str | None:
        if self.reaches_power and self.searched_up_to and self.recommended["periods"] < (self.clock.week or 0):
            return "If the effect may differ between weekdays, run a whole week."
        return None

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
        choice = f"{row['design']} for {self.duration}"
        effect = self.size(self.effect)
        if not math.isfinite(row["mde"]):
            return f"No design reaches {target} power for any effect at these durations. Add units or periods."
        if "decision_power" in row:
            return self._choice_for_a_decision(choice)
        smallest = f"The smallest effect that it detects {target} of the time is {self.size(row['mde'])}."
        if not self.effect:
            return f"The most sensitive choice is {choice}. {smallest}"
        if row["power"] >= self.target_power:
            found = f"in {row['power']:.0%} of simulated experiments"
            return f"Run {choice}. It detects an effect of {effect} {found}. {smallest}"
        needed = self.clock.whole(max(row["periods"] * (row["mde"] / self.effect) ** 2, row["periods"] + 1))
        return (
            f"{self._all_tried()} detects an effect of {effect} with {target} power. The closest in the table is "
            f"{choice}, at {row['power']:.0%}. {smallest} Reaching {effect} would take roughly "
            f"{self.clock.said(needed)}."
        )

    def _all_tried(self) -> str:
        if self.searched_up_to:
            return f"No experiment of up to {self.clock.said(self.searched_up_to)}"
        return "None of these"

    def _choice_for_a_decision(self, choice: str) -> str:
        row = self.recommended
        passes = row["passes"]
        case = f"With an effect of {self.size(self.effect)}{' and no change in a guardrail' * (len(passes) > 1)}"
        hardest = min(passes, key=passes.get)
        name = printable(self.outcome if hardest == "outcome" else hardest)
        limit = f" The hardest to show is {name}, which passes in {passes[hardest]:.0%}." * (len(passes) > 1)
        chance = f'{case}, it ends in "ship" in {row["decision_power"]:.0%} of simulated experiments.{limit}'
        if self.reaches_power:
            return f"Run {choice}. {chance}"
        remedy = f"False alarms of the analysis's checks keep that chance below {UNQUESTIONED:.0%} at any length."
        if self.target_power < UNQUESTIONED:
            remedy = "No length would be enough. Widen the margins, or plan for a larger effect."
        if math.isfinite(row["shortfall"]):
            needed = self.clock.whole(max(row["periods"] * row["shortfall"] ** 2, row["periods"] + 1))
            remedy = f"It would take roughly {self.clock.said(needed)}, or wider margins."
        short = f"{self._all_tried()} decides with {self.target_power:.0%} power."
        return f"{short} The closest in the table is {choice}. {chance} {remedy}"

    def size(self, effect: float, digits: int = 3) -> str:
        if self.relative:
            return f"{float(f'{100 * effect:.{digits}g}'):g}%"
        return figure(effect, digits)

    def to_frame(self) -> "pd.DataFrame":
        return frame(self.rows)

    def headline(self) -> str:
        return self.recommendation

    @property
    def shown(self) -> list[Row]:
        """The table's rows: at each duration the designs, and then the rival."""
        return sorted((*self.rows, *self.rivals), key=lambda row: row["periods"])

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
                **({"ships": rate(row, "decision_power")} if "decision_power" in row else {}),
                "detectable effect": detectable(row),
                "false positives": rate(row, "false_positive_rate"),
                "fallback": rate(row, "fallback_rate"),
            }
            for row in self.shown
        ]

    def drawings(self) -> "Captioned":
        from srsb_jax.planning import plots

        return plots.of_plan(self)

    def summary(self) -> str:
        return f"{frame(self.table()).to_string(index=False)}\n{self.recommendation}"


def power_of(row: Row) -> float:
    """That of the decision, if the plan has one."""
    return float(row["decision_power" if "decision_power" in row else "power"])


def _is_as_good_as_sure(row: Row) -> bool:
    return all(chance >= _AS_GOOD_AS_SURE for chance in (row["passes"].values() if "passes" in row else [row["power"]]))


def _most_sensitive(rows: Sequence[Row], power: float, level: float) -> Row:
    """The most sensitive design at the shortest duration that reaches the `power`; or else the closest of all."""
    sound = [row for row in rows if not has_too_many_false_positives(row, level)] or rows
    enough = [row for row in sound if power_of(row) >= power]
    rows = [row for row in enough if row["periods"] == min(other["periods"] for other in enough)] or sound
    if "shortfall" in rows[0]:
        return min(rows, key=lambda row: (row["shortfall"], row["mde"]))
    best = min(rows, key=lambda row: row["mde"])
    # Several designs may be sure to detect a large effect, and one of them measure it more precisely.
    sharper = [row for row in rows if row["power"] >= best["power"] and _is_clearly_less("rmse", row, best)]
    return min(sharper, key=lambda row: row["rmse"], default=best)


def has_too_many_false_positives(row: Row, level: float) -> bool:
    return bool(row["false_positive_rate"] > 1 - level + 3 * row["false_positive_rate_mc_error"])


def _is_clearly_less(name: str, row: Row, other: Row) -> bool:
    """By more than two Monte Carlo errors."""
    noise = math.hypot(row[f"{name}_mc_error"], other[f"{name}_mc_error"])
    return bool(row[name] + 2 * noise < other[name])
