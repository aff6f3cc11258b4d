"""Plots of an experiment: its effect, its balance and its exact test."""

from collections.abc import Hashable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from srsb_jax.data.metric import Metric
from srsb_jax.inference.decision_wording import requirement, sizes_of
from srsb_jax.inference.findings import Findings
from srsb_jax.inference.wording import shown_intervals, unit_of
from srsb_jax.output.figures import p_statement
from srsb_jax.output.style import BLUE, GREEN, GREY, RED, Captioned, Drawing, literal, look, tick_label

_EDGE = 1.25  # of the plot of margins, where the furthest figure of each row lies at 1
_ON_WHITE = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}


def of_analysis(result: Findings) -> Iterator[tuple[str, Drawing]]:
    for arm in result.arms or [result]:
        if any(each.is_stated for each in arm.standings):
            caption = (
                "Each metric's interval. It passes if it stays clear of the shaded side, where the harm is too large."
            )
            yield caption, partial(_margins, arm)
    for arm in result.arms or [result]:
        band = " and its interval" if np.isfinite(shown_intervals(arm)[0]).all() else ""
        yield f"The estimate from each {arm.design.rhythm.noun}, with the overall effect{band}.", partial(_periods, arm)
    if (len(result.arms) > 1 or result.strata or result.segments or result.metrics) and _forest_rows(result):
        yield "Each effect with its interval, as a share of its own control mean.", partial(_forest, result)
    if np.isfinite(result.lag_std_errors).any():
        caption = (
            f"How a draw's arms differ in the periods from then on, with a {100 * result.level:g}% interval for each."
        )
        if len(result.lag_estimates) > result.design.hold + result.carryover:
            caption += " In the shaded part, the analysis assumes that they do not."
        yield caption, partial(_lags, result)
    if result.design.rerandomizes:
        yield from of_balance(result.to_frame())
    if result.null_distribution is not None and not result.is_early:
        measure = _effect_label(result).replace("\n", " ")
        yield from of_replays(result.null_distribution, result.estimate, result.p_value, measure)


def of_balance(periods: pd.DataFrame) -> Captioned:
    caption = "How far apart the arms in force in each period were, on what the design balances. Lower is more alike."
    return [(caption, partial(_balance, periods))]


def of_replays(replayed: np.ndarray, observed: float, p_value: float, measure: str) -> Captioned:
    def draw(axes: Axes) -> None:
        axes.hist(replayed[np.isfinite(replayed)], 30, color=GREY, label="under the null")
        axes.axvline(observed, color=RED, label="observed")
        axes.set(title=f"Exact test, {p_statement(p_value, len(replayed))}", xlabel=measure, ylabel="replays")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)

    return [("What chance alone would give. The further out the observed value lies, the stronger the evidence.", draw)]


def of_tested_effects(effects: np.ndarray, p_values: np.ndarray, level: float) -> Captioned:
    def draw(axes: Axes) -> None:
        axes.plot(effects, p_values, "o", color=BLUE)
        axes.axhline(1 - level, color=GREY, linestyle=":")
        axes.set(title="Effects that were tested", xlabel="effect", ylabel="p-value")

    return [("Effects above the line are compatible with the data.", draw)]


def _of_arm(result: Findings) -> str:
    return f", arm {literal(result.arm)}" if len(result.design.arm_names) > 2 else ""


def _margins(result: Findings, axes: Axes) -> None:
    """The metrics have different units, so each row is scaled to its own interval and margin."""
    for row, standing in enumerate(result.standings):
        (size, lower, upper), texts = sizes_of(standing)
        harm = 1 if standing.better == "lower" else -1
        margin = harm * Metric(margin=standing.margin).margin_size
        scale = np.abs([value for value in (size, lower, upper, margin) if np.isfinite(value)]).max() or 1
        axes.fill_betweenx([row - 0.42, row + 0.42], margin / scale, harm * _EDGE, color=RED, alpha=0.12, linewidth=0)
        colour = {"passed": GREEN, "failed": RED, "open": GREY}[standing.status]
        axes.plot(np.clip(np.array([lower, upper]) / scale, -_EDGE, _EDGE), [row + 0.12] * 2, color=colour, linewidth=3)
        axes.plot(size / scale, row + 0.12, "o", color=colour, markersize=7)
        label = f"{texts[1]} to {texts[2]}; must be {requirement(standing)}" if np.isfinite(size) else "no data"
        axes.text(0, row - 0.18, label, ha="center", va="center", fontsize=9, bbox=_ON_WHITE)
    names = [f"{tick_label(each.name)}\n{each.status}" for each in result.standings]
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(names)), names)
    axes.set_xticks([0], ["no effect"])
    axes.grid(False)
    axes.set(title=f"Against the margins{_of_arm(result)}", xlim=(-_EDGE, _EDGE), ylim=(len(names) - 0.5, -0.5))


