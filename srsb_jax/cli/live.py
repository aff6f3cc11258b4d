"""Commands that run an experiment."""

from pathlib import Path
from typing import Annotated

import typer

import srsb_jax as srsb
from srsb_jax.aliases import Json
from srsb_jax.cli import options as o
from srsb_jax.cli.options import Balancing, Deciding, Reading, option
from srsb_jax.cli.output import check_output, failure, print_data, say, show, tell, to_json
from srsb_jax.design.spec import ALL_NAMES
from srsb_jax.live.results import Status
from srsb_jax.output.files import write_whole
from srsb_jax.output.spreadsheets import to_csv

_TABLE_KINDS = (".csv", ".json", ".parquet")
Out = Annotated[Path | None, option("Write to this .csv, .json or .parquet file instead.")]


def start(
    path: o.ExperimentPath,
    history: Annotated[Path, option("A table of outcomes from before the experiment.")],
    periods: Annotated[int, option("How many periods it runs.")],
    reading: Reading,
    balancing: Balancing,
    deciding: Deciding,
    design: Annotated[str, option(f"One of {', '.join(ALL_NAMES)}.")] = "blocked-srsb",
    carryover: o.Carryover = 0,
    adjust: o.Adjust = False,
    spillover: o.Spillover = False,
    begin: Annotated[str | None, option("The first period; by default the one after the history.")] = None,
    metrics: o.Metrics = None,
    learned_score: o.Learned = False,
    score_steps: Annotated[int, option("Of the learned score's training; with 0 it stays linear.")] = 300,
    seed: Annotated[int | None, option("From the operating system unless given.")] = None,
    exist_ok: Annotated[bool, option("Do nothing if it exists with these very settings.", "--exist-ok")] = False,
    as_json: o.Json = False,
) -> None:
    """Create an experiment: its units, calendar, design, margins and seed."""
    from srsb_jax.live.history import read_history

    srsb.Design.named(design)
    rule = deciding.rule()
    source = read_history(history, reading.given(), rule, metrics or ())
    (chosen, *_) = balancing.designs(design, source if learned_score else None, steps=score_steps)
    units = len(source.units)
    if chosen.shares and chosen.within(units) != chosen:
        tell(f"With these shares, blocks need {chosen.least_units:,} units. The design is not blocked.")
        chosen = chosen.within(units)
    experiment = srsb.Experiment.start(
        path,
        source,
        periods=periods,
        design=chosen,
        exist_ok=exist_ok,
        carryover=carryover,
        adjust=adjust,
        spillover=spillover,
        seed=seed,
        begin=begin,
        metrics=metrics or (),
        **reading.given() | rule._asdict(),
    )
    if isinstance(score := experiment.design.balance, srsb.LearnedScore):
        tell(score.summary())
    show(experiment.status(), as_json)


def assign(
    path: o.ExperimentPath,
    period: Annotated[
        str | None, option("The period to draw, or to print again; by default the one that is due.")
    ] = None,
    without_missing: Annotated[
        bool, option("Go on although some units have not reported.", "--without-missing")
    ] = False,
    out: Out = None,
    as_json: o.Json = False,
) -> None:
    """Print a period's assignment as CSV. It is stored first, and asking again gives the same one."""
    check_output(out, _TABLE_KINDS, path)
    result = srsb.Experiment(path).assign(period, without_missing=without_missing)
    if out or not as_json:
        _write_rows(result.rows(), out, False)
    if as_json:  # last, so that a failure is the only JSON
        show(result, as_json)
    tell(result.summary())


