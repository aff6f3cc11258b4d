import re
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from srsb_jax.engine import runner, scan
from srsb_jax.engine.scan import run_paths
from srsb_jax.simulation.shared_programs import SharedProgram
from srsb_jax.simulation.simulate import simulate_all, trial_of
from tests import reference
from tests.helpers import ERRORS, assert_follows, experiments


@pytest.mark.slow
@pytest.mark.parametrize(("units", "periods", "blocked"), [(4, 3, False), (7, 2, True)])
@pytest.mark.optimized
def test_whole_paths_follow_the_adaptive_design(units, periods, blocked):
    random = np.random.default_rng(5)
    table, history = random.normal(size=(units, periods, 2, 2)), random.normal(size=units)
    design = srsb.Design(acceptance=0.4, max_draws=3, blocked=blocked)
    population = srsb.Population.from_table(table, history=history)
    run = srsb.simulate(population, design, replications=60_000, keep_paths=True, weights="fixed")
    paths = [tuple(map(tuple, path)) for path in run.assignments.transpose(0, 2, 1).tolist()]
    assert_follows(paths, reference.path_law(table, history, 0.4, 3, blocked))


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("acceptance", [0.01, 0.3, 1.0])
def test_the_variance_is_the_paper_s_at_large_n(acceptance):
    population = srsb.populations.autoregressive(1000, 3, effect=0.0, history=1)
    y, limit, total = np.c_[population.history, population.outcomes[..., 0]], stats.chi2.ppf(acceptance, 2), 0
    left = stats.chi2.cdf(limit, 4) / stats.chi2.cdf(limit, 2)
    for t in range(3):
        variables = np.c_[np.ones(1000), y[:, t], population.covariates[:, t]]
        explained = 1 - np.linalg.lstsq(variables, y[:, t + 1])[1][0] / (1000 * y[:, t + 1].var())
        total += 4 * y[:, t + 1].var(ddof=1) / 1000 * (1 - (1 - left) * explained)
    run = srsb.simulate(population, srsb.Design(acceptance=acceptance), replications=8000)
    assert run.variance == pytest.approx(total / 9, rel=ERRORS * np.sqrt(2 / 8000))
    assert abs(run.bias) < ERRORS * run.bias_mc_error


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("units", "design", "adjust"),
    [
        (50, srsb.Design(blocked=True), True),
        (1000, srsb.Design(), False),
        (50, srsb.Design(arms=3, hold=2), False),
        (20_000, srsb.Design(blocked=True), False),
        (50, srsb.Design(sampler="swap", distance="euclidean"), False),
    ],
)
def test_the_engine_lowers_for_accelerators(platform, units, design, adjust):
    population = srsb.populations.autoregressive_carryover(units, 4)
    job = trial_of(population, design, adjust=adjust).job().shaped_for(mock.Mock(platform=platform))
    function = jax.jit(
        lambda: run_paths(job.program, 64, jax.device_put(job.inputs), np.zeros(2, np.uint32), jax.numpy.int32([0, 64]))
    )
    text = jax.export.export(function, platforms=[platform])().mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\S*callback|stablehlo\.(send|recv|outfeed)|[<x]f64>", text)
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "options", "strata"),
    [
        (45, {"blocked": True}, None),
        (45, {"acceptance": 0.001}, None),
        (45, {"arms": 3, "hold": 2}, ["a"] * 20 + ["b"] * 25),
        (45, {"shares": (0.75, 0.25), "blocked": True}, None),
        (16_390, {"blocked": True}, None),
    ],
)
def test_the_accelerator_s_layout_draws_the_same(monkeypatch, units, options, strata):
    panel = replace(srsb.populations.marketplace(units, 5), strata=strata)
    population = srsb.Population.from_panel(panel.window(1))
    replications = 64 if units < 100 else 4

    def assignments():
        return srsb.simulate(population, srsb.Design(**options), replications=replications, keep_paths=True).assignments

    on_cpu = assignments()
    monkeypatch.setattr("srsb_jax.engine.job.is_accelerator", lambda device: True)
    # Another product may round a distance to the other side of the threshold.
    assert (assignments() != on_cpu).any((1, 2)).sum() <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("units", "design"),
    [(100_000, "blocked-srsb"), (1_000_000, "srsb"), (7001, srsb.Design(shares=(0.96, 0.04), max_draws=1000))],
)
def test_the_accelerator_s_layout_draws_the_same_for_very_many_units(monkeypatch, units, design):
    """In float64, where no candidate is near enough to the threshold for rounding to decide it."""
    population = srsb.populations.autoregressive(units, 2, history=1)
    with jax.enable_x64(True):
        on_cpu = srsb.simulate(population, design, replications=3, keep_paths=True).assignments
        monkeypatch.setattr("srsb_jax.engine.job.is_accelerator", lambda device: True)
        assert np.array_equal(srsb.simulate(population, design, replications=3, keep_paths=True).assignments, on_cpu)


def test_the_shapes_are_those_of_the_devices_that_run(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with mock.patch.object(runner, "compiled_scan", wraps=runner.compiled_scan) as compiled:
        compute = srsb.Compute(devices=jax.devices("cpu"))
        srsb.simulate(srsb.populations.autoregressive(12, 3), "srsb", replications=64, compute=compute)
    assert not compiled.call_args.args[0].program.kernel.search.workload.accelerator


def test_without_a_cpu_back_end_the_analysis_runs_on_the_default_device(monkeypatch):
    (panel,) = experiments(srsb.populations.autoregressive(45, 4), "srsb")
    expected, local_devices = srsb.analyze(panel, "srsb").estimate, jax.local_devices

    def no_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices()

    monkeypatch.setattr(jax, "local_devices", no_cpu)
    assert srsb.analyze(panel, "srsb").estimate == expected


def test_a_covariate_function_runs_at_full_precision():
    population = srsb.Population.from_model(
        lambda state, assignment, period, data: (state, data[:, 0] + assignment),
        units=8,
        periods=2,
        data=np.arange(24.0).reshape(8, 3),
        covariates=lambda period, data: data @ data[:3],
    )
    traced = jax.make_jaxpr(population.source.mechanism.covariates)(population.source.data, 0)
    assert "HIGHEST" in str(traced)


def test_a_model_s_data_may_hold_a_key(tmp_path):
    def step(state, assignment, period, key):
        return state, jax.random.normal(jax.random.fold_in(key, period), (8,)) + assignment

    key = jax.random.key(1)
    population = srsb.Population.from_model(step, units=8, periods=2, data=key, carryover=0)
    run = srsb.simulate(population, "complete", replications=2, keep_paths=True, checkpoint=tmp_path / "run.npz")
    noise = np.stack([jax.random.normal(jax.random.fold_in(key, period), (8,)) for period in range(2)], 1)
    assert np.allclose(run.outcomes, noise + run.assignments, atol=1e-5)


def test_a_program_with_room_for_more_periods_stops_after_its_own():
    steps, rows = scan.scan_until(lambda count, number: (count + 1, number + 10), np.int32(0), np.int32(3), 5)
    assert (int(steps), rows.tolist()) == (3, [10, 11, 12, 0, 0])

    trial = trial_of(srsb.populations.autoregressive(12, 5), "complete", replications=8)
    shared = SharedProgram(None, blocked=False, periods=64, keeps_digits=False)
    assert shared.job(trial).program.may_end_early
    assert simulate_all([trial], shared)[0].estimates == pytest.approx(simulate_all([trial])[0].estimates, abs=1e-5)
