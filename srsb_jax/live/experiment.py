"""A live experiment, kept in one SQLite file.

Each method imports what it needs when it is called, so that `status` and a repeated `assign` load no JAX.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from srsb_jax.aliases import Seed, Source
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.errors import InputError, warn
from srsb_jax.live import due
from srsb_jax.live.record import Record
from srsb_jax.live.results import Assignment, Receipt, Status, Verification
from srsb_jax.panel import Panel

if TYPE_CHECKING:
    import pandas as pd

    from srsb_jax.inference.analysis import Analysis


class Experiment:
    """`Experiment(path)` opens one and `Experiment.start` creates one. It holds no state but the path."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        with Record.open(self.path) as record:
            self.design: Design = record.design

    @classmethod
    def start(
        cls,
        path: str | Path,
        history: Source,
        *,
        periods: int,
        design: Design | str = "blocked-srsb",
        carryover: int = 0,
        adjust: bool = False,
        seed: Seed | None = None,
        begin: Hashable = None,
        metrics: Sequence[str] = (),
        **reading: Any,
    ) -> "Experiment":
        """Fix the units, calendar, columns, design, estimand and seed. An existing file is never overwritten.

        Args:
            history: a `Panel`, or anything that `read_panel` takes, with its options as `reading`.
            periods: how many periods the experiment runs.
            carryover, adjust: the analysis to commit to, as in `analyze`.
            seed: from the operating system unless given.
            begin: the first period; by default the one after the history.
            metrics: further outcome columns to record.
        """
        from srsb_jax.estimators.estimation import Estimation
        from srsb_jax.live.starting import Terms, start

        estimation = Estimation.checked(carryover, adjust=adjust)
        start(Path(path), history, Terms(periods, begin, checked_design(design), estimation, seed, metrics), reading)
        return cls(path)

    def assign(self, period: Hashable = None, *, without_missing: bool = False) -> Assignment:
        """A period's assignment, drawn and committed if it is new, and the same ever after.

        Args:
            period: its label. By default the next period if outcomes have arrived since the last, or else the last.
            without_missing: go on although some units have not reported. They are assigned, but not balanced.
        """
        with Record.open(self.path, write=True) as record:
            settings = record.settings
            index = record.assigned - (not due.moves_on(record)) if period is None else _find(record, period)
            if new := index == record.assigned:
                if not without_missing and (missing := due.missing_inputs(record, index)):
                    raise InputError(
                        f"Period {settings.periods[index]} cannot be assigned yet. Missing: {due.listed(missing)}. "
                        "Observe them; or, if they will not come, assign with --without-missing."
                    )
                from srsb_jax.live.drawing import draw_period

                record.add_assignment(index, *draw_period(record, index))
            stored = record.assignment(index)
            return Assignment(
                period=settings.periods[index],
                units=tuple(settings.units),
                treatment=stored.treatment,
                **stored.totals(),
                new=new,
                next_step=due.next_step(record),
                columns=(settings.unit, settings.period),
            )

    def observe(
        self,
        source: Source,
        *,
        revise: bool = False,
        metrics: Sequence[str] = (),
        ignore_unknown_units: bool = False,
        **reading: Any,
    ) -> Receipt:
        """Store all of a file or DataFrame, or none of it: one period, part of one, or a cumulative export.

        Args:
            revise: accept values that differ from stored ones. Both are kept.
            metrics: further outcome columns to record from now on.
            reading: options of `read_panel`. With `missing="zero"`, units absent from a period count as zero.
        """
        from srsb_jax.live import observing

        with Record.open(self.path, write=True) as record:
            known = record.metrics()
            added = [name for name in ([metrics] if isinstance(metrics, str) else metrics) if name not in known]
            records, options = observing.read(record, source, [*known, *added], reading)
            if absent := [name for name in added if name not in records.values]:
                raise InputError(f"There is no column {absent[0]!r} in the file. Check the metric's name.")
            receipt = observing.store(record, records, options, revise=revise, ignore_unknown=ignore_unknown_units)
        warn(receipt.warnings)
        return receipt

    def status(self) -> Status:
        """What is due next, and how well each period was balanced."""
        with Record.open(self.path) as record:
            settings, assigned = record.settings, record.assigned
            reported = (~np.isnan(record.values(settings.outcome, 0, assigned))).sum(1).tolist()
            return Status(
                design=record.design.name,
                units=len(settings.units),
                periods=len(settings.periods),
                assigned=assigned,
                next_period=settings.periods[assigned] if assigned < len(settings.periods) else None,
                next_step=due.next_step(record),
                balance=tuple(
                    {"period": settings.periods[index], **record.assignment(index).totals(), "reported": count}
                    for index, count in enumerate(reported)
                ),
            )

    def verify(self) -> Verification:
        """Look for edits, check each period against the acceptance rule, and draw it again."""
        from srsb_jax.live.verifying import verify

        with Record.open(self.path) as record:
            return verify(record)

    def export(self) -> "pd.DataFrame":
        """The whole record: a row for each unit and period, with superseded values in `earlier_values`."""
        from srsb_jax.live.tables import to_table

        with Record.open(self.path) as record:
            return to_table(record)

    def panel(self) -> Panel:
        """The data so far, for `randomization_test` and the like, with what was known at each assignment."""
        from srsb_jax.live.tables import to_panel

        with Record.open(self.path) as record:
            return to_panel(record, None)

    def analyze(self, *, metric: str | None = None, **options: Any) -> "Analysis":
        """`analyze`, with the stored design and estimand. `metric` picks a secondary outcome."""
        from srsb_jax.inference.analyze import analyze
        from srsb_jax.live.tables import to_panel
        from srsb_jax.live.verifying import edits

        with Record.open(self.path) as record:
            settings, panel = record.settings, to_panel(record, metric)
            notes = [*panel.notes, *(f"{edit} Run `srsb verify`." for edit in edits(record))]
        planned: dict[str, Any] = {"carryover": settings.carryover, "adjust": settings.adjust}
        notes += [
            f"This departs from the plan, which has {name}={value}."
            for name, value in planned.items()
            if options.get(name, value) != value
        ]
        warn(notes)
        result = analyze(panel, self.design, **planned | options)
        return replace(result, warnings=(*notes, *result.warnings))

    def __repr__(self) -> str:
        return f"Experiment({str(self.path)!r})"


def _find(record: Record, label: Hashable) -> int:
    settings = record.settings
    if str(label) in settings.periods:
        index = settings.periods.index(str(label))
    else:
        from srsb_jax.live.calendar import places_named
        from srsb_jax.reading.options import ReadOptions

        places = places_named(label, settings.keys[len(settings.history) :], ReadOptions.of(settings.reading))
        index = places.pop() if len(places) == 1 else -1
    if index < 0:
        raise InputError(
            f"There is no period {label!r}. Give one from {settings.periods[0]} to {settings.periods[-1]}."
        )
    if index > record.assigned:
        raise InputError(f"Periods are assigned in order. Assign {settings.periods[record.assigned]} first.")
    return index
