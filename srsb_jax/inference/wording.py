"""An analysis in words and in tables. At an early look, they show the sequential interval and its p-value alone."""

import math
import re

import numpy as np

from srsb_jax.design.describing import in_percent
from srsb_jax.errors import counted, printable, some
from srsb_jax.inference.decision_wording import decisions
from srsb_jax.inference.effect_by_lag import ALARM, STRICTER
from srsb_jax.inference.findings import Findings
from srsb_jax.output.figures import Interval, amounts, digits_for, figure, p_statement, p_value_text, percentages

_SPEND = re.compile("spen[dt]|cost|budget|invest|expens|kosten|ausgaben|dépense|coût|gasto|custo(?!m)", re.IGNORECASE)
Rows = list[dict[str, str]]


def headline(result: Findings) -> str:
    return " ".join([*decisions(result), findings(result)])


def findings(result: Findings) -> str:
    """The headline after the decision."""
    arms = list(result.arms) if len(result.arms) > 1 else [result]
    total = _total(result) if len(arms) == 1 else None
    sentences = [*map(_finding, arms), *map(_parts, arms), *_further_findings(result), *result.caveats]
    if result.capping:
        sentences.append(result.capping.summary())
    return " ".join(filter(None, [*sentences, _extent(result), total, *map(_return, arms)]))


def _further_findings(result: Findings) -> list[str]:
    """Each guardrail that clearly changed, and each other metric whose change survives their number."""
    guarded = [arm for metric in result.guardrails for arm in metric.arms if arm.significant]
    others = [arm for metric in result.metrics[1:] for arm in metric.arms if arm.adjusted_p_value <= 1 - arm.level]
    sentences = [*map(_finding, guarded), *map(_finding, others)]
    if names := dict.fromkeys(arm.outcome for arm in others):
        sentences.append(f"The decision does not take {some(names)} into account, as it would a guardrail.")
    return sentences


def unit_of(result: Findings) -> str:
    """What the estimate is, and is per."""
    outcome = printable(result.outcome)
    return outcome if result.ratio else f"{outcome} per unit and period"


def _who(result: Findings) -> str:
    if not isinstance(result.design.arms, int):
        return f"Arm {some([result.arm])}"
    return "Treatment" if result.design.arms == 2 else f"Arm {result.arm}"


def _finding(result: Findings) -> str:
    significant, _, interval, relative = result.verdict
    outcome = printable(result.outcome)
    who = _who(result)
    if result.interval_method == "none" and not result.is_early and result.null_distribution is not None:
        return _finding_without_an_interval(result)
    if not math.isfinite(sum(interval)):
        within_a_sentence = who[0].lower() + who[1:]
        found = f"There are too few data to say how much {within_a_sentence} changed"
        if significant:
            found = f"The exact test finds that {within_a_sentence} changed"
        return f"{found} {outcome}: the {100 * result.level:g}% interval has no bounds yet."
    if math.isfinite(sum(relative) + result.relative_effect):
        size, lower, upper = percentages(result.relative_effect, relative)
        unit = ""
    else:
        size, lower, upper = amounts(result.estimate, result.std_error, interval)
        unit = "" if result.ratio else " per unit and period"
    name = verdict_name(result)
    if significant and result.estimate < 0:
        lower, upper = (end[1:] if end.startswith("-") else f"-{end}" for end in (upper, lower))
        return f"{who} lowered {outcome} by {size.lstrip('-')}{unit} ({name} {lower} to {upper})."
    if significant:
        return f"{who} raised {outcome} by {size}{unit} ({name} {lower} to {upper})."
    finding = f"{who} had no clear effect on {outcome}: the estimate is {size}{unit} ({name} {lower} to {upper})."
    if result.may_be_biased or result.changes_over_time or not interval[0] <= 0 <= interval[1]:
        return finding
    return f"{finding} That rules out a rise of more than {upper} and a fall of more than {lower.lstrip('-')}."


def _finding_without_an_interval(result: Findings) -> str:
    assert result.null_distribution is not None
    size = figure(result.estimate) + ("" if result.ratio else " per unit and period")
    if math.isfinite(result.relative_effect):
        size = f"{result.relative_effect:.1%}"
    found = "changed" if result.significant else "had no clear effect on"
    test = p_statement(result.p_value, len(result.null_distribution))
    return f"{_who(result)} {found} {printable(result.outcome)}: the estimate is {size} (exact test, {test})."


