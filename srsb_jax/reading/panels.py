"""The reader's one entry."""

from collections.abc import Sequence
from typing import Any

from srsb_jax.aliases import TableSource
from srsb_jax.data.panel import Panel
from srsb_jax.errors import warn
from srsb_jax.reading.assembling import read_table
from srsb_jax.reading.options import ReadOptions
from srsb_jax.reading.own_frames import is_our_frame, read_back
from srsb_jax.reading.shapes.neighbours import with_neighbours


def read_panel(
    source: TableSource,
    *,
    unit: str | Sequence[str] | None = None,
    period: str | Sequence[str] | None = None,
    outcome: str | None = None,
    treatment: str | None = None,
    covariates: Sequence[str] = (),
    missing: str = "error",
    **options: Any,
) -> Panel:
    """Read CSV, JSON, Parquet, xlsx or a frame of pandas, Polars, PyArrow or DuckDB, in a long or a wide shape.

    What was guessed or changed is raised as a warning and kept in `panel.notes`.

    Args:
        source: the path of a file or of a folder of part files, an open file, or a frame. `"-"` is standard input.
        options: any of the names below.
        unit, period, outcome: column names, guessed where the names leave no doubt. The first two may list
            several, such as `["city", "state"]` or `["year", "week"]`.
        treatment: a column of 0/1, true/false or control/treatment.
        treated: the treated arm's label, if the column has two others.
        assignments: a table of unit, period and treatment, where the outcomes' table has no treatment.
        balanced: the column that the design balanced, if it is not the outcome.
        arms: the labels of several arms, control first.
        denominator: a column such as orders. The metric is then total outcome over total denominator.
        strata: a column that puts each unit in a group, such as its country. Each is split by itself.
        segments: a column of groups within which the effect is to be shown.
        neighbours: a table of the units that may affect each other: two columns of units; or one, with `latitude` and
            `longitude` or with `x` and `y`.
        nearest: with coordinates, to how many others each unit is linked; 3 by default.
        metrics: further outcome columns, for `analyze`. A `Metric` stands for its columns, of which one may be the
            outcome.
        covariates: columns whose values for a period are known before its assignment.
        missing: what to do about gaps: `"error"`, `"zero"` or `"drop-units"`.
        exclude: units or periods to leave out; `""` for rows without either, however many.
        since, until: the first and the last period to keep.
        exact_names: take names as written: keep apart those that differ by case or spacing, and keep one like `NULL`.
        period_format: what periods written as numbers are: `"week"` or `"month"` of a year, a `"spreadsheet"`'s
            days, `"unix"` time, or just a `"number"`.
        skip_absent_periods: treat the periods in the file as consecutive, such as weekdays only.
        decimal, date_order: settle ambiguous numbers and dates: `"."` or `","`; `"dmy"`, `"mdy"` or `"ymd"`.
        encoding, delimiter, sheet: a text's encoding and what separates its columns; a workbook's sheet.
        period_length: read the rows as events and group them into periods such as `"2h"`, `"1D"`, `"1W"` or `"1M"`.
        period_start: when a period begins, such as `"04:00"` or `"2025-03-05 04:00"`. By default the periods follow the
            table of `assignments`, or else begin at midnight.
        wall_clock: periods shorter than a day keep their local times when the clocks change, and not their length. By
            default they do so with `skip_absent_periods`, or where the `assignments` do.
        week_start: the day that weeks begin on; Monday by default.
        aggregate: `"sum"`, `"mean"` or `"count"` of the events.
        cap: the most that a row's outcome counts for, before rows are added up. It is a value, or a quantile such as
            `"99%"` of the rows before any treatment.
        timezone: whose clock the periods follow, such as `"Europe/Paris"`.
        washover: leave out the events at the start of every period, such as `"15min"`.

    Example:
        >>> import io
        >>> file = io.StringIO("geo,day,sales\\nnorth,1,10\\nnorth,2,12\\nsouth,1,20\\nsouth,2,21")
        >>> srsb.read_panel(file, unit="geo", period="day", outcome="sales").outcomes.tolist()
        [[10.0, 12.0], [20.0, 21.0]]
    """
    columns = {"unit": unit, "period": period, "outcome": outcome, "treatment": treatment, "covariates": covariates}
    given = {name: value for name, value in columns.items() if value is not None and len(value)} | options
    given["missing"] = missing
    if is_our_frame(source):
        panel = read_back(source, given)
    else:
        panel = read_table(source, ReadOptions.of(given))
    if given.get("neighbours") is not None:
        panel = with_neighbours(panel, ReadOptions.of(given))
    warn(panel.notes)
    return panel
