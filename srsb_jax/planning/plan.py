"""Which design, for how long, and what effect it can detect."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from srsb_jax import checks
from srsb_jax.aliases import Json, Seed
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute
from srsb_jax.engine.replications import Replications
from srsb_jax.engine.runner import progress_bar
from srsb_jax.errors import InputError, some, warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.variance import ENOUGH_PERIODS
from srsb_jax.panel import Panel
from srsb_jax.planning.power import Case, Question, power_curve
from srsb_jax.planning.windows import usable, windows, without_idle_ends
from srsb_jax.populations.population import read_effect
from srsb_jax.result import Result, figure, frame
from srsb_jax.simulation import cautions
from srsb_jax.simulation.compare import Designs, named_designs
from srsb_jax.simulation.sharing import Carrier

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_DESIGNS = ("complete", "srsb", "blocked-srsb")
_FEW_UNITS = 20
_REPLAYS = 4  # of each design and duration, as a rule
_MOST_PERIODS = 10_000

Row = Json


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """Figures for each design and duration, and a recommendation.

    Attributes:
        rows: `design`, `periods`, `source`, and `rmse`, `power`, `mde`, `false_positive_rate` and `fallback_rate`,
            each with its `_mc_error`. `mde` is a share of the outcome if the effect is `relative`.
        recommended: the row that `recommendation` speaks of.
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

    DERIVED = ("recommended", "recommendation")
    OMITTED = ("designs", "effect_grid", "power_curves")

    @property
    def recommended(self) -> Row:
        """The shortest duration that reaches the power; or else the one that comes closest."""
        sound = [row for row in self.rows if not _too_many_false_positives(row, self.level)] or list(self.rows)
        enough = [row for row in sound if row["power"] >= self.target_power]
        rows = [row for row in enough if row["periods"] == min(other["periods"] for other in enough)] or sound
        best = min(rows, key=lambda row: row["mde"])
        # Blocking also guards against carryover and large effects, so it wins a tie.
        for row in rows:
            tied = row["mde"] <= best["mde"] + 2 * math.hypot(row["mde_mc_error"], best["mde_mc_error"])
            if tied and (row["design"], row["periods"]) == ("blocked-srsb", best["periods"]):
                return row
        return best

    @property
    def recommendation(self) -> str:
        row, target = self.recommended, f"{self.target_power:.0%}"
        choice, effect = f"{row['design']} for {row['periods']} periods", self.size(self.effect)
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
        return f"{float(f'{100 * effect:.{digits}g}'):g}%" if self.relative else figure(effect, digits)

    def to_frame(self) -> "pd.DataFrame":
        return frame(self.rows)

    def headline(self) -> str:
        return self.recommendation

    def table(self) -> list[dict[str, str]]:
        def rate(row: Row, name: str) -> str:
            return f"{100 * row[name]:.1f} ± {row[name + '_mc_error']:.1%}"

        def detectable(row: Row) -> str:
            return f"{self.size(row['mde'])} ± {self.size(row['mde_mc_error'], 1)}" if row["mde"] < math.inf else "none"

        return [
            {
                "periods": f"{row['periods']}{'*' * (row['source'] != 'history')}",
                "design": row["design"],
                "RMSE": f"{figure(row['rmse'])} ± {figure(row['rmse_mc_error'], 1)}",
                "power": rate(row, "power"),
                "detectable effect": detectable(row),
                "false positives": rate(row, "false_positive_rate"),
                "fallback": rate(row, "fallback_rate"),
            }
            for row in self.rows
        ]

    def summary(self) -> str:
        return f"{frame(self.table()).to_string(index=False)}\n{self.recommendation}"


