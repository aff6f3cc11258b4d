"""Paths that share a pool: each has the exact law, and together they are nearly independent."""

import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from srsb_jax.engine import compiling
from srsb_jax.samplers import rejection, tiling
from srsb_jax.samplers.candidates.orders import group_size, orders
from srsb_jax.schemes import halves
from tests import reference
from tests.helpers import ALARM, assert_follows, rows


@pytest.mark.slow
def test_every_place_of_a_large_group_has_the_exact_law(monkeypatch):
    """One path from each group, so that the sample is independent although the groups are far too large."""
    monkeypatch.setattr(halves, "group_size", lambda units: 16)
    random = np.random.default_rng(5)
    table, history = random.normal(size=(6, 3, 2, 2)), random.normal(size=6)
    design = srsb.Design(acceptance=0.4, max_draws=3, blocked=True)
    population = srsb.Population.from_table(table, history=history)
    run = srsb.simulate(population, design, replications=16 * 20_000, keep_paths=True, weights="fixed")
    one_each = run.assignments[16 * np.arange(20_000) + np.arange(20_000) % 16].transpose(0, 2, 1)
    assert_follows([tuple(rows(path)) for path in one_each], reference.path_law(table, history, 0.4, 3, True))


@pytest.mark.slow
@pytest.mark.parametrize("units", [10, 50, 45])
def test_blocks_are_halved_in_every_period(units):
    """Two odd blocks can leave one more than half of the units treated, and the next period must hold that block."""
    w = srsb.simulate(srsb.populations.autoregressive(units, 5), "blocked-srsb", replications=70, keep_paths=True)
    now, before = w.assignments[..., 1:].astype(int), w.assignments[..., :-1].astype(int)
    assert before.sum(1).max() == units // 2 + 1
    for block in (before, 1 - before):
        assert np.abs(2 * (now * block).sum(1) - block.sum(1)).max() <= 1


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(("units", "dominant", "groups"), [(12, False, 4000), (16, True, 1000), (24, False, 600)])
def test_the_design_effect_is_small(units, dominant, groups):
    outcomes = (
        srsb.populations.marketplace(units, 3).outcomes * np.r_[1 + dominant * units, np.ones(units - 1)][:, None]
    )
    size, population = group_size(units), srsb.Population.from_panel(srsb.Panel(outcomes).window(1))
    errors = srsb.simulate(population, srsb.Design(max_draws=300), replications=size * groups).estimates
    for values in (errors, errors**2, np.abs(errors) > np.quantile(np.abs(errors), 0.95)):
        effect = size * values.reshape(groups, size).mean(1).var() / values.var()
        assert effect < 1.1 * stats.chi2.isf(ALARM, groups - 1) / groups


def test_independent_paths_are_those_that_lead_a_group():
    population = srsb.populations.autoregressive(12, 3)
    pooled, alone = (srsb.simulate(population, "srsb", replications=64, independent=x).estimates for x in (False, True))
    assert group_size(12) == 16
    assert np.flatnonzero(pooled == alone).tolist() == [0, 16, 32, 48]


def test_an_order_and_its_places_undo_each_other():
    random, natural = np.uint32([0, 7, 2**32 - 1, 12345]), np.array([False, False, False, True])
    units, places = orders(37).pick(random, natural)
    assert np.array_equal(np.take_along_axis(np.asarray(units), np.asarray(places), 1), np.tile(np.arange(37), (4, 1)))
    assert len(set(rows(units))) == 4
    assert np.array_equal(units[3], np.arange(37))


@pytest.mark.slow
def test_how_the_work_is_cut_changes_no_draw(monkeypatch):
    def run():
        compiling._compile.cache_clear()
        design = srsb.Design(blocked=True, max_draws=150, balance=srsb.Lags(transform=lambda past: past.outcomes))
        return srsb.simulate(
            srsb.populations.autoregressive(150, 3, history=1), design, replications=23, keep_paths=True
        )

    usual = run()
    monkeypatch.setattr(tiling.Workload, "segment", 32)
    monkeypatch.setattr(rejection, "rejection_tiling", lambda *sizes: tiling.Tiling(3, 16, 8, 5, 32))
    monkeypatch.setattr(halves, "_piece_size", lambda *sizes: 3)
    assert np.array_equal(run().assignments, usual.assignments)
    assert usual.fallback_rate > 0.1
