"""An analysis in tables. At an early look, they show the sequential interval and its p-value alone."""

from srsb_jax.inference.findings import Findings
from srsb_jax.output.figures import Interval, amounts, digits_for, figure, p_value_text, percentages

Rows = list[dict[str, str]]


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
