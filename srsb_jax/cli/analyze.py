"""The command that analyzes an experiment or a table."""

from pathlib import Path
from typing import Annotated, Any

import typer

import srsb_jax as srsb
from srsb_jax.aliases import Json
from srsb_jax.cli import options as o
from srsb_jax.cli.options import Balancing, Deciding, Drawing, Outputs, Reading, option
from srsb_jax.cli.output import Extras, say, show
from srsb_jax.design.spec import ALL_NAMES
from srsb_jax.errors import InputError


def analyze(
    source: Annotated[
        Path, typer.Argument(metavar="EXPERIMENT|FILE", help="An experiment, or a table with its treatment.")
    ],
    reading: Reading,
    balancing: Balancing,
    deciding: Deciding,
    drawing: Drawing,
    outputs: Outputs,
    treatment: Annotated[str | None, option("For a table: the column of assignments.")] = None,
    treated: Annotated[str | None, option("For a table: the treated arm's label, if it is not 1.")] = None,
    assignments: Annotated[Path | None, option("For a table: a second one, of unit, period and treatment.")] = None,
    balanced: Annotated[str | None, option("For a table: the column that was balanced, if not the outcome.")] = None,
    design: Annotated[str | None, option(f"For a table: the design that ran; one of {', '.join(ALL_NAMES)}.")] = None,
    warmup: Annotated[
        int | None, option("For a table: periods of history; by default those before any treatment.")
    ] = None,
    metrics: Annotated[
        list[str] | None,
        option(
            "A further metric; may be repeated. For an experiment, a single one takes the outcome's place.", "--metric"
        ),
    ] = None,
    horizon: Annotated[
        int | None, option("For a table: the planned periods. Before then, the sequential interval decides.")
    ] = None,
    sequential: Annotated[
        bool | None, option("Whether the sequential interval decides; by default unless the run kept to its plan.")
    ] = None,
    versus: Annotated[str | None, option("Also compare two arms: b,c is arm b less arm c.")] = None,
    method: o.Method = "wald",
    carryover: Annotated[
        int | None, option("For how many periods a treatment still acts; by default the experiment's own, or 0.")
    ] = None,
    adjust: Annotated[bool | None, option("Regression adjustment; by default the experiment's own, or none.")] = None,
    spillover: Annotated[
        bool | None,
        option("Estimate a launch in which neighbours affect each other; by default as the experiment plans."),
    ] = None,
    weights: o.Weights = "means",
    variance: o.VarianceKind = "cosine",
    block_size: Annotated[int, option("Periods in a block of the prediction-based variance.")] = 8,
    predictor: Annotated[str, option("Its predictor: paper, mean, last-block or zero.")] = "paper",
    level: o.Level = 0.95,
    draws: o.Draws = 999,
) -> None:
    """Estimate the effect, and say whether to ship."""
    extras = Extras(outputs, source)
    pair = [] if versus is None else [name.strip() for name in versus.split(",")]
    if versus is not None and len(pair) != 2:
        raise InputError(f"--versus {versus!r} cannot be read. Name two arms, like b,c.")
    notes: tuple[str, ...] = ()
    settings: Json = {"method": method, "weights": weights, "variance": variance, "block_size": block_size}
    settings |= {"predictor": predictor, "level": level, "draws": draws, **vars(drawing)}
    rule = deciding.rule()
    settings |= rule._asdict()
    planned = {"carryover": carryover, "adjust": adjust, "horizon": horizon, "sequential": sequential}
    planned["spillover"] = spillover
    settings |= {name: value for name, value in planned.items() if value is not None}
    columns = {"treatment": treatment, "treated": treated, "assignments": assignments, "balanced": balanced}
    columns = {name: value for name, value in columns.items() if value is not None}
    if _is_database(source):
        if columns or design or warmup is not None or reading.given() or balancing.given():
            raise InputError(
                "An experiment has its design, columns, segments and cap stored. Leave out the options that describe "
                "them; or analyze its export, with a column added."
            )
        single = metrics[0] if metrics and len(metrics) == 1 else None
        result = srsb.Experiment(source).analyze(metric=single, metrics=metrics or None, **settings)
    elif not (treatment or assignments) or not design:
        raise InputError(
            f"{source} is not an experiment's file. For a table, give --treatment COLUMN and --design NAME."
        )
    else:
        chosen = balancing.designs(design)
        if len(chosen) > 1:
            raise InputError("An experiment ran under one design. Give --design a single name.")
        if isinstance(chosen[0].arms, int):
            names = {}
        else:
            names = {"arms": chosen[0].arms}
        how_to_read: dict[str, Any] = columns | reading.given() | names
        panel = srsb.read_panel(source, metrics=[*(metrics or ()), *rule.guardrails], **how_to_read)
        result = srsb.analyze(panel.window(warmup or 0), chosen[0], **settings)
        notes = panel.notes
    compared = {"versus": result.versus(*pair)} if pair else {}
    if not outputs.as_json:
        show(result, False)
        for each in compared.values():
            say(f"\n{each}")
    extras.write(result, notes)
    if outputs.as_json:  # last, so that a failure is the only JSON
        show(result, True, **compared)


def _is_database(path: Path) -> bool:
    if path.is_dir() or path == Path("-"):
        return False
    if not path.is_file():
        raise InputError(f"There is no file at {path}. Check the path.")
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"
