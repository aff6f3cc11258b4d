"""The analysis that a live experiment committed to."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from srsb_jax.aliases import Json
from srsb_jax.data.metric import DecisionRule
from srsb_jax.data.panel import Panel
from srsb_jax.errors import InputError, some, warn
from srsb_jax.inference.analysis import analyze_metrics, question_of
from srsb_jax.inference.observed import checked_experiment
from srsb_jax.inference.results import Analysis
from srsb_jax.inference.shipping import with_decision
from srsb_jax.live import progress
from srsb_jax.live.gaps import coverage
from srsb_jax.live.panels import guardrail_panel, metric_columns, to_panel
from srsb_jax.live.store.record import Record
from srsb_jax.live.verifying import edits


def analyze(record: Record, metric: str | None, metrics: Sequence[str] | None, options: Json) -> Callable[[], Analysis]:
    """Reads the record now. The work is left for later, so that it does not keep writers waiting."""
    design = record.design
    panel = to_panel(record, metric)
    if (segments := options.pop("segments", None)) is not None:
        panel = replace(panel, segments=segments)
    asked = DecisionRule.checked(options.pop("outcome", None), options.pop("guardrails", ()))
    rule, rule_caveats, doubts = _rule(record, panel, asked)
    guardrails = {each.name: own for each in rule.guardrails if (own := guardrail_panel(record, each))}
    if metrics is None:
        unjudged = [name for name in record.metrics() if name not in (each.column for each in rule.guardrails)]
        metrics = [name for name in unjudged if metric is None and coverage(record, name).usable.any()]
    others = [to_panel(record, name) for name in dict.fromkeys(metrics) if name != panel.columns.outcome]

    count = len(panel.periods)
    total = len(record.settings.periods)
    is_early = not set(range(count, total)) <= record.events.skipped
    planned = _planned(record, is_early)
    compliance = progress.Compliance.of(record)
    notes = [
        *progress.changes(record),
        *(note for each in (panel, *guardrails.values(), *others) for note in each.notes),
    ]
    if is_early:
        notes.insert(0, f"This analysis comes before the planned end: {count} of {total} periods have outcomes.")
    edited = [f"{edit} Run `srsb verify`." for edit in edits(record)]
    caveats = [*edited, *compliance.notes, *rule_caveats, *_departures(planned, options)]
    if options.get("estimand") is not None:  # which has a carryover of its own
        del planned["carryover"], planned["spillover"]
    question = question_of(**planned | options)._replace(rule=rule)
    if edited:
        doubts.append("The record was edited.")
    if planned["sequential"] and not question.sequential:
        doubts.append("Only the sequential interval holds at this look.")

    def work() -> Analysis:
        warn(edited)  # first, since an edit may be why the analysis fails
        main = checked_experiment(panel, design, question.estimation)
        result = with_decision(analyze_metrics(main, question, guardrails, others), rule, doubts, compliance.by_arm)
        return replace(
            result,
            warnings=tuple(dict.fromkeys([*notes, *caveats, *result.warnings])),
            notes=tuple(dict.fromkeys([*notes, *result.notes])),
            caveats=(*result.caveats, *caveats),
            compliance=compliance.overall,
            compliance_by_arm=compliance.by_arm,
            live=True,
        )

    return work


def _planned(record: Record, is_early: bool) -> Json:
    """The options of `analyze` that the experiment sets."""
    settings = record.settings
    planned: Json = {"carryover": settings.carryover, "adjust": settings.adjust, "spillover": settings.spillover}
    return planned | {"horizon": progress.horizon(record), "sequential": is_early or record.events.informed}


def _departures(planned: Json, options: Json) -> list[str]:
    changed = [f"{name}={value}" for name, value in planned.items() if options.get(name, value) != value]
    if options.get("estimand") is not None:
        changed.append("the usual estimand")
    return [f"This departs from the plan, which has {each}." for each in changed]


def _rule(record: Record, panel: Panel, asked: DecisionRule) -> tuple[DecisionRule, list[str], list[str]]:
    """The metrics to go by, the caveats on them, and why they cannot decide.

    Further guardrails can only hold a launch back. But a margin that is changed after a look decides nothing.
    """
    stored = record.settings.rule
    asked = asked.among(panel.own_metric, metric_columns(record))
    if asked.outcome and asked.outcome.name != panel.metric_name:
        raise InputError(f"The outcome here is {some([panel.metric_name])}. Choose another one with `metric`.")
    if panel.columns.outcome != record.settings.outcome:
        return (
            asked,
            [],
            [f"The experiment is judged by {some([record.settings.outcome])}, and this is another metric."],
        )

    guardrails = {each.name: each for each in (*stored.guardrails, *asked.guardrails)}
    rule = DecisionRule(asked.outcome or stored.outcome, tuple(guardrails.values()))
    caveats = []
    if late := [each.name for each in asked.metrics if each not in stored.metrics]:
        caveats.append(f"The direction and margin of {some(late)} were not fixed at the start.")
    keeps_the_margins = set(stored.metrics) <= set(rule.metrics)
    keeps_the_outcome = not stored.is_stated or rule.outcome == stored.outcome
    if keeps_the_margins and keeps_the_outcome:
        return rule, caveats, []
    return rule, caveats, ["These are not the margins that the experiment was started with."]
