"""Run the docs' daily script against a PostgreSQL of its own on loopback, with late data, repeats and a ramp.

It needs PostgreSQL's programs, and as root the user postgres. With --stand-in, SQLite answers in the place of psql.
"""

import argparse
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import pandas as pd

import srsb_jax as srsb

GEOS, HISTORY = 30, 56
PAGE = Path(__file__).parents[2] / "docs" / "scheduler.md"
STAND_IN = f"""#!{sys.executable}
import csv, sqlite3, sys
with sqlite3.connect("warehouse.db") as connection:
    rows = connection.execute(sys.argv[-1])
    csv.writer(sys.stdout).writerows([[each[0] for each in rows.description or ()], *rows])
"""


@contextmanager
def postgres() -> Iterator[dict[str, str]]:
    """Gives the environment by which psql finds it."""
    programs = Path(shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"))).parent
    user = "postgres" if os.geteuid() == 0 else None
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:

        def call(program: str, *words: str) -> None:
            words = ("-D", f"{folder}/data", *words)
            subprocess.run([programs / program, *words], check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)

        if user:
            shutil.chown(folder, user)
        call("initdb", "--auth=trust", "--username=postgres")
        call("pg_ctl", "start", "--wait", "-l", f"{folder}/log", "-o", f"-h 127.0.0.1 -p {port} -k {folder}")
        try:
            yield {"PGHOST": "127.0.0.1", "PGPORT": str(port), "PGUSER": "postgres"}
        finally:
            call("pg_ctl", "stop", "--wait")


class Site:
    """The folder in which the script runs, with a clock and a warehouse of its own."""

    def __init__(self, folder: Path, database: dict[str, str] | None) -> None:
        (script,) = re.findall(r"^```sh\n(#!.*?)^```", PAGE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
        programs = {
            "daily.sh": script,
            "date": '#!/bin/sh\necho "$TODAY"',
            "apply-treatment": '#!/bin/sh\ncp "$1" applied',
        }
        for name, text in (programs | ({} if database else {"psql": STAND_IN})).items():
            (folder / name).write_text(text)
            (folder / name).chmod(0o700)
        path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
        self.folder = folder
        self.environment = os.environ | (database or {}) | {"PATH": path}

    def call(self, *words: str, today: str = "") -> subprocess.CompletedProcess:
        environment = self.environment | {"TODAY": today}
        return subprocess.run(words, cwd=self.folder, env=environment, capture_output=True, text=True)

    def sql(self, statement: str) -> None:
        self.call("psql", "-c", statement).check_returncode()

    def load(self, rows: pd.DataFrame) -> None:
        values = ", ".join(f"('{row.geo}', '{row.date}', {row.sales})" for row in rows.itertuples())
        self.sql(f"INSERT INTO daily_sales VALUES {values}")

    def run(self, today: str, treated: int) -> pd.DataFrame:
        """What the script applied."""
        done = self.call("./daily.sh", today=today)
        require(done.returncode == 0, done.stderr)
        applied = pd.read_csv(self.folder / "applied")
        require(set(applied.date) == {today} and applied.treatment.sum() == treated, f"{today} was assigned wrongly")
        print(f"{today}: {treated} of {GEOS} treated", flush=True)
        return applied


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise SystemExit(f"FAILED: {fault}")


def play(site: Site) -> None:
    sales = srsb.populations.marketplace(GEOS, HISTORY + 3).to_frame().astype({"date": str})
    site.sql("CREATE TABLE daily_sales (geo text, date date, sales numeric)")
    site.load(sales[sales.date < "2025-03-03"])
    (site.folder / "shares.txt").write_text("0.9,0.1\n")
    site.run("2025-03-03", treated=3)

    first_day = sales[sales.date == "2025-03-03"]
    site.load(first_day[:20])
    late = site.call("./daily.sh", today="2025-03-04")
    require(late.returncode == 2 and "cannot be assigned yet" in late.stderr, "late data were not waited for")
    require(not (site.folder / "assignment-2025-03-04.csv").exists(), "a period was assigned without its data")
    print("2025-03-04: waits for late data")
    site.load(first_day[20:])
    (site.folder / "shares.txt").write_text("0.5,0.5\n")
    require(site.run("2025-03-04", treated=15).equals(site.run("2025-03-04", treated=15)), "a repeat drew anew")

    site.load(sales[sales.date > "2025-03-03"])
    site.run("2025-03-06", treated=15)
    experiment = srsb.Experiment(site.folder / "experiment.srsb")
    require(
        [row["skipped"] for row in experiment.status().balance] == [False, False, True, False], "no day was skipped"
    )
    require(experiment.design.schedule == ((0, (0.9, 0.1)), (1, (0.5, 0.5))), "the ramp is not the one asked for")
    require(experiment.verify().ok, "the record does not verify")
    print("The daily script held.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stand-in", action="store_true")
    with nullcontext() if parser.parse_args().stand_in else postgres() as found, tempfile.TemporaryDirectory() as place:
        play(Site(Path(place), found))