def _periods(result: Findings, axes: Axes) -> None:
    interval = shown_intervals(result)[0]
    axes.plot(result.period_estimates, "o", color=GREY, label=result.design.rhythm.noun)
    axes.axhline(result.estimate, color=BLUE, label="overall")
    if np.isfinite(interval).all():
        label = f"{100 * result.level:g}% {'sequential ' if result.is_early else ''}interval"
        axes.axhspan(*interval, color=BLUE, alpha=0.18, linewidth=0, label=label)
    axes.axhline(0, color="black", linewidth=0.8)
    for phase in result.phases[1:]:
        label = "new phase" if phase is result.phases[1] else ""
        axes.axvline(result.period_labels.index(phase["since"]) - 0.5, color=GREY, linestyle=":", label=label)
    if result.trend is not None and result.changes_over_time:
        ends = result.period_labels.index(result.trend.latest_since), result.periods - 1
        axes.hlines(result.trend.latest.estimate, *ends, color=RED, label="latest third")
    axes.set(title=f"Effect by period{_of_arm(result)}", ylabel=_effect_label(result))
    _label_periods(axes, result.period_labels)


def _effect_label(result: Findings) -> str:
    return f"effect on {literal(result.outcome)}" + ("" if result.ratio else "\nper unit and period")


def _lags(result: Findings, axes: Axes) -> None:
    arms: Sequence[Findings] = result.arms or (result,)
    for place, arm in enumerate(arms):
        places = np.arange(len(arm.lag_estimates)) + 0.3 * place / len(arms)
        label = f" {literal(arm.name)}"
        axes.errorbar(places, arm.lag_estimates, arm.lag_half_widths, linestyle="", label=label, **look("", place))
    first_quiet = result.design.hold + result.carryover
    longest = max(len(arm.lag_estimates) for arm in arms)
    if longest > first_quiet:
        axes.axvspan(first_quiet - 0.5, longest - 0.5, color=GREY, alpha=0.12, linewidth=0)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = "Effect by lag"
    if np.isfinite(result.carryover_p_value):
        title += f", carryover {p_statement(result.carryover_p_value)}"
    since = "a draw's last crossover" if result.design.crossovers else "the draw"
    axes.set(title=title, xlabel=f"periods since {since}", ylabel=f"arm less control, in\n{literal(unit_of(result))}")
    if len(arms) > 1:
        axes.legend(title="arm")


def _forest_rows(result: Findings) -> list[tuple[str, float, float, float]]:
    """Names, relative effects and their intervals; of those that have one."""
    rows: list[tuple[str, float, float, float]] = []
    for metric in (result, *result.metrics[1:]):
        for arm in metric.arms or [metric]:
            name = [metric.outcome] if result.metrics else []
            if len(metric.arms) > 1:
                name.append(f"arm {arm.name}")
            lower, upper = shown_intervals(arm)[1]
            rows.append((", ".join(name) or "overall", arm.relative_effect, lower, upper))
            for stratum in (*arm.segments, *arm.strata)[:12] if metric.outcome == result.outcome else ():
                lower, upper = stratum.relative_interval
                rows.append((", ".join([*name, stratum.name]), stratum.relative_effect, lower, upper))
    return [row for row in rows if np.isfinite(row[1:]).all()]


def _forest(result: Findings, axes: Axes) -> None:
    rows = _forest_rows(result)
    names, effects, lower, upper = zip(*rows, strict=True)
    axes.hlines(range(len(rows)), lower, upper, color=BLUE)
    axes.plot(effects, range(len(rows)), "o", color=BLUE)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [tick_label(name) for name in names])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(title="Effects side by side", xlabel="relative effect", ylim=(len(rows) - 0.5, -0.5))


def _balance(periods: pd.DataFrame, axes: Axes) -> None:
    for accepted, name, colour in ((True, "accepted", BLUE), (False, "fallback", RED)):
        if len(rows := periods[periods.accepted == accepted]):
            axes.plot(rows.index, rows.distance, "o", color=colour, label=name)
    limits = periods.threshold.where(np.isfinite(periods.threshold))
    if limits.notna().any():
        axes.plot(periods.index, limits, drawstyle="steps-mid", color=GREY, linestyle="--", label="threshold")
    axes.set(title="Balance by period", ylabel="distance between the arms", ylim=(0, None))
    _label_periods(axes, list(periods.period))


def _label_periods(axes: Axes, labels: Sequence[Hashable]) -> None:
    longest = max(len(str(label)) for label in labels)
    axes.xaxis.set_major_locator(MaxNLocator(max(2, min(8, 40 // (longest + 2))), integer=True))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: literal(labels[int(x)]) if 0 <= x < len(labels) else ""))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3, columnspacing=1)
