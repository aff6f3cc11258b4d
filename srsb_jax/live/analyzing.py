"""The analysis that a live experiment committed to."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from srsb_jax.aliases import Json
from srsb_jax.errors import warn
from srsb_jax.inference.analysis import analyze_metrics, question_of
from srsb_jax.inference.observed import checked_experiment
from srsb_jax.inference.results import Analysis
from srsb_jax.live import progress
from srsb_jax.live.gaps import coverage
from srsb_jax.live.panels import to_panel
from srsb_jax.live.store.record import Record
from srsb_jax.live.verifying import edits


def analyze(record: Record, metric: str | None, metrics: Sequence[str] | None, options: Json) -> Callable[[], Analysis]:
    """Reads the record now. The work is left for later, so that it does not keep writers waiting."""
    settings = record.settings
    design = record.design
    panel = to_panel(record, metric)
    if metrics is None:
        metrics = [name for name in record.metrics() if metric is None and coverage(record, name).usable.any()]
    others = [to_panel(record, name) for name in dict.fromkeys(metrics) if name != panel.columns.outcome]
    count = len(panel.periods)
    share = progress.compliance(record)
    early = not set(range(count, len(settings.periods))) <= record.events.skipped
    informed = any(event.about["informed"] for event in record.events.changes)
    planned: Json = {"carryover": settings.carryover, "adjust": settings.adjust, "spillover": settings.spillover}
    planned |= {"horizon": progress.horizon(record), "sequential": early or informed}

    notes = [*progress.changes(record), *panel.notes, *(note for other in others for note in other.notes)]
    if early:
        total = len(settings.periods)
        notes.insert(0, f"This analysis comes before the planned end: {count} of {total} periods have outcomes.")
    edited = [f"{edit} Run `srsb verify`." for edit in edits(record)]
    caveats = edited + progress.compliance_notes(share)
    caveats += [
        f"This departs from the plan, which has {name}={value}."
        for name, value in planned.items()
        if options.get(name, value) != value
    ]
    if options.get("estimand") is not None:  # which has a carryover of its own
        del planned["carryover"], planned["spillover"]
        caveats.append("This departs from the plan, which has the usual estimand.")
    question = question_of(**planned | options)

    def work() -> Analysis:
        warn(edited)  # first, since an edit may be why the analysis fails
        result = analyze_metrics(checked_experiment(panel, design, question.estimation), question, {}, others)
        warnings = tuple(dict.fromkeys([*notes, *caveats, *result.warnings]))
        return replace(
            result,
            warnings=warnings,
            notes=(*notes, *result.notes),
            caveats=(*result.caveats, *caveats),
            compliance=share,
            live=True,
        )

    return work
