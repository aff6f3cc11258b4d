"""The checks of assumptions. Each looks at the `Evidence`, and gives a `Caveat` or nothing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from srsb_jax.data.labels import cycles_of
from srsb_jax.errors import counted, printable, some
from srsb_jax.estimators.estimand import longest_carryover
from srsb_jax.estimators.trust import FEW_DRAWS, Doubt, has_a_handful_of_huge_values
from srsb_jax.estimators.variance import ENOUGH_PERIODS
from srsb_jax.inference.checks.balance import BALANCE_REMEDY, IMPLAUSIBLE
from srsb_jax.inference.checks.sequences import has_one_split
from srsb_jax.inference.effect_by_lag import ALARM, STRICTER, Contrasts
from srsb_jax.inference.findings import Findings, Subgroup
from srsb_jax.inference.launch import obstacle_to_parts
from srsb_jax.inference.observed import Observed
from srsb_jax.output.figures import amounts, p_statement, percentages
from srsb_jax.simulation.cautions import (
    EXACT_TEST,
    cycle_caution,
    empty_group_caution,
    fallback_caution,
    precision_caution,
)
from srsb_jax.simulation.imputing import counted_cells, skipped_periods

_CAUSES = {
    Doubt.FEW_DRAWS: "The crossovers leave too few draws for the t interval",
    Doubt.SKEWED: "With unequal shares, a few very large values make the estimates too skewed for the t interval",
    Doubt.FEW_PERIODS_COUNT: "The estimate rests on so few periods that the t interval cannot be trusted",
    Doubt.SPARSE: "The outcome is so sparse that the t interval cannot be trusted",
    Doubt.FEW_STAY: "So few units stay in their arm that the t interval cannot be trusted",
}
_REMEDIES = {
    Doubt.FEW_DRAWS: f"The t interval takes over from {FEW_DRAWS} draws on.",
    Doubt.SKEWED: "Cap the largest values, or use equal shares next time.",
    Doubt.FEW_PERIODS_COUNT: "Run for longer, or cap the largest values.",
    Doubt.SPARSE: "Use longer periods or more of them.",
    Doubt.FEW_STAY: "Use a blocked design next time.",
}
_ALARM = 0.01  # a p-value
GUARDRAILS_ALARM = 0.01  # for carryover in any of them
_VAGUE = 3  # times the error that a segment has by its size alone
_LEAST_UNITS = 12  # for the distances to be chi-squared


class Evidence(NamedTuple):
    """What a check may look at.

    Attributes:
        arms: the findings for each arm after control. There are none for a randomization test by itself.
        exact_interval_wanted: whether the user asked for the interval that inverts the exact test.
        alarm: the p-value below which carryover is reported.
        total_matters: whether a ratio is worth nothing if its numerator falls.
    """

    observed: Observed
    arms: Sequence[Findings] = ()
    exact_interval_wanted: bool = False
    alarm: float = ALARM
    total_matters: bool = False

    @property
    def strict_alarm(self) -> float:
        """The p-value below which a trend, or a difference between subgroups, is reported."""
        return self.alarm / STRICTER

    @property
    def has_wald_interval(self) -> bool:
        return bool(self.arms) and self.arms[0].interval_method == "wald"


class Caveat(NamedTuple):
    """What a check found.

    Attributes:
        warning: the cause and the remedy.
        headline: a sentence for the headline, if the finding changes how the verdict is to be read.
        may_be_biased: whether the estimate or its interval is in such doubt that nothing may be called ruled out.
        undermines: whether the verdict cannot decide a launch. By default that is so if it `may_be_biased`.
    """

    warning: str | None = None
    headline: str | None = None
    may_be_biased: bool = False
    undermines: bool | None = None


class Caveats(NamedTuple):
    warnings: tuple[str, ...]
    headline: tuple[str, ...]
    may_be_biased: bool
    is_undermined: bool


def caveats_of(evidence: Evidence) -> Caveats:
    """In the order in which the checks speak. The warnings end with the notes on which periods were left out."""
    checks = [
        _unlike_the_scheme,
        _silence,
        _moved_covariate,
        _spillover,
        _carryover,
        _no_boundaries,
        _trend,
        _differences,
        _segments,
        _phases,
        _early_look,
        _disagreement,
        _t_interval,
        _fallback,
        _overbalance,
        _empty_groups,
        _lost_strata,
        _precision,
        _hold_in_step,
        _ratio,
        _own_estimand,
        _own_scheme,
        _few_periods,
    ]
    found = [caveat for check in checks if (caveat := check(evidence))]
    warnings = [caveat.warning for caveat in found if caveat.warning]
    headline = tuple(caveat.headline for caveat in found if caveat.headline)
    may_be_biased = any(each.may_be_biased for each in found)
    is_undermined = any(each.may_be_biased if each.undermines is None else each.undermines for each in found)
    return Caveats((*warnings, *evidence.observed.notes), headline, may_be_biased, is_undermined)


def _silence(evidence: Evidence) -> Caveat | None:
    """Do units fail to report as often in one arm as in another? Filling or leaving out their values assumes so.

    Given how many of a draw's periods each unit was silent in, the arms are a random split. So the silence in an arm
    has the mean and the variance of a sample without replacement.
    """
    observed = evidence.observed
    panel = observed.panel
    assert panel.assignments is not None
    silent = panel.silent
    if silent is None and panel.counted is not None:
        silent = ~panel.counted & panel.counted.any(0)
    if silent is None or not (silent := silent & panel.taking_part).any() or not observed.design.favours_no_unit:
        return None
    runs = ~skipped_periods(panel)
    rhythm = observed.design.rhythm
    time = np.arange(len(runs))
    starts = time[rhythm.draws(time)]
    by_draw = np.add.reduceat((silent & runs) * rhythm.signs(time).astype(float), starts, axis=1)
    names = observed.design.arm_names
    arms = np.where(panel.taking_part, panel.assignments, -1)
    scores = np.array([_score(by_draw, arms[:, starts], arm) for arm in range(len(names))])
    tests = len(names) if len(names) > 2 else 1
    p_value = tests * 2 * float(special.ndtr(-np.abs(scores).max()))
    if p_value > _ALARM:
        return None

    rates = [silent[:, runs][arms[:, runs] == arm].mean() for arm in range(len(names))]
    most, least = (_called(names, int(arm)) for arm in (np.argmax(rates), np.argmin(rates)))
    headline = (
        f"Caution: units were silent more often in {most} ({max(rates):.1%} of the time) than in {least} "
        f"({min(rates):.1%}; {p_statement(p_value)}). The estimate misses whatever they lost then, and may be far off."
    )
    remedy = (
        "If a silent unit had no outcome, observe those tables again with `missing='zero'` and `confirm_zeros=True`."
    )
    return Caveat(f"{headline} {remedy}", headline, may_be_biased=True)


def _score(silence: np.ndarray, arms: np.ndarray, arm: int) -> float:
    """By how many standard deviations the `arm`'s silence exceeds its share.

    The arrays are `(units, draws)`, and a unit that was in no draw has the arm -1.
    """
    in_draw, in_arm = arms >= 0, arms == arm
    units, size = in_draw.sum(0), in_arm.sum(0)
    excess = float((silence * in_arm).sum() - (size * silence.mean(0, where=in_draw)).sum())
    variance = (size * (units - size) / units * silence.var(0, ddof=1, where=in_draw)).sum()
    # Half a value is taken off, since so few are counted.
    return float(np.sign(excess) * max(abs(excess) - 0.5, 0) / np.sqrt(variance)) if variance else 0.0


def _called(names: tuple[str, ...], arm: int) -> str:
    if names == ("0", "1"):
        return ("control", "treatment")[arm]
    return f"arm {some([names[arm]])}"


def _moved_covariate(evidence: Evidence) -> Caveat | None:
    """Is each covariate fixed before the draws that it adjusts? Adjusting for one that treatment moves is a bias."""
    observed = evidence.observed
    panel = observed.panel
    if not observed.estimator.method.adjust or panel.covariates is None or not observed.design.favours_no_unit:
        return None
    lags = observed.design.hold + observed.estimand.carryover
    arms = len(observed.design.arm_names) - 1
    covariates = panel.covariates.transpose(2, 0, 1)
    p_values = np.ones(len(covariates))
    for number, values in enumerate(covariates):
        by_arm = [Contrasts.of(observed, values, arm, lags) for arm in range(arms)]
        tested = [each.p_values for each in by_arm]
        p_values[number] = np.nan_to_num(tested, nan=1).min() * arms * lags * len(covariates)
    if p_values.min() > _ALARM:
        return None
    names = panel.columns.covariates or [f"covariate {number + 1}" for number in range(len(covariates))]
    moved = some(names[number] for number in np.flatnonzero(p_values <= _ALARM))
    headline = (
        f"Caution: the covariate {moved} differs between the arms ({p_statement(p_values.min())}), so treatment seems "
        "to move it. Adjusting for it then takes away part of the effect, and this estimate is biased."
    )
    remedy = "Analyze again without that covariate, or without adjustment."
    return Caveat(f"{headline} {remedy}", f"{headline} {remedy}", may_be_biased=True)


def _spillover(evidence: Evidence) -> Caveat | None:
    """Does a unit's treatment leave its neighbours alone? The usual estimate is that of a launch only if it does."""
    observed = evidence.observed
    if not evidence.arms or observed.panel.neighbours is None or observed.estimation.spillover:
        return None
    if obstacle := obstacle_to_parts(observed):
        return Caveat(f"Spillover could not be tested. {obstacle}")
    spilling = [arm for arm in evidence.arms if arm.spillover_p_value <= _ALARM]
    if not spilling:
        return None
    result = min(spilling, key=lambda arm: arm.spillover_p_value)
    change = "lowers" if result.parts["neighbours"].estimate < 0 else "raises"
    text = (
        f"Caution: there is spillover. Treating a unit {change} its neighbours' outcome "
        f"({p_statement(result.spillover_p_value)}), so this is not the effect of a full launch. For that, analyze "
        "again with `spillover=True`."
    )
    return Caveat(text, text, may_be_biased=True)


