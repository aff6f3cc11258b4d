"""The analysis of an experiment. It goes one way.

1. `observed` checks the design, and totals the groups.
2. `effects` estimates.
3. `randomization` and `inversion` test exactly, where that is asked for or needed.
4. `deciding` gives the intervals and the verdict.
5. `caveats` and `wording` put it into words.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from srsb_jax import validate
from srsb_jax.aliases import Seed
from srsb_jax.data.panel import Panel
from srsb_jax.design.spec import Design
from srsb_jax.engine.layout import Compute
from srsb_jax.errors import some, warn
from srsb_jax.estimators.estimand import Estimand
from srsb_jax.estimators.estimation import Estimation
from srsb_jax.estimators.intervals import Effect, holm
from srsb_jax.estimators.trust import Doubt, check_sequential
from srsb_jax.estimators.variance import Predictor
from srsb_jax.inference.caveats import Evidence, caveats_of
from srsb_jax.inference.deciding import Exact, decide
from srsb_jax.inference.effect_by_lag import effect_by_lag
from srsb_jax.inference.effects import Question, by_stratum, estimate_of, of_ratio, setup_of
from srsb_jax.inference.findings import Estimate, Setup, Tests
from srsb_jax.inference.inversion import invert
from srsb_jax.inference.launch import Parts, launch_of, parts_of
from srsb_jax.inference.observed import Observed, checked_experiment
from srsb_jax.inference.randomization import Replayer, replay_paths
from srsb_jax.inference.results import Analysis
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
    )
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
    if horizon is not None:
        horizon = validate.whole("horizon", horizon, 1, 10**7)
    return Question(Estimation.checked(**estimation), method, paths, seed, horizon, sequential)


def analyze_metrics(panel: Panel, design: Design | str, question: Question, others: Sequence[Panel] = ()) -> Analysis:
    """With the panel's further metrics, and `others` of the same experiment. At the end each is tested exactly."""
    main = checked_experiment(panel, design, question.estimation)
    if question.is_sequential(main):
        check_sequential(main.design)
    is_asked_for = question.method == "randomization"
    is_exact = is_asked_for or _needs_exact_test(main, question)
    # The exact interval assumes one constant effect, which rare events cannot have.
    is_inverted = is_asked_for or (is_exact and main.doubt in (Doubt.SKEWED, Doubt.DEPENDENT))
    result = _analysis(main, question, exact_test=is_exact, exact_interval=is_inverted)
    others = [*map(main.panel.with_metric, panel.metrics), *others]
    if not others:
        return result

    messages = list(result.warnings)
    metrics = [result]
    is_sequential = question.is_sequential(main)
    if main.unbalanced and not is_sequential:
        messages.append(
            "The exact test must know what the design balanced, so the metrics have the t interval's p-values."
        )
    elif not is_exact and not is_sequential:
        metrics = [_analysis(main, question, exact_test=True, exact_interval=False)]
    for other in others:
        observed = checked_experiment(other, design, question.estimation)
        exact_test = not observed.unbalanced and not is_sequential
        metric = _analysis(observed, question, exact_test=exact_test, exact_interval=False)
        metrics.append(metric)
        messages += [f"For {some([metric.outcome])}: {each}" for each in metric.caveats if each not in result.caveats]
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


def _analysis(observed: Observed, question: Question, *, exact_test: bool, exact_interval: bool) -> Analysis:
    """Of one metric, for all its arms: estimate, test, decide, and only then put it into words."""
    numbers = range(len(observed.design.arm_names) - 1)
    estimates = [estimate_of(observed, question, arm) for arm in numbers]

    exact: Sequence[Exact | None] = [None] * len(numbers)
    of_replays: tuple[str, ...] = ()
    if exact_test:
        exact, of_replays = _exact_tests(Replayer(observed, question.replays), estimates[0].series, exact_interval)

    hypothesis = observed.estimator.hypothesis
    tests = [decide(estimates[arm].series, hypothesis, len(numbers), exact[arm]) for arm in numbers]
    adjusted = holm(np.array([each.verdict_p_value for each in tests])).tolist()
    tests = [replace(each, adjusted_p_value=p_value) for each, p_value in zip(tests, adjusted, strict=True)]

    setup = setup_of(observed, question)
    parts = parts_of(observed)
    arms = [_of_arm(observed, arm, setup, estimates[arm], tests[arm], parts) for arm in numbers]
    caveats = caveats_of(Evidence(observed, arms, exact_interval))
    return replace(
        arms[0],
        arms=Named(replace(arm, may_be_biased=caveats.may_be_biased) for arm in arms),
        carryover_p_value=min(arm.carryover_p_value for arm in arms),
        spillover_p_value=min(arm.spillover_p_value for arm in arms),
        caveats=caveats.headline,
        warnings=(*caveats.warnings, *of_replays),
        notes=(*observed.panel.notes, *observed.notes),
        may_be_biased=caveats.may_be_biased,
    )


def _exact_tests(replayer: Replayer, first: Effect, inverts: bool) -> tuple[list[Exact], tuple[str, ...]]:
    """Of no effect, for each arm, and the warnings about the replays. Only a single arm's test can be inverted."""
    observed = replayer.observed
    tests = replayer.tests(0.0)
    exact = [Exact(each.p_value, each.p_value_mc_error, each.null_distribution) for each in tests]
    if not (inverts and observed.estimator.is_fixed_by_one_effect and observed.imputable):
        return exact, tests[0].warnings
    inverted = invert(replayer, {0.0: tests[0].p_value})
    relative = first.as_shares(inverted.interval, observed.design.arm_shares[1])
    return [exact[0]._replace(intervals=(inverted.interval, relative))], inverted.warnings or tests[0].warnings


def _of_arm(
    observed: Observed, arm: int, setup: Setup, estimate: Estimate, tests: Tests, parts: Parts | None
) -> Analysis:
    effect = estimate.series
    return Analysis(
        **vars(setup),
        **vars(estimate),
        **vars(tests),
        **vars(effect_by_lag(observed, arm)),
        **vars(launch_of(observed, arm, effect, tests.verdict.interval, parts)),
        **vars(of_ratio(observed, arm, effect)),
        strata=by_stratum(observed, arm, effect),
    )
