"""Compiled programs on disk."""

import json
import os
import stat

import pytest

from tests.helpers import python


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


@pytest.mark.slow
def test_a_stored_program_that_calls_lapack_runs_in_a_new_process():
    words = (
        "-m",
        "srsb_jax",
        "simulate",
        "--designs",
        "srsb",
        "--distance",
        "euclidean",
        "--lags",
        2,
        "--replications",
        20,
    )
    assert python(*words).stdout == python(*words).stdout
