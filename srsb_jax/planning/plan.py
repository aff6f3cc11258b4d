"""Which design, for how long, and what effect it can detect."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Json, Seed
from srsb_jax.data.labels import cycles_of
from srsb_jax.data.metric import DecisionRule, Metric
from srsb_jax.data.panel import Panel
from srsb_jax.design.arms import Arms, Phases
from srsb_jax.design.balancing import Lags
from srsb_jax.design.rhythm import Crossovers
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute, Replications
from srsb_jax.engine.runner import progress_bar
from srsb_jax.errors import InputError, some, warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.trust import FEW_DRAWS
from srsb_jax.estimators.variance import ENOUGH_PERIODS
from srsb_jax.planning import fading
from srsb_jax.planning.assessing import Assessor
from srsb_jax.planning.choosing import Choice, choose, refitted
from srsb_jax.planning.deciding import checked_rule
from srsb_jax.planning.power import Goal, power_curve
from srsb_jax.planning.results import Plan, Row, has_too_many_false_positives
from srsb_jax.planning.searching import LEAST_DRAWS, MOST_PERIODS, longest_for, shortest
from srsb_jax.planning.windows import without_idle_ends
from srsb_jax.populations.effects import arrivals_of, read_effect
from srsb_jax.simulation import cautions
from srsb_jax.simulation.compare import RIVAL, Designs, named_designs

DEFAULT_DESIGNS = ("complete", "srsb", "blocked-srsb")
_DEFAULT_PERIODS = (14, 28)
_FEW_UNITS = 20
_FEW_PERIODS = 14
_PILOT = 200  # replications, to learn the size of the error
_BEYOND_THE_HISTORY = {
    "factor model": "come from a factor model fitted to it, which has none of the surprises of real data",
    "repeated history": "repeat its later half, and so miss whatever else may happen in so long a time",
}


def plan(
    panel: Panel,
    *,
    periods: int | Iterable[int] | Literal["auto"] | None = None,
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
    spillover: bool = False,
    crossovers: Crossovers | None = None,
    outcome: Metric | None = None,
    guardrails: Sequence[Metric] = (),
    phases: Phases = (),
    delay: int = 0,
) -> Plan:
    """Replay windows of an untreated history under each design, with the verdict that `analyze` would give.

    Args:
        panel: the history, with any strata and denominators.
        periods: the durations to try; or `"auto"`, to find the shortest that reaches the power, in whole cycles. The
            default is `"auto"` if the designs are, and otherwise 14 and 28.
        effect: in the outcome's units, or a percentage such as `"2%"`.
        designs: as in `compare`; or `"auto"`, to have what to balance, the acceptance, blocking and the hold chosen.
        carryover: the effect arrives in equal parts over this many further periods, and the analysis allows for it.
        decay: in place of equal parts, the share of the effect that is still to come after each period. The carryover
            is then by default so long that what it leaves out is small beside the error.
        hold, arms, shares, phases: as in `Design`, for `"auto"` and the designs that are given by name.
        delay: the same, as in `Lags`.
        crossovers: the same. If it is left out and there is no carryover, `"auto"` tries one beside none.
        adjust, level, spillover: as in `analyze`. With `spillover`, the `effect` is that of a full launch. If the panel
            has neighbours, the plan also says what allowing for spillover costs.
        outcome, guardrails: as in `analyze`. With either, the `power` is wanted for the decision to ship, if the
            outcome gains the `effect` and no guardrail moves.
        power: the power to aim for, and at which the minimum detectable effect is stated.
        replications: for each design, duration and effect, shared among the windows.
        warmup: the least history that a window has.
        seed, compute, independent: as in `simulate`.

    Example:
        >>> history = srsb.populations.marketplace(30, 40)
        >>> srsb.plan(history, periods=[14], effect="5%", designs=["srsb"], replications=64).reaches_power
        True
    """
    validate.instance("panel", panel, Panel, "read_panel(...)")
    if panel.assignments is not None and panel.assignments.any():
        raise InputError("The panel has treated periods. Plan on periods without an experiment.")
    is_carryover_open = carryover is None and bool(decay)
    if carryover is None:
        carryover = 0 if decay is None else arrivals_of(validate.number("decay", decay), 0)[2]
    estimation = Estimation.checked(carryover, adjust=adjust, level=level, spillover=spillover)
    paths = Replications.checked(validate.whole("replications", replications, 2, 10**9), seed, independent, compute)
    goal = Goal(*read_effect(effect), validate.probability("power", power), estimation, paths, decay)
    goal = goal._replace(rule=checked_rule(panel, DecisionRule.checked(outcome, guardrails), goal.effect))
    is_automatic = isinstance(designs, str) and designs == "auto"
    if periods is None:
        periods = "auto" if is_automatic else _DEFAULT_PERIODS
    durations = _checked_durations(periods, carryover)
    validate.whole("warmup", warmup)
    base = Design(hold=hold, crossovers=crossovers or 0, arms=arms, shares=shares, phases=phases)
    base = replace(base, balance=Lags(delay=delay))

    active, messages = without_idle_ends(panel)
    named = {} if is_automatic else named_designs(designs, base)
    if any(design.has_users_scheme for design in named.values()):
        raise InputError("A plan is for a live experiment, which cannot store a scheme of your own. Use compare.")
    tries_crossover = crossovers is None and not decay
    # `choose` offers a hold that fits three times into `room`, and a search needs it to fit `LEAST_DRAWS` times.
    room = durations[0] if durations else 3 * longest_for(len(active.periods)) // LEAST_DRAWS
    size = math.inf if durations else _typical_effect(active, goal)

    with progress_bar(paths.compute.progress, _expected_replays(durations, len(named) or 3), "run") as bar:

        def assessor_for(goal: Goal) -> Assessor:
            choice = Choice(named)
            if not named:
                choice = choose(active, base, goal.estimation.carryover, room, size, tries_crossover)
            for design in choice.designs.values():
                design.check_units(len(active.units))
            return Assessor(active, choice, goal, warmup, max(durations, default=None), bar)

        assessor = assessor_for(goal)
        if is_carryover_open and (longer := _carryover_for(assessor, durations)) > carryover:
            estimation = estimation._replace(carryover=longer)
            goal = goal._replace(estimation=estimation)
            assessor = assessor_for(goal)
        result = _plan_of(assessor, durations, seed)
        if result.design.crossovers and is_automatic and tries_crossover:
            pilot = paths._replace(number=min(paths.number, 2 * _PILOT))
            lasting = assessor_for(goal._replace(estimation=estimation._replace(carryover=1), replications=pilot))
            result = replace(result, with_carryover=_choice_with_carryover(lasting, assessor, result.recommended))
        if active.neighbours is not None:
            try:
                result = replace(result, spillover_cost=_spillover_cost(assessor, result.recommended))
            except InputError as error:
                messages.append(f"The plan cannot say what allowing for spillover would cost. {error}")

    if is_automatic:
        result = replace(result, designs={name: refitted(design, panel) for name, design in result.designs.items()})
    shown = dict.fromkeys(row["periods"] for row in result.rows)
    notes = [note for count in shown for note in assessor.stretches(count).notes]
    in_step = cautions.cycle_caution(estimation.estimand_under(result.design), cycles_of(active.periods))
    messages += [*notes, *_cautions(active, result, is_automatic), *filter(None, [in_step])]
    if decay:
        chosen = assessor.at_effect(result.recommended["design"], result.recommended["periods"])
        messages += filter(None, [fading.bias_caution(chosen, goal.effect, decay, estimation.carryover)])
    warn(messages)
    return replace(result, warnings=tuple(messages))


def _checked_durations(periods: int | Iterable[int] | str, carryover: int) -> list[int]:
    """Empty if they are to be found."""
    if isinstance(periods, str):
        if periods != "auto":
            raise InputError(f'periods is {periods!r}. Give whole numbers such as (14, 28), or "auto".')
        return []
    listed = periods if isinstance(periods, Iterable) else [periods]
    durations = sorted({validate.whole("A duration", count, 2 + carryover, MOST_PERIODS) for count in listed})
    if not durations:
        raise InputError("No duration was given. Give periods such as (14, 28).")
    return durations


def _typical_effect(panel: Panel, goal: Goal) -> float:
    """Its root mean square over the units, in the outcome's scale. A ratio's has another scale, and is not known."""
    if panel.as_totals().denominators is not None or not goal.effect:
        return math.inf
    scale = np.sqrt(np.square(panel.outcomes).mean()) if goal.relative else 1.0
    return float(abs(goal.effect) * scale)


def _expected_replays(durations: list[int], designs: int) -> int:
    """Three for each design and the rival at each duration, and a few for a search."""
    return 3 * (designs + 1) * max(len(durations), 1) + (0 if durations else designs + 2)


def _carryover_for(assessor: Assessor, durations: list[int]) -> int:
    """For an effect that fades: what the most precise design needs at the longest duration, where there is room."""
    goal = assessor.goal
    carryover = goal.estimation.carryover
    longest = durations[-1] if durations else shortest(assessor).periods
    pilot = goal._replace(replications=goal.replications._replace(number=_PILOT))
    cases = [assessor.case(name, longest) for name in assessor.choice.designs]
    by_design = [replace(case, goal=pilot, tried={}).replay(goal.effect) for case in cases]
    needed = max(
        fading.carryover_needed(each, goal.effect, float(np.asarray(goal.decay)), carryover) for each in by_design
    )
    return max(carryover, min(needed, min(durations, default=longest) // 2))


def _spillover_cost(assessor: Assessor, row: Row) -> float | None:
    """How many times as long the recommended design must run with it as without: the ratio of the squared errors."""
    goal = assessor.goal
    other = goal._replace(estimation=goal.estimation._replace(spillover=not goal.estimation.spillover))
    case = replace(assessor.case(row["design"], row["periods"]), goal=other, tried={})
    errors = case.replay(goal.effect).errors
    squares = [row["rmse"] ** 2, float(np.nanmean(np.square(errors)))]
    with_it, without = squares if goal.estimation.spillover else squares[::-1]
    return with_it / without if without else None


def _choice_with_carryover(lasting: Assessor, assessor: Assessor, row: Row) -> Json:
    """The most precise of the `lasting` designs in a short trial, and how many times as long as the `row`'s it runs.

    A whole second plan would take longer than the first.
    """
    designs = lasting.choice.designs
    enough = ENOUGH_PERIODS * max(design.hold for design in designs.values())
    periods = row["periods"]
    if lasting.has_open_length:
        periods = max(periods, lasting.clock.whole(min(enough, len(lasting.panel.periods) // 2)))
    candidates = [name for name, design in designs.items() if design.rerandomizes]
    squares = {name: periods * lasting.at_effect(name, periods).mean_square for name in candidates}
    best = min(squares, key=squares.__getitem__)
    crossing = row["periods"] * assessor.at_effect(row["design"], row["periods"]).mean_square
    return {"design": best, "cost": squares[best] / crossing if crossing else math.inf}


def _plan_of(assessor: Assessor, durations: list[int], seed: Seed) -> Plan:
    """At these `durations`, or else at the shortest that is enough."""
    panel = assessor.panel
    goal = assessor.goal
    designs = assessor.choice.designs
    search = None if durations else shortest(assessor)
    if search:
        durations = [search.periods]
    rows = [assessor.row(name, count) for count in durations for name in designs]
    replays = [assessor.case(row["design"], row["periods"]).tried for row in rows]
    has_rival = not goal.estimation.method.adjust and RIVAL not in designs
    rivals = [assessor.row(RIVAL, count) for count in durations if has_rival]

    sizes = [size for size in (abs(goal.effect), *(row["mde"] for row in rows)) if 0 < size < math.inf] or [1.0]
    grid = np.geomspace(min(sizes) / 4, max(sizes) * 2, 80)
    totals = np.abs(panel.as_totals().outcomes).sum(1)
    shares = totals / (totals.sum() or 1)
    return Plan(
        units=len(panel.units),
        history_periods=len(panel.periods),
        outcome=panel.metric_name,
        effect=goal.effect,
        relative=goal.relative,
        target_power=goal.power,
        level=goal.estimation.hypothesis.level,
        carryover=goal.estimation.carryover,
        adjust=goal.estimation.method.adjust,
        replications=len(replays[0][0.0].errors),
        seed=seed,
        designs=designs,
        rows=tuple(rows),
        largest_units={str(panel.units[unit]): float(shares[unit]) for unit in np.argsort(-totals)[:8]},
        effect_grid=grid,
        power_curves=np.array([power_curve(tried, np.copysign(grid, goal.effect)) for tried in replays]),
        warnings=(),
        spillover=goal.estimation.spillover,
        outcome_mean=goal.population(panel, 0.0).untreated_mean,
        rivals=tuple(rivals),
        searched_up_to=search and search.longest,
        clock=assessor.clock,
        margin=goal.margin,
    )


def _cautions(panel: Panel, result: Plan, is_automatic: bool) -> list[str]:
    """About the data, and about the recommendation."""
    rows = result.rows
    chosen = result.recommended
    fallback = cautions.fallback_caution(result.design, chosen["fallback_rate"], panel.outcomes, chosen["design"])
    if fallback and is_automatic:
        fallback += " Such an option ends the automatic choice, so give the recommended design's other options with it."
    messages = [fallback] if fallback else []
    if len(panel.periods) < _FEW_PERIODS:
        messages.append(
            f"With only {len(panel.periods)} periods of history, this power is optimistic: so few hold less than the "
            f"usual variety. Plan again on {_FEW_PERIODS} or more, or run longer than recommended."
        )
    for source, how in _BEYOND_THE_HISTORY.items():
        if longer := sorted({row["periods"] for row in rows if row["source"] == source}):
            messages.append(
                f"The history is too short for {', '.join(map(str, longer))} periods. Those rows (*) {how}."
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
    rhythm = result.design.rhythm
    is_exact_anyway = rhythm.crossovers and chosen["periods"] <= (FEW_DRAWS - 1) * rhythm.span
    if has_too_many_false_positives(chosen, result.level):
        messages.append("Even the recommended design gives too many false positives. Analyze with the exact test.")
    elif chosen["periods"] < ENOUGH_PERIODS * rhythm.span and not is_exact_anyway:
        messages.append(
            f"The recommended experiment has fewer than {ENOUGH_PERIODS} {rhythm.plural}. Analyze it with the exact "
            "test (`method='randomization'`), which holds at any length."
        )
    return messages
