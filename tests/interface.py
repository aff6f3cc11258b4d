"""Describe the public interface of whichever srsb-jax is imported, as flat entries of JSON.

To record a release, run this file with that release first on the path:

    git archive COMMIT srsb_jax | tar -x -C FOLDER
    PYTHONPATH=FOLDER python tests/interface.py > tests/fixtures/interface-COMMIT.json
"""

import dataclasses
import inspect
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import typer
from typer.testing import CliRunner

import srsb_jax as srsb
from srsb_jax.cli.app import app
from srsb_jax.reading.options import ReadOptions

REQUIRED = "(required)"
UNITS, HISTORY, PERIODS = 12, 16, 4


def default_of(value):
    if value is inspect.Parameter.empty:
        return REQUIRED
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def arguments(name, function):
    """Each argument's default, and its place if it can be given by position."""
    entries = {}
    for place, each in enumerate(p for p in inspect.signature(function).parameters.values() if p.name != "self"):
        if each.kind == each.VAR_KEYWORD:
            entries[f"{name}(**)"] = True
        elif each.kind != each.VAR_POSITIONAL:
            entries[f"{name}({each.name}=)"] = default_of(each.default)
            if each.kind != each.KEYWORD_ONLY:
                entries[f"{name}({each.name}=) place"] = place
    return entries


def members(name, owner):
    """The attributes of a class or an object, and the arguments of its methods. Python's own are left out."""
    kind = owner if inspect.isclass(owner) else type(owner)
    builtin = {each for base in kind.__mro__ if base.__module__ == "builtins" for each in dir(base)}
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    entries = {}
    for member in {*dir(owner), *fields} - builtin:
        if not member.startswith("_") and not member.isupper():
            entries[f"{name}.{member}"] = True
            if inspect.isroutine(method := getattr(kind, member, None)):
                entries |= arguments(f"{name}.{member}", method)
    return entries


def names():
    entries = arguments("read_panel", ReadOptions)
    for prefix, module in (("", srsb), ("populations.", srsb.populations)):
        for name in module.__all__:
            entries[prefix + name], value = True, getattr(module, name)
            if inspect.isclass(value):
                entries |= members(prefix + name, value)
            if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
                entries |= arguments(prefix + name, value)
    return entries


def flags():
    root = typer.main.get_command(app)
    entries = {}
    for name, command in {"": root, **root.commands}.items():
        positional = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            spellings = (
                [f"argument {positional.index(each)}"] if each in positional else each.opts + each.secondary_opts
            )
            for spelling in spellings:
                entries[f"srsb {name} {spelling}"] = REQUIRED if each.required else default_of(each.default)
                entries[f"srsb {name} {spelling} takes"] = (
                    "nothing" if getattr(each, "is_flag", False) else "several" if each.multiple else "one"
                )
    return entries


def keys(name, value):
    """The paths of all keys in a value of JSON. The keys of `largest_units` are the user's own."""
    if isinstance(value, list):
        return {path: True for item in value for path in keys(f"{name}[]", item)}
    if isinstance(value, dict) and not name.endswith("largest_units"):
        return {path: True for key, item in value.items() for path in (f"{name}/{key}", *keys(f"{name}/{key}", item))}
    return {}


def described(name, result):
    if isinstance(result, pd.DataFrame):
        return {f"{name} column {column}": True for column in result.columns}
    entries = members(f"result of {name}", result) | keys(f"{name} to_dict", result.to_dict())
    return entries | described(f"{name} to_frame", result.to_frame())


