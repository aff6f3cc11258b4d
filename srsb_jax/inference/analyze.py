"""The analysis of an experiment."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute
from srsb_jax.errors import counted, some, warn
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.intervals import holm
from srsb_jax.estimators.variance import Predictor
from srsb_jax.inference.analysis import Analysis
from srsb_jax.inference.effects import Question, effect_of
from srsb_jax.inference.inversion import invert
from srsb_jax.inference.observed import Observed, observe
from srsb_jax.inference.randomization import Replayer, replay_paths
from srsb_jax.labels import season_of
from srsb_jax.panel import Panel
from srsb_jax.result import Named, figure
from srsb_jax.simulation import cautions


def analyze(
    panel: Panel,
    design: Design | str,
    *,
    carryover: int = 0,
    level: float = 0.95,
    method: str = "wald",
    adjust: bool = False,
    weights: str = "means",
    variance: str = "cosine",
    block_size: int = 8,
    predictor: Predictor = "paper",
    draws: int = 999,
    seed: Seed = 0,
    compute: Compute | None = None,
    independent: bool = False,
    horizon: int | None = None,
    sequential: bool | None = None,
) -> Analysis:
    """Estimate the average effect, after checking that `design` could have produced the panel's assignments.

    Leading periods in which nobody is treated count as history.

    Args:
        panel: the outcomes and assignments, with any denominators, strata and further metrics.
        design: the one that ran, or its name.
        carryover: for how many periods after it a treatment still acts. With 1, the units that stayed in their arm
            are compared. With more, a period's arms are compared on the sum of that and the next outcomes. A held
            design leaves out that many periods after each switch.
        level: of the intervals.
        horizon: the planned number of periods. At any other, the verdict comes from the sequential interval.
        sequential: take the verdict from the sequential interval, or do not, whatever the horizon.
        method: `"wald"`, or `"randomization"` for the exact test and the interval that inverts it.
        adjust: subtract predictions fitted on earlier periods. The estimate stays unbiased.
        weights: `"means"` for group means, or `"fixed"` for the paper's 2 / N and 4 / N.
        variance: `"cosine"`; the paper's `"prediction"`; or its `"plugin"`, without carryover.
        block_size: periods in a block of the prediction-based variance.
        predictor: its guess at a block's period estimates: `"paper"`, `"mean"`, `"last-block"`, `"zero"`,
            or a function of the array of earlier period estimates.
        draws, seed, compute, independent: for the randomization test.
    """
    estimation: dict[str, Any] = {"carryover": carryover, "weights": weights, "adjust": adjust, "level": level}
    estimation |= {"variance": variance, "block_size": block_size, "predictor": predictor}
    replays: dict[str, Any] = {"draws": draws, "seed": seed, "compute": compute, "independent": independent}
    question = question_of(method=method, horizon=horizon, sequential=sequential, **estimation, **replays)
    result = analyze_metrics(panel, design, question)
    warn(result.warnings)
    return result


def question_of(
    *,
    method: str = "wald",
    draws: int = 999,
    seed: Seed = 0,
    compute: Compute | None = None,
    independent: bool = False,
    horizon: int | None = None,
    sequential: bool | None = None,
    **estimation: Any,
) -> Question:
    """The options of `analyze`, checked and grouped."""
    validate.one_of("method", method, ("wald", "randomization"))
    validate.one_of("value of sequential", sequential, (None, False, True))
    paths = replay_paths(draws, seed, independent, compute)
    if horizon is None:
        horizon = None
    else:
        horizon = validate.whole("horizon", horizon, 1, 10**7)
    return Question(Estimation.checked(**estimation), method, paths, seed, horizon, sequential)


def analyze_metrics(panel: Panel, design: Design | str, question: Question, others: Sequence[Panel] = ()) -> Analysis:
    """With the panel's own further metrics, and `others` of the same experiment."""
    first = observe(panel, design, question.estimation)
    exact = question.method == "randomization"
    result = _analysis(first, question, exact, exact)
    if not (others := [*map(first.panel.with_metric, panel.metrics), *others]):
        return result
    messages = list(result.warnings)
    if first.unbalanced:
        messages.append("The exact test must know what the design balanced, so the metrics have Wald p-values.")
    each = [result if exact or first.unbalanced else _analysis(first, question, True, False)]
    for panel in others:
        other = observe(panel, design, question.estimation)
        each.append(_analysis(other, question, not other.unbalanced, False))
        messages += [
            f"For {some([each[-1].outcome])}: {caveat}" for caveat in each[-1].caveats if caveat not in result.caveats
        ]
    adjusted = iter(holm(np.array([arm.p_value for metric in each for arm in metric.arms])).tolist())
    metrics = []
    for metric in each:
        arms = Named(replace(arm, adjusted_p_value=next(adjusted)) for arm in metric.arms)
        metrics.append(replace(metric, name=metric.outcome, adjusted_p_value=arms[0].adjusted_p_value, arms=arms))
    return replace(result, metrics=Named(metrics), warnings=tuple(messages))


