import numpy as np
import pytest

import srsb_jax as srsb
from tests.helpers import ERRORS

SIZES = np.where(np.arange(30) < 3, 20.0, 1.0)[:, None]
STRATA = np.where(np.arange(30) < 3, "large", "small")


def market(periods):
    return srsb.Panel(SIZES * np.random.default_rng(0).lognormal(0, 0.03, (30, 1 + periods)), strata=STRATA).window(1)


def test_a_small_stratum_keeps_its_weight_although_its_stay_groups_are_often_empty():
    population = srsb.Population.from_panel(market(28), effect="10%", carryover=1)
    run = srsb.simulate(population, "complete", replications=2000)
    assert abs(run.bias) < ERRORS * run.bias_mc_error < 0.01 * run.truth
    assert run.coverage > 0.92


def test_strata_weigh_by_the_units_that_count():
    panel = market(4)
    arms = (np.arange(30)[:, None] + np.array([0, 1, 1, 0])) % 2
    arms[:, 2] = np.r_[0, 1, 1, np.arange(27) < 13]
    arms[:, 3] = np.r_[1, 1, 0, np.random.default_rng(0).permutation(27) < 13]
    counted = np.broadcast_to(np.arange(30)[:, None] < 21, arms.shape)
    outcomes = SIZES * (1 + 0.1 * arms)
    result = srsb.analyze(srsb.Panel(outcomes, arms, strata=panel.strata, counted=counted), "complete")
    assert result.estimate == pytest.approx(0.1 * SIZES[:21].mean())


def test_a_stratum_that_is_never_compared_is_named_in_the_headline():
    arms = np.random.default_rng(0).permuted(np.tile(np.arange(30)[:, None] % 2, 3), axis=0)
    arms = np.vstack([[[0, 1, 0], [1, 0, 1]], arms])
    panel = srsb.Panel(np.arange(96.0).reshape(32, 3) % 7, arms, strata=["pair"] * 2 + ["rest"] * 30)
    assert "leaves out the strata 'pair'" in srsb.analyze(panel, "complete", carryover=1).headline()
