import shutil

import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.engine import checkpoint
from tests.helpers import ROOT

POPULATION = srsb.populations.autoregressive(45, 4)


def run(path, replications=70, population=POPULATION, design="srsb", **options):
    compute = srsb.Compute(chunk_size=13)
    return srsb.simulate(
        population, design, replications=replications, checkpoint=path, keep_paths=True, compute=compute, **options
    )


def test_a_run_resumes_to_the_same_result(tmp_path):
    path, whole = tmp_path / "run.npz", run(None)
    run(path, 30)
    with np.load(path) as file:
        saved = dict(file)
    saved["estimates"][5] = 99  # shows that finished replications are not run again
    np.savez(path, **saved)
    resumed = run(path)
    assert np.array_equal(resumed.assignments, whole.assignments)
    assert np.flatnonzero(resumed.estimates != whole.estimates).tolist() == [5]
    assert np.array_equal(run(path, 20).estimates, resumed.estimates[:20])
    assert len(np.load(path)["estimates"]) == 70


def test_another_run_s_checkpoint_is_refused_and_kept(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    run(path)
    content = path.read_bytes()
    for change in ({"seed": 1}, {"weights": "fixed"}, {"population": srsb.populations.autoregressive(45, 4, seed=1)}):
        with pytest.raises(srsb.InputError, match="other data, settings or seed"):
            run(path, **change)
    monkeypatch.setattr(checkpoint, "FORMAT", 0)
    with pytest.raises(srsb.InputError, match="newer release"):
        run(path)
    assert path.read_bytes() == content
    for other in (content[:100], b"my notes"):
        path.write_bytes(other)
        with pytest.raises(srsb.InputError, match="not a checkpoint"):
            run(path)
        assert path.read_bytes() == other


def test_a_changed_function_is_noticed(tmp_path):
    run(tmp_path / "run.npz", 13, design=srsb.Design(balance=lambda past: past.outcomes[:, -1]))
    with pytest.raises(srsb.InputError, match="balancing function"):
        run(tmp_path / "run.npz", design=srsb.Design(balance=lambda past: past.covariates[:, -1]))


def test_format_1_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-format-1.npz", tmp_path)
    stored = np.load(path)["estimates"]
    population = srsb.Population.from_table(np.arange(48.0).reshape(8, 3, 2) ** 2 % 11)
    resumed = srsb.simulate(population, "srsb", replications=20, checkpoint=path)
    assert len(stored) == 10
    assert np.array_equal(resumed.estimates[:10], stored)
