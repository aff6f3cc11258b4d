"""This checkout's speed beside an earlier commit's, in one run. See docs/performance.md."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from measuring import peak_gib, race

ROOT = Path(__file__).parents[2]
Work = Callable[[int], Any]


def simulation(
    units: int, replications: int = 4096, name: str = "srsb", periods: int = 20, generated: bool = False, **options: Any
) -> Work:
    import srsb_jax as srsb

    population = srsb.populations.autoregressive(units, periods, history=options.get("lags", 1), generated=generated)
    design = srsb.Design.named(name, balance=srsb.Lags(outcomes=options.pop("lags", 1)), **options)
    return lambda seed: srsb.simulate(population, design, replications=replications, seed=seed)


def interval() -> Work:
    import srsb_jax as srsb

    population = srsb.populations.autoregressive(200, 20, history=1)
    one = srsb.simulate(population, "srsb", replications=1, keep_paths=True)
    panel = srsb.Panel(one.outcomes[0], one.assignments[0], population.covariates, population.history)
    return lambda seed: srsb.randomization_interval(panel, "srsb", seed=seed)


def swap(units: int) -> Work:
    import numpy as np

    import srsb_jax as srsb

    design = srsb.Design(acceptance=1e-4, sampler="swap")
    variables = np.random.default_rng(0).normal(size=(units, 8))
    return lambda seed: srsb.draw(design, variables, size=256, seed=seed)


CASES: dict[str, tuple[int, Callable[[], Work]]] = {
    **{f"{units}-units": (7, partial(simulation, units)) for units in (12, 50, 200, 1000)},
    "blocked": (7, partial(simulation, 200, name="blocked-srsb")),
    "complete": (7, partial(simulation, 200, name="complete")),
    "8-variables": (3, partial(simulation, 200, 1024, periods=10, lags=7, acceptance=0.001)),
    "interval": (5, interval),
    **{f"swap-{units}": (3, partial(swap, units)) for units in (200, 600, 1000)},
    "8229-units": (3, partial(simulation, 8229, 1024, periods=5)),
    "16390-blocked": (2, partial(simulation, 16_390, 512, "blocked-srsb", periods=5)),
    "131072-units": (3, partial(simulation, 2**17, 256, periods=5)),
    "million-units": (3, partial(simulation, 1_000_003, 64, periods=5)),
    "million-blocked": (1, partial(simulation, 1_000_003, 32, "blocked-srsb", periods=5)),
    "10-million": (2, partial(simulation, 10**7, 4, periods=5, generated=True)),
    "three-arms": (3, partial(simulation, 10**4, 256, periods=5, arms=3)),
    "unequal-shares": (2, partial(simulation, 10**4, 256, periods=5, shares=(0.8, 0.2))),
}
# The acceptances are designs here, which every release can run.
COLD_SWEEP = """
import srsb_jax as srsb
designs = {str(acceptance): srsb.Design(acceptance=acceptance) for acceptance in (0.1, 0.01, 0.001)}
srsb.sweep(srsb.populations.autoregressive, {"units": [50, 100, 200, 400], "periods": [5, 10, 20, 40]}, designs)
"""
COMMANDS = ("simulate", "plan", "plan-hourly", "assign")
SWEEP = "sweep"


def serve() -> None:
    """Run the case and seed on each line of standard input, and answer with the peak of memory."""
    prepared = cache(lambda name: CASES[name][1]())
    for name, seed in map(json.loads, sys.stdin):
        prepared(name)(seed)
        print(peak_gib(), flush=True)


def in_python(name: str, trees: dict[str, Path]) -> str:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command, peaks = [sys.executable, "-W", "ignore", __file__, "--serve"], {}
    workers = {side: subprocess.Popen(command, env=_within(tree), **pipes) for side, tree in trees.items()}

    def ask(side: str, seed: int) -> None:
        print(json.dumps([name, seed]), file=workers[side].stdin, flush=True)
        peaks[side] = float(workers[side].stdout.readline())

    then, now = race(CASES[name][0], **{side: partial(ask, side) for side in trees}).values()
    for worker in workers.values():
        worker.communicate()
    return f"{name:16}{_ratio(then, now)}  peak {peaks['then']:.2f} GiB then, {peaks['now']:.2f} now"


def as_command(name: str, trees: dict[str, Path], folder: Path) -> str:
    """Whole processes on the sales or the taxi panel: with an empty compile cache, and with the one that they leave."""
    table = [
        str(Path(os.environ["SRSB_DATA"]).resolve() / "salesandcost.csv"),
        "--outcome",
        "sales",
        "--missing",
        "zero",
    ]

    if name == "plan-hourly":
        table = [_taxi_table(folder)]

    def srsb(side: str, cached: str, *words: Any) -> None:
        environment = _within(trees[side]) | {"XDG_CACHE_HOME": str(folder / f"{name}-{side}-{cached}")}
        subprocess.run(
            [sys.executable, "-m", "srsb_jax", *map(str, words)],
            env=environment,
            cwd=folder,
            check=True,
            capture_output=True,
        )

    def run(side: str, cold: bool, turn: int) -> None:
        words = [folder / f"{side}-{cold}-{turn}.srsb"] if name == "assign" else table
        srsb(side, f"cold-{turn}" if cold else "warm", name.removesuffix("-hourly"), *words)

    lines = []
    for cold in (True, False):
        for side, turn in ((side, turn) for side in trees for turn in range(4) if name == "assign"):
            srsb(side, "start", "start", f"{side}-{cold}-{turn}.srsb", "--periods", 7, "--history", *table)
        then, now = race(3, **{side: partial(run, side, cold) for side in trees}).values()
        lines.append(f"{name + (' cold' if cold else ' warm'):16}{_ratio(then, now)}")
    return "\n".join(lines)


def _taxi_table(folder: Path) -> str:
    """With nominal dates."""
    import pandas as pd

    import srsb_jax as srsb

    table = srsb.taxi_panel().to_frame()
    table["hour"] = pd.Timestamp("2018-05-01") + pd.to_timedelta(table["hour"], "h")
    table.to_csv(folder / "taxi.csv", index=False)
    return str(folder / "taxi.csv")


def cold_sweep(trees: dict[str, Path], folder: Path) -> str:
    """A whole process, with nothing compiled."""

    def run(tree: Path, _: int) -> None:
        subprocess.run([sys.executable, "-W", "ignore", "-c", COLD_SWEEP], env=_within(tree), cwd=folder, check=True)

    then, now = race(1, **{side: partial(run, tree) for side, tree in trees.items()}).values()
    return f"{'sweep cold':16}{_ratio(then, now)}"


def _within(tree: Path) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(tree)}


def _ratio(then: float, now: float) -> str:
    return f"{then:8.3f} s then {now:8.3f} s now {then / now:6.2f} times as fast"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join([*CASES, *COMMANDS, SWEEP])}; all by default")
    arguments = parser.parse_args()
    chosen = arguments.cases or [*CASES, *COMMANDS, SWEEP]
    if unknown := set(chosen) - {*CASES, *COMMANDS, SWEEP}:
        parser.error(f"unknown case {unknown.pop()}")
    if set(chosen) & set(COMMANDS) and "SRSB_DATA" not in os.environ:
        parser.error("the commands are timed on salesandcost.csv: set SRSB_DATA to its folder")
    archive = subprocess.run(
        ["git", "archive", arguments.commit, "srsb_jax"], cwd=ROOT, check=True, stdout=subprocess.PIPE
    )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        trees = {"then": Path(folder) / "then", "now": ROOT}
        files.extractall(trees["then"], filter="data")
        for name in chosen:
            if name in CASES:
                print(in_python(name, trees), flush=True)
            elif name in COMMANDS:
                print(as_command(name, trees, Path(folder)), flush=True)
            else:
                print(cold_sweep(trees, Path(folder)), flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