def _carryover(evidence: Evidence) -> Caveat | None:
    """Does the effect end when the analysis assumes that it does? `effect_by_lag` tests every later lag that it can."""
    lasting = [arm for arm in evidence.arms if arm.carryover_p_value <= evidence.alarm]
    if not lasting:
        return None
    p_value = min(arm.carryover_p_value for arm in lasting)
    needed = max(arm.carryover_needed for arm in lasting)
    design = evidence.observed.design
    remedy = f"Analyze again with `carryover={needed}` or more."
    if design.crossovers and needed <= longest_carryover(design.rhythm):
        remedy = f"Crossovers add to that bias. Analyze again with `carryover={needed}`."
    elif design.crossovers:
        remedy = f"These crossovers cannot measure so long an effect. Plan a new experiment with `carryover={needed}`."
    text = (
        f"Caution: the effect seems to outlast the assumed carryover of {counted(lasting[0].carryover, 'period')} "
        f"({p_statement(p_value)}), so a lasting launch may do more or less than this. {remedy}"
    )
    return Caveat(text, text, may_be_biased=True)


def _no_boundaries(evidence: Evidence) -> Caveat | None:
    """Did crossovers leave any random boundaries, at which carryover could show?"""
    design = evidence.observed.design
    if not (evidence.arms and design.crossovers and design.favours_no_unit):
        return None
    if not np.isnan(evidence.arms[0].carryover_p_value):
        return None
    return Caveat(
        headline="Carryover could not be checked, since the crossovers leave too few random switches. If the effect "
        "lasts longer than assumed, the estimate may even have the wrong sign."
    )


