import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.benchmarking import benchmark as running
from srsb_jax.benchmarking import checks, timing
from srsb_jax.engine import runner
from srsb_jax.engine.stand_in import standing_in
from tests.helpers import invoke

SMALL = timing.Case(24, 3)


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(timing, "_CELLS", 1)
    monkeypatch.setattr(timing, "_HOST_CELLS", 1)
    monkeypatch.setattr(running, "QUICK_CASES", (timing.Case(1, 3), SMALL))


@pytest.mark.slow
def test_failures_are_reported_and_the_rest_goes_on(small, monkeypatch):
    def crash():
        raise RuntimeError("out of memory\nand pages more")

    few = {"crash": crash, "wrong": lambda: checks.Finding(False, "3 of 9"), "law": checks.law_of_a_draw}
    monkeypatch.setattr(running, "CHECKS", few)
    done = invoke("benchmark", "--quick", "--json")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["passed"]) == (1, False)
    passed = {check["name"]: check["passed"] for check in result["checks"]}
    assert passed == {"crash": False, "wrong": False, "law": True, "timing of 1 units": False}
    assert result["checks"][0]["detail"] == "RuntimeError: out of memory"
    assert "[5/5] Timing 24 units" in done.stderr
    (timed,) = result["timings"]
    assert timed["host_share"] == pytest.approx(timed["host_nanoseconds"] * timed["assignments_per_second"] / 1e9)
    assert jax.config.jax_enable_compilation_cache


def test_an_accelerator_gets_several_waves_and_is_compared_with_the_cpu(small, monkeypatch):
    """By a clock that each run moves on: 1 s, or 4 on the CPU, 0.5 without balancing and 0.01 for the host alone."""
    clock, made = [0.0], []

    def simulate(population, design, replications, compute, **_):
        is_first = not made
        made.append(replications)
        seconds = 0.5 if design.acceptance == 1 else 1 if compute.memory else 4
        clock[0] += 0.01 if runner.or_stand_in(simulate) is not simulate else seconds + 7 * is_first

    cpu = jax.devices("cpu")[:1]
    accelerators = iter([True, True, True, False])
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpu)
    monkeypatch.setattr(timing, "is_accelerator", lambda _: next(accelerators))
    monkeypatch.setattr(timing, "simulate", simulate)
    monkeypatch.setattr(timing.time, "perf_counter", lambda: clock[0])
    timed = timing.timing_of(SMALL, rounds=3)
    assert timed.replications == made[0] == 4 * min(made)
    figures = timed.compile_seconds, timed.cost_over_complete, timed.speed_over_cpu, timed.host_share
    assert figures == pytest.approx((7, 2, 16, 0.01))
    assert timed.assignments_per_second == pytest.approx(3 * timed.replications)


def test_the_stand_in_repeats_one_launch_and_then_leaves():
    population = srsb.populations.autoregressive(24, 3)
    options = {"replications": 8, "compute": srsb.Compute(chunk_size=4, devices=jax.devices()[:1])}
    with standing_in():
        srsb.simulate(population, "srsb", **options | {"replications": 4})
        stood_in = srsb.simulate(population, "srsb", **options).estimates
    real = srsb.simulate(population, "srsb", **options).estimates
    assert np.array_equal(stood_in, np.tile(real[:4], 2))
    assert len(set(real)) == 8


def altered(monkeypatch, name, alter):
    """The checks then see a device that answers `alter(real function, arguments)`."""
    real = getattr(checks, name)
    monkeypatch.setattr(checks, name, lambda *arguments, **options: alter(real, *arguments, **options))


def test_other_draws_than_the_cpu_s_are_noticed(monkeypatch):
    seeds = iter([0, 1])
    altered(monkeypatch, "simulate", lambda real, *given, **options: real(*given, **options, seed=next(seeds)))
    assert not checks._same_draws(srsb.populations.autoregressive(24, 3), 8, 0.75).passed


@pytest.mark.parametrize("threshold", [0.33, 0.5])
def test_another_law_is_noticed(monkeypatch, threshold):
    altered(monkeypatch, "draw", lambda real, _, *given, **more: real(srsb.Design(threshold=threshold), *given, **more))
    assert not checks.law_of_a_draw().passed


def test_an_estimate_in_single_precision_is_noticed(monkeypatch):
    def rounded(real, population, *given, **options):
        table = population.outcomes.astype(np.float32)
        return real(srsb.Population.from_table(table, population.covariates, population.history), *given, **options)

    monkeypatch.setattr(checks, "autoregressive", lambda *_, **more: srsb.populations.autoregressive(24, 3, **more))
    assert checks.estimate().passed
    altered(monkeypatch, "simulate", rounded)
    assert not checks.estimate().passed


@pytest.mark.slow
def test_replays_of_another_design_are_noticed(monkeypatch):
    altered(
        monkeypatch,
        "randomization_test",
        lambda real, panel, design, **more: real(panel, replace(design, threshold=2), **more),
    )
    assert not checks.exact_test().passed
