"""The command that plans an experiment."""

import math
import shlex
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import srsb_jax as srsb
from srsb_jax.cli import options as o
from srsb_jax.cli.options import Balancing, Deciding, Drawing, Outputs, Reading, option
from srsb_jax.cli.output import Extras, say, show, tell
from srsb_jax.design.describing import describe
from srsb_jax.errors import InputError, warn

if TYPE_CHECKING:
    from srsb_jax.planning.results import Plan

from srsb_jax.cli.example import history_in


def plan(
    reading: Reading,
    balancing: Balancing,
    deciding: Deciding,
    drawing: Drawing,
    outputs: Outputs,
    file: o.Table = None,
    periods: Annotated[str, option("Durations to try, like 14,28; auto finds the shortest that is enough.")] = "auto",
    effect: Annotated[str, option("The effect to detect, like 0.1 or 2%.")] = "2%",
    designs: Annotated[
        str | None, option("Designs to compare, with commas between; auto unless an option says what to balance.")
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
        balancing.check_automatic()
    automatic = designs in (None, "auto") and not balancing.beyond_base()
    extras = Extras(outputs, file)
    chosen = balancing.designs("srsb" if automatic else designs or "complete,srsb,blocked-srsb")
    if periods != "auto" and not all(part.strip().isdecimal() for part in periods.split(",")):
        raise InputError(f"--periods {periods!r} cannot be read. Give whole numbers, like 14,28, or leave it out.")
    rule = deciding.rule()
    panel = history_in(file, reading, rule.guardrails)
    plan_with = partial(
        srsb.plan,
        panel,
        periods="auto" if periods == "auto" else [int(part) for part in periods.split(",")],
        effect=effect,
        designs="auto" if automatic else chosen,
        decay=decay,
        **balancing.base(),
        delay=balancing.delay or 0,
        carryover=carryover,
        spillover=spillover,
        level=level,
        power=power,
        replications=replications,
        warmup=warmup,
        **vars(drawing),
        **rule._asdict(),
    )
    result = _adjusted_if_better(plan_with) if automatic and not adjust else plan_with(adjust=adjust)
    if file:
        unit, period, outcome = panel.columns[:3]
        reading = replace(reading, unit=[unit], period=period, outcome=outcome)
    command = _start_command(result, file, reading, Balancing.of(result.design) if automatic else balancing, deciding)
    extras.write(result, panel.notes, **({"command": command} if result.reaches_power else {}))
    # Who names the durations gets the closest of them in the JSON, beside `reaches_power`.
    show(result, outputs.as_json, start_command=command if result.reaches_power or periods != "auto" else None)
    if result.reaches_power and not outputs.as_json:
        say(f"\n{describe(result.design)}\n\nTo start it:\n{command}")


def _adjusted_if_better(plan_with: Callable[..., "Plan"]) -> "Plan":
    """Where the rival beats every design, they all get its regression adjustment."""
    with warnings.catch_warnings(action="ignore", category=srsb.SrsbWarning):
        result = plan_with(adjust=False)
        if result.better_rival:
            adjusted = plan_with(adjust=True)
            if _error_of_a_period(adjusted) < _error_of_a_period(result):
                tell("Note: Regression adjustment does better than balancing alone here, so the plan uses --adjust.")
                result = adjusted
    warn(result.warnings)
    return result


def _error_of_a_period(result: "Plan") -> float:
    """The detectable effect, in a form that compares between durations."""
    row = result.recommended
    return float(row["mde"] * math.sqrt(row["periods"]))


def _start_command(result: "Plan", file: Path | None, *groups: o.Group) -> str:
    """The one that starts the recommended experiment."""
    words = ["--history", str(file or "HISTORY.csv"), "--periods", str(result.recommended["periods"])]
    words += ["--design", result.design.name, "--carryover", str(result.carryover)]
    if result.adjust:
        words.append("--adjust")
    if result.spillover:
        words.append("--spillover")
    words += [word for group in groups for word in group.flags()]
    if isinstance(result.design.balance, srsb.LearnedScore):
        words += ["--learned-score", "--score-steps", "0"]
    return f"srsb start experiment.srsb {shlex.join(words)}"
