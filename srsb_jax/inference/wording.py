"""An analysis in words and tables."""

import math

from srsb_jax.errors import counted, printable, some
from srsb_jax.figures import Interval, amounts, figure, percentages
from srsb_jax.inference.findings import Findings

Rows = list[dict[str, str]]


def headline(result: Findings) -> str:
    arms = list(result.arms) if len(result.arms) > 1 else [result]
    first = result.period_labels[0]
    last = result.period_labels[-1]
    if first != last:
        span = f"from {first} to {last}"
    else:
        span = f"in {first}"
    if isinstance(first, int):
        span = f"over {counted(result.periods, 'period')}"
    extent = f"The experiment covers {counted(result.units, 'unit')} {span}"
    ends = [end * result.units * result.periods for end in result.verdict.interval]
    if len(arms) == 1 and math.isfinite(result.total_effect + sum(ends)):
        total, lower, upper = (figure(float(f"{value:.3g}")) for value in (result.total_effect, *ends))
        if result.significant:
            added = f"{total} in total ({lower} to {upper})"
        else:
            added = f"between {lower} and {upper} in total"
        extent += f", where a full launch would have added {added}"
    sentences = [*map(_finding, arms), *result.caveats, f"{extent}."]
    if (ends_of_return := result.incremental_return_interval) and math.isfinite(sum(ends_of_return)):
        gain, lower, upper = amounts(
            result.incremental_return or 0, ends_of_return[1] - ends_of_return[0], ends_of_return
        )
        sentences.append(f"Each further unit of the denominator brought {gain} ({lower} to {upper}).")
    return " ".join(sentences)


def _finding(result: Findings) -> str:
    significant, kind, interval, relative = result.verdict
    outcome = printable(result.outcome)
    plain = len(result.design.arm_names) == 2 and isinstance(result.design.arms, int)
    if plain:
        who = "Treatment"
    else:
        who = f"Arm {result.arm if isinstance(result.design.arms, int) else some([result.arm])}"
    if not math.isfinite(sum(interval)):
        if significant:
            found = f"The exact test finds that {who[0].lower()}{who[1:]} changed"
        else:
            found = "There are too few data to say how much treatment changed"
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
    if not interval[0] <= 0 <= interval[1]:
        return finding
    return f"{finding} That rules out a rise of more than {upper} and a fall of more than {lower.lstrip('-')}."


def _span(result: Findings, interval: Interval) -> str:
    return " to ".join(amounts(result.estimate, result.std_error, interval)[1:])


def _row(result: Findings) -> dict[str, str]:
    if result.p_value_mc_error is None:
        error = ""
    else:
        error = f" ± {figure(result.p_value_mc_error, 1)}"
    return {
        "estimate": amounts(result.estimate, result.std_error, result.interval)[0],
        "relative": percentages(result.relative_effect, result.relative_interval)[0],
        "std. error": figure(result.std_error),
        f"{100 * result.level:g}% interval ({result.interval_method})": _span(result, result.interval),
        f"p-value ({result.method})": figure(result.p_value, 2) + error,
    }


def effect_rows(result: Findings) -> Rows:
    rows = []
    for each in result.arms or [result]:
        row = _row(each)
        if len(result.arms) > 1:
            row = {"arm": each.name, **row, "for all arms": _span(each, each.simultaneous_interval)}
            row["adjusted p-value"] = figure(each.adjusted_p_value, 2)
        if "sequential" in each.verdict.kind:
            row["sequential interval"] = _span(each, each.sequential_interval)
        rows.append(row | {"fallback": f"{each.fallback_rate:.0%}"})
    return rows


def stratum_rows(result: Findings) -> Rows:
    rows = []
    for each in result.arms or [result]:
        for stratum in each.strata:
            size, lower, upper = amounts(stratum.estimate, stratum.std_error, stratum.interval)
            row = {"stratum": stratum.name, **({"arm": each.name} if len(result.arms) > 1 else {})}
            row |= {"units": f"{stratum.units:,}", "estimate": size}
            row["relative"] = percentages(stratum.relative_effect, (0, 0))[0]
            rows.append(row | {f"{100 * result.level:g}% interval": f"{lower} to {upper}"})
    return rows


def metric_rows(result: Findings) -> Rows:
    return [
        {
            "metric": metric.name,
            **({"arm": each.name} if len(metric.arms) > 1 else {}),
            "estimate": _row(each)["estimate"],
            "relative": _row(each)["relative"],
            f"{100 * result.level:g}% interval": _span(each, each.interval),
            "p-value": figure(each.p_value, 2) + (" (Wald)" if each.method == "wald" else ""),
            "adjusted p-value": figure(each.adjusted_p_value, 2),
        }
        for metric in result.metrics
        for each in metric.arms
    ]
