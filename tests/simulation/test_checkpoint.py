import contextlib
import shutil
from dataclasses import replace

import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.simulation import checkpoint, resuming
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
    for change in (
        {"seed": 1},
        {"weights": "fixed"},
        {"independent": True},
        {"population": srsb.populations.autoregressive(45, 4, seed=1)},
    ):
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


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_resumes(tmp_path, version):
    path = shutil.copy(ROOT / "tests" / "fixtures" / f"checkpoint-format-{version}.npz", tmp_path)
    stored = np.load(path)["estimates"]
    population = srsb.Population.from_table(np.arange(48.0).reshape(8, 3, 2) ** 2 % 11)
    resumed = srsb.simulate(population, "srsb", replications=20, checkpoint=path)
    assert len(stored) == 10
    assert np.array_equal(resumed.estimates[:10], stored)
    assert np.array_equal(
        srsb.simulate(population, "srsb", replications=20, checkpoint=path).estimates, resumed.estimates
    )


def model(weight, threshold=0):
    data = np.arange(60.0).reshape(3, 20) ** 2 % 17 - 8

    def step(state, assignment, period, data):
        return state, data[period] + weight * assignment * (data[period] > threshold)

    return srsb.Population.from_model(step, units=20, periods=3, data=data, carryover=0)


@pytest.mark.slow
def test_format_1_of_a_model_resumes_under_that_model_alone(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-format-1-model.npz", tmp_path)
    stored = np.load(path)["estimates"]
    with pytest.raises(srsb.InputError, match="another outcome model"):
        srsb.simulate(model(1.0, 5), "srsb", replications=50, checkpoint=path)
    for count in (50, 60):  # the second time from format 2, whose first replications are still the old sampler's
        resumed = srsb.simulate(model(1.0), "srsb", replications=count, checkpoint=path)
        assert np.array_equal(resumed.estimates[:30], stored)
    assert np.array_equal(resumed.estimates[30:], srsb.simulate(model(1.0), "srsb", replications=60).estimates[30:])


def test_replications_that_an_earlier_release_drew_wrongly_are_kept_and_named(tmp_path):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-format-1-odd-blocks.npz", tmp_path)
    stored, population = (
        np.load(path)["estimates"],
        srsb.Population.from_table(np.arange(60.0).reshape(10, 3, 2) ** 2 % 11),
    )
    for count in (15, 20):
        with pytest.warns(srsb.SrsbWarning, match="first 10 replications .* another checkpoint path"):
            resumed = srsb.simulate(population, "blocked-complete", replications=count, checkpoint=path)
        assert np.array_equal(resumed.estimates[:10], stored)


def test_a_constant_that_neither_the_truth_nor_the_stored_paths_show_is_noticed(tmp_path):
    def rare(bonus):
        def step(state, assignment, period, data):
            return state, data + assignment + bonus * (assignment[:9].sum() == 9) * (assignment.sum() < 20)

        return srsb.Population.from_model(step, units=20, periods=2, data=np.arange(20.0), carryover=0)

    for count in (3, 4):
        srsb.simulate(rare(1.0), "complete", replications=count, checkpoint=tmp_path / "run.npz")
    with pytest.raises(srsb.InputError, match="another outcome model"):
        srsb.simulate(rare(2.0), "complete", replications=5, checkpoint=tmp_path / "run.npz")


def test_no_flipped_bit_gives_a_traceback_or_other_values(tmp_path):
    path = tmp_path / "run.npz"
    srsb.simulate(POPULATION, "srsb", replications=600, checkpoint=path)
    content, store = path.read_bytes(), checkpoint.Checkpoint(path, np.load(path)["identity"].item())
    columns, origin = store.load(False)
    for place in (*range(2200), *range(len(content) - 800, len(content))):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1 << place % 8]) + content[place + 1 :])
        with contextlib.suppress(srsb.InputError):
            found, about = store.load(False)
            assert about == origin
            assert all(np.array_equal(found[name], values) for name, values in columns.items())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "units", "arms"), [("many-units", 8200, 2), ("arms", 45, 3)])
def test_what_an_earlier_search_drew_is_kept_under_the_same_function_alone(tmp_path, name, units, arms):
    """The fixtures are from commit 2c537dd."""
    path = shutil.copy(ROOT / "tests" / "fixtures" / f"checkpoint-format-2-{name}.npz", tmp_path)
    stored = np.load(path)["estimates"]
    population = srsb.Population.from_panel(srsb.Panel(np.arange(4.0 * units).reshape(units, 4) ** 2 % 101).window(1))

    def simulate(power, **options):
        design = srsb.Design(arms=arms, balance=lambda past: past.outcomes[:, -1] ** power)
        return srsb.simulate(population, design, replications=12, **options)

    with pytest.raises(srsb.InputError, match="another outcome model or balancing function"):
        simulate(3, checkpoint=path)
    resumed = simulate(2, checkpoint=path)
    assert np.array_equal(resumed.estimates[:6], stored)
    assert np.array_equal(resumed.estimates[6:], simulate(2).estimates[6:])
    assert resumed.overflow == 0


@pytest.mark.slow
def test_a_run_that_cannot_be_drawn_again_is_kept_with_a_warning(tmp_path, monkeypatch):
    """The fixture is from commit e49bcc0, which had no strip search for three arms."""
    monkeypatch.setattr(resuming, "are_traced_alike", lambda then, now: False)  # as under another version of JAX
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-format-2-before-strips.npz", tmp_path)
    stored = np.load(path)["estimates"]
    population = srsb.Population.from_panel(srsb.Panel(np.arange(8400.0).reshape(2100, 4) ** 2 % 101).window(1))
    design = srsb.Design(arms=3, balance=lambda past: past.outcomes[:, -1] ** 2)
    with pytest.warns(srsb.SrsbWarning, match="first 6 replications .* could not be checked"):
        resumed = srsb.simulate(population, design, replications=12, checkpoint=path)
    assert np.array_equal(resumed.estimates[:6], stored)
    assert np.array_equal(resumed.estimates[6:], srsb.simulate(population, design, replications=12).estimates[6:])


@pytest.mark.slow
def test_a_stored_run_with_spillover_goes_on(tmp_path):
    """The fixture is from commit e49bcc0. Its identity holds the links between the neighbours."""
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-format-2-spillover.npz", tmp_path)
    stored = np.load(path)["estimates"]
    chain = np.c_[np.arange(30), np.arange(1, 31)]
    panel = replace(srsb.populations.marketplace(31, 9), neighbours=chain, strata=["a", "b"] * 15 + ["a"])
    population = srsb.Population.from_panel(panel.window(1), effect="5%", spillover=-0.5)
    resumed = srsb.simulate(population, "complete", replications=30, spillover=True, checkpoint=path)
    assert np.array_equal(resumed.estimates[:20], stored)
