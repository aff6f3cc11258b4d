"""Which design, for how long, and what effect it can detect."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Json, Seed
from srsb_jax.design.arms import Arms
from srsb_jax.design.score import LearnedScore
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute
from srsb_jax.engine.progress import progress_bar
from srsb_jax.engine.replications import Replications
from srsb_jax.errors import InputError, some, warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.variance import ENOUGH_PERIODS
from srsb_jax.figures import figure, share_of
from srsb_jax.labels import season_of
from srsb_jax.panel import Panel
from srsb_jax.planning.choosing import choose, refitted
from srsb_jax.planning.power import Case, Question, power_curve
from srsb_jax.planning.windows import usable, windows, without_idle_ends
from srsb_jax.populations.carryover import arrivals_of
from srsb_jax.populations.population import read_effect
from srsb_jax.result import Result, frame
from srsb_jax.simulation import cautions
from srsb_jax.simulation.compare import Designs, named_designs
from srsb_jax.simulation.shared_programs import SharedProgram

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_DESIGNS = ("complete", "srsb", "blocked-srsb")
_FEW_UNITS = 20
_FEW_PERIODS = 14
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
        design: its `Design`, ready for `simulate` or `Experiment.start`.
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

    DERIVED = ("recommended", "recommendation", "design")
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
            if tied and (row["design"], row["periods"]) == (f"blocked-{best['design']}", best["periods"]):
                return row
        return best

    @property
    def design(self) -> Design:
        return self.designs[self.recommended["design"]]

    @property
    def recommendation(self) -> str:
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
                "periods": f"{row['periods']}{'*' * (row['source'] != 'history')}",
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


def plan(
    panel: Panel,
    *,
    periods: int | Iterable[int] = (14, 28),
    effect: float | str = "2%",
    designs: Designs = DEFAULT_DESIGNS,
    carryover: int | None = None,
    adjust: bool = False,
    level: float = 0.95,
    power: float = 0.8,
    replications: int = 1000,
    warmup: int = 1,
    seed: Seed = 0,
    compute: Compute | None = None,
    independent: bool = False,
    decay: float | None = None,
    hold: int = 1,
    arms: Arms = 2,
    shares: Sequence[float] | None = None,
) -> Plan:
    """Replay windows of an untreated history under each design, analyzed with the default Wald interval.

    Args:
        panel: the history, with any strata and denominators.
        periods: the durations to try. One beyond the history is replayed on a factor model fitted to it.
        effect: in the outcome's units, or a percentage such as `"2%"`.
        designs: as in `compare`; or `"auto"`, to have what to balance, the acceptance, blocking and the hold chosen.
        carryover: the effect arrives in equal parts over this many further periods, and the analysis allows for it.
        decay: in place of equal parts, the share of the effect that is still to come after each period. The carryover
            is then by default as long as it takes for 93% to arrive.
        hold, arms, shares: as in `Design`, for `"auto"` and the designs that are given by name.
        adjust, level: as in `analyze`.
        power: the power to aim for, and at which the minimum detectable effect is stated.
        replications: for each design, duration and effect, shared among the windows.
        warmup: the least history that a window has.
        seed, compute, independent: as in `simulate`.
    """
    validate.instance("panel", panel, Panel, "read_panel(...)")
    size, relative = read_effect(effect)
    listed = periods if isinstance(periods, Iterable) else [periods]
    if decay is None:
        lasts = 0
    else:
        lasts = arrivals_of(validate.number("decay", decay), 0)[2]
    carryover = validate.whole("carryover", lasts if carryover is None else carryover, most=1000)
    durations = sorted({validate.whole("A duration", count, 2 + carryover, _MOST_PERIODS) for count in listed})
    base = Design(hold=hold, arms=arms, shares=shares)
    power = validate.probability("power", power)
    if isinstance(designs, str) and designs == "auto":
        named = {}
    else:
        named = named_designs(designs, base)
    estimation = Estimation.checked(carryover, adjust=adjust, level=level)
    paths = Replications.checked(validate.whole("replications", replications, 2, 10**9), seed, independent, compute)
    validate.whole("warmup", warmup)
    if not durations:
        raise InputError("No duration was given. Give periods such as (14, 28).")
    if panel.assignments is not None and panel.assignments.any():
        raise InputError("The panel has treated periods. Plan on periods without an experiment.")
    whole = panel
    (panel, messages) = without_idle_ends(panel)
    judged_from = 0
    if automatic := not named:
        named, judged_from = choose(panel, base, carryover, durations[0])
    for design in named.values():
        design.check_units(len(panel.units))

    question = Question(size, relative, power, estimation, paths, decay)
    # A score is never replayed on periods that it was fitted to. Lags get as much history as the duration leaves.
    fitted = automatic and any(isinstance(design.balance, LearnedScore) for design in named.values())
    spare = {count: len(panel.periods) - count for count in durations}
    starts = {count: judged_from if fitted or left < 1 else min(judged_from, left) for count, left in spare.items()}
    sources = {count: windows(panel, count, max(warmup, start)) for count, start in starts.items()}
    for count, (candidates, origin) in sources.items():
        kept, skipped = usable(candidates, relative)
        sources[count] = kept, origin
        messages += skipped
    work = _REPLAYS * len(panel.units) * sum(durations) * len(named) * replications
    shared = SharedProgram.of(list(named.values()), durations[-1], work)
    replays = []
    rows: list[Row] = []
    with progress_bar(paths.compute.progress, len(durations) * len(named), "design") as bar:
        for count, name in itertools.product(durations, named):
            figures, tried = Case(sources[count][0], named[name], question, shared).assess()
            rows.append({"design": name, "periods": count, "source": sources[count][1], **figures})
            replays.append(tried)
            bar.update()

    reach = [row["mde"] for row in rows if 0 < row["mde"] < math.inf] + [abs(size)] * bool(size) or [1.0]
    grid = np.geomspace(min(reach) / 4, max(reach) * 2, 80)
    totals = np.abs(panel.as_totals().outcomes).sum(1)
    largest = {str(panel.units[unit]): float(totals[unit] / (totals.sum() or 1)) for unit in np.argsort(-totals)[:8]}
    result = Plan(
        units=len(panel.units),
        history_periods=len(panel.periods),
        outcome=panel.metric_name,
        effect=size,
        relative=relative,
        target_power=power,
        level=level,
        carryover=carryover,
        adjust=adjust,
        replications=len(replays[0][0.0].errors),
        seed=seed,
        designs={name: refitted(design, whole) for name, design in named.items()} if automatic else named,
        rows=tuple(rows),
        largest_units=largest,
        effect_grid=grid,
        power_curves=np.array([power_curve(tried, np.copysign(grid, size)) for tried in replays]),
        warnings=(),
        outcome_mean=question.population(panel, 0.0).untreated_mean,
    )
    messages += _cautions(panel, result)
    messages += filter(
        None, [cautions.cycle_caution(estimation.estimand_under(result.design), season_of(panel.periods))]
    )
    warn(messages)
    return replace(result, warnings=tuple(messages))


def _too_many_false_positives(row: Row, level: float) -> bool:
    return bool(row["false_positive_rate"] > 1 - level + 3 * row["false_positive_rate_mc_error"])


def _cautions(panel: Panel, result: Plan) -> list[str]:
    """About the data, and about the recommendation."""
    rows = result.rows
    chosen = result.recommended
    fallback = cautions.fallback_caution(result.design, chosen["fallback_rate"], chosen["design"])
    messages = [fallback] if fallback else []
    if len(panel.periods) < _FEW_PERIODS:
        messages.append(
            f"With only {len(panel.periods)} periods of history, this power is optimistic: so few hold less than the "
            f"usual variety. Plan again on {_FEW_PERIODS} or more, or run longer than recommended."
        )
    if modelled := sorted({row["periods"] for row in rows if row["source"] != "history"}):
        messages.append(
            f"The history is too short for {', '.join(map(str, modelled))} periods. Those rows (*) come from a factor "
            "model fitted to it, which has none of the surprises of real data."
        )
    values = panel.as_history().outcomes
    totals = np.abs(panel.as_totals().outcomes).sum(1)
    squares = np.square(values - values.mean(0)).sum(1)
    # Beyond about a quarter of the variance, one unit's arm decides much of the imbalance.
    if squares.max() > max(0.25, 5 / len(squares)) * squares.sum() or squares.max() > 0.7 * squares.sum():
        messages.append(
            f"The dominant unit {some([panel.units[squares.argmax()]])} holds "
            f"{totals[squares.argmax()] / totals.sum():.1%} of the outcome, and its arm decides much of the error. "
            "Splitting it, leaving it out or measuring per head would sharpen the test."
        )
    if len(panel.units) < _FEW_UNITS:
        messages.append(
            f"With only {len(panel.units)} units there are few balanced assignments. Use finer units if you can."
        )
    if _too_many_false_positives(chosen, result.level):
        messages.append("Even the recommended design gives too many false positives. Analyze with the exact test.")
    elif chosen["periods"] < ENOUGH_PERIODS * result.design.hold:
        if result.design.hold == 1:
            what = "periods"
        else:
            what = f"holds of {result.design.hold} periods"
        messages.append(
            f"The recommended experiment has fewer than {ENOUGH_PERIODS} {what}. Analyze it with the exact test "
            "(--method randomization), which holds at any length."
        )
    return messages
