"""An analysis in words and in tables. At an early look, they show the sequential interval and its p-value alone."""

import math
import re

from srsb_jax.errors import counted, printable, some
from srsb_jax.inference.findings import Findings
from srsb_jax.output.figures import Interval, amounts, digits_for, figure, p_statement, p_value_text, percentages

_SPEND = re.compile("spen[dt]|cost|budget|invest|expens|kosten|ausgaben|dépense|coût|gasto|custo(?!m)", re.IGNORECASE)
Rows = list[dict[str, str]]


def headline(result: Findings) -> str:
    arms = list(result.arms) if len(result.arms) > 1 else [result]
    total = _total(result) if len(arms) == 1 else None
    sentences = [*map(_finding, arms), *map(_parts, arms), *result.caveats, _extent(result), total, *map(_return, arms)]
    return " ".join(filter(None, sentences))


def unit_of(result: Findings) -> str:
    """What the estimate is, and is per."""
    outcome = printable(result.outcome)
    return outcome if result.ratio else f"{outcome} per unit and period"


def _who(result: Findings) -> str:
    if not isinstance(result.design.arms, int):
        return f"Arm {some([result.arm])}"
    return "Treatment" if result.design.arms == 2 else f"Arm {result.arm}"


def _finding(result: Findings) -> str:
    significant, kind, interval, relative = result.verdict
    outcome = printable(result.outcome)
    who = _who(result)
    if result.interval_method == "none":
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
    name = f"{100 * result.level:g}% {'' if kind == 'fixed' else f'{kind} '}interval"
    if significant and result.estimate < 0:
        lower, upper = (end[1:] if end.startswith("-") else f"-{end}" for end in (upper, lower))
        return f"{who} lowered {outcome} by {size.lstrip('-')}{unit} ({name} {lower} to {upper})."
    if significant:
        return f"{who} raised {outcome} by {size}{unit} ({name} {lower} to {upper})."
    finding = f"{who} had no clear effect on {outcome}: the estimate is {size}{unit} ({name} {lower} to {upper})."
    if result.may_be_biased or not interval[0] <= 0 <= interval[1]:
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
    """Withheld where the estimate is in doubt."""
    values = result.total_effect, *result.total_interval
    if result.may_be_biased or not math.isfinite(sum(values)):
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


def stratum_rows(result: Findings) -> Rows:
    rows = []
    for each in result.arms or [result]:
        for stratum in each.strata:
            size, lower, upper = amounts(stratum.estimate, stratum.std_error, stratum.interval)
            row = {"stratum": stratum.name, **({"arm": each.name} if len(result.arms) > 1 else {})}
            row |= {"units": f"{stratum.units:,}", "estimate": size}
            row["relative"] = percentages(stratum.relative_effect, stratum.relative_interval)[0]
            rows.append(row | {_interval_name(result): f"{lower} to {upper}"})
    return rows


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
