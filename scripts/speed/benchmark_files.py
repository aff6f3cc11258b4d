"""The speed of reading events and of a live `assign`. See docs/performance.md."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from measuring import apart, peak_gib, race, run_parts
from pyarrow import csv

import srsb_jax as srsb


def _write_events(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    columns = {
        "geo": pa.array([f"geo-{unit}" for unit in range(200)]).take(random.integers(200, size=rows)),
        "time": np.datetime64("2025-01-06T00:00:00") + random.integers(56 * 86400, size=rows),
        "sales": random.lognormal(3, 1, rows).round(2),
    }
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))


def _read_events(path: Path) -> None:
    srsb.read_panel(path, unit="geo", period="time", outcome="sales", period_length="1D")


def _added_memory(path: Path) -> float:
    srsb.read_panel  # noqa: B018 - loads the reader's libraries, which are not to be counted
    before = peak_gib()
    _read_events(path)
    return peak_gib() - before


def _against_pandas(path: Path) -> list[float]:
    timings = race(3, ours=lambda _: _read_events(path), pandas=lambda _: pd.read_csv(path))
    return list(timings.values())


def reading() -> None:
    """timestamped rows of CSV to 200 units by 56 days"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events.csv"
        for rows in (10**6, 10**7):
            apart(_write_events, path, rows)
            ours, pandas = apart(_against_pandas, path)
            print(
                f"{rows:>10,} rows: {ours:.2f} s, {ours / pandas:.2f} times pandas.read_csv; "
                f"{apart(_added_memory, path):.2f} GiB added"
            )


def _run_until(folder: Path, stops: tuple[int, ...]) -> None:
    """Leave a copy of one experiment just before each of these periods, counted from 1."""
    market = srsb.populations.marketplace(1000, 2 + max(stops))
    experiment = srsb.Experiment.start(folder / "running", market.window(0, 2), periods=max(stops), seed=0)
    for period in range(1, max(stops) + 1):
        if period in stops:
            shutil.copy(experiment.path, folder / str(period))
        experiment.observe(experiment.assign().to_frame().assign(sales=market.outcomes[:, 1 + period]))


def live() -> None:
    """`srsb assign` as a whole process, on 1,000 units"""

    def assign(before: Path, _: int) -> None:
        path = shutil.copy(before, before.with_name("copy"))
        done = subprocess.run([sys.executable, "-m", "srsb_jax", "assign", path], capture_output=True, check=True)
        assert b"is now assigned" in done.stderr

    with tempfile.TemporaryDirectory() as name:
        apart(_run_until, Path(name), (5, 500))
        early, late = race(5, **{stop: partial(assign, Path(name) / stop) for stop in ("5", "500")}).values()
    print(f"period 5: {early:.1f} s; period 500: {late / early:.2f} times that")


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (reading, live)})