def _trend(evidence: Evidence) -> Caveat | None:
    """Does the effect stay as it is? If not, its mean over the experiment is not what a launch would go on to do."""
    sentences = []
    for arm in evidence.arms:
        if arm.trend is None or arm.trend.direction is None:
            continue
        first, latest = arm.trend.first, arm.trend.latest
        size, lower, upper = _sizes(latest, first)
        sentences.append(
            f"Caution: the effect{_of_arm(arm, evidence)} {arm.trend.direction} over time "
            f"({p_statement(arm.trend.p_value)}). It was {_sizes(first, latest)[0]} in the first third, and {size} "
            f"({lower} to {upper}) in the latest, from period {printable(arm.trend.latest_since)} on."
        )
    text = " ".join(sentences) or None
    return Caveat(text, text)


def _differences(evidence: Evidence) -> Caveat | None:
    """Is the effect alike in all segments and slices of time? A trend is not named again by week or phase."""
    sentences = []
    for arm in evidence.arms:
        for kind, p_value in arm.difference_p_values.items():
            if not p_value <= evidence.strict_alarm or (kind in ("week", "phase") and arm.changes_over_time):
                continue
            found = [each for each in arm.subgroups[kind] if each.draws > 1]
            in_shares = all(np.isfinite(each.relative_effect) for each in found)
            ranked = sorted(found, key=lambda each: each.relative_effect if in_shares else each.estimate)
            ends = (f"{_sizes(each, *found)[0]} for {some([each.name])}" for each in (ranked[0], ranked[-1]))
            sentences.append(
                f"The effect{_of_arm(arm, evidence)} differs by {kind} ({p_statement(p_value)}), from "
                f"{' to '.join(ends)}."
            )
    return Caveat(headline=" ".join(sentences) or None)


