"""The analysis of an experiment. It goes one way.

1. `observed` checks the design, and totals the groups.
2. `effects` estimates, `subgroups` does so for parts, and `trend` over time.
3. `randomization` and `inversion` test exactly, where that is asked for or needed.
4. `deciding` gives the intervals and the verdict, and `shipping` holds those against the margins.
5. `caveats` and `wording` put it into words.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.data.metric import DecisionRule, Metric
from srsb_jax.data.panel import Labels, Panel
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute
from srsb_jax.errors import InputError, some, warn
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.intervals import Effect, holm
from srsb_jax.estimators.trust import Doubt, check_sequential
from srsb_jax.estimators.variance import Predictor
from srsb_jax.inference.caveats import GUARDRAILS_ALARM, Evidence, caveats_of
from srsb_jax.inference.deciding import Exact, decide
from srsb_jax.inference.effect_by_lag import effect_by_lag
from srsb_jax.inference.effects import Question, estimate_of, of_ratio, setup_of
from srsb_jax.inference.findings import Estimate, Setup, Tests
from srsb_jax.inference.inversion import invert
from srsb_jax.inference.launch import Parts, launch_of, parts_of
from srsb_jax.inference.observed import Observed, checked_experiment
from srsb_jax.inference.randomization import Replayer, replay_paths
from srsb_jax.inference.results import Analysis
from srsb_jax.inference.shipping import with_decision
from srsb_jax.inference.subgroups import Cuts, breakdown_of, by_segment, by_stratum, by_time
from srsb_jax.inference.trend import trend_of
from srsb_jax.output.result import Named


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
    estimand: Estimand | None = None,
    spillover: bool = False,
    outcome: Metric | None = None,
    guardrails: Sequence[Metric] = (),
    segments: Labels | None = None,
) -> Analysis:
    """Estimate the effect and decide, after checking that `design` could have produced the panel's assignments.

    Leading periods in which nobody is treated count as history.

    Args:
        panel: the outcomes and assignments, with any denominators, strata and further metrics.
        design: the one that ran, or its name.
        outcome: which way the outcome is better, and any margin. By default it must be shown to be higher.
        guardrails: further metrics, each of which must be shown to stay within its margin.
        segments: a label for each unit, in their order or by their names, in place of the panel's own.
        carryover: for how many periods after it a treatment still acts. With 1, the units that stayed in their arm
            are compared. With more, a period's arms are compared on the sum of that and the next outcomes. A held
            design leaves out that many periods after each switch. Crossovers allow for less than two holds.
        level: of the intervals.
        horizon: the planned number of periods. At any other, the verdict comes from the sequential interval.
        sequential: take the verdict from the sequential interval, or do not, whatever the horizon.
        method: `"wald"`, or `"randomization"` for the exact test and the interval that inverts it. Where the t
            interval cannot be trusted, as with unequal shares and a few huge values, the exact test is used anyway.
        adjust: subtract predictions fitted on earlier periods. The estimate stays unbiased.
        weights: `"means"` for group means, or `"fixed"` for the paper's 2 / N and 4 / N.
        variance: `"cosine"`; the paper's `"prediction"`; or its `"plugin"`, without carryover.
        block_size: periods in a block of the prediction-based variance.
        predictor: its guess at a block's period estimates: `"paper"`, `"mean"`, `"last-block"`, `"zero"`,
            or a function of the array of earlier period estimates.
        estimand: an `Estimand` of your own, in place of the one that `carryover` chooses.
        spillover: estimate a full launch, in which the panel's neighbours affect each other.
        draws, seed, compute, independent: for the randomization test.

    Example:
        >>> population = srsb.populations.autoregressive(45, 20)
        >>> run = srsb.simulate(population, "srsb", replications=4, keep_paths=True)
        >>> panel = population.panel(run.assignments[0])
        >>> result = srsb.analyze(panel, "srsb")
        >>> result.interval[0] < result.estimate < result.interval[1]
        True
    """
    question = question_of(
        method=method,
        draws=draws,
        seed=seed,
        compute=compute,
        independent=independent,
        horizon=horizon,
        sequential=sequential,
        carryover=carryover,
        weights=weights,
        adjust=adjust,
        level=level,
        variance=variance,
        block_size=block_size,
        predictor=predictor,
        estimand=estimand,
        spillover=spillover,
        outcome=outcome,
        guardrails=guardrails,
    )
    validate.instance("panel", panel, Panel, "Panel(outcomes, assignments) or read_panel(..., treatment=...)")
    if segments is not None:
        panel = replace(panel, segments=segments)  # type: ignore[arg-type]
    rule = question.rule.among(panel.own_metric, panel.metric_columns)
    main = checked_experiment(panel, design, question.estimation)
    table = main.panel
    of_guardrails = {each.name: table.with_metric(*each.columns) for each in rule.guardrails}
    judged = {each.column for each in rule.metrics}
    others = [table.with_metric(name) for name in table.metrics if name not in judged]
    if rule.outcome and rule.outcome.name != table.metric_name:
        other = checked_experiment(
            table.with_metric(*rule.outcome.columns), main.design, question.estimation, like=main
        )
        main = other._replace(notes=main.notes, idle_after=main.idle_after)
    result = with_decision(analyze_metrics(main, question._replace(rule=rule), of_guardrails, others), rule)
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
    outcome: Metric | None = None,
    guardrails: Sequence[Metric] = (),
    **estimation: Any,
) -> Question:
    """The options of `analyze`, checked and grouped."""
    validate.one_of("method", method, ("wald", "randomization"))
    validate.one_of("value of sequential", sequential, (None, False, True))
    paths = replay_paths(draws, seed, independent, compute)
    if horizon is not None:
        horizon = validate.whole("horizon", horizon, 1, 10**7)
    rule = DecisionRule.checked(outcome, guardrails)
    return Question(Estimation.checked(**estimation), method, paths, seed, horizon, sequential, rule)


def analyze_metrics(
    main: Observed, question: Question, guardrails: Mapping[str, Panel], others: Sequence[Panel]
) -> Analysis:
    """Of the outcome, its `guardrails` by name, and `others` that have no part in the decision."""
    question = question._replace(sequential=question.is_sequential(main))
    if question.sequential:
        check_sequential(main.design)
    is_asked_for = question.method == "randomization"
    is_exact = is_asked_for or _needs_exact_test(main, question)
    # The exact interval assumes one constant effect, which rare events cannot have.
    is_inverted = is_asked_for or (is_exact and main.doubt in (Doubt.SKEWED, Doubt.DEPENDENT, Doubt.FEW_DRAWS))
    is_total_guarded = main.panel.columns.outcome in guardrails
    total_matters = (question.rule.outcome or Metric()).better == "higher" and not is_total_guarded
    evidence = Evidence(main, exact_interval_wanted=is_inverted, total_matters=total_matters)
    result = _analysis(evidence, question, is_exact, by_segment(main) | by_time(main))
    if others:
        result = _with_others(result, main, question, others)

    found = [_of_guardrail(name, panel, main, question) for name, panel in guardrails.items()]
    in_doubt = [each for each in found if any(map(_is_in_doubt, each.arms))]
    return replace(
        result,
        guardrails=Named(found),
        caveats=(*result.caveats, *_further_caveats(in_doubt, result)),
        warnings=(*result.warnings, *_further_caveats(found, result)),
    )


def _is_in_doubt(arm: Analysis) -> bool:
    return arm.is_undermined or arm.may_be_biased or arm.changes_over_time


def _further_caveats(metrics: Sequence[Analysis], main: Analysis) -> Iterator[str]:
    for metric in metrics:
        yield from (f"For {some([metric.outcome])}: {each}" for each in metric.caveats if each not in main.caveats)


def _of_guardrail(name: str, panel: Panel, main: Observed, question: Question) -> Analysis:
    """One whose last periods have not arrived is at an early look. All guardrails share one rate of false alarms."""
    try:
        observed = checked_experiment(panel, main.design, question.estimation, like=main)
    except InputError as error:
        raise InputError(f"For the guardrail {some([name])}: {error}") from None
    if len(observed.panel.periods) < len(main.panel.periods):
        question = question._replace(sequential=True)
    is_exact = question.method == "randomization" or _needs_exact_test(observed, question)
    evidence = Evidence(observed, alarm=GUARDRAILS_ALARM / len(question.rule.guardrails))
    return replace(_analysis(evidence, question, is_exact), name=name)


def _with_others(result: Analysis, main: Observed, question: Question, others: Sequence[Panel]) -> Analysis:
    """At the planned end, the outcome and each of them is tested exactly."""
    messages = list(result.warnings)
    metrics = [result]
    if main.unbalanced and not question.sequential:
        messages.append(
            "The exact test must know what the design balanced, so the metrics have the t interval's p-values."
        )
    elif result.method == "wald" and not question.sequential:
        metrics = [_analysis(Evidence(main), question, exact_test=True)]
    for other in others:
        observed = checked_experiment(other, main.design, question.estimation, like=main)
        metrics.append(_analysis(Evidence(observed), question, not observed.unbalanced and not question.sequential))
    messages += _further_caveats(metrics[1:], result)
    return replace(result, metrics=Named(_adjusted_together(metrics)), warnings=tuple(messages))


def _needs_exact_test(observed: Observed, question: Question) -> bool:
    """Where the t interval cannot be trusted and the exact test can. That holds at one look only."""
    can_be_exact = not observed.unbalanced and not question.is_sequential(observed)
    return can_be_exact and observed.doubt is not None


def _adjusted_together(metrics: Sequence[Analysis]) -> Iterator[Analysis]:
    """With p-values that are adjusted for all arms of all metrics, and named after their outcome."""
    adjusted = iter(holm(np.array([arm.verdict_p_value for metric in metrics for arm in metric.arms])).tolist())
    for metric in metrics:
        arms = Named(replace(arm, adjusted_p_value=next(adjusted)) for arm in metric.arms)
        yield replace(metric, name=metric.outcome, adjusted_p_value=arms[0].adjusted_p_value, arms=arms)


def _analysis(evidence: Evidence, question: Question, exact_test: bool, cuts: Cuts | None = None) -> Analysis:
    """Of one metric, for all its arms, also within its strata and any further `cuts`."""
    observed = evidence.observed
    numbers = range(len(observed.design.arm_names) - 1)
    estimates = [estimate_of(observed, question, arm) for arm in numbers]

    exact: Sequence[Exact | None] = [None] * len(numbers)
    of_replays: tuple[str, ...] = ()
    if exact_test:
        replayer = Replayer(observed, question.replays)
        exact, of_replays = _exact_tests(replayer, estimates[0].series, evidence.exact_interval_wanted)

    hypothesis = observed.estimator.hypothesis
    tests = [decide(estimates[arm].series, hypothesis, len(numbers), exact[arm]) for arm in numbers]
    adjusted = holm(np.array([each.verdict_p_value for each in tests])).tolist()
    tests = [replace(each, adjusted_p_value=p_value) for each, p_value in zip(tests, adjusted, strict=True)]

    setup = setup_of(observed, question)
    parts = parts_of(observed)
    all_cuts = by_stratum(observed) | (cuts or {})
    arms = [_of_arm(evidence, arm, setup, estimates[arm], tests[arm], parts, all_cuts) for arm in numbers]
    caveats = caveats_of(evidence._replace(arms=arms))
    arms = [replace(arm, may_be_biased=caveats.may_be_biased, is_undermined=caveats.is_undermined) for arm in arms]
    return replace(
        arms[0],
        arms=Named(arms),
        carryover_p_value=min(arm.carryover_p_value for arm in arms),
        spillover_p_value=min(arm.spillover_p_value for arm in arms),
        caveats=caveats.headline,
        warnings=(*caveats.warnings, *of_replays),
        notes=(*observed.panel.notes, *observed.notes),
    )


def _exact_tests(replayer: Replayer, first: Effect, inverts: bool) -> tuple[list[Exact], tuple[str, ...]]:
    """Of no effect, for each arm, and the warnings about the replays. Only a single arm's test can be inverted."""
    observed = replayer.observed
    tests = replayer.tests(0.0)
    exact = [Exact(each.p_value, each.p_value_mc_error, each.null_distribution) for each in tests]
    if not (inverts and observed.estimator.is_fixed_by_one_effect and observed.imputable):
        return exact, tests[0].warnings
    inverted = invert(replayer, {0.0: tests[0].p_value})
    share = observed.design.arm_shares[1]
    if (precisions := observed.estimand.precisions(observed.job.periods)) is not None:
        share = float(np.average(observed.estimand.chances(observed.job.periods)[1], weights=precisions[0]))
    relative = first.as_shares(inverted.interval, share)
    return [exact[0]._replace(intervals=(inverted.interval, relative))], inverted.warnings or tests[0].warnings


def _of_arm(
    evidence: Evidence, arm: int, setup: Setup, estimate: Estimate, tests: Tests, parts: Parts | None, cuts: Cuts
) -> Analysis:
    observed = evidence.observed
    effect = estimate.series
    return Analysis(
        **vars(setup),
        **vars(estimate),
        **vars(tests),
        **vars(effect_by_lag(observed, arm)),
        **vars(launch_of(observed, arm, effect, tests.verdict.interval, parts)),
        **vars(of_ratio(observed, arm, effect)),
        **vars(breakdown_of(observed, cuts, arm, effect)),
        trend=trend_of(observed, arm, effect, evidence.strict_alarm),
    )