def observe(
    path: o.ExperimentPath,
    file: Annotated[Path, typer.Argument(help="One period, part of one, or a cumulative export.")],
    reading: Reading,
    revise: Annotated[bool, option("Accept values that differ from stored ones; both are kept.", "--revise")] = False,
    metrics: o.Metrics = None,
    ignore_unknown_units: Annotated[bool, option("Leave out rows of other units.", "--ignore-unknown-units")] = False,
    treatment: Annotated[str | None, option("The column of what was applied, if it has no usual name.")] = None,
    treated: Annotated[str | None, option("The treated arm's label in it, if it is not 1.")] = None,
    part: Annotated[bool, option("Add this to the period, which stays open.", "--part")] = False,
    part_name: Annotated[str | None, option("The same, with a name that tells equal parts apart.")] = None,
    final: Annotated[bool, option("Add this as the period's last part.", "--final")] = False,
    confirm_zeros: Annotated[bool, option("Count absent units as zero, however many.", "--confirm-zeros")] = False,
    as_json: o.Json = False,
) -> None:
    """Store outcomes and covariates: all of the file, or none of it."""
    options: Json = {"revise": revise, "metrics": metrics or (), "ignore_unknown_units": ignore_unknown_units}
    options |= {"part": part_name or part, "final": final, "confirm_zeros": confirm_zeros}
    receipt = srsb.Experiment(path).observe(file, treatment=treatment, treated=treated, **options, **reading.given())
    show(receipt, as_json, missing=receipt.missing, next_step=receipt.next_step)


def skip(
    path: o.ExperimentPath,
    period: Annotated[str | None, option("The period, assigned or not; by default the next unassigned one.")] = None,
    before: Annotated[str | None, option("Skip every unassigned period before this one, if there is any.")] = None,
    as_json: o.Json = False,
) -> None:
    """Record that a period did not run, and nobody was treated in it."""
    _show_briefly(srsb.Experiment(path).skip(period, before=before), as_json)


def stop(path: o.ExperimentPath, as_json: o.Json = False) -> None:
    """End the experiment after the periods that are assigned."""
    _show_briefly(srsb.Experiment(path).stop(), as_json)


def extend(
    path: o.ExperimentPath,
    periods: Annotated[int | None, option("How many to add.")] = None,
    to: Annotated[
        str | None, option("In place of that, the last period or their number. It is safe to repeat.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Add periods to the end."""
    _show_briefly(srsb.Experiment(path).extend(periods, to=to), as_json)


def change(
    path: o.ExperimentPath,
    reading: Reading,
    shares: Annotated[str | None, option("Each arm's new share, control first: 0.8,0.2. A 0 drops its arm.")] = None,
    units: Annotated[Path | None, option("A table with the recent outcomes of units that are to join.")] = None,
    as_json: o.Json = False,
) -> None:
    """Ramp up, drop an arm or add units, from the next draw on. It is safe to repeat."""
    parsed = None if shares is None else o.shares_in(shares)
    _show_briefly(srsb.Experiment(path).change(shares=parsed, units=units, **reading.given()), as_json)


def retire(
    path: o.ExperimentPath,
    unit: Annotated[str, typer.Argument(help="The unit's name.")],
    period: Annotated[str | None, option("Its first period out; by default the one after its last outcome.")] = None,
    as_json: o.Json = False,
) -> None:
    """Stop waiting for a unit that has closed for good, and leave it out from then on."""
    _show_briefly(srsb.Experiment(path).retire(unit, period), as_json)


def _show_briefly(state: Status, as_json: bool) -> None:
    if as_json:
        show(state, as_json)
    else:
        say(state.headline())


def status(path: o.ExperimentPath, as_json: o.Json = False) -> None:
    """Say what is due next, and how well each period was balanced."""
    show(srsb.Experiment(path).status(), as_json)


def verify(path: o.ExperimentPath, as_json: o.Json = False) -> None:
    """Recompute every period from the stored inputs. Exits with 1 if anything was edited."""
    result = srsb.Experiment(path).verify()
    show(result, as_json, **({} if result.ok else failure("check_failed", result.summary())))
    raise typer.Exit(0 if result.ok else 1)


def export(path: o.ExperimentPath, out: Out = None, as_json: o.Json = False) -> None:
    """Print the whole record as CSV."""
    check_output(out, _TABLE_KINDS, path)
    table = srsb.Experiment(path).export()
    _write_rows(table.astype(object).where(table.notna(), None).to_dict("records"), out, as_json)


def _write_rows(rows: list[Json], out: Path | None, as_json: bool) -> None:
    if out:
        kind = out.suffix.lower()
    else:
        kind = ".json" if as_json else ".csv"
    if kind == ".parquet":
        import pandas as pd

        content = pd.DataFrame(rows).to_parquet()
    else:
        content = (to_json(rows) if kind == ".json" else to_csv(list(rows[0]), (row.values() for row in rows))).encode()
    if out:
        write_whole(out, content)
        tell(f"Wrote {out}")
    else:
        print_data(content.decode())
