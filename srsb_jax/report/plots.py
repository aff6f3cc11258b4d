"""Plots of results."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from srsb_jax.errors import InputError
from srsb_jax.inference.inversion import RandomizationInterval
from srsb_jax.inference.randomization import RandomizationTest
from srsb_jax.inference.results import Analysis
from srsb_jax.inference.tables import shown_intervals
from srsb_jax.inference.wording import unit_of
from srsb_jax.live.results import Status
from srsb_jax.output.figures import figure, p_statement, share_of
from srsb_jax.output.result import Result
from srsb_jax.planning.results import Plan
from srsb_jax.report.curves import curve_drawings
from srsb_jax.report.style import BLUE, GREY, RED, Drawing, Picture, bars, literal, log_ticks, look, picture, tick_label
from srsb_jax.simulation.compare import Comparison
from srsb_jax.simulation.draw import Drawn
from srsb_jax.simulation.results import Simulation
from srsb_jax.simulation.sweep_table import Curves

_SPREAD = "How the estimate varies from one replication to the next. A narrow heap on the dotted line is best."
_NULL = "What chance alone would give. The further out the observed value lies, the stronger the evidence."
_BALANCE = "How far apart the arms in force in each period were, on what the design balances. Lower is more alike."


def plot(result: Result) -> Picture:
    return picture([drawing for _, drawing in drawings(result)], share_y=isinstance(result, Curves))


def drawings(result: Result) -> list[tuple[str, Drawing]]:
    """A result's panels, each with a sentence on how to read it."""
    match result:
        case Comparison():
            return [
                (
                    "The typical error of each design's estimate, ± 2 Monte Carlo errors. Shorter is better.",
                    partial(_errors, result),
                ),
                (_SPREAD, partial(_estimates, result.shown)),
            ]
        case Simulation():
            return [(_SPREAD, partial(_estimates, {result.name: result}))]
        case Curves():
            return curve_drawings(result)
        case Plan():
            caption = "The chance of detecting an effect of each size. A curve further left is a more sensitive design."
            durations = dict.fromkeys(row["periods"] for row in result.rows)
            curves = [(caption, partial(_power, result, count)) for count in durations]
            return [
                *curves,
                ("Each of the largest units' share of the outcome in the history.", partial(_largest, result)),
            ]
        case Analysis():
            return list(_of_analysis(result))
        case RandomizationTest():
            return [(_NULL, partial(_null, result))]
        case RandomizationInterval():
            return [("Effects above the line are compatible with the data.", partial(_p_values, result))]
        case Drawn():
            return [("The imbalance of the drawn assignments.", partial(_distances, result))]
        case Status() if result.balance:
            return [(_BALANCE, partial(_balance, result.to_frame()))]
    raise InputError(f"This {type(result).__name__} has nothing to plot. Print it, or use to_frame().")


def _of_analysis(result: Analysis) -> Iterator[tuple[str, Drawing]]:
    each = "period" if result.design.hold == 1 else "hold"
    band = " and its interval" if np.isfinite(shown_intervals(result)[0]).all() else ""
    yield f"The estimate from each {each}, with the overall effect{band}.", partial(_periods, result)
    if (len(result.arms) > 1 or result.strata or result.metrics) and _forest_rows(result):
        yield "Each effect with its interval, as a share of its own control mean.", partial(_forest, result)
    if np.isfinite(result.lag_std_errors).any():
        caption = (
            f"How a draw's arms differ in the periods from then on, with a {100 * result.level:g}% interval for each."
        )
        if len(result.lag_estimates) > result.design.hold + result.carryover:
            caption += " In the shaded part, the analysis assumes that they do not."
        yield caption, partial(_lags, result)
    if result.design.rerandomizes:
        yield _BALANCE, partial(_balance, result.to_frame())
    if result.null_distribution is not None and not result.is_early:
        yield _NULL, partial(_null, result)


def _errors(result: Comparison, axes: Axes) -> None:
    runs = result.shown
    labels = [figure(run.rmse) for run in runs.values()]
    label = "RMSE"
    if result.outcome_mean > 0:
        labels = [f"{figure(run.rmse)} ({share_of(run.rmse, result.outcome_mean)})" for run in runs.values()]
        label += "; in brackets, share of outcome"
    bars(
        axes,
        list(runs),
        [run.rmse for run in runs.values()],
        labels,
        xerr=np.nan_to_num([2 * run.rmse_mc_error for run in runs.values()]),
        color=[look(name, place)["color"] for place, name in enumerate(runs)],
    )
    axes.margins(x=0.55)
    axes.set(title="Error by design", xlabel=label)


def _estimates(runs: Mapping[str, Simulation], axes: Axes) -> None:
    """A row for each, so that none hides another."""
    is_sampled = next(iter(runs.values())).own_truths is not None
    for place, (name, run) in enumerate(runs.items()):
        values = (run.errors if is_sampled else run.estimates)[~np.isnan(run.estimates)]
        counts, edges = np.histogram(values, 25 if np.ptp(values) > 1e-12 * abs(run.truth) else 1)
        axes.stairs(
            0.85 * counts / counts.max() - place, edges, baseline=-place, fill=True, color=look(name, place)["color"]
        )
    axes.use_sticky_edges = False  # or the line of a truth beyond all estimates would lie on the frame
    axes.axvline(0 if is_sampled else run.truth, color="black", linestyle=":", linewidth=1)
    axes.set_yticks(0.3 - np.arange(len(runs)), [tick_label(name) for name in runs])
    label = "estimate less its own truth" if is_sampled else "estimate; the dotted line is the truth"
    axes.set(title="Estimates over replications", xlabel=label)
    axes.grid(False, axis="y")


