import numpy as np
import pytest

import srsb_jax as srsb
from tests.helpers import assert_rate, experiments

POPULATION = srsb.populations.autoregressive(31, 5, history=1)


@pytest.mark.parametrize("weights", ["means", "fixed"])
def test_without_adaptation_the_end_points_are_where_the_test_flips(weights):
    (panel,) = experiments(POPULATION, "complete")
    lower, upper = srsb.randomization_interval(panel, "complete", weights=weights).interval
    effects = lower - 1e-4, lower + 1e-4, upper - 1e-4, upper + 1e-4
    p_values = [
        srsb.randomization_test(panel, "complete", effect=effect, weights=weights).p_value for effect in effects
    ]
    assert [p > 0.05 for p in p_values] == [False, True, True, False]


@pytest.mark.slow
def test_under_adaptation_the_interval_agrees_with_a_grid_of_tests():
    (panel,) = experiments(POPULATION, "srsb")
    result = srsb.randomization_interval(panel, "srsb")
    assert len(result.effects) <= 9
    assert result.bounded
    assert not result.has_holes
    centre, half = np.mean(result.interval), np.ptp(result.interval) / 2
    for step in (-3, -1.15, -0.85, 0, 0.85, 1.15, 3):
        assert (srsb.randomization_test(panel, "srsb", effect=centre + step * half).p_value > 0.05) == (abs(step) < 1)


@pytest.mark.slow
@pytest.mark.repeated
def test_the_interval_covers():
    design, covered = srsb.Design(acceptance=0.1), []
    for seed, panel in enumerate(experiments(POPULATION, design, 300)):
        lower, upper = srsb.randomization_interval(panel, design, level=0.8, draws=39, seed=seed).interval
        covered.append(lower <= 0.5 <= upper)
    assert_rate(np.mean(covered), 0.8, 300)


def test_too_few_paths_or_draws_give_an_unbounded_set():
    (panel,) = experiments(srsb.populations.autoregressive(2, 3), "complete")
    result = srsb.randomization_interval(panel, "complete")
    assert result.interval == (-np.inf, np.inf)
    assert "too few possible assignments" in result.warnings[0]
    assert "unbounded" in result.warnings[1]
    assert result.to_dict()["interval"] == [None, None]
    assert "draws to at least 20" in srsb.randomization_interval(panel, "complete", draws=10).warnings[0]


@pytest.mark.slow
@pytest.mark.repeated
def test_holes_are_reported():
    """With six units the acceptable paths jump as the null changes, and so does the p-value."""
    design, grid, found = srsb.Design(max_draws=100), np.linspace(-3, 4, 36), 0
    for panel in experiments(srsb.populations.autoregressive(6, 4, history=1, seed=3), design, 8):
        result = srsb.randomization_interval(panel, design, level=0.7, draws=199, effects=grid)
        accepted = result.effects[result.p_values > 0.3]
        assert result.interval[0] <= accepted.min() <= accepted.max() <= result.interval[1]
        inside = (accepted.min() < result.effects) & (result.effects < accepted.max())
        if (result.p_values[inside] < 0.15).any():
            found += 1
            assert result.has_holes
            assert "holes" in result.warnings[-1]
    assert found
