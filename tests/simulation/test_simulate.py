import dataclasses
import json

import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.engine import compiling
from tests.helpers import ERRORS

POPULATION = srsb.populations.autoregressive(45, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 0}, "replications"),
        ({"level": 95}, "between 0 and 1"),
        ({"weights": "equal"}, "means, fixed"),
        ({"carryover": -1}, "whole number"),
        ({"variance": "robust"}, "cosine"),
        ({"design": "best"}, "Unknown design"),
        ({"population": np.zeros((4, 2, 2))}, "from_table"),
        ({"population": srsb.populations.autoregressive(3, 2), "design": "blocked-srsb"}, "at least 4 units"),
        ({"population": srsb.populations.autoregressive_carryover(4, 1)}, "at least 2 periods"),
        ({"design": srsb.Design(distance=np.eye(3))}, "2 balancing variables"),
        ({"replications": 10**9, "keep_paths": True}, "keep_paths"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(options, message):
    before = compiling._compile.cache_info()
    with pytest.raises(srsb.InputError, match=message):
        srsb.simulate(**{"population": POPULATION, "design": "srsb", **options})
    assert compiling._compile.cache_info() == before


def test_results_are_frozen_plain_and_consistent():
    run = srsb.simulate(POPULATION, "srsb")
    frame = run.to_frame()
    assert run.rmse == pytest.approx(np.sqrt(np.mean((run.estimates - 0.5) ** 2)))
    assert run.coverage == np.mean((frame.lower <= 0.5) & (frame.upper >= 0.5))
    assert run.power == np.mean((frame.lower > 0) | (frame.upper < 0))
    assert run.interval_length == pytest.approx((frame.upper - frame.lower).mean())
    assert json.loads(json.dumps(run.to_dict(), allow_nan=False))["rmse"] == run.rmse
    assert "RMSE" in repr(run)
    with pytest.raises(dataclasses.FrozenInstanceError):
        run.truth = 0
    with pytest.raises(ValueError, match="read-only"):
        run.estimates[0] = 0


def test_the_monte_carlo_error_of_the_rmse_is_right():
    runs = [srsb.simulate(POPULATION, "srsb", seed=seed) for seed in range(60)]
    assert np.std([run.rmse for run in runs]) == pytest.approx(
        np.mean([run.rmse_mc_error for run in runs]), rel=ERRORS / np.sqrt(120)
    )


def test_fallback_is_reported_and_warned_about():
    with pytest.warns(srsb.SrsbWarning, match="no candidate met the threshold"):
        assert srsb.simulate(POPULATION, srsb.Design(threshold=1e-12, max_draws=3)).fallback_rate == 1


def test_constant_outcomes_give_the_effect_exactly():
    flat = srsb.Population.from_table(np.zeros((45, 4, 1)) + np.array([7, 7.1]), np.ones((45, 4, 1)))
    with pytest.warns(srsb.SrsbWarning, match="nothing to balance"):
        run = srsb.simulate(flat, "blocked-srsb")  # within a block, the lag is constant too
    assert run.rmse < 1e-12
    assert run.coverage == 1


def test_compare_and_sweep():
    comparison = srsb.compare(POPULATION, {"mine": srsb.Design()})
    assert (
        comparison.designs[0]["gain"]
        == srsb.simulate(POPULATION, "complete").rmse / srsb.simulate(POPULATION, "srsb").rmse
    )
    grid = {"units": [45], "periods": [4], "effect": [0.0, 2.0]}
    table = srsb.sweep(srsb.populations.autoregressive, grid, ["complete", "srsb"])
    assert table.design.tolist() == ["complete", "srsb"] * 2
    assert table.truth.tolist() == pytest.approx(table.effect.tolist())
    with pytest.raises(srsb.InputError, match="same name"):
        srsb.compare(POPULATION, [srsb.Design(), srsb.Design(acceptance=0.1)])
