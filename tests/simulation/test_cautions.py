"""A warning speaks of the user's own design, and advises only what could help."""

import numpy as np
import pytest

import srsb_jax as srsb

LASTING = srsb.populations.autoregressive_carryover(12, 6, history=1)


@pytest.mark.slow
def test_a_design_is_called_by_its_label_and_a_blocked_one_is_not_told_to_block():
    designs = {"mine": srsb.Design(blocked=True, threshold=1e-6, max_draws=5)}
    compared = srsb.compare(LASTING, designs, carryover=0, replications=100).warnings
    with pytest.warns(srsb.SrsbWarning) as swept:
        srsb.sweep(lambda rho: LASTING, {"rho": [0]}, designs, carryover=0, replications=100)
    for messages in (compared, [str(each.message) for each in swept]):
        assert [message.split(":")[0] for message in messages] == ["mine", "mine"]
        assert "Raise threshold" in messages[0]
        assert "coverage of only" in messages[1] and "blocked" not in messages[1]


def test_every_stratum_that_is_too_small_is_named():
    strata = ["big"] * 9 + ["x", "y", "y", "z"]
    with pytest.raises(srsb.InputError, match="strata 'x', 'y', 'z' have at most 2 units each"):
        srsb.draw(srsb.Design(arms=3), np.arange(13.0), strata=strata)


def test_a_short_plan_speaks_of_periods():
    plan = srsb.plan(srsb.populations.marketplace(24, 16), periods=[6], designs=["complete"], effect=0, replications=16)
    assert any("fewer than 20 periods" in message for message in plan.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "shares", "cause"),
    [
        (np.arange(40) < 13, None, "move in steps"),
        (np.r_[np.arange(39) % 4, 2], None, "move in steps"),
        (np.r_[np.linspace(1, 2, 39), 30], (0.8, 0.2), "largest unit outweighs an arm with 20%"),
    ],
)
def test_a_fallback_that_no_search_can_avoid_is_put_down_to_its_cause(values, shares, cause):
    design = srsb.Design(shares=shares)
    table = np.tile(values[:, None].astype(float), 4)
    population = srsb.Population.from_panel(srsb.Panel(table).window(1))
    with pytest.warns(srsb.SrsbWarning, match=cause):
        srsb.draw(design, values, size=2)
    run = srsb.simulate(population, design, replications=2, keep_paths=True)
    for warnings in (run.warnings, srsb.analyze(population.panel(run.assignments[0]), design, method="wald").warnings):
        assert cause in " ".join(warnings)
        assert "max_draws" not in " ".join(warnings)
