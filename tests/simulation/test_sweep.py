import shutil
import signal

import numpy as np
import pandas as pd
import pytest

import srsb_jax as srsb
from srsb_jax.engine import compiling
from srsb_jax.samplers.seeds import derived_key
from srsb_jax.simulation import trial
from tests.helpers import ROOT, python

GRID = {"periods": [3, 4], "acceptance": [0.5, 0.05]}
DESIGNS = ["complete", "srsb"]


def make(periods, effect=0.5):
    return srsb.populations.autoregressive(45, periods, effect=effect)


def sweep(make=make, grid=GRID, **options):
    return srsb.sweep(make, grid, DESIGNS, **{"replications": 64, **options})


@pytest.fixture
def drawn(monkeypatch):
    """The sizes of the chunks that were run."""
    sizes, reduce = [], trial._results

    def counting(*arguments):
        results = reduce(*arguments)
        sizes.append(len(results["estimates"]))
        return results

    monkeypatch.setattr(trial, "_results", counting)
    return sizes


@pytest.mark.slow
def test_each_row_is_that_of_its_own_simulation_and_one_program_serves_all():
    compiling._compile.cache_clear()
    table = sweep(grid=GRID | {"level": [0.5]})
    assert compiling._compile.cache_info().misses == 1
    for index, row in table.iterrows():
        design = srsb.Design.named(row.design, acceptance=row.acceptance)
        run = srsb.simulate(
            make(row.periods), design, replications=64, seed=derived_key(0, 1000 + index // 2), level=0.5
        )
        assert row[list(run.figures())].to_dict() == pytest.approx(run.figures(), abs=1e-6)


@pytest.mark.slow
def test_a_short_run_in_a_longer_program_is_the_same_with_any_option():
    sales = srsb.populations.marketplace(20, 10)
    panel = srsb.Panel(sales.outcomes, denominators=np.sqrt(sales.outcomes), strata=np.arange(20) % 2)
    makers = [
        lambda periods: srsb.Population.from_panel(panel.window(2, 2 + periods), effect="5%"),
        lambda periods: srsb.Population.from_panel(sales.window(2, 2 + periods), effect="5%", decay=0.2),
        lambda periods: srsb.populations.autoregressive_carryover(20, periods, history=2, sample=True),
    ]
    design, options = srsb.Design(hold=2, acceptance=0.2), {"replications": 16, "adjust": True}
    for maker in makers:
        row = srsb.sweep(maker, {"periods": [5, 8]}, [design], **options).iloc[0]
        run = srsb.simulate(maker(5), design, seed=derived_key(0, 1000), **options)
        assert row[list(run.figures())].to_dict() == pytest.approx(run.figures(), rel=1e-3)


def test_an_entry_that_the_function_takes_is_its_own():
    table = sweep(lambda threshold: make(4, threshold), {"threshold": [2.0], "design.threshold": [1e3, 0.1]})
    assert table.truth.tolist() == pytest.approx([2] * 4)
    assert table.rmse[3] < 0.6 * table.rmse[1]
    pd.testing.assert_frame_equal(sweep(lambda **point: make(**point)), sweep())
    with pytest.warns(srsb.SrsbWarning, match="call the entry 'design.acceptance'"):
        sweep(lambda periods, **ignored: make(periods))
    assert sweep(lambda error: make(4, error), {"error": [1.0]}).error.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"periods": [4], "aceptance": [0.1]}}, "aceptance.*acceptance"),
        ({"grid": {"effect": [1]}}, "periods"),
        ({"grid": {"periods": 4}}, "Put it in a list"),
        ({"make": make(4)}, "needs a function"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_a_fault_of_the_whole_sweep_is_an_error(options, message):
    with pytest.raises(srsb.InputError, match=message):
        sweep(**options)


def test_a_point_that_fails_is_reported_in_its_row(tmp_path):
    grid = {"periods": [3, 4], "acceptance": [0.5, 7]}
    with pytest.warns(srsb.SrsbWarning, match="5 of 8 runs failed"):
        table = sweep(lambda periods: make(periods, 1 / (periods - 3)), grid, checkpoint=tmp_path / "sweep")
    assert table.error.notna().tolist() == table.rmse.isna().tolist() == [True] * 4 + [False] * 3 + [True]
    assert table.error[0].startswith("ZeroDivisionError")
    assert table.error[7].startswith("acceptance is 7")
    assert table.plot().axes
    mended = sweep(lambda periods: make(periods, 1), grid, checkpoint=tmp_path / "sweep")
    assert mended.error.notna().sum() == 2
    assert mended.rmse[4] == table.rmse[4]


def test_it_resumes_to_the_same_table_and_redoes_nothing(tmp_path, drawn):
    def interrupted(periods):
        if periods == 4:
            raise KeyboardInterrupt
        return make(periods)

    path, whole = tmp_path / "sweep", sweep()
    with pytest.raises(KeyboardInterrupt):
        sweep(interrupted, checkpoint=path)
    for expected in (4 * 64, 0):
        drawn.clear()
        pd.testing.assert_frame_equal(sweep(checkpoint=path), whole, check_exact=True)
        assert sum(drawn) == expected
    assert list(tmp_path.iterdir()) == [path]

    path.write_bytes(path.read_bytes()[:-9].replace(b'"rmse": 0', b'"rmse": 9', 1))
    for expected in (2 * 64, 0):
        drawn.clear()
        pd.testing.assert_frame_equal(sweep(checkpoint=path), whole, check_exact=True)
        assert sum(drawn) == expected


def test_another_sweep_s_checkpoint_is_refused_and_kept(tmp_path):
    path, first = tmp_path / "sweep", {"grid": {"periods": [4]}, "statistic": lambda y, w: y.sum()}
    table = sweep(checkpoint=path, **first)
    assert table.statistic_mean.notna().all()
    content = path.read_bytes()
    changes = {"seed": 1}, {"level": 0.9}, {"replications": 65}, {"statistic": lambda y, w: y.max()}
    for change in (*changes, {"make": lambda periods: make(periods, 0.6)}):
        with pytest.raises(srsb.InputError, match="belongs to a run with"):
            sweep(checkpoint=path, **first | change)
    assert path.read_bytes() == content
    for other, message in ((b"my notes", "not a checkpoint"), (b"srsb-jax sweep 2", "newer release")):
        path.write_bytes(other)
        with pytest.raises(srsb.InputError, match=message):
            sweep(checkpoint=path)
        assert path.read_bytes() == other


def test_the_first_run_that_an_earlier_release_stored_is_kept(tmp_path):
    """Commit 2c537dd wrote the fixture, and then refused it at the second point."""
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-format-2-sweep.npz", tmp_path)
    stored = np.load(path)["estimates"]
    for _ in range(2):
        table = srsb.sweep(make, {"periods": [4, 3]}, ["srsb"], replications=10, checkpoint=path)
        assert table.bias[0] == pytest.approx(stored.mean() - 0.5)
        assert table.rmse.notna().all()
    assert np.array_equal(np.load(path)["estimates"], stored)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_kill_in_the_middle_of_a_run_loses_none_of_its_saved_replications(tmp_path, drawn):
    script = f"""
import os, signal, srsb_jax as srsb
from srsb_jax.simulation import checkpoint
save, calls = checkpoint.Checkpoint.save, []
def dying(self, *arguments, **options):
    save(self, *arguments, **options)
    calls.append(None)
    if len(calls) == 3 * 4 + 1:
        os.kill(os.getpid(), signal.SIGKILL)
checkpoint.Checkpoint.save = dying
make = lambda periods: srsb.populations.autoregressive(45, periods)
srsb.sweep(make, {GRID}, {DESIGNS}, replications=64, compute=srsb.Compute(chunk_size=16), checkpoint="sweep")
"""
    assert python("-c", script, cwd=tmp_path, check=False).returncode == -signal.SIGKILL
    resumed = sweep(checkpoint=tmp_path / "sweep")
    assert sum(drawn) == 5 * 64 - 16
    pd.testing.assert_frame_equal(resumed, sweep(), check_exact=True)


def test_the_table_plots_as_it_is_and_stays_a_data_frame():
    table = sweep()
    assert [axes.get_title("left") for axes in table.plot().axes] == ["acceptance 0.5", "acceptance 0.05"]
    (axes,) = table[table.design == "srsb"].curves("coverage", x="acceptance").axes
    assert [text.get_text() for text in axes.get_legend().texts] == [" periods 3", " periods 4"]
    assert axes.lines[0].get_ydata().tolist() == table.coverage[[3, 1]].tolist()
    assert table.plot(x="periods", y="rmse").get_xlabel() == "periods"
    assert table[["rmse"]].plot().lines[0].get_ydata().tolist() == table.rmse.tolist()
    with pytest.raises(srsb.InputError, match="no column 'rsme'"):
        table.curves("rsme")


@pytest.mark.slow
def test_another_statistic_is_refused_under_another_release_of_jax_too(tmp_path, monkeypatch):
    def mean_of(factor):
        table = srsb.sweep(
            lambda periods: srsb.populations.autoregressive(8, periods),
            {"periods": [3]},
            ["complete"],
            statistic=lambda outcomes, arms: factor * (1 + outcomes.std()),
            checkpoint=tmp_path / "sweep",
        )
        return table.filter(like="_mean").iloc[0, 0]

    first = mean_of(1)
    monkeypatch.setattr("jax.__version__", "0.0.1")
    with pytest.raises(srsb.InputError, match="another statistic"):
        mean_of(100)
    assert mean_of(1) == first
