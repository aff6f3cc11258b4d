"""Commands that work on a table: simulate, plan and analyze."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import srsb_jax as srsb
from srsb_jax import validate
from srsb_jax.aliases import Json
from srsb_jax.cli import options as o
from srsb_jax.cli.loading import read_panel
from srsb_jax.cli.options import Balancing, Drawing, Outputs, Reading, option
from srsb_jax.cli.output import Extras, say, show, tell
from srsb_jax.design.describing import describe
from srsb_jax.design.spec import NAMES
from srsb_jax.errors import InputError, counted, warn
from srsb_jax.panel import Panel

if TYPE_CHECKING:
    from srsb_jax.planning.results import Plan

_ALL_DESIGNS = ",".join(NAMES)


def _history(file: Path | None, reading: Reading) -> Panel:
    if file is not None:
        return read_panel(file, reading.given())
    if reading.given():
        raise InputError(f"{reading.flags()[0]} describes a file, but none was given. Give the FILE too.")
    panel = srsb.populations.marketplace()
    geos, days = panel.outcomes.shape
    tell(f"No file given: using a built-in generated marketplace of {geos} geos and {days} days.")
    return panel


def _check_automatic(balancing: Balancing, learned_score: bool = False) -> None:
    if own := balancing.beyond_base() + ["learned_score"] * learned_score:
        raise InputError(
            f"auto chooses the design's options itself. Leave out --{own[0].replace('_', '-')}, or name the --designs."
        )


def _replayed(panel: Panel, warmup: int | None, periods: int | None, is_automatic: bool) -> tuple[int, int]:
    """The first period to replay and the one after the last. All before them is history."""
    available = len(panel.periods)
    if periods is None:
        default = available // 2 if is_automatic else 1
        return default if warmup is None else warmup, available
    validate.whole("--periods", periods, 1)
    start = max(1, available - periods) if warmup is None else warmup
    if start + periods > available:
        raise InputError(
            f"The data have {counted(available, 'period')}: too few for {start:,} of history and {periods:,} to "
            "replay. Lower --periods or --warmup, or use srsb plan, which can go beyond the data."
        )
    return start, start + periods


def simulate(
    reading: Reading,
    balancing: Balancing,
    drawing: Drawing,
    outputs: Outputs,
    file: o.Table = None,
    effect: Annotated[
        str | None, option("The effect to add, like 0.1 or 2%, or one for each arm; 0 by default, 2% without a file.")
    ] = None,
    designs: Annotated[
        str, option("Designs to compare, with commas between; or auto, to have them chosen from the history.")
    ] = _ALL_DESIGNS,
    periods: Annotated[
        int | None, option("Periods to replay: those after --warmup, or else the file's last. By default, all.")
    ] = None,
    replications: o.Replications = 2000,
    warmup: Annotated[
        int | None, option("Periods of history: 1, all before the last --periods, or for auto half of the file.")
    ] = None,
    carryover: o.Lasting = None,
    decay: o.Decay = None,
    adjust: o.Adjust = False,
    spillover: o.Spillover = False,
    spilled: Annotated[
        float, option("The share of a unit's gain that its neighbours get; -0.6 takes it from them.")
    ] = 0,
    weights: o.Weights = "means",
    variance: o.VarianceKind = "cosine",
    level: o.Level = 0.95,
    learned_score: o.Learned = False,
) -> None:
    """Replay many experiments on a panel under each design, and show which is the most precise."""
    extras = Extras(outputs, file)
    is_automatic = designs == "auto"
    if is_automatic:
        _check_automatic(balancing, learned_score)
    named = balancing.designs("srsb" if is_automatic else designs)
    panel = _history(file, reading)
    from srsb_jax.planning.choosing import choose_for  # after the reading, which loads JAX beside it
    from srsb_jax.planning.windows import without_idle_ends

    effect = effect or ("0" if file else "2%")
    panel, skipped = without_idle_ends(panel)
    warn(skipped)
    start, stop = _replayed(panel, warmup, periods, is_automatic)
    effects = effect.split(",") if len(named[0].arm_names) > 2 else [effect]
    population = srsb.Population.from_panel(
        panel.window(start, stop), effect=effects, carryover=carryover or 0, decay=decay, spillover=spilled
    )
    chosen: list[srsb.Design] | dict[str, srsb.Design] = named
    if is_automatic:
        if start < 2:
            raise InputError("auto chooses from the history, which needs 2 periods or more. Raise --warmup.")
        lasting = population.carryover if carryover is None else carryover
        chosen = choose_for(panel.window(0, start), srsb.Design(**balancing.base()), lasting, stop - start)
    elif learned_score:
        chosen = balancing.designs(designs, panel.window(0, max(1, start)), drawing.seed)
    analysis: Json = {
        "carryover": carryover,
        "adjust": adjust,
        "spillover": spillover,
        "weights": weights,
        "variance": variance,
        "level": level,
    }
    result = srsb.compare(population, chosen, replications=replications, **vars(drawing), **analysis)
    if not outputs.as_json:
        size = f"{result.units:,} units, {counted(result.periods, 'period')}"
        say(f"{size}, effect {effect}, {counted(replications, 'replication')}\n")
    show(result, outputs.as_json)
    if is_automatic and result.best and not outputs.as_json:
        say(f"\n{describe(result.runs[result.best].design)}")
    extras.write(result, (*panel.notes, *skipped), effect=effect)


def plan(
    reading: Reading,
    balancing: Balancing,
    drawing: Drawing,
    outputs: Outputs,
    file: o.Table = None,
    periods: Annotated[str, option("Durations to try, like 14,28; auto finds the shortest that is enough.")] = "auto",
    effect: Annotated[str, option("The effect to detect, like 0.1 or 2%.")] = "2%",
    designs: Annotated[
        str | None, option("Designs to compare, with commas between; auto unless design options are given.")
    ] = None,
    power: Annotated[float, option("The power to aim for.")] = 0.8,
    replications: o.Replications = 1000,
    warmup: o.Warmup = 1,
    carryover: o.Lasting = None,
    decay: o.Decay = None,
    adjust: o.Adjust = False,
    spillover: o.Spillover = False,
    level: o.Level = 0.95,
) -> None:
    """Find the design and duration for an experiment, and the effect it can detect."""
    if designs == "auto":
        _check_automatic(balancing)
    automatic = designs in (None, "auto") and not balancing.beyond_base()
    extras = Extras(outputs, file)
    chosen = balancing.designs("srsb" if automatic else designs or "complete,srsb,blocked-srsb")
    if periods != "auto" and not all(part.strip().isdecimal() for part in periods.split(",")):
        raise InputError(f"--periods {periods!r} cannot be read. Give whole numbers, like 14,28, or leave it out.")
    panel = _history(file, reading)
    result = srsb.plan(
        panel,
        periods="auto" if periods == "auto" else [int(part) for part in periods.split(",")],
        effect=effect,
        designs="auto" if automatic else chosen,
        decay=decay,
        **balancing.base(),
        carryover=carryover,
        adjust=adjust,
        spillover=spillover,
        level=level,
        power=power,
        replications=replications,
        warmup=warmup,
        **vars(drawing),
    )
    if file:
        reading = replace(reading, unit=panel.columns.unit, period=panel.columns.period, outcome=panel.columns.outcome)
    command = _start_command(result, file, reading, Balancing.of(result.design) if automatic else balancing)
    extras.write(result, panel.notes, **({"command": command} if result.reaches_power else {}))
    # Who names the durations gets the closest of them in the JSON, beside `reaches_power`.
    show(result, outputs.as_json, start_command=command if result.reaches_power or periods != "auto" else None)
    if result.reaches_power and not outputs.as_json:
        say(f"\n{describe(result.design)}\n\nTo start it:\n{command}")


def _start_command(result: "Plan", file: Path | None, reading: Reading, balancing: Balancing) -> str:
    """The one that starts the recommended experiment."""
    words = ["--history", str(file or "HISTORY.csv"), "--periods", str(result.recommended["periods"])]
    words += ["--design", result.design.name, "--carryover", str(result.carryover)]
    if result.adjust:
        words.append("--adjust")
    if result.spillover:
        words.append("--spillover")
    words += [*reading.flags(), *balancing.flags()]
    if isinstance(result.design.balance, srsb.LearnedScore):
        words += ["--learned-score", "--score-steps", "0"]
    return f"srsb start experiment.srsb {shlex.join(words)}"


def analyze(
    source: Annotated[
        Path, typer.Argument(metavar="EXPERIMENT|FILE", help="An experiment, or a table with its treatment.")
    ],
    reading: Reading,
    balancing: Balancing,
    drawing: Drawing,
    outputs: Outputs,
    treatment: Annotated[str | None, option("For a table: the column of assignments.")] = None,
    treated: Annotated[str | None, option("For a table: the treated arm's label, if it is not 1.")] = None,
    assignments: Annotated[Path | None, option("For a table: a second one, of unit, period and treatment.")] = None,
    balanced: Annotated[str | None, option("For a table: the column that was balanced, if not the outcome.")] = None,
    design: Annotated[str | None, option(f"For a table: the design that ran; one of {', '.join(NAMES)}.")] = None,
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
    method: Annotated[str, option("wald, or the exact test: randomization.")] = "wald",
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
    draws: Annotated[int, option("Paths that the randomization test replays.")] = 999,
) -> None:
    """Estimate the effect, with its interval and p-value."""
    extras = Extras(outputs, source)
    notes: tuple[str, ...] = ()
    settings: Json = {"method": method, "weights": weights, "variance": variance, "block_size": block_size}
    settings |= {"predictor": predictor, "level": level, "draws": draws, **vars(drawing)}
    planned = {"carryover": carryover, "adjust": adjust, "horizon": horizon, "sequential": sequential}
    planned["spillover"] = spillover
    settings |= {name: value for name, value in planned.items() if value is not None}
    columns = {"treatment": treatment, "treated": treated, "assignments": assignments, "balanced": balanced}
    columns = {name: value for name, value in columns.items() if value is not None}
    if _is_database(source):
        if columns or design or warmup is not None or reading.given() or balancing.given():
            raise InputError(
                "An experiment has its design and columns stored. Leave out the options that describe them."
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
        panel = read_panel(source, columns | reading.given() | names | {"metrics": metrics or ()})
        result = srsb.analyze(panel.window(warmup or 0), chosen[0], **settings)
        notes = panel.notes
    show(result, outputs.as_json)
    extras.write(result, notes)


def _is_database(path: Path) -> bool:
    if not path.is_file():
        raise InputError(f"There is no file at {path}. Check the path.")
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"
