import gc
import json
import threading
import time
import tracemalloc
from functools import partial
from itertools import islice
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.engine import compiling, placing, premixing
from srsb_jax.engine.layout import Layout, default_memory, lay_out
from srsb_jax.engine.runner import in_threads
from srsb_jax.samplers.candidates.mixing import mixing
from srsb_jax.simulation.simulate import trial_of
from tests.helpers import python

POPULATION = srsb.populations.autoregressive(45, 4)


def run(design="srsb", **options):
    return srsb.simulate(POPULATION, design, **{"replications": 70, "keep_paths": True, **options})


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(("design", "units"), [("srsb", 45), ("blocked-srsb", 45), ("srsb", 12)])
def test_chunk_size_and_replications_change_no_draw(design, units):
    def run(**options):
        population = srsb.populations.autoregressive(units, 4 if units > 12 else 7)  # few units have few paths
        return srsb.simulate(population, design, **{"replications": 70, "keep_paths": True, **options})

    whole = run()
    for size in (1, 37):
        chunked = run(compute=srsb.Compute(chunk_size=size))
        assert np.array_equal(chunked.assignments, whole.assignments)
        assert np.array_equal(chunked.estimates, whole.estimates)
    assert np.array_equal(run(replications=66).assignments, whole.assignments[:66])
    assert not np.array_equal(run(seed=1).assignments, whole.assignments)
    assert len(np.unique(whole.estimates)) > 60


@pytest.mark.slow
@pytest.mark.optimized
def test_designs_that_share_a_program_draw_what_they_draw_alone():
    before = compiling._compile.cache_info().misses
    runs = srsb.compare(POPULATION, replications=70, keep_paths=True).runs
    assert compiling._compile.cache_info().misses <= before + 2  # the second is for regression adjustment
    for name, shared in runs.items():
        alone = run(name)
        assert np.array_equal(shared.assignments, alone.assignments)
        assert np.array_equal(shared.estimates, alone.estimates)


@pytest.mark.parametrize("chunks", [1, 2, 5, 40, 66, 80, 1001])
@pytest.mark.parametrize("threads", [1, 2, 7])
def test_threads_get_even_shares_of_the_chunks(chunks, threads):
    layout = Layout(SimpleNamespace(size=1), paths=128, threads=threads, launches=16)
    waiting, by_thread = iter(range(chunks)), [0] * threads
    for portion in islice(layout.portions(128 * chunks - 3), chunks):
        assert portion <= 16
        by_thread[np.argmin(by_thread)] += len(list(islice(waiting, portion)))
    assert sum(by_thread) == chunks
    assert max(by_thread) - min(by_thread) <= 1


def test_the_default_budget_follows_the_device():
    def card(limit, used):
        statistics = {"bytes_limit": limit, "bytes_in_use": used}
        return SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: statistics)

    assert default_memory([card(12 * 2**30, 2 * 2**30)]) == 5 * 2**30
    assert default_memory([card(60 * 2**30, 0), card(2**30, 0)]) == 2**29