def _segments(evidence: Evidence) -> Caveat | None:
    """Can the segments show anything? By their size alone, the error of one in k is sqrt(k) times that of all."""
    observed = evidence.observed
    if not evidence.arms or not observed.panel.segments:
        return None
    if observed.estimation.spillover:
        return Caveat("Under spillover the units cannot be taken apart, so there are no effects by segment.")
    result = evidence.arms[0]
    by_size = [each.std_error * np.sqrt(each.units / result.units) for each in result.segments]
    if result.adjust or not by_size or not np.median(by_size) > _VAGUE * result.std_error:
        return None
    return Caveat(
        "The design balanced all units together, so the effects by segment are far less precise than the whole. "
        "`adjust=True` sharpens them."
    )


def _of_arm(arm: Findings, evidence: Evidence) -> str:
    return f" of arm {some([arm.arm])}" if len(evidence.arms) > 1 else ""


def _sizes(subgroup: Subgroup, *beside: Subgroup) -> list[str]:
    """Its effect and the ends of its interval; as shares, if it and those `beside` it have any."""
    if all(np.isfinite(each.relative_effect) for each in (subgroup, *beside)):
        return percentages(subgroup.relative_effect, subgroup.relative_interval)
    return amounts(subgroup.estimate, subgroup.std_error, subgroup.interval)


def _phases(evidence: Evidence) -> Caveat | None:
    """Is the estimate the plain mean over the periods, as readers of a headline assume?"""
    if not evidence.arms or len({phase["shares"] for phase in evidence.arms[0].phases}) < 2:
        return None
    sentences = ["The shares changed, so arms are compared within each period, and more even periods weigh more."]
    for number, arm in enumerate(evidence.arms, 1):
        if absent := sum(phase["periods"] for phase in arm.phases if not phase["shares"][number]):
            sentences.append(
                f"Arm {some([arm.arm])} is judged on the {counted(arm.periods - absent, 'period')} in which it ran."
            )
    return Caveat(headline=" ".join(sentences))


def _early_look(evidence: Evidence) -> Caveat | None:
    """Is this the one look at the planned end?"""
    if not evidence.arms or not evidence.arms[0].is_early:
        return None
    result = evidence.arms[0]
    when = "The length was not fixed in advance"
    if result.horizon is not None and result.periods < result.horizon:
        when = f"This look comes after {result.periods} of {result.horizon} planned periods"
    return Caveat(headline=f"{when}, so intervals and p-values are the stricter ones that hold at any look.")


def _disagreement(evidence: Evidence) -> Caveat | None:
    """Do the exact test and the t interval that stands beside it say the same?"""
    if not evidence.has_wald_interval or evidence.arms[0].method != "randomization":
        return None
    for arm in evidence.arms:
        lower, upper = arm.verdict.interval
        if arm.significant == (lower <= 0 <= upper):
            return Caveat(headline="The exact test and the t interval disagree; the verdict is the test's.")
    return None


def _t_interval(evidence: Evidence) -> Caveat | None:
    """Are the estimates near enough to normal for the t interval? `estimators/trust.py` has the rule."""
    doubt = evidence.observed.doubt if evidence.arms else None
    if doubt is None or doubt is Doubt.DEPENDENT:  # of which `_own_scheme` speaks
        return None
    result = evidence.arms[0]
    if doubt is Doubt.FEW_DRAWS and (result.is_early or result.method == "randomization"):
        return _few_draws(evidence)
    is_exact = result.method == "randomization" and not result.is_early
    if not is_exact:
        ending = ", and the exact test does not apply here. Do not rely on this verdict."
    elif evidence.has_wald_interval:
        ending = ". The verdict comes from the exact test, and the interval may be too narrow."
    else:
        ending = ", so the verdict comes from the exact test."
    text = _CAUSES[doubt] + ending
    may_be_biased = evidence.has_wald_interval or not is_exact
    return Caveat(f"{text} {_REMEDIES[doubt]}", text, may_be_biased, undermines=not is_exact)


