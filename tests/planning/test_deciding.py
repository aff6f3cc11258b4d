from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import srsb_jax as srsb
from srsb_jax.planning.deciding import UNQUESTIONED

UNITS, PERIODS = 40, 12
NOISE = np.random.default_rng(0).normal(size=(2, UNITS, 120))
HISTORY = srsb.Panel(100 + NOISE[0], metrics={"waits": 50 + 2 * NOISE[1]})


def waits(margin):
    return srsb.Metric("waits", better="lower", margin=margin)


def one_sided_power(room, deviation):
    error = deviation * np.sqrt(4 / UNITS / PERIODS)
    return stats.nct.sf(stats.t.ppf(0.975, PERIODS - 1), PERIODS - 1, room / error)


@pytest.mark.slow
def test_each_metric_passes_as_often_as_the_noncentral_t_says():
    options = {"periods": PERIODS, "designs": ["complete"], "replications": 4000}
    row = srsb.plan(HISTORY, effect=0.1, outcome=srsb.Metric(margin=0.15), guardrails=[waits("1%")], **options).rows[0]
    expected = {"outcome": one_sided_power(0.25, 1), "waits": one_sided_power(0.5, 2)}
    # The history's own variance is off by 2%, and the replications add an error of 0.007.
    assert row["passes"] == pytest.approx(expected, abs=0.035)
    assert row["decision_power"] == pytest.approx(UNQUESTIONED * np.prod(list(row["passes"].values())))


@pytest.mark.slow
def test_a_narrow_margin_makes_the_experiment_longer():
    options = {"periods": "auto", "effect": 1.0, "designs": ["complete"], "replications": 400}
    alone, guarded = srsb.plan(HISTORY, **options), srsb.plan(HISTORY, guardrails=[waits(0.4)], **options)
    # (1.96 + 1.04)**2 * 4 * 2**2 / 40 / 0.4**2 is 22.5 periods, and the t distribution adds two.
    assert alone.recommended["periods"] < 8 and 20 <= guarded.recommended["periods"] <= 29
    assert guarded.reaches_power and "The hardest to show is waits" in guarded.recommendation


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guardrails": [waits(0)]}, "has no margin"),
        ({"guardrails": [replace(waits(1), column="wait")]}, "no column 'wait'"),
        ({"outcome": srsb.Metric(better="lower")}, "would never ship"),
        ({"outcome": waits(1)}, "outcome is 'outcome'"),
    ],
)
def test_a_decision_that_cannot_be_planned_for_is_refused(options, message):
    with pytest.raises(srsb.InputError, match=message):
        srsb.plan(HISTORY, **options)
