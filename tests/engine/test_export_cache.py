"""Traced and compiled programs on disk."""

import json
import os
import shutil
import stat

import pytest

from srsb_jax.engine import export_cache
from tests.helpers import ROOT, python


@pytest.mark.slow
def test_the_cache_is_private_and_damaged_entries_are_replaced(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    folder = tmp_path / "srsb-jax" / "compiled"

    def run():
        words = "-m", "srsb_jax", "simulate", "--designs", "srsb", "--replications", 20, "--json"
        done = python(*words, XDG_CACHE_HOME=str(tmp_path), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.2")
        assert "cache" not in done.stderr
        return json.loads(done.stdout)

    first = run()
    for prefix in ("srsb-", "jit_scan"):  # the traced programs, and JAX's compiled ones
        entries = [entry for entry in folder.iterdir() if entry.name.startswith(prefix)]
        assert entries
        for entry in entries:
            os.truncate(entry, 100)
        assert run() == first
        assert all(entry.stat().st_size > 100 for entry in entries)
    written = {entry: entry.stat().st_ino for entry in folder.iterdir()}
    assert run() == first
    assert {entry: entry.stat().st_ino for entry in folder.iterdir()} == written
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


# Prints the draws, and how many times the scan was traced.
DRAW = """
import sys
import numpy as np
import srsb_jax as srsb
from srsb_jax.engine import compiling

traces, run_paths = [], compiling.run_paths
compiling.run_paths = lambda *arguments: traces.append(1) or run_paths(*arguments)
exec(sys.argv[1])
design = srsb.Design(distance="euclidean")  # which calls LAPACK
print(srsb.draw(design, np.arange(40.0).reshape(20, 2) ** 2 % 17).assignment.tolist(), len(traces))
"""
UPGRADE = """
from pathlib import Path
source = Path(srsb.__file__).parent / "kernels" / "halves.py"
source.write_text(source.read_text().replace("flip_arms(found.words", "flip_arms(~found.words"))
"""


@pytest.mark.slow
def test_a_stored_program_is_loaded_and_never_serves_another_source(tmp_path):
    shutil.copytree(ROOT / "srsb_jax", tmp_path / "srsb_jax")

    def draw(cache, before=""):
        (tmp_path / cache).mkdir(0o700, exist_ok=True)
        done = python("-c", DRAW, before, cwd=tmp_path, JAX_COMPILATION_CACHE_DIR=str(tmp_path / cache))
        assignment, traces = done.stdout.rsplit(maxsplit=1)
        return json.loads(assignment), int(traces)

    old, traces = draw("first")
    assert (traces, draw("first")) == (1, (old, 0))
    assert draw("second", UPGRADE) == (old, 1)  # the process that was running goes on with what it imported
    mirrored = [1 - arm for arm in old]
    assert [draw("second"), draw("second"), draw("first")] == [(mirrored, 1), (mirrored, 0), (mirrored, 1)]


def test_the_entries_that_were_used_longest_ago_are_evicted(tmp_path, monkeypatch):
    monkeypatch.setattr(export_cache, "_MOST_BYTES", 25)
    for age, name in enumerate(["srsb-new", "srsb-older", "srsb-oldest", "jit_scan-of-jax"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    export_cache._evict(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"srsb-new", "srsb-older", "jit_scan-of-jax"}