def _parts(result: Findings) -> str | None:
    if not result.spillover or not result.parts:
        return None
    direct, neighbours = (amounts(part.estimate, part.std_error, part.interval)[0] for part in result.parts)
    if math.isfinite(sum(result.verdict.relative_interval) + result.relative_effect):
        direct, neighbours = (percentages(part.relative_effect, result.relative_interval)[0] for part in result.parts)
    start = "This is" if len(result.design.arm_names) == 2 else f"For a{_who(result)[1:]}, this is"
    parts = f"{direct} from a unit's own treatment, and {neighbours} from its neighbours'"
    return f"{start} the effect of a full launch: {parts}."


def _extent(result: Findings) -> str:
    first = result.period_labels[0]
    last = result.period_labels[-1]
    span = f"in {first}" if first == last else f"from {first} to {last}"
    if isinstance(first, int):
        span = f"over {counted(result.periods, 'period')}"
    return f"The experiment covers {counted(result.units, 'unit')} {span}."


def _total(result: Findings) -> str | None:
    """Withheld where the estimate is in doubt, or would pass for what a launch goes on to add."""
    values = result.total_effect, *result.total_interval
    if result.may_be_biased or result.changes_over_time or not math.isfinite(sum(values)):
        return None
    total, lower, upper = (figure(float(f"{value:.3g}")) for value in values)
    added = f"{total} in total ({lower} to {upper})" if result.significant else f"between {lower} and {upper} in total"
    scope = ""
    if result.measured_periods < result.periods:
        scope = f" over the {counted(result.measured_periods, 'measured period')}"
    if result.excluded_units:
        scope += ", in the units that reported"
    assumed = "affect only their listed neighbours" if result.spillover else "do not affect each other"
    return f"Assuming that units {assumed}, a full launch would have added {added}{scope}."


def _return(result: Findings) -> str | None:
    """Only for spend, and where the arm clearly changed it."""
    if result.denominator is not None and not _SPEND.search(result.denominator):
        return None
    ends = result.incremental_return_interval
    if ends is None or result.incremental_return is None or not math.isfinite(sum(ends)):
        return None
    gain, lower, upper = amounts(result.incremental_return, ends[1] - ends[0], ends)
    name = "the denominator" if result.denominator is None else some([result.denominator])
    sentence = f"further unit of {name} brought {gain} ({lower} to {upper})"
    sentence += ", if that is spend." if result.denominator is None else "."
    if len(result.design.arm_names) == 2:
        return f"Each {sentence}"
    return f"Between control and a{_who(result)[1:]}, each {sentence}"


def shown_intervals(result: Findings) -> tuple[Interval, Interval]:
    """The absolute and the relative one that tables and plots show for one arm."""
    if result.is_early:
        return result.verdict.interval, result.verdict.relative_interval
    return result.interval, result.relative_interval


def _span(result: Findings, interval: Interval) -> str:
    if result.interval_method == "none":
        return "n/a"
    return " to ".join(amounts(result.estimate, result.std_error, interval)[1:])


def _interval_name(result: Findings) -> str:
    return f"{100 * result.level:g}% {'sequential ' if result.is_early else ''}interval"


def verdict_name(result: Findings) -> str:
    """That of the interval which decides."""
    kind = result.verdict.kind
    return f"{100 * result.level:g}% {'' if kind == 'fixed' else f'{kind} '}interval"


def _p_value(result: Findings) -> str:
    draws = None if result.null_distribution is None or result.is_early else len(result.null_distribution)
    return p_value_text(result.verdict_p_value, draws)


def _sizes(result: Findings) -> dict[str, str]:
    interval, relative = shown_intervals(result)
    return {
        "estimate": amounts(result.estimate, result.std_error, interval)[0],
        "relative": percentages(result.relative_effect, relative)[0],
    }