def _analysis(observed: Observed, question: Question, exact_test: bool, exact_interval: bool) -> Analysis:
    design = observed.design
    estimand = observed.estimation.estimand
    messages = observed.warnings[:]
    replayer = Replayer(observed, question.paths)
    interval = None
    tests = replayer.tests(0.0) if exact_test else []
    if exact_interval and estimand.one_effect and observed.imputable:
        inverted = invert(replayer, {0.0: tests[0].p_value})
        interval = inverted.interval
        messages += inverted.warnings
    elif exact_interval:
        if estimand.one_effect:
            case = "For a metric that the design did not balance"
        else:
            case = "With several arms or a ratio"
        if estimand.carryover:
            case = "With carryover"
        messages.append(f"{case} the p-value is exact, but the interval is Wald's, which needs many periods.")
    else:
        messages += cautions.few_periods_caution(len(observed.job.draws), design.hold)
    arms = [
        effect_of(observed, question, arm, test, interval)
        for arm, test in zip_longest(range(len(design.arm_names) - 1), tests)
    ]
    adjusted = holm(np.array([arm.p_value for arm in arms])).tolist()
    arms = [replace(arm, adjusted_p_value=p_value) for arm, p_value in zip(arms, adjusted, strict=True)]
    if interval:
        thin = []
    else:
        thin = cautions.thin_data_caution(design, estimand, observed.panel.as_totals().outcomes)
    lasting = min(arms, key=lambda arm: arm.carryover_p_value)
    caveats = [*_lasting_caveat(lasting), *_look_caveat(arms[0]), *_disagreement(arms)]
    caveats += ["The interval may be too narrow, because the data are thin."] * bool(thin)
    caveats += ["The estimate holds only for the part of the calendar that was measured."] * bool(
        cautions.cycle_caution(design, estimand, season_of(observed.panel.periods))
    )
    if estimand.of_numerator:
        above = some([arms[0].outcome])
        below = some([observed.panel.columns.denominator or "denominator"])
        caveats.append(f"An arm has no {below}, and so no ratio: this is the effect on {above} itself.")
    warnings = (*_lasting_caveat(lasting), *thin, *messages)
    return replace(
        arms[0],
        arms=Named(arms),
        carryover_p_value=lasting.carryover_p_value,
        caveats=tuple(caveats),
        warnings=warnings,
    )


def _lasting_caveat(result: Analysis) -> list[str]:
    if not result.carryover_p_value <= 0.05:
        return []
    return [
        f"Caution: the effect seems to outlast the assumed carryover of {counted(result.carryover, 'period')} "
        f"(p = {figure(result.carryover_p_value, 2)}), so a lasting launch may do more or less than this. Analyze "
        f"again with --carryover {result.carryover + 1} or more."
    ]


def _look_caveat(result: Analysis) -> list[str]:
    if result.verdict.kind != "sequential":
        return []
    early = result.horizon is not None and result.periods < result.horizon
    if early:
        when = f"This look comes after {result.periods} of {result.horizon} planned periods"
    else:
        when = "The length was not fixed in advance"
    return [f"{when}, so the interval is the wider one that holds at any look."]


def _disagreement(arms: Sequence[Analysis]) -> list[str]:
    differ = any(arm.significant == (arm.verdict.interval[0] <= 0 <= arm.verdict.interval[1]) for arm in arms)
    exact = arms[0].method == "randomization" and arms[0].interval_method == "wald"
    return ["The exact test and the Wald interval disagree; the verdict is the test's."] * (differ and exact)