def _power(plan: Plan, periods: int, axes: Axes) -> None:
    rows = [(row, curve) for row, curve in zip(plan.rows, plan.power_curves, strict=True) if row["periods"] == periods]
    for place, (row, curve) in enumerate(rows):
        axes.plot(
            plan.effect_grid, curve, markevery=8, label=f" {literal(row['design'])}", **look(row["design"], place)
        )
    axes.axhline(plan.target_power, color=GREY, linestyle=":")
    if plan.effect:
        axes.axvline(abs(plan.effect), color=RED, linestyle="--", linewidth=1, label=" your effect")
    modelled = "" if rows[0][0]["source"] == "history" else f" ({rows[0][0]['source']})"
    axes.set(
        title=f"Power over {plan.clock.said(periods)}{modelled}",
        xlabel=f"effect on {literal(plan.outcome)}",
        ylabel="chance of detecting it",
        xscale="log",
        ylim=(0, 1.03),
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    log_ticks(axes.xaxis, partial(plan.size, digits=1))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)


def _largest(plan: Plan, axes: Axes) -> None:
    shares = plan.largest_units
    bars(axes, list(shares), list(shares.values()), [f"{share:.1%}" for share in shares.values()])
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(title="Largest units", xlabel=f"share of {literal(plan.outcome)}")


def _periods(result: Analysis, axes: Axes) -> None:
    interval = shown_intervals(result)[0]
    axes.plot(result.period_estimates, "o", color=GREY, label="period" if result.design.hold == 1 else "hold")
    axes.axhline(result.estimate, color=BLUE, label="overall")
    if np.isfinite(interval).all():
        label = f"{100 * result.level:g}% {'sequential ' if result.is_early else ''}interval"
        axes.axhspan(*interval, color=BLUE, alpha=0.18, linewidth=0, label=label)
    axes.axhline(0, color="black", linewidth=0.8)
    title = "Effect by period"
    if len(result.arms) > 1:
        title += f", arm {literal(result.arm)}"
    axes.set(title=title, ylabel=_effect_label(result))
    _label_periods(axes, result.period_labels)


def _effect_label(result: Analysis) -> str:
    return f"effect on {literal(result.outcome)}" + ("" if result.ratio else "\nper unit and period")


def _lags(result: Analysis, axes: Axes) -> None:
    arms = result.arms or [result]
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
    axes.set(title=title, xlabel="periods since the draw", ylabel=f"arm less control, in\n{literal(unit_of(result))}")
    if len(arms) > 1:
        axes.legend(title="arm")


def _forest_rows(result: Analysis) -> list[tuple[str, float, float, float]]:
    """Names, relative effects and their intervals; of those that have one."""
    rows: list[tuple[str, float, float, float]] = []
    for metric in result.metrics or [result]:
        for arm in metric.arms or [metric]:
            name = [metric.outcome] if result.metrics else []
            if len(metric.arms) > 1:
                name.append(f"arm {arm.name}")
            lower, upper = shown_intervals(arm)[1]
            rows.append((", ".join(name) or "overall", arm.relative_effect, lower, upper))
            for stratum in arm.strata[:12] if metric.outcome == result.outcome else ():
                lower, upper = stratum.relative_interval
                rows.append((", ".join([*name, stratum.name]), stratum.relative_effect, lower, upper))
    return [row for row in rows if np.isfinite(row[1:]).all()]


def _forest(result: Analysis, axes: Axes) -> None:
    rows = _forest_rows(result)
    names, effects, lower, upper = zip(*rows, strict=True)
    axes.hlines(range(len(rows)), lower, upper, color=BLUE)
    axes.plot(effects, range(len(rows)), "o", color=BLUE)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [tick_label(name) for name in names])
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(
        title="Effects side by side", xlabel="effect, as a share of the control mean", ylim=(len(rows) - 0.5, -0.5)
    )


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
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3)


def _null(result: Analysis | RandomizationTest, axes: Axes) -> None:
    assert result.null_distribution is not None
    measure = result.measure if isinstance(result, RandomizationTest) else _effect_label(result).replace("\n", " ")
    axes.hist(result.null_distribution[np.isfinite(result.null_distribution)], 30, color=GREY, label="under the null")
    axes.axvline(result.estimate, color=RED, label="observed")
    p_value = p_statement(result.p_value, len(result.null_distribution))
    axes.set(title=f"Exact test, {p_value}", xlabel=measure, ylabel="replays")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)


def _p_values(result: RandomizationInterval, axes: Axes) -> None:
    axes.plot(result.effects, result.p_values, "o", color=BLUE)
    axes.axhline(1 - result.level, color=GREY, linestyle=":")
    axes.set(title="Effects that were tested", xlabel="effect", ylabel="p-value")


def _distances(result: Drawn, axes: Axes) -> None:
    axes.hist(np.atleast_1d(result.distance), 30, color=BLUE)
    axes.set(title="Imbalance", xlabel="distance", ylabel="assignments")