def results():
    """What the functions return. Features that the first release lacks are tried only where they exist."""
    market = srsb.populations.marketplace(UNITS, HISTORY)
    population = srsb.Population.from_panel(market.window(HISTORY - PERIODS), effect="5%")
    run = srsb.simulate(population, "complete", replications=8, keep_paths=True)
    panel = srsb.Panel(run.outcomes[0], run.assignments[0])
    found = {
        "simulate": run,
        "draw": srsb.draw("complete", market.outcomes[:, 0]),
        "compare": srsb.compare(population, ["complete"], replications=8),
        "sweep": srsb.sweep(lambda rho: population, {"rho": [0]}, ["complete"], replications=8),
        "analyze": srsb.analyze(panel, "complete"),
        "randomization_test": srsb.randomization_test(panel, "complete", draws=39),
        "randomization_interval": srsb.randomization_interval(panel, "complete", draws=39),
        "plan": srsb.plan(market, periods=[PERIODS], designs=["complete"], replications=16),
    }
    if hasattr(srsb.Design(), "arms"):
        design = srsb.Design(arms=3, acceptance=1)
        parts = {"strata": [0, 1] * (UNITS // 2), "denominators": np.ones_like(market.outcomes)}
        population = srsb.Population.from_panel(srsb.Panel(market.outcomes, **parts).window(HISTORY - PERIODS))
        found["compare arms"] = srsb.compare(population, [design], replications=8, keep_paths=True)
        found["simulate arms"] = run = found["compare arms"].baseline
        panel = dataclasses.replace(population.panel(run.assignments[0]), metrics={"more": run.outcomes[1]})
        found["analyze arms"] = srsb.analyze(panel, design, draws=9)
    entries = keys("Design to_dict", srsb.Design().to_dict())
    entries |= keys("LearnedScore to_dict", srsb.learn_score(market, lags=2, steps=0).to_dict())
    return entries | {key: value for name, result in found.items() for key, value in described(name, result).items()}


def commands(folder):
    """The keys that each command prints with --json, and what an `Experiment`'s methods return."""
    market = srsb.populations.marketplace(UNITS, HISTORY + 2)
    index = pd.MultiIndex.from_product([market.units, market.periods], names=["geo", "date"])
    table = pd.DataFrame({"sales": market.outcomes.ravel()}, index).reset_index()
    table.to_csv(file := folder / "sales.csv", index=False)
    path, days, few = folder / "e.srsb", market.periods[HISTORY - 1 :], ["--designs", "complete", "--replications", 16]
    lines = [
        ["simulate", file, "--until", days[0], "--warmup", HISTORY - PERIODS, *few],
        ["plan", file, "--periods", PERIODS, *few],
        ["start", path, "--history", file, "--until", days[0], "--periods", 5, "--design", "complete", "--seed", 0],
        *(line for day in days[1:] for line in (["assign", path], ["observe", path, file, "--until", day])),
        *([name, path] for name in ("status", "verify", "export", "analyze", "skip", "stop")),
        ["extend", path, "--periods", 1],
        ["retire", path, market.units[0]],
        ["reproduce", "trajectories", "--quick", "--out", folder / "paper"],
    ]
    if "until" not in inspect.signature(ReadOptions).parameters:
        for day in days:
            table[table.date <= day].to_csv(folder / f"{day}.csv", index=False)
        lines = [_without_until(line, file) for line in lines]
    entries = {}
    for line in lines:
        if line[0] in typer.main.get_command(app).commands:
            done = CliRunner().invoke(app, [*map(str, line), "--json"], catch_exceptions=False)
            assert done.exit_code == 0, done.stderr
            entries |= keys(f"srsb {line[0]} --json", json.loads(done.stdout))
    experiment = srsb.Experiment(path)
    found = {name: getattr(experiment, name)() for name in ("status", "verify", "export")}
    found |= {"assign": experiment.assign(days[1]), "observe": experiment.observe(table)}
    return entries | {key: value for name, each in found.items() for key, value in described(name, each).items()}


def _without_until(line, file):
    """The same command on a file that ends on that day."""
    if "--until" not in line:
        return line
    place = line.index("--until")
    return [
        file.with_name(f"{line[place + 1]}.csv") if word == file else word for word in line[:place] + line[place + 2 :]
    ]


def outputs():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        return results() | commands(Path(folder))


if __name__ == "__main__":
    print(json.dumps({"declared": names() | flags(), "returned": outputs()}, indent=0, sort_keys=True))
