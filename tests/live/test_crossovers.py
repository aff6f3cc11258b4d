"""Crossovers in a live experiment. The test of combinations has them with every mishap."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

import srsb_jax as srsb
from tests.live.driving import PERIODS, advance, engine_run, outcomes, start


@pytest.mark.parametrize("balance", [srsb.Lags(), srsb.Forecast(season=1)])
def test_it_draws_what_a_simulation_does_and_verifies(balance, tmp_path):
    design = srsb.Design(crossovers=1, balance=balance, acceptance=0.1)
    experiment = start(tmp_path / "e.srsb", design=design)
    advance(experiment)
    assert np.array_equal(experiment.panel().assignments, engine_run(design).assignments[0])
    assert experiment.verify().ok
    assert [row["draw"] == "mirrored" for row in experiment.status().table()] == [t % 2 == 1 for t in range(PERIODS)]

    with closing(sqlite3.connect(experiment.path)) as connection, connection:
        first = "SELECT treatment FROM assignments WHERE period = 0"
        connection.execute(f"UPDATE assignments SET treatment = ({first}) WHERE period = 1")
    assert any("not mirrored" in problem for problem in experiment.verify().problems)


def test_a_skipped_first_half_still_draws_and_the_second_waits_for_nothing(tmp_path):
    experiment = start(tmp_path / "e.srsb", design=srsb.Design(crossovers=1, acceptance=0.1))
    advance(experiment, 2)
    experiment.skip()
    experiment.observe(outcomes(3, experiment.assign().treatment))
    arms = experiment.panel().assignments
    assert np.array_equal(arms[:, 3], 1 - arms[:, 2])
    assert abs(np.corrcoef(arms[:, 1], arms[:, 2])[0, 1]) < 0.99
    assert experiment.verify().ok