@pytest.mark.slow
def test_one_two_and_four_devices_draw_the_same():
    script = """
import json, jax, srsb_jax as srsb
assert jax.device_count() == 4
population = srsb.populations.autoregressive(45, 4)
computes = [srsb.Compute(devices=jax.devices()[:count]) for count in (1, 2, 4)]
runs = [srsb.simulate(population, "blocked-srsb", replications=70, keep_paths=True, compute=each) for each in computes]
print(json.dumps([run.assignments.tolist() for run in runs]))
"""
    here = run("blocked-srsb").assignments.tolist()
    assert json.loads(python("-c", script, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4").stdout) == [here] * 3


@pytest.mark.parametrize("design", ["blocked-srsb", srsb.Design(sampler="swap")])
@pytest.mark.slow
def test_float32_and_float64_agree(design):
    single = run(design, adjust=True)
    with jax.enable_x64(True):
        double = run(design, adjust=True)
    assert np.array_equal(single.assignments, double.assignments)
    assert 0 < np.abs(single.estimates - double.estimates).max() < 1e-5


def test_new_data_and_thresholds_compile_nothing():
    run()
    before = compiling._compile.cache_info().misses
    other = srsb.populations.autoregressive(45, 4, effect=3.0, seed=1)
    srsb.simulate(other, srsb.Design(acceptance=0.2, max_draws=9), replications=70, keep_paths=True, seed=4)
    assert compiling._compile.cache_info().misses == before


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(("units", "design"), [(20_000, "blocked-srsb"), (1000, "blocked-srsb"), (1000, "complete")])
def test_chunks_stay_within_the_memory_budget(units, design):
    job, budget = trial_of(srsb.populations.autoregressive(units, 2), design).job(), 60 * 2**20
    layout = lay_out(job, 10**6, srsb.Compute(memory=budget))
    assert layout == lay_out(job, 10**7, srsb.Compute(memory=budget))
    with pytest.raises(srsb.InputError, match="Raise the budget"):
        lay_out(job, 10, srsb.Compute(memory=1000))
    used = compiling.compile_job(job, layout.paths, layout.mesh).memory_analysis()
    assert used.temp_size_in_bytes * layout.threads < budget


@pytest.mark.slow
def test_more_replications_take_only_their_results():
    population, peaks = srsb.populations.autoregressive(10, 100), []
    for replications in (3000, 3000, 30_000):
        tracemalloc.start()
        srsb.simulate(population, "complete", replications=replications, compute=srsb.Compute(chunk_size=128))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 27_000 * 100  # bytes; one number for each period would be 800


def test_the_progress_bar_goes_to_standard_error(capsys):
    run(compute=srsb.Compute(progress=True))
    captured = capsys.readouterr()
    assert "/70" in captured.err
    assert not captured.out


def test_the_next_chunk_runs_while_the_host_reduces_the_last():
    """With the one thread of an accelerator, and a stand-in for the device that sleeps."""
    began = [threading.Event() for _ in range(4)]

    def device(number):
        began[number].set()
        time.sleep(0.01)
        return number

    for number in in_threads((partial(device, number) for number in range(4)), threads=1):
        assert number == 3 or began[number + 1].wait(10)


@pytest.mark.slow
@pytest.mark.parametrize("is_a_card", [False, True])
def test_a_table_is_shuffled_and_uploaded_once_and_goes_with_its_population(monkeypatch, is_a_card):
    moved, gathered, copied = [], premixing._gathered, placing._aligned_copy
    monkeypatch.setattr(
        premixing, "_gathered", lambda values, order: moved.append(values.nbytes) or gathered(values, order)
    )
    monkeypatch.setattr(placing, "_aligned_copy", lambda values: moved.append(values.nbytes) or copied(values))
    monkeypatch.setattr(placing, "_is_one_cpu", lambda mesh: not is_a_card)
    gc.collect()
    kept = set(placing._kept)

    def estimates(population):
        moved.clear()
        return srsb.simulate(population, "srsb", replications=2).estimates

    population = srsb.populations.autoregressive(2**18, 2, history=1)
    first = estimates(population)
    assert sum(moved) > 2**23
    assert np.array_equal(estimates(population), first)
    assert sum(moved) == 0
    assert not np.array_equal(estimates(srsb.populations.autoregressive(2**18, 2, history=1, seed=1)), first)
    del population
    mixing.cache_clear()
    gc.collect()
    assert set(placing._kept) <= kept


def test_a_chunk_that_a_flat_index_cannot_reach_is_refused():
    population = srsb.populations.autoregressive(4000, 2, history=1)
    with pytest.raises(srsb.InputError, match="chunk_size of at most 264,208"):
        srsb.simulate(population, "srsb", replications=10**6, compute=srsb.Compute(chunk_size=2**19))