def _few_draws(evidence: Evidence) -> Caveat | None:
    """The t interval is then wide, not wrong, and so is the sequential one."""
    result = evidence.arms[0]
    if not result.is_early:
        return Caveat(headline=f"{_CAUSES[Doubt.FEW_DRAWS]}, so the verdict comes from the exact test.")
    if result.design.has_t_interval:
        return None
    return Caveat(
        headline="A single draw gives no such interval. Wait for the planned end; or, if the length was chosen without "
        "a look at the outcomes, analyze with `sequential=False`."
    )


def _fallback(evidence: Evidence) -> Caveat | None:
    """Did the draws meet their threshold? If not, does the limit on candidates explain that?"""
    observed = evidence.observed
    if observed.unbalanced:
        return Caveat(
            f"{observed.unbalanced} The t interval holds all the same if the arms were drawn at random. "
            f"{BALANCE_REMEDY}"
        )
    fell_back = np.asarray(~observed.balance.accepted.all(-1))
    worst = max(observed.draws.phases, key=lambda phase: fell_back[phase.periods].sum())
    values = observed.panel.outcomes[worst.units]
    return Caveat(fallback_caution(worst.design, float(fell_back.mean()), values, observed.design.label))


def _overbalance(evidence: Evidence) -> Caveat | None:
    """Were assignments that are stated as complete randomization in fact rerandomized?

    The sum of the distances on the last outcome is far too small.
    """
    draws = evidence.observed.draws
    design = draws.design
    lagged = draws.outcomes[:, :-1] - draws.outcomes[:, :-1].mean(0)
    signs = 2.0 * draws.assignments[:, 1:] - 1
    varies = np.ptp(lagged, axis=0) > 0
    if (
        design.rerandomizes
        or design.scheme
        or not design.halves
        or len(draws.phases) > 1
        or draws.strata
        or len(signs) < _LEAST_UNITS
        or not varies.any()
    ):
        return None
    distances = np.square((lagged * signs).sum(0)[varies]) / np.square(lagged).sum(0)[varies]
    if special.chdtr(len(distances), distances.sum()) > IMPLAUSIBLE:
        return None
    return Caveat(
        "The arms are far better balanced on the last outcome than complete randomization makes them. If they were "
        "rerandomized, state that design: the t interval is the same, but the exact test is not."
    )


