"""A live experiment, kept in one SQLite file.

Each method imports what it needs when it is called, so that `status` and a repeated `assign` load no JAX.
"""

from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from srsb_jax.aliases import Seed, TableSource
from srsb_jax.data.metric import DecisionRule, Metric
from srsb_jax.data.panel import Panel
from srsb_jax.design.spec import Design, checked_design
from srsb_jax.errors import InputError, warn
from srsb_jax.live import next_period, progress, steering
from srsb_jax.live.results import Assignment, Receipt, Status, Verification
from srsb_jax.live.store.record import Record

if TYPE_CHECKING:
    import pandas as pd

    from srsb_jax.inference.results import Analysis


class Experiment:
    """Opens the experiment at `path`; `Experiment.start` creates one. It holds no state but the path.

    Example:
        >>> sales = srsb.populations.marketplace(30, 8)
        >>> experiment = srsb.Experiment.start("test.srsb", sales, periods=14)
        >>> int(experiment.assign().treatment.sum())
        15
        >>> srsb.Experiment("test.srsb").verify().ok
        True
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        checked_design(self.design)  # a file that cannot be used is refused now

    @property
    def design(self) -> Design:
        """With the phases so far."""
        with Record.open(self.path) as record:
            return record.design

    @classmethod
    def start(
        cls,
        path: str | Path,
        history: TableSource,
        *,
        periods: int,
        design: Design | str = "blocked-srsb",
        carryover: int = 0,
        adjust: bool = False,
        seed: Seed | None = None,
        begin: Hashable = None,
        metrics: Sequence[str] = (),
        spillover: bool = False,
        outcome: Metric | str | None = None,
        guardrails: Sequence[Metric] = (),
        exist_ok: bool = False,
        **reading: Any,
    ) -> "Experiment":
        """Fix the units, calendar, columns, design, estimand, margins and seed. An existing file is never overwritten.

        Args:
            path: of the new file.
            design: a `Design` or its name.
            history: a `Panel`, or anything that `read_panel` takes, with its options as `reading`.
            periods: how many periods the experiment runs.
            carryover, adjust, spillover: the analysis to commit to, as in `analyze`. Neighbours are stored too.
            seed: from the operating system unless given. Experiments that run side by side need different ones.
            begin: the first period; by default the one after the history.
            metrics: further outcome columns to record, with their history if it has them.
            outcome: its column; or a `Metric`, which also says which way is better and gives any margin.
            guardrails: as in `analyze`. They are stored, so that they are fixed before the data.
            exist_ok: open the experiment if it exists and was started with these very settings.
        """
        from srsb_jax.estimators.estimation import Estimation
        from srsb_jax.live.starting import Terms, start

        estimation = Estimation.checked(carryover, adjust=adjust, spillover=spillover)
        if isinstance(outcome, str):
            reading["outcome"] = outcome
        rule = DecisionRule.checked(None if isinstance(outcome, str) else outcome, guardrails)
        metrics = [metrics] if isinstance(metrics, str) else metrics
        terms = Terms(periods, begin, checked_design(design), estimation, seed, metrics, rule)
        start(Path(path), history, terms, reading, exist_ok)
        return cls(path)

    def assign(self, period: Hashable = None, *, without_missing: bool = False) -> Assignment:
        """A period's assignment, drawn and committed if it is new, and the same ever after.

        Args:
            period: its label. By default the next period if outcomes have arrived since the last, or else the last.
            without_missing: go on although some units have not reported. Their last values stand in.
        """
        with Record.open(self.path, write=True) as record:
            settings = record.settings
            if period is None:
                index = record.assigned if next_period.moves_on(record) else record.assigned - 1
            else:
                index = next_period.find(record, period)
            if index in record.events.skipped:
                raise InputError(
                    f"Period {settings.periods[index]} was skipped, so nobody is treated in it. "
                    f"{next_period.next_step(record)}",
                    code="skipped",
                )
            new = index == record.assigned
            if new:
                if not without_missing and (missing := next_period.missing_inputs(record, index)):
                    raise InputError(
                        f"Period {settings.periods[index]} cannot be assigned yet. "
                        f"Missing: {next_period.listed(missing)}. "
                        "Observe them; or, if they will not come, assign with `without_missing=True`.",
                        code="missing_data",
                    )
                steering.assign_next(record)
            stored = record.assignment(index)
            return Assignment(
                period=settings.periods[index],
                units=tuple(settings.units[: len(stored.treatment)]),
                treatment=stored.treatment,
                **stored.totals(),
                new=new,
                next_step=next_period.next_step(record),
                columns=(settings.unit, settings.period),
                arms=record.design.arm_names,
            )

    def observe(
        self,
        source: TableSource,
        *,
        revise: bool = False,
        metrics: Sequence[str] = (),
        ignore_unknown_units: bool = False,
        part: bool | str = False,
        final: bool = False,
        confirm_zeros: bool = False,
        **reading: Any,
    ) -> Receipt:
        """Store all of a file or DataFrame, or none of it: one period, part of one, or a cumulative export.

        Args:
            source: anything that `read_panel` takes. A treatment column in it is stored as what was applied.
            part: add the values to those of the period, which stays open. The same part is never added twice; give
                a name in place of `True` if two parts may be equal. Event rows need neither.
            final: this is the period's last part.
            confirm_zeros: count absent units as zero, however many they are.
            ignore_unknown_units: leave out the rows of units that the experiment does not have.
            revise: accept values that differ from stored ones. Both are kept.
            metrics: further outcome columns to record from now on.
            reading: options of `read_panel`, beside those of the start. With `missing="zero"`, absent units are zero.
        """
        from srsb_jax.live.ingest import observing, storing
        from srsb_jax.live.ingest.parts import Delivery
        from srsb_jax.reading.formats.sources import at_hand

        source = at_hand(source)  # before the file is locked
        reading |= {"strata": None, "segments": None}  # which are stored
        with Record.open(self.path, write=True) as record:
            known = record.metrics()
            added = [name for name in ([metrics] if isinstance(metrics, str) else metrics) if name not in known]
            records, options = observing.read(record, source, [*known, *added], reading)
            if absent := [name for name in added if name not in records.values]:
                raise InputError(f"There is no column {absent[0]!r} in the file. Check the metric's name.")
            receipt = storing.store(
                record,
                observing.as_file(record, records, options, reading, ignore_unknown_units),
                Delivery(revise, part, final, confirm_zeros),
            )
        warn(receipt.warnings)
        return receipt

    def skip(self, period: Hashable = None, *, before: Hashable = None) -> Status:
        """Record that a period did not run, and nobody was treated in it. It is left out of the estimate.

        Args:
            period: its label, assigned or not; by default the next that is unassigned.
            before: in place of that, skip all unassigned periods before this one, if there are any.
        """
        return self._steered(steering.skip, period, before)

    def stop(self) -> Status:
        """End after the periods that are assigned. The verdict then comes from the sequential interval."""
        return self._steered(steering.stop)

    def extend(self, periods: int | None = None, *, to: Hashable = None) -> Status:
        """Run for longer. If any period has run, the verdict then comes from the sequential interval.

        Args:
            periods: how many to add.
            to: in place of that, the label of the last period, or the number of periods in all. This is safe to
                repeat. Where the periods' labels are numbers, it is a label.
        """
        return self._steered(steering.extend, periods, to)

    def change(self, *, shares: Sequence[float] | None = None, units: TableSource = None, **reading: Any) -> Status:
        """Begin a new phase with the next draw. This is safe to repeat.

        If any period has run, the verdict then comes from the sequential interval.

        Args:
            shares: each arm's, control first. A share of 0 drops its arm. Any `phases` planned for later are cancelled.
            units: a table with the recent outcomes of units that are to join. Its other units are passed over.
            reading: options of `read_panel` for that table, such as the columns of its `strata` and `segments`.
        """
        from srsb_jax.live.changing import change
        from srsb_jax.reading.formats.sources import at_hand

        return self._steered(change, shares, at_hand(units), reading)

    def retire(self, unit: str, period: Hashable = None) -> Status:
        """Stop waiting for a unit that has closed for good. It is still assigned, but not balanced or analyzed.

        Args:
            unit: its name.
            period: its first period out; by default the one after its last outcome that is not zero.
        """
        return self._steered(steering.retire, unit, period)

    def _steered(self, change: Callable[..., None], *arguments: object) -> Status:
        with Record.open(self.path, write=True) as record:
            change(record, *arguments)
            return progress.status(record)

    def status(self) -> Status:
        """What is due next, how well each period was balanced, and what is filled in or left out."""
        with Record.open(self.path) as record:
            return progress.status(record)

    def verify(self) -> Verification:
        """Look for edits, check each period against the acceptance rule, and draw it again."""
        from srsb_jax.live.verifying import verify

        with Record.open(self.path) as record:
            return verify(record)

    def export(self) -> "pd.DataFrame":
        """The whole record: a row for each unit and period, with superseded values in `earlier_values`."""
        from srsb_jax.live.exporting import to_table

        with Record.open(self.path) as record:
            return to_table(record)

    def panel(self) -> Panel:
        """The data so far, for `randomization_test` and the like, with what was known at each assignment."""
        from srsb_jax.live.panels import to_panel

        with Record.open(self.path) as record:
            return to_panel(record, None)

    def analyze(self, *, metric: str | None = None, metrics: Sequence[str] | None = None, **options: Any) -> "Analysis":
        """`analyze`, with the stored design, estimand, horizon, guardrails and segments.

        Args:
            metric: a secondary outcome to analyze in place of the primary one.
            metrics: those to test beside it; by default, beside the primary one, all that have been observed.
            options: as in `analyze`.
        """
        from srsb_jax.live.analyzing import analyze

        with Record.open(self.path) as record:
            analysis = analyze(record, metric, [metrics] if isinstance(metrics, str) else metrics, options)
        result = analysis()
        warn(result.warnings)
        return result

    def __repr__(self) -> str:
        return f"Experiment({str(self.path)!r})"