def plan(
    panel: Panel,
    *,
    periods: int | Iterable[int] = (14, 28),
    effect: float | str = "2%",
    designs: Designs = DEFAULT_DESIGNS,
    carryover: int = 0,
    adjust: bool = False,
    level: float = 0.95,
    power: float = 0.8,
    replications: int = 1000,
    warmup: int = 1,
    seed: Seed = 0,
    compute: Compute | None = None,
    independent: bool = False,
) -> Plan:
    """Replay windows of an untreated history under each design, analyzed with the default Wald interval.

    Args:
        periods: the durations to try. One beyond the history is replayed on a factor model fitted to it.
        effect: in the outcome's units, or a percentage such as `"2%"`.
        designs: as in `compare`.
        carryover: with 1, half of the effect arrives a period late, and the stay groups are compared.
        power: the power to aim for, and at which the minimum detectable effect is stated.
        replications: for each design, duration and effect, shared among the windows.
        warmup: the least history that a window has.
        independent: as in `simulate`.
    """
    checks.instance("panel", panel, Panel, "read_panel(...)")
    size, relative = read_effect(effect)
    listed = periods if isinstance(periods, Iterable) else [periods]
    durations = sorted({checks.whole("A duration", count, 2 + bool(carryover), _MOST_PERIODS) for count in listed})
    named, power = named_designs(designs), checks.probability("power", power)
    estimation = Estimation.checked(carryover, adjust=adjust, level=level)
    paths = Replications.checked(checks.whole("replications", replications, 2, 10**9), seed, independent, compute)
    checks.whole("warmup", warmup)
    if not durations:
        raise InputError("No duration was given. Give periods such as (14, 28).")
    if panel.assignments is not None and panel.assignments.any():
        raise InputError("The panel has treated periods. Plan on periods without an experiment.")
    panel, messages = without_idle_ends(panel)
    for design in named.values():
        design.check_units(len(panel.units))

    question = Question(size, relative, power, estimation, paths)
    sources = {count: windows(panel, count, warmup) for count in durations}
    for count, (candidates, origin) in sources.items():
        kept, skipped = usable(candidates, relative)
        sources[count] = kept, origin
        messages += skipped
    work = _REPLAYS * len(panel.units) * sum(durations) * len(named) * replications
    carrier, replays = Carrier.of(list(named.values()), durations[-1], work), []
    rows: list[Row] = []
    with progress_bar(paths.compute.progress, len(durations) * len(named), "design") as bar:
        for count, name in itertools.product(durations, named):
            figures, tried = Case(sources[count][0], named[name], question, carrier).assess()
            rows.append({"design": name, "periods": count, "source": sources[count][1], **figures})
            replays.append(tried)
            bar.update()

    reach = [row["mde"] for row in rows if 0 < row["mde"] < math.inf] + [abs(size)] * bool(size) or [1.0]
    grid = np.geomspace(min(reach) / 4, max(reach) * 2, 80)
    totals = np.abs(panel.outcomes).sum(1)
    largest = {str(panel.units[unit]): float(totals[unit] / (totals.sum() or 1)) for unit in np.argsort(-totals)[:8]}
    messages += _cautions(panel, rows, level)
    for name, design in named.items():
        messages += cautions.fallback_caution(
            design, max(row["fallback_rate"] for row in rows if row["design"] == name)
        )
    warn(messages)
    return Plan(
        units=len(panel.units),
        history_periods=len(panel.periods),
        outcome=panel.columns.outcome,
        effect=size,
        relative=relative,
        target_power=power,
        level=level,
        carryover=carryover,
        adjust=adjust,
        replications=len(replays[0][0.0].errors),
        seed=seed,
        designs=named,
        rows=tuple(rows),
        largest_units=largest,
        effect_grid=grid,
        power_curves=np.array([power_curve(tried, np.copysign(grid, size)) for tried in replays]),
        warnings=tuple(messages),
    )


def _too_many_false_positives(row: Row, level: float) -> bool:
    return bool(row["false_positive_rate"] > 1 - level + 3 * row["false_positive_rate_mc_error"])


def _cautions(panel: Panel, rows: list[Row], level: float) -> list[str]:
    messages = []
    if modelled := sorted({row["periods"] for row in rows if row["source"] != "history"}):
        messages.append(
            f"The history is too short for {', '.join(map(str, modelled))} periods. Those rows (*) come from a factor "
            "model fitted to it, which has none of the surprises of real data."
        )
    squares = np.square(panel.outcomes - panel.outcomes.mean(0)).sum(1)
    # Beyond about a quarter of the variance, one unit's arm decides much of the imbalance.
    if squares.max() > max(0.25, 5 / len(squares)) * squares.sum() or squares.max() > 0.7 * squares.sum():
        messages.append(
            f"The dominant unit {some([panel.units[squares.argmax()]])} holds {squares.max() / squares.sum():.0%} of "
            "the variation between units. Splitting it, leaving it out or measuring per head would sharpen the test."
        )
    if len(panel.units) < _FEW_UNITS:
        messages.append(
            f"With only {len(panel.units)} units there are few balanced assignments. Use finer units if you can."
        )
    if rows[0]["periods"] < ENOUGH_PERIODS:
        messages.append(
            f"Under {ENOUGH_PERIODS} periods, check the false positives, or analyze with the exact randomization test."
        )
    for row in rows:
        if _too_many_false_positives(row, level):
            messages.append(
                f"{row['design']} at {row['periods']} periods gives too many false positives. Use the exact test."
            )
    return messages