def _empty_groups(evidence: Evidence) -> Caveat | None:
    """Did every draw of which a period could be measured have units in both groups?"""
    observed = evidence.observed
    estimand = observed.estimand
    if estimand.emptiness is None and not observed.design.has_own_rule:
        return None
    periods = len(observed.panel.periods)
    measurable = np.atleast_2d(counted_cells(observed.panel, estimand).any(0) & estimand.measured(periods))
    precisions = estimand.precisions(periods)
    if precisions is not None:
        measurable = measurable & (precisions > 0)
    span = estimand.rhythm.span
    by_draw = np.logical_or.reduceat(measurable, np.arange(0, periods, span), axis=1)
    expected = by_draw[:, estimand.places(periods) // span]
    is_empty = np.isnan(observed.series.estimates[:, 0])
    return Caveat(empty_group_caution(observed.design, is_empty.mean(where=expected)))


def _lost_strata(evidence: Evidence) -> Caveat | None:
    """Does every stratum have a part in the estimate?"""
    observed = evidence.observed
    strata = observed.estimator.data.strata
    if strata is None:
        return None
    (is_left_out,) = observed.estimator.strata_left_out(observed.trace[observed.job.program.recorders[0]])
    if not is_left_out.any():
        return None
    names = some(strata.names[code] for code in np.flatnonzero(is_left_out))
    return Caveat(
        f"No period has units in both groups within the strata {names}, which are too small. Run for longer, or merge "
        "them with others next time.",
        f"The estimate leaves out the strata {names}, in which there was nothing to compare.",
        may_be_biased=True,
    )


def _precision(evidence: Evidence) -> Caveat | None:
    """Could the user's balancing function see the differences between the units?"""
    return Caveat(precision_caution(evidence.observed.design, evidence.observed.job))


def _hold_in_step(evidence: Evidence) -> Caveat | None:
    """Does a held design measure every part of the calendar?"""
    panel = evidence.observed.panel
    warning = cycle_caution(evidence.observed.estimand, cycles_of(panel.periods), panel.outcomes.mean(0))
    if warning is None:
        return None
    return Caveat(
        warning,
        "The design keeps step with a cycle, so the estimate holds only for the measured part of the calendar.",
        undermines=True,
    )


def _ratio(evidence: Evidence) -> Caveat | None:
    """Is there a ratio to compare, and does it tell the same story as its numerator?"""
    panel = evidence.observed.panel
    above = some([panel.columns.outcome])
    below = some([panel.columns.denominator or "denominator"]) if panel.counts is None else "the number of events"
    if evidence.observed.estimator.method.of_numerator:
        headline = f"An arm has no {below}, and so no ratio: this is the effect on {above} itself."
        return Caveat(headline=headline, undermines=True)

    sentences = []
    for arm in filter(_move_apart, evidence.arms):
        lower, upper = sorted(map(abs, arm.numerator_interval))
        size, *ends = amounts(abs(arm.numerator_effect), (upper - lower) / 4, (lower, upper))
        moved = "fell" if arm.numerator_effect < 0 else "rose"
        where = f" in arm {some([arm.arm])}" if len(evidence.arms) > 1 else ""
        sentences.append(
            f"But the total of {above} {moved}{where}, by {size} per unit and period ({' to '.join(ends)}). The ratio "
            f"went the other way only because {below} {moved} further."
        )
    has_fallen = any(_move_apart(arm) and arm.numerator_effect < 0 for arm in evidence.arms)
    return Caveat(headline=" ".join(sentences) or None, undermines=has_fallen and evidence.total_matters)


def _move_apart(arm: Findings) -> bool:
    """Whether the ratio and its numerator both clearly changed, in opposite directions."""
    return arm.ratio and arm.significant and all(end * arm.estimate < 0 for end in arm.numerator_interval)


def _own_estimand(evidence: Evidence) -> Caveat | None:
    """Is the estimate that of a launch, as readers of a headline assume?"""
    estimand = evidence.observed.estimand
    if estimand.is_launch_effect:
        return None
    headline = f"This is the estimand {some([estimand.name])}, and not the effect of a full launch."
    return Caveat(headline=headline, undermines=True)


def _unlike_the_scheme(evidence: Evidence) -> Caveat | None:
    """Do the assignments look like the draws of the stated scheme?"""
    if (difference := evidence.observed.unlike_the_scheme) is None:
        return None
    headline = (
        f"Caution: these assignments do not look like those of the scheme {some([evidence.observed.design.name])}: "
        f"{difference}. Do not rely on this verdict."
    )
    return Caveat(
        f"{headline} State the scheme that ran and what it balanced, and keep all its units and periods.",
        headline,
        True,
    )


def _own_scheme(evidence: Evidence) -> Caveat | None:
    """What does the user's scheme leave unknown?"""
    design = evidence.observed.design
    if design.favours_no_unit or not evidence.arms:
        return None
    text = "Carryover could not be checked under this scheme."
    if not design.independent_draws:
        none = ", and there is no interval" if evidence.arms[0].interval_method == "none" else ""
        text = f"The scheme does not declare its draws independent, so the exact test decides{none}. {text}"
    return Caveat(headline=text)


def _few_periods(evidence: Evidence) -> Caveat | None:
    """Has the t interval enough draws to rest on?"""
    if not evidence.has_wald_interval:
        return None
    if has_one_split(evidence.observed.draws):
        headline = (
            "Caution: no unit ever changed its arm, so differences between the units pass for an effect. Do not rely "
            "on this interval."
        )
        return Caveat(f"{headline} If the split was fixed, use a method for parallel geo tests.", headline, True)
    if evidence.exact_interval_wanted:
        return Caveat(f"{_case(evidence)} the p-value is exact, but the t interval beside it needs many periods.")
    draws = len(evidence.observed.job.draws)
    if draws >= ENOUGH_PERIODS or evidence.arms[0].method == "randomization":
        return None
    what = evidence.observed.design.rhythm.plural
    warning = (
        f"The t interval relies on many {what}, not {draws}: its coverage "
        f"is established from {ENOUGH_PERIODS}. The exact test holds at any length: use {EXACT_TEST}."
    )
    if not has_a_handful_of_huge_values(evidence.observed.panel, evidence.observed.estimand):
        return Caveat(warning)
    headline = f"With only {draws} {what} and a handful of huge values, the interval may be too narrow."
    return Caveat(warning, headline, may_be_biased=True)


def _case(evidence: Evidence) -> str:
    """Why the test cannot be inverted."""
    estimator = evidence.observed.estimator
    if estimator.estimand.carryover:
        return "With carryover"
    if estimator.is_fixed_by_one_effect:
        return "For a metric that the design did not balance"
    if estimator.estimand.is_fixed_by_one_effect:
        return "With several arms or a ratio"
    return "For this estimand"