def effect_rows(result: Findings) -> Rows:
    rows = []
    for each in result.arms or [result]:
        row = {"arm": each.name} if len(result.arms) > 1 else {}
        row |= _sizes(each) | {"std. error": figure(each.std_error)}
        if each.is_early:
            row |= {_interval_name(each): _span(each, each.verdict.interval), "p-value (sequential)": _p_value(each)}
        else:
            row[f"{_interval_name(each)} ({each.interval_method})"] = _span(each, each.interval)
            row[f"p-value ({each.method})"] = _p_value(each)
        if len(result.arms) > 1 and not each.is_early:
            row["for all arms"] = _span(each, each.simultaneous_interval)
        if len(result.arms) > 1:
            row["adjusted p-value"] = p_value_text(each.adjusted_p_value)
        digits = digits_for(each.control_mean, each.std_error)
        row["control mean"] = figure(each.control_mean, digits)
        row["arm's mean" if len(result.arms) > 1 else "treated mean"] = figure(each.treated_mean, digits)
        rows.append(row | {"fallback": f"{each.fallback_rate:.0%}"})
    return rows


def subgroup_rows(result: Findings, kind: str) -> Rows:
    rows = []
    for each in result.arms or [result]:
        for subgroup in each.subgroups.get(kind, ()):
            size, lower, upper = amounts(subgroup.estimate, subgroup.std_error, subgroup.interval)
            row = {kind: subgroup.name, **({"arm": each.name} if len(result.arms) > 1 else {})}
            row |= {"draws": f"{subgroup.draws:,}"} if kind in each.slices else {"units": f"{subgroup.units:,}"}
            row |= {"estimate": size, "relative": percentages(subgroup.relative_effect, subgroup.relative_interval)[0]}
            rows.append(row | {_interval_name(result): f"{lower} to {upper}"})
    return rows


def phase_rows(result: Findings) -> Rows:
    """Each arm's estimate in each phase in which it ran, and what that weighs in the whole."""
    rows = []
    for place, phase in enumerate(result.phases):
        first = result.period_labels.index(phase["since"])
        about = {"since": str(phase["since"]), "periods": f"{phase['periods']:,}", "units": f"{phase['units']:,}"}
        for arm in result.arms or [result]:
            if not phase["shares"][result.design.arm_names.index(arm.arm)]:
                continue
            own = arm.slices["phase"][place]
            weights = np.isfinite(arm.period_estimates) if arm.period_weights is None else arm.period_weights
            row = about | {"shares": in_percent(phase["shares"])} | ({"arm": arm.name} if len(result.arms) > 1 else {})
            row["weight"] = f"{np.nansum(weights[first : first + phase['periods']]) / np.nansum(weights):.0%}"
            size, lower, upper = amounts(own.estimate, own.std_error, own.interval)
            row |= {"estimate": size, "relative": percentages(own.relative_effect, own.relative_interval)[0]}
            rows.append(row | {_interval_name(result): f"{lower} to {upper}"})
    return rows


def on_differences(result: Findings, kind: str) -> str:
    """What the test says of the subgroups of this `kind`."""
    p_values = [each.difference_p_values.get(kind, math.nan) for each in result.arms or [result]]
    if all(map(math.isnan, p_values)):
        return f"Whether the effect differs by {kind} could not be tested."
    p_value = min(filter(math.isfinite, p_values))
    found = "differs" if p_value <= ALARM / STRICTER else "does not clearly differ"
    return f"The effect {found} by {kind} ({p_statement(p_value)}, allowing for the number of comparisons)."


def part_rows(result: Findings) -> Rows:
    """Only under spillover do they add up to the estimate."""
    rows = []
    for each in (result.arms or [result]) if result.spillover else ():
        for part in each.parts:
            size, lower, upper = amounts(part.estimate, part.std_error, part.interval)
            row = {"part": part.name, **({"arm": each.name} if len(result.arms) > 1 else {}), "estimate": size}
            row["relative"] = percentages(part.relative_effect, each.relative_interval)[0]
            rows.append(row | {_interval_name(result): f"{lower} to {upper}"})
    return rows


def metric_rows(result: Findings) -> Rows:
    return [
        {
            "metric": metric.name,
            **({"arm": each.name} if len(metric.arms) > 1 else {}),
            **_sizes(each),
            _interval_name(result): _span(each, shown_intervals(each)[0]),
            "p-value": _p_value(each) + (" (t interval)" if each.method == "wald" and not each.is_early else ""),
            "adjusted p-value": p_value_text(each.adjusted_p_value),
        }
        for metric in result.metrics
        for each in metric.arms
    ]
