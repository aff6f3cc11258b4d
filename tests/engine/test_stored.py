"""Compiled programs on disk."""

import json
import os
import shutil
import stat

import pytest

from tests.helpers import ROOT, python


@pytest.mark.slow
def test_the_cache_is_private_and_damaged_entries_are_replaced(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    folder = tmp_path / "srsb-jax" / "compiled"

    def run(*options):
        words = "-m", "srsb_jax", "simulate", "--designs", "srsb", "--replications", 20, "--json", *options
        done = python(*words, XDG_CACHE_HOME=str(tmp_path), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.2")
        assert "cache" not in done.stderr
        return json.loads(done.stdout)

    # A learned score is the user's own function, and goes to JAX's cache in place of ours.
    for options, prefix in (((), "srsb-"), (("--learned-score", "--warmup", 14), "jit_scan")):
        first = run(*options)
        entries = [entry for entry in folder.iterdir() if entry.name.startswith(prefix)]
        assert entries
        for entry in entries:
            os.truncate(entry, 100)
        assert run(*options) == first
        written = [entry.stat() for entry in entries]
        assert all(status.st_size > 100 for status in written)
        assert run(*options) == first
        assert [entry.stat().st_mtime_ns for entry in entries] == [status.st_mtime_ns for status in written]
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


# Prints the draws, and how many times the step was traced.
DRAW = """
import sys
import numpy as np
import srsb_jax as srsb
from srsb_jax.engine import single

traces, step = [], single.step
single.step = lambda *arguments: traces.append(1) or step(*arguments)
exec(sys.argv[1])
design = srsb.Design(distance="euclidean")  # which calls LAPACK
print(srsb.draw(design, np.arange(40.0).reshape(20, 2) ** 2 % 17).assignment.tolist(), len(traces))
"""
UPGRADE = """
from pathlib import Path
source = Path(srsb.__file__).parent / "design" / "step.py"
source.write_text(source.read_text().replace("(found.words ^ -(", "(~found.words ^ -("))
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
