"""Kill the commands in the middle of their writes, race them, and fill the disk. Needs POSIX.

A write lasts milliseconds and a process seconds, so each kill is timed from the moment that SQLite's journal appears.
Every assignment that is ever printed or stored must be the one that an undisturbed twin of the experiment drew.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import srsb_jax as srsb

UNITS, HISTORY = 400, 2


# A command's words, and the same in Python.
Change = tuple[list[str], Callable[[srsb.Experiment], object]]


class Trial:
    def __init__(self, folder: Path, periods: int) -> None:
        self.market = srsb.populations.marketplace(UNITS, HISTORY + periods)
        self.folder, self.journal, self.observed = folder, folder / "trial.srsb-journal", 0
        self.experiment, self.twin = (
            srsb.Experiment.start(folder / name, self.market.window(0, HISTORY), periods=periods, seed=1)
            for name in ("trial.srsb", "twin.srsb")
        )
        self.labels = [str(label) for label in self.market.periods[HISTORY:]]
        self.units = list(self.market.units)
        self.acknowledged = {"assign": 0, "observe": 0}  # periods

    def due(self) -> str:
        return "assign" if self.experiment.status().assigned == self.observed else "observe"

    def report(self) -> Path:
        sales = np.resize(self.market.outcomes[:, HISTORY + self.observed], len(self.units))
        table = pd.DataFrame({"geo": self.units, "date": self.labels[self.observed], "sales": sales})
        table.to_csv(self.folder / "outcomes.csv", index=False)
        return self.folder / "outcomes.csv"

    def launch(self, command: str, largest_file: int | None = None, more: Sequence[str] = ()) -> subprocess.Popen:
        files = [self.experiment.path, *([self.folder / "outcomes.csv"] if command == "observe" else []), *more]
        words = [sys.executable, "-m", "srsb_jax", command, *files, "--json"]
        if largest_file is not None:
            words = ["sh", "-c", f'ulimit -f {largest_file // 512} && exec "$@"', "sh", *words]
        return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    def prepare(self) -> str:
        """Take the twin through the step that is due, and name that step."""
        command = self.due()
        if command == "assign":
            self.twin.assign(self.labels[self.observed])
        else:
            self.twin.observe(self.report())
        return command

    def finish(self, command: str, process: subprocess.Popen) -> str:
        """Whatever reached standard output, other than an error, is acknowledged. Returns standard error."""
        output, errors = process.communicate(timeout=600)
        if not output.endswith("\n") or "error" in (printed := json.loads(output)):
            return errors
        if command == "assign":
            expected = self.twin.assign(printed["period"]).treatment.tolist()
            require(printed["treatment"] == expected, "a second assignment was printed for a period")
            self.acknowledged[command] = max(self.acknowledged[command], self.labels.index(printed["period"]) + 1)
        elif command == "observe":
            self.acknowledged[command] = self.observed + 1
        return errors

    def inspect(self) -> int:
        """Open the file as the next command would, and return how many steps it holds."""
        status = self.experiment.status()
        reported = [row["reported"] / row["units"] for row in status.balance]
        require(set(reported) <= {0, 1}, "an observation was half written")
        self.observed = reported.count(1)
        require(status.assigned >= self.acknowledged["assign"], "an acknowledged assignment was lost")
        require(self.observed >= self.acknowledged["observe"], "acknowledged outcomes were lost")
        return status.assigned + self.observed

    def kill(self, delay: float | None) -> tuple[str, float]:
        """Returns what the kill left behind, and for how long the journal was seen."""
        before, command = self.inspect(), self.prepare()
        seconds = self.interrupt(command, delay)[1]
        return f"{command} {'committed' if self.inspect() > before else 'undone'}", seconds

    def interrupt(self, command: str, delay: float | None, more: Sequence[str] = ()) -> tuple[bool, float]:
        """Returns whether the command ended by itself, and for how long the journal was seen."""
        self.journal.unlink(missing_ok=True)  # one that is left after `inspect` was never hot
        process = self.launch(command, more=more)
        while not self.journal.exists() and process.poll() is None:
            time.sleep(0)
        began = time.perf_counter()
        while self.journal.exists() if delay is None else time.perf_counter() < began + delay:
            time.sleep(0)
        seconds = time.perf_counter() - began
        if delay is not None:
            process.kill()
        errors = self.finish(command, process)
        require(process.returncode in (0, -signal.SIGKILL), errors)
        return process.returncode == 0, seconds

    def change(self, change: Change, delay: float) -> str:
        """After a kill, the experiment stands where it stood or where its twin does. If it was undone, it is redone."""
        ((command, *more), in_python), before = change, _state(self.experiment)
        in_python(self.twin)
        acknowledged = self.interrupt(command, delay, more)[0]
        if undone := _state(self.experiment) != _state(self.twin):
            require(not acknowledged and _state(self.experiment) == before, f"{command} was lost or half written")
            in_python(self.experiment)
        return f"{command} {'undone' if undone else 'committed'}"

    def changes(self, unit: int) -> Iterator[Change]:
        """One of each, from a period that is observed to the next."""
        label = self.labels[self.observed]
        yield ["retire", self.market.units[unit]], lambda each: each.retire(self.market.units[unit])
        yield ["stop"], lambda each: each.stop()
        yield ["extend", "--periods", str(len(self.labels))], lambda each: each.extend(len(self.labels))
        shares = [(0.75, 0.25), (0.5, 0.5)][unit % 2]
        newcomer = self.folder / "newcomer.csv"
        self.units.append(f"newcomer-{unit}")
        pd.DataFrame(
            {"geo": self.units[-1:], "date": self.market.periods[HISTORY + self.observed - 1], "sales": 900}
        ).to_csv(newcomer, index=False)
        words = ["change", "--shares", ",".join(map(str, shares)), "--units", str(newcomer)]
        yield words, lambda each: each.change(shares=shares, units=newcomer)
        yield ["skip", "--period", label], lambda each: each.skip(label)
        for flag in ("part", "final"):
            table = pd.read_csv(self.report())
            table.assign(sales=table.sales / (4 if flag == "part" else 2)).to_csv(
                self.folder / "outcomes.csv", index=False
            )
            yield (
                ["observe", f"--{flag}"],
                partial(srsb.Experiment.observe, source=self.folder / "outcomes.csv", **{flag: True}),
            )

    def race(self) -> None:
        """Three copies of the step that is due, and during `observe` an `assign` that may come before or after it."""
        command = self.prepare()
        commands = [command] * 3
        if command == "observe":
            self.twin.assign()
            commands.append("assign")
        for each, process in [(each, self.launch(each)) for each in commands]:
            errors = self.finish(each, process)
            require(process.returncode == 0, errors)
        self.inspect()

    def starve(self, room: int, disk: Path | None) -> bool:
        """Run the step that is due with `room` bytes left to write. Returns whether it failed."""
        before, command, ballast = self.inspect(), self.prepare(), self.folder / "ballast"
        if disk:
            space = os.statvfs(disk)
            ballast.write_bytes(bytes(max(0, space.f_bavail * space.f_frsize - room)))
        process = self.launch(command, None if disk else room)
        errors = self.finish(command, process)
        ballast.unlink(missing_ok=True)
        failed = process.returncode != 0
        require(not failed or ("free space" in errors and "Traceback" not in errors), errors)
        require(self.inspect() == before + (not failed), "a failed command changed the file")
        return failed

    def compare(self) -> None:
        columns = ["geo", "date", "treatment", "sales"]
        rows = len(self.units) * (HISTORY + self.observed)
        ours, twins = (each.export()[columns][:rows] for each in (self.experiment, self.twin))
        require(ours.equals(twins), "the record differs from the undisturbed one")
        require(self.experiment.verify().ok, "the record does not verify")


def _state(experiment: srsb.Experiment) -> tuple[dict, float]:
    return experiment.status().to_dict(), experiment.export().sales.sum()


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise SystemExit(f"FAILED: {fault}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--disk", type=Path, help="a small file system to really fill, in place of a file size limit")
    arguments = parser.parse_args()
    if arguments.disk and (space := os.statvfs(arguments.disk)).f_blocks * space.f_frsize > 2**28:
        parser.error("--disk must be a file system of its own, of at most 256 MiB")
    moments, rounds = random.Random(0), 1 + arguments.kills // 50

    with tempfile.TemporaryDirectory(dir=arguments.disk) as folder:
        trial = Trial(Path(folder), arguments.kills + 10 * rounds + 2)
        spans = {trial.due(): trial.kill(None)[1] for _ in range(2)}
        # From the first byte of the journal until well after the commit.
        kills = Counter(trial.kill(moments.uniform(0, 2 * spans[trial.due()]))[0] for _ in range(arguments.kills))
        print(f"{arguments.kills} kills: {dict(sorted(kills.items()))}")
        for _ in range(2 * rounds):
            trial.race()
        print(f"{2 * rounds} races")
        failures = 0
        for _ in range(2):  # one `assign` and one `observe`, with ever more room until it succeeds
            for room in [*np.geomspace(6000, 60_000, 3 * rounds - 2).astype(int).tolist(), 2**30]:
                if not trial.starve(room, arguments.disk):
                    break
                failures += 1
        require(failures > 0, "the disk never filled")
        print(f"{failures} writes refused for lack of space")
        changes: Counter[str] = Counter()
        for unit in range(rounds):
            while trial.due() != "assign" or trial.twin.status().assigned != trial.observed:
                trial.kill(None)
            changes.update(trial.change(each, moments.uniform(0, spans["assign"])) for each in trial.changes(unit))
            trial.inspect()
        print(f"{changes.total()} kills of other changes: {dict(sorted(changes.items()))}")
        trial.compare()
    print("Nothing was lost.")


if __name__ == "__main__":
    main()
