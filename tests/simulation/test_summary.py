"""The few numbers that leave the device for each replication."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import srsb_jax as srsb
from srsb_jax.engine import runner
from srsb_jax.simulation.simulate import trial_of
from srsb_jax.simulation.trial import collect

MARKET = srsb.populations.marketplace(23, 14)
RARE = replace(MARKET, outcomes=np.random.default_rng(0).poisson(0.02, (23, 14)))


def population(panel=MARKET, effect="5%", **options):
    return srsb.Population.from_panel(panel.window(1), effect=effect, **options)


CASES = {
    "looks with carryover": lambda: (population(carryover=1), "complete", {"sequential": True}),
    "the paper's": lambda: (population(), "complete", {"weights": "fixed", "variance": "prediction", "block_size": 3}),
    "rare events": lambda: (population(RARE, effect="900%"), "complete", {}),
    "a held ratio in small strata": lambda: (
        population(replace(MARKET, strata=["a"] * 4 + ["b"] * 19, denominators=MARKET.outcomes**0.5), carryover=1),
        srsb.Design(acceptance=1, arms=3, hold=3),
        {"sequential": True, "level": 0.87},
    ),
    "sampled": lambda: (srsb.populations.autoregressive(23, 13, sample=True), "complete", {"sequential": True}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_device_s_summary_is_numpy_s(case):
    people, design, options = CASES[case]()
    trial = trial_of(people, design, replications=250, **options)
    on_device, on_host = collect([trial] * 2, [trial.job(), replace(trial.job(), is_brief=True)])
    assert list(on_device) == list(on_host)
    for name, expected in on_host.items():
        np.testing.assert_allclose(on_device[name], expected, rtol=1e-9, atol=1e-12, strict=True, err_msg=name)
    assert case != "rare events" or 0 < on_device["rests_on_few"].mean() < 1


def test_no_record_of_a_period_leaves_the_device(monkeypatch):
    fetched, awaited = [], runner._awaited
    monkeypatch.setattr(runner, "_awaited", lambda records: fetched.append(records) or awaited(records))
    srsb.simulate(srsb.populations.autoregressive(23, 200), "complete", replications=256, sequential=True)
    assert 256 < sum(leaf.size for leaf in jax.tree.leaves(fetched)) <= 256 * 12


def test_a_level_of_a_billion_changes_no_figure():
    low, high = (
        srsb.simulate(
            population(replace(MARKET, outcomes=MARKET.outcomes + level), effect=30, carryover=1),
            "complete",
            replications=250,
            sequential=True,
        )
        for level in (0, 1e9)
    )
    np.testing.assert_allclose(high.estimates, low.estimates, atol=1e-4)  # 1e9 is stored to about 1e-7
    np.testing.assert_allclose(high.std_errors, low.std_errors, atol=1e-4)
    assert high.sequential_length == pytest.approx(low.sequential_length, rel=1e-6)
