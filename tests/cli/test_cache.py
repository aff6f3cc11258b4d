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

    def run():
        words = "-m", "srsb_jax", "simulate", "--designs", "srsb", "--replications", 20, "--json"
        done = python(*words, XDG_CACHE_HOME=str(tmp_path), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.2")
        assert "cache" not in done.stderr
        return json.loads(done.stdout)

    first = run()
    entries = list(folder.glob("jit_scan*"))
    assert entries
    for entry in entries:
        os.truncate(entry, 100)
    assert run() == first
    assert all(entry.stat().st_size > 100 for entry in entries)
    written = {entry: entry.stat().st_ino for entry in folder.iterdir()}
    assert run() == first
    assert {entry: entry.stat().st_ino for entry in folder.iterdir()} == written
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
